"""The filter through time: its opening, each step, and the smoother."""
