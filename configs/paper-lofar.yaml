# The filter as Tasse (2014) ran it on LOFAR. kalcal's defaults lock from further away and are more precise.
#   kalcal simulate lofar
#   kalcal run paper-lofar.yaml lofar.ms --set sky.model="$PWD/lofar.skymodel"

sky:
  model: lofar.skymodel         # paths are relative to this file

process:
  clock: {sigma: 10 ns, order: 1, memory: 5 min}
  tec: {screen: legendre, degree: 3, height: 100 km, sigma: 0.1 TECU, order: 2, memory: 1 min}

evolution:
  operator: polynomial          # extrapolate a fit to the past states, with the adaptive factor kappa
  stochastic_for: 6 min         # the identity operator runs first

representation: image_abs       # the modulus of the transform along frequency
transform: full                 # every sigma point goes through the whole measurement equation
acquisition: false              # no search: clocks must start within about 10 ns
smoother: false
