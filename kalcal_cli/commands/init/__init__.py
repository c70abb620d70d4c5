"""A commented config that suits an observation: what `kalcal init` prints."""

from kalcal_cli.commands.init.config import suggest_config

__all__ = ["suggest_config"]
