"""`kalcal run`."""

import errno
import logging
import os
import signal
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from kalcal_cli.cli.startup import loading_library
from kalcal_cli.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@click.command("run")
@click.argument("config", type=Path)
@click.argument("ms", type=Path, nargs=-1, required=True)
@click.option(
    "-o", "--output", type=Path, default="solutions.h5", show_default=True, help="The file to write."
)
@click.option("--overwrite", is_flag=True, help="Replace the output, once the new one is whole.")
@click.option("--resume", is_flag=True, help="Go on with an interrupted run.")
@click.option("--dry-run", is_flag=True, help="Check the inputs, and estimate memory, disk and time.")
@click.option(
    "--set", "overrides", metavar="KEY.PATH=VALUE", multiple=True, help="Change the config. Repeatable."
)
@click.option(
    "--threads", type=click.IntRange(1), help="Threads in each process. Default: the cores, up to 8."
)
@click.option("--workers", type=click.IntRange(1), help="Share the sub-bands among local Dask workers.")
@click.option("--scheduler", metavar="ADDRESS", help="Share the sub-bands among a Dask cluster's workers.")
@click.option("--quiet", is_flag=True, help="Say only what is wrong.")
def command(config: Path, ms: tuple[Path, ...], output: Path, quiet: bool, **options: Any) -> None:
    """Calibrate a Measurement Set, or the sub-bands of one observation."""
    if output.resolve() == config.resolve():
        raise InputError(f"{output}: writing it would change the config. Give another name with -o.")
    with loading_library():
        from kalcal_cli.cli.bar import progress_bar
        from kalcal_cli.commands.run.pipeline import calibrate
    if quiet:
        logging.getLogger("kalcal_cli").setLevel(logging.WARNING)
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with nullcontext(lambda done, total: None) if quiet else progress_bar("Calibrating") as progress:
            calibrate(config, ms, output, progress=progress, **options)
    except KeyboardInterrupt:
        click.echo("Add --resume to the same command to go on.", err=True)
        raise
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise InputError(
            f"{output}: {os.strerror(error.errno)}. Make room, and add --resume to the same command to go on."
        ) from error
    finally:
        signal.signal(signal.SIGTERM, earlier)
