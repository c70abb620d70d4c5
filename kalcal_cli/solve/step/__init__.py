"""One time step: the iterated update, and what its residuals teach."""
