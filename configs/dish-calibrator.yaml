# An unresolved calibrator seen by dishes, with several spectral windows and one polarization.
#   kalcal run dish-calibrator.yaml my.ms --set data.field=3C273
# `kalcal init my.ms` adds the terms that a second polarization needs.

sky:
  flux: 30 Jy                   # a point at the phase centre

data:
  column: DATA
  # field: 3C273                # a name or an id; needed if the MS has several
  # spw: 0~15

process:
  clock: {}                     # a delay for each dish
  phase: {}                     # the atmosphere
  amplitude: {}                 # also takes up the flux scale of the data
  offsets: {type: phase, constant: true, per: [window]}
