"""The measurement equation: the Jones chain, and the operator that sums it over the sky."""
