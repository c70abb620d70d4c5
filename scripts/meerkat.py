"""Calibrates a simulated MeerKAT observation of three fields with kalcal's three commands and with CASA.

Each gets a fresh copy of the data. Fluxes are measured in the corrected data. The full size needs 15 GB of
disk. CASA comes from scripts/casa.sh --install.
"""

import os
import shutil
from functools import reduce
from pathlib import Path

import click
from bench import recipes
from bench.meerkat import FIELDS, recovered_fluxes, write_observation
from bench.plan import scratch_folder
from bench.process import Cost, Failed
from bench.report import Table, machine

from kalcal_cli.errors import InputError

SOLVERS = ("kalcal", "casa")


def calibrated(solver: str, ms: Path) -> dict[str, Cost]:
    """The costs of a solver's steps. The last is that of them all."""
    if solver == "casa":
        return {"CASA": recipes.casa(recipes.MEERKAT, ms)}
    steps = recipes.three_commands(ms)
    whole = reduce(Cost.then, steps.values())
    return {f"kalcal {name}": cost for name, cost in steps.items()} | {"kalcal, all three": whole}


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.option("--solver", "solvers", type=click.Choice(SOLVERS), multiple=True, help="Only this one.")
@click.option("--dishes", type=click.IntRange(5, 64), default=64, show_default=True)
@click.option("--channels", type=click.IntRange(16), default=4096, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@click.option(
    "--scratch", type=click.Path(exists=True, file_okay=False, path_type=Path), help="For the data."
)
@click.option("--write", type=Path, metavar="MS", help="Only write the observation, to this path.")
def main(solvers: tuple[str, ...], scratch: Path | None, write: Path | None, **size: int) -> None:
    try:
        if write is not None:
            write_observation(write.absolute(), **size)
            return
        print(machine())
        errors = (f"{field.name}: flux error (%)" for field in FIELDS)
        title = f"MeerKAT, {size['dishes']} dishes, {size['channels']} channels, seed {size['seed']}"
        table = Table(title, "solver", "time (s)", "peak memory (MB)", *errors)
        with scratch_folder(scratch) as folder:
            write_observation(folder / "raw.ms", **size)
            for solver in solvers or SOLVERS:
                ms = shutil.copytree(folder / "raw.ms", folder / solver / "obs.ms")
                os.sync()  # or the solver would wait for the copy to reach the disk
                *steps, (name, whole) = calibrated(solver, ms).items()
                for step, cost in steps:
                    table.row(step, cost.seconds, cost.megabytes)
                found = (f"{100 * (share - 1):+.2f}" for share in recovered_fluxes(ms))
                table.row(name, whole.seconds, whole.megabytes, *found)
                shutil.rmtree(ms.parent)
    except (Failed, InputError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
