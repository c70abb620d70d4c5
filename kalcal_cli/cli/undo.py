"""`kalcal undo`."""

from pathlib import Path

import click


@click.command("undo")
@click.argument("ms", type=Path, nargs=-1, required=True)
def command(ms: tuple[Path, ...]) -> None:
    """Take back the columns, flags and weights that `apply` wrote.

    What other programs have flagged or weighted since is kept.
    """
    from kalcal_cli.io.ms.undo import undo

    for path in ms:
        click.echo(f"Removed {', '.join(undo(path)) or 'nothing'} from {path}.", err=True)
