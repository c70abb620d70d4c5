"""`kalcal export`."""

from pathlib import Path
from typing import Any

import click


@click.command("export")
@click.argument("solutions", type=Path)
@click.option("-o", "--output", type=Path, default="gains.h5", show_default=True, help="The file to write.")
@click.option("--time-step", type=float, metavar="SECONDS", help="Time resolution. Default: every step.")
@click.option("--freq-step", type=float, metavar="HZ", help="Frequency resolution. Default: every channel.")
@click.option("--directions", type=Path, metavar="SKYMODEL", help="Evaluate toward this model's patches.")
@click.option("--soltab", "soltabs", metavar="NAME", multiple=True, help="Use only this soltab. Repeatable.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def command(solutions: Path, output: Path, **options: Any) -> None:
    """Evaluate all terms into amplitudes and phases, for WSClean."""
    from kalcal_cli.cli.bar import progress_bar
    from kalcal_cli.export import export

    with progress_bar("Exporting") as progress:
        sizes = export(solutions, output, progress=progress, **options)
    shape = ", ".join(f"{axis} {size}" for axis, size in sizes.items())
    click.echo(f"Wrote amplitude000 and phase000 ({shape}) to {output}.", err=True)
