"""Measurement Sets: scanning, reading time steps, writing columns and creating new ones."""
