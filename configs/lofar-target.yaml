# A LOFAR target field under a turbulent ionosphere, after lofar-calibrator.yaml has made calibrator.h5.
#   kalcal run lofar-target.yaml L*_SB*.ms -o target.h5
#   kalcal export target.h5 -o gains.h5

sky:
  model: target.skymodel        # each patch is a direction; paths are relative to this file
  directions: 10                # sources without a patch are grouped into so many
  # beam: lofar                 # if the model's fluxes are intrinsic, not apparent
  # smearing: true              # for distant sources in averaged data

process:
  # The instrument starts from the calibrator's solutions. `sigma` says how far it may have moved since.
  clock: {start: calibrator.h5, sigma: 20 ns}
  phase: {constant: true, per: [polarization], start: calibrator.h5, sigma: 0.3 rad}
  polarization_delay: {type: clock, constant: true, per: [polarization], start: calibrator.h5, sigma: 0.1 ns}
  amplitude: {constant: true, per: [polarization], start: calibrator.h5, sigma: 20 %}
  bandpass: {start: calibrator.h5, sigma: 1 %}
  # The ionosphere is another one in this direction, so it starts afresh. Its strength is learned.
  tec: {screen: kolmogorov, height: 250 km}
