"""A solution file as a model of the instrument and the sky."""
