"""Kalman-filter calibration of radio interferometers."""

__version__ = "0.3.0"
