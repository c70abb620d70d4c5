"""CASA's calibration tables."""
