"""`kalcal selfcal`."""

import logging
import signal
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from kalcal_cli.cli.image import grouped, imaging_options
from kalcal_cli.cli.startup import loading_library


@click.command("selfcal")
@click.argument("config", type=Path)
@click.argument("ms", type=Path, nargs=-1, required=True)
@imaging_options
@click.option("--rounds", type=click.IntRange(1), default=12, show_default=True, help="The most solves.")
@click.option("--resume", is_flag=True, help="Go on after an interruption.")
@click.option(
    "--set", "overrides", metavar="KEY.PATH=VALUE", multiple=True, help="Change the config. Repeatable."
)
@click.option("--quiet", is_flag=True, help="Say only what is wrong.")
def command(config: Path, ms: tuple[Path, ...], output: Path, quiet: bool, **options: Any) -> None:
    """Solve and improve the sky in turn, from a catalogue or from none, and make an image."""
    with loading_library():
        from kalcal_cli.cli.bar import progress_bar
        from kalcal_cli.commands.selfcal.run import selfcal
    if quiet:
        logging.getLogger("kalcal_cli").setLevel(logging.WARNING)
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with nullcontext(lambda done, total: None) if quiet else progress_bar("Working") as progress:
            selfcal(config, ms, output, progress=progress, **grouped(options))
    except KeyboardInterrupt:
        click.echo("Add --resume to the same command to go on.", err=True)
        raise
    finally:
        signal.signal(signal.SIGTERM, earlier)
