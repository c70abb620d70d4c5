"""`kalcal image`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from kalcal_cli.cli import resumable
from kalcal_cli.cli.startup import loading_library

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = (
    click.option("-o", "--output", type=Path, metavar="DIR", required=True, help="The folder to fill."),
    click.option("--size", type=int, help="Pixels on a side. Default: those of the field, up to 4096."),
    click.option("--pixel", metavar="ANGLE", help="Such as '3 arcsec'. Default: the field over the size."),
    click.option("--robust", type=float, default=-0.5, show_default=True, help="Briggs's weighting."),
    click.option("--facets", type=int, help="Facets along a side. Default: what the gains need, up to 8."),
    click.option("--multiscale", is_flag=True, help="Clean on several scales, for diffuse emission."),
    click.option("--overwrite", is_flag=True, help="Replace the outputs."),
    resumable.threads,
    resumable.workers,
    resumable.scheduler,
)


def imaging_options(command: F) -> F:
    """Those that `selfcal` takes too."""
    for option in reversed(_SHARED):
        command = option(command)
    return command


def grouped(given: dict[str, Any]) -> dict[str, Any]:
    """With those options as the library's `options` and `resources`."""
    from kalcal_cli.cluster import Resources
    from kalcal_cli.commands.image.options import ImageOptions

    rest = dict(given)
    options = ImageOptions(*map(rest.pop, ("size", "pixel", "robust", "facets", "multiscale")))
    return {
        "options": options,
        "resources": Resources(*map(rest.pop, ("threads", "workers", "scheduler"))),
    } | rest


@click.command("image")
@click.argument("solutions", type=Path)
@click.argument("ms", type=Path, nargs=-1, required=True)
@imaging_options
@click.option("--input-column", metavar="COLUMN", help="The column to image. Default: the run's.")
@click.option("--field", help="The field's name or id. Default: the run's.")
def command(solutions: Path, ms: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Make image.fits and residual.fits, with the direction-dependent gains applied."""
    with loading_library():
        from kalcal_cli.cli.bar import progress_bar
        from kalcal_cli.commands.image.run import image
    with progress_bar("Imaging") as progress:
        image(solutions, ms, output, progress=progress, **grouped(options))
