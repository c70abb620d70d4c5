"""Fringe searches and wrap ambiguities, as pure functions."""
