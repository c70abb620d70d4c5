"""Applying solutions to Measurement Sets."""

from kalcal_cli.apply.run import apply

__all__ = ["apply"]
