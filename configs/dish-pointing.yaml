# Pointing errors of dishes, from sources spread across the primary beam.
#   kalcal run dish-pointing.yaml field.ms
# To try it:  kalcal simulate meerkat

sky:
  model: field.skymodel         # intrinsic fluxes; paths are relative to this file
  beam: gaussian                # as wide as the MS's dishes make it. Real data need meerkat, wsrt or fits
  # beam_fwhm: 66 arcmin        # or give it, at the centre of the band

process:
  pointing: {sigma: 3 arcmin}   # two offsets a dish, fixed to the dish on an alt-az mount
  # For data that are not calibrated yet:
  # phase: {}
  # amplitude: {}
