"""Primary beams: the voltage gain of each antenna toward each direction."""
