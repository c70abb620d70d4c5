"""`kalcal export`."""

from pathlib import Path
from typing import Any

import click

from kalcal_cli.errors import InputError

OUTPUTS = {"h5parm": "gains.h5", "casa": "caltables"}
OWN_OPTIONS = {
    "h5parm": ("time_step", "freq_step", "directions", "facets", "tolerance", "regions", "image_width"),
    "casa": ("ms", "direction", "input_column"),
}


@click.command("export")
@click.argument("solutions", type=Path)
@click.option("-o", "--output", type=Path, help="Default: the file gains.h5, or the folder caltables.")
@click.option("--format", "kind", type=click.Choice(list(OUTPUTS)), default="h5parm", show_default=True)
@click.option("--time-step", type=float, metavar="SECONDS", help="Time resolution. Default: every step.")
@click.option("--freq-step", type=float, metavar="HZ", help="Frequency resolution. Default: every channel.")
@click.option("--directions", type=Path, metavar="SKYMODEL", help="Evaluate toward this model's patches.")
@click.option("--facets", type=int, metavar="N", help="Evaluate toward so many clusters of the sources.")
@click.option(
    "--tolerance", type=float, metavar="RAD", help="Coarsen the grid to this error. For --facets: 0.05."
)
@click.option(
    "--regions", type=Path, metavar="FILE", help="For WSClean's facets. Default: OUTPUT-facets.reg."
)
@click.option("--image-width", type=float, metavar="DEG", help="Leave out the directions beyond this image.")
@click.option("--ms", type=Path, metavar="MS", help="For CASA: the MS that the tables are to correct.")
@click.option("--direction", metavar="PATCH", help="For CASA: include the terms toward this direction.")
@click.option("--input-column", metavar="NAME", help="For CASA: DATA, if the run solved another column.")
@click.option("--soltab", "soltabs", metavar="NAME", multiple=True, help="Use only this soltab. Repeatable.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def command(solutions: Path, output: Path | None, kind: str, **options: Any) -> None:
    """Evaluate all terms into gains for WSClean, or into tables for CASA."""
    for other, names in OWN_OPTIONS.items():
        for name in names if other != kind else ():
            if options.pop(name) is not None:
                flag = "--" + name.replace("_", "-")
                raise InputError(
                    f"{flag} belongs to --format {other}. Give that format, or leave {flag} out."
                )
    (_casa if kind == "casa" else _h5parm)(solutions, output or Path(OUTPUTS[kind]), **options)


def _h5parm(solutions: Path, output: Path, **options: Any) -> None:
    from kalcal_cli.cli.bar import progress_bar
    from kalcal_cli.commands.export.gains import export

    with progress_bar("Exporting") as progress:
        sizes = export(solutions, output, progress=progress, **options)
    shape = ", ".join(f"{axis} {size}" for axis, size in sizes.items())
    click.echo(f"Wrote amplitude000 and phase000 ({shape}) to {output}.", err=True)


def _casa(solutions: Path, output: Path, ms: Path | None, **options: Any) -> None:
    from kalcal_cli.cli.bar import progress_bar
    from kalcal_cli.commands.export.casa import export_casa

    if ms is None:
        raise InputError(
            "CASA's tables are numbered by the antennas and windows of one MS. Name it with --ms."
        )
    with progress_bar("Exporting") as progress:
        arguments = export_casa(solutions, ms, output, progress=progress, **options)
    tables = ", ".join(Path(table).name for table in arguments["gaintable"])
    click.echo(f"Wrote {tables} in {output}. In CASA:", err=True)
    click.echo(f"applycal({', '.join(f'{name}={value!r}' for name, value in arguments.items())})")
