"""`kalcal selfcal`."""

from pathlib import Path
from typing import Any

import click

from kalcal_cli.cli import resumable
from kalcal_cli.cli.image import grouped, imaging_options
from kalcal_cli.cli.startup import loading_library
from kalcal_cli.commands.selfcal import MOST_ROUNDS


@click.command("selfcal")
@click.argument("config", type=Path)
@click.argument("ms", type=Path, nargs=-1, required=True)
@imaging_options
@click.option(
    "--rounds", type=click.IntRange(1), default=MOST_ROUNDS, show_default=True, help="The most solves."
)
@click.option("--resume", is_flag=True, help="Go on after an interruption.")
@resumable.overrides
@resumable.quiet
def command(config: Path, ms: tuple[Path, ...], output: Path, quiet: bool, **options: Any) -> None:
    """Solve and improve the sky in turn, from a catalogue or from none, and make an image."""
    with loading_library():
        from kalcal_cli.commands.selfcal.run import selfcal
    with resumable.running("Working", quiet) as progress:
        selfcal(config, ms, output, progress=progress, **grouped(options))
