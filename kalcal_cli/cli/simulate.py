"""`kalcal simulate`."""

import shlex
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from kalcal_cli.commands.simulate.options import Options, flag
from kalcal_cli.commands.simulate.scenes import SCENES

_SCENE_NAMES = "; ".join(f"{name}: {', '.join(own)}" for name, own in SCENES.items() if len(own) > 1)


def _scene_options(function: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(fields(Options)):
        kind, text = option.metadata["type"], option.metadata["help"]
        settings = {"is_flag": True} if kind is bool else {"type": kind, "default": option.default}
        function = click.option(flag(option.name), help=text, **settings)(function)
    return function


@click.command("simulate")
@click.argument("telescope", type=click.Choice(list(SCENES), case_sensitive=False))
@click.option("-o", "--output", type=Path, default=".", metavar="DIR", help="Folder for the files.")
@click.option("--scene", help=f"The first is the default. {_SCENE_NAMES}.")
@click.option("--name", help="What the files' names start with. Default: the telescope.")
@click.option("--overwrite", is_flag=True, help="Replace the files of an earlier simulation.")
@_scene_options
def command(telescope: str, output: Path, **options: Any) -> None:
    """Simulate an observation whose truth is known.

    Writes NAME.ms, NAME.skymodel, NAME.yaml (kalcal's settings), NAME-paper.yaml (those of Tasse 2014) and
    NAME-truth.h5. The scene `survey` adds NAME-catalogue.csv, to start `selfcal` from.
    """
    from kalcal_cli.cli.bar import progress_bar
    from kalcal_cli.commands.simulate.run import simulate
    from kalcal_cli.io.ms.selection import listing

    with progress_bar("Simulating") as progress:
        files = simulate(telescope, output, progress=progress, **options)
    written = listing([path.name for path in files.files])
    click.echo(f"Wrote {written} in {output.absolute()}. Next:", err=True)
    click.echo(shlex.join(["kalcal", "run", *map(str, (files.config, *files.subbands))]))
