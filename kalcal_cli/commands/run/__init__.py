"""`kalcal run`: its inputs, its plan, its output and its summary."""
