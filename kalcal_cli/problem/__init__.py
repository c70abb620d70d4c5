"""What a run looks at: its sky, its beams and its polarization."""
