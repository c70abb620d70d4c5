"""Physical effects, one a file: parameters -> Jones factor, prior, dynamics, soltab."""
