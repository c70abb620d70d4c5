"""Applying solutions to Measurement Sets."""

from kalcal_cli.commands.apply.run import apply

__all__ = ["apply"]
