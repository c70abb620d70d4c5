"""Kalman filtering and smoothing. Nothing here knows of radio astronomy."""
