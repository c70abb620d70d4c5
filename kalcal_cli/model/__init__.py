"""The state's layout, the ordered Jones chain, and the priors."""
