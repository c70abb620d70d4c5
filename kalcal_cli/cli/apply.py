"""`kalcal apply`."""

from pathlib import Path
from typing import Any

import click

from kalcal_cli.cli import resumable
from kalcal_cli.cli.startup import loading_library


@click.command("apply")
@click.argument("solutions", type=Path)
@click.argument("ms", type=Path, nargs=-1, required=True)
@click.option("--column", default="CORRECTED_DATA", show_default=True, help="The column to write.")
@click.option("--direction", metavar="PLACE", help="Correct toward this place.")
@click.option("--subtract", is_flag=True, help="Write residuals: the data less the corrupted model.")
@click.option("--keep", metavar="PLACE", multiple=True, help="Do not subtract what lies there. Repeatable.")
@click.option("--correct", is_flag=True, help="Correct the residuals too. --direction implies it.")
@click.option("--soltab", "soltabs", metavar="NAME", multiple=True, help="Use only this soltab. Repeatable.")
@click.option("--input-column", metavar="NAME", help="The column to read. Default: the run's.")
@click.option("--field", help="Name or id of the field. Default: the solved one, or the only one.")
@click.option("--spw", help="Windows and channels, as in 0~15. Default: the run's.")
@click.option(
    "--interpolation",
    type=click.Choice(["linear", "nearest"]),
    default="linear",
    show_default=True,
    help="Between the solutions' times.",
)
@click.option(
    "-o", "--output", metavar="NEW.ms", type=Path, help="Write one new MS, and leave the inputs alone."
)
@click.option(
    "--extract", metavar="PLACE", help="Subtract all else, correct toward this place, and shift there."
)
@click.option("--shift", metavar="PLACE", help="The new MS's phase centre.")
@click.option("--average-time", metavar="AMOUNT", help="A duration, as in 2min, or a number of steps.")
@click.option("--average-freq", metavar="AMOUNT", help="A width, as in 195kHz, or a number of channels.")
@resumable.follow
@resumable.silence
@click.option("--overwrite", is_flag=True, help="Replace the column, or the new MS, if it exists.")
@click.option(
    "--update-weights/--no-update-weights",
    default=None,
    help="Put the new weights into WEIGHT_SPECTRUM, for imagers. Default: after a run on several fields.",
)
@click.option("--again", is_flag=True, help="Apply although the input column has had these solutions.")
@click.option("--workers", type=click.IntRange(1), help="Share the MSs among local Dask workers.")
@click.option("--scheduler", metavar="ADDRESS", help="Share the MSs among a Dask cluster's workers.")
def command(
    solutions: Path, ms: tuple[Path, ...], column: str, follow: bool, silence: str | None, **options: Any
) -> None:
    """Write corrected data, or residuals, into a column or a new MS.

    The Measurement Sets need not be those that were solved: antennas match by name. A PLACE is a patch,
    a source, RA,DEC or RA,DEC,RADIUS, or a DS9 region file.
    """
    with loading_library():
        from kalcal_cli.cli.bar import progress_bar
        from kalcal_cli.commands.apply import apply

    with progress_bar("Applying") as progress, resumable.following(follow, silence) as following:
        written = apply(solutions, ms, column=column, follow=following, progress=progress, **options)
    if options["output"]:
        click.echo(f"Wrote {options['output']}.", err=True)
        return
    for path, done in written.items():
        weights = f", with its weights in {done.weight_column}" if done.weight_column else ""
        click.echo(f"Wrote {column} of {path}{weights}.", err=True)
