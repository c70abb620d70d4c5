"""How far each sample is to be believed."""
