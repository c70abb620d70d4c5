"""One time step: lock states, the iterated update, and inflation after jumps."""
