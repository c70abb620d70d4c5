"""`kalcal init`."""

from pathlib import Path

import click

from kalcal_cli.cli.startup import loading_library


@click.command("init")
@click.argument("ms", type=Path, nargs=-1, required=True)
@click.option(
    "--sky",
    type=Path,
    metavar="FILE",
    help="A sky model, or one of WSClean's model images. Default: a flux standard, MODEL_DATA, or a point.",
)
@click.option(
    "--field", help="Name or id. Default: all calibrators of a dish observation, or else the likeliest field."
)
def command(ms: tuple[Path, ...], sky: Path | None, field: str | None) -> None:
    """Print a commented config that suits a Measurement Set.

    Give all the sub-bands that you will calibrate together, since the bandwidth decides the terms. For
    `run --follow`, give the MS or the folder of chunks as soon as it holds a step.
    """
    with loading_library():
        from kalcal_cli.commands.init import suggest_config

    click.echo(suggest_config(ms, sky, field).encode(), nl=False)  # UTF-8, whatever the locale
