# A bright LOFAR calibrator: clock, ionosphere, polarization alignment and bandpass in one run.
#   kalcal run lofar-calibrator.yaml L*_SB*.ms -o calibrator.h5 --set sky.model=/path/to/3C196.skymodel
# Give all sub-bands at once: only a wide band tells a clock from TEC.
# To try it:  kalcal simulate lofar --scene lba

sky:
  model: calibrator.skymodel    # paths are relative to this file
  # patches: [3C196]            # if the model holds several calibrators
  # beam: everybeam             # for raw data: the dipoles' response, without which `faraday` is biased

process:
  clock: {}                     # add  tie: ["CS*"]  to give the core stations their one clock
  tec: {}                       # one value for each station
  tec3: {}                      # the third-order ionosphere; remove it above about 40 MHz
  faraday: {}                   # differential Faraday rotation; needs all four correlations
  phase: {constant: true, per: [polarization]}
  polarization_delay: {type: clock, constant: true, per: [polarization]}
  amplitude: {constant: true, per: [polarization]}
  bandpass: {}                  # a gain for each channel; `block: 4` or `degree: 10` for a smoother one
