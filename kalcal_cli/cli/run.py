"""`kalcal run`."""

import errno
import os
from pathlib import Path
from typing import Any

import click

from kalcal_cli.cli import resumable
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
@resumable.follow
@resumable.silence
@click.option(
    "--lag",
    type=click.IntRange(1),
    metavar="STEPS",
    help="With --follow, smooth over at least so many later steps. Default: 8.",
)
@resumable.overrides
@resumable.threads
@resumable.workers
@resumable.scheduler
@resumable.quiet
def command(
    config: Path,
    ms: tuple[Path, ...],
    output: Path,
    quiet: bool,
    follow: bool,
    silence: str | None,
    lag: int | None,
    **options: Any,
) -> None:
    """Calibrate a Measurement Set, or the sub-bands of one observation."""
    if output.resolve() == config.resolve():
        raise InputError(f"{output}: writing it would change the config. Give another name with -o.")
    if lag is not None:
        if not follow:
            raise InputError("--lag has no meaning without --follow. Add that, or leave it out.")
        options["lag"] = lag
    with loading_library():
        from kalcal_cli.commands.run.pipeline import calibrate
    try:
        with (
            resumable.running("Calibrating", quiet) as progress,
            resumable.following(follow, silence) as following,
        ):
            calibrate(config, ms, output, follow=following, progress=progress, **options)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise InputError(
            f"{output}: {os.strerror(error.errno)}. Make room, and add --resume to the same command to go on."
        ) from error
