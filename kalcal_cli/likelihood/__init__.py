"""From visibilities to normal equations: bands, transforms and representations."""
