"""Calibrates a simulated MeerKAT observation of three fields with kalcal's three commands and with CASA.

Each gets a fresh copy of the data. Fluxes are measured in the corrected data. The full size needs 15 GB of
disk, and twice that with --polarization. CASA comes from scripts/casa.sh --install.
"""

import os
import shutil
from functools import reduce
from itertools import combinations
from pathlib import Path
from typing import Any

import click
import numpy as np
from bench import recipes
from bench.meerkat import FIELDS, SUB_BANDS, TARGET, Recovered, recovered, write_observation
from bench.plan import scratch_folder
from bench.process import Cost, Failed
from bench.report import Table, machine

from kalcal_cli.errors import InputError

SOLVERS = ("kalcal", "casa")


def calibrated(solver: str, ms: Path, recipe: str) -> dict[str, Cost]:
    """The costs of a solver's steps. The last is that of them all."""
    if solver == "casa":
        return {"CASA": recipes.casa(recipe, ms)}
    steps = recipes.three_commands(ms)
    whole = reduce(Cost.then, steps.values())
    return {f"kalcal {name}": cost for name, cost in steps.items()} | {"kalcal, all three": whole}


def compare(
    raw: Path, folder: Path, solvers: tuple[str, ...], recipe: str, title: str
) -> dict[str, Recovered]:
    """Prints the costs and the results of the solvers, each on a copy in the folder."""
    errors = (f"{field.name}: flux error (%)" for field in FIELDS[: TARGET + 1])
    columns = "time (s)", "peak memory (MB)", *errors, "target's noise (uJy)", "target kept (%)"
    table, results = Table(title, "solver", *columns), {}
    for solver in solvers:
        ms = shutil.copytree(raw, folder / solver / "obs.ms")
        os.sync()  # or the solver would wait for the copy to reach the disk
        *steps, (name, whole) = calibrated(solver, ms, recipe).items()
        for step, cost in steps:
            table.row(step, cost.seconds, cost.megabytes)
        results[solver] = found = recovered(ms)
        fluxes = (f"{100 * (share - 1):+.2f}" for share in found.fluxes)
        table.row(name, whole.seconds, whole.megabytes, *fluxes, f"{1e6 * found.noise:.5g}", 100 * found.kept)
        shutil.rmtree(ms.parent)
    return results


def compare_stokes(results: dict[str, Recovered]) -> None:
    """Prints how far the target's polarization lies from the truth, and from the other solver's."""
    columns = (
        f"{name}: {measure}" for measure in ("mean", f"largest of {SUB_BANDS} sub-bands") for name in "QUV"
    )
    table = Table("The target's polarization, in % of I", "difference", *columns)
    found = {name: one.stokes for name, one in results.items()} | {"truth": FIELDS[TARGET].polarization}
    for first, second in combinations(found, 2):
        error = 100 * (found[first] - found[second])
        figures = (*np.nanmean(error, axis=0), *np.nanmax(np.abs(error), axis=0))
        table.row(f"{first} - {second}", *(f"{figure:.3f}" for figure in figures))


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.option("--solver", "solvers", type=click.Choice(SOLVERS), multiple=True, help="Only this one.")
@click.option("--dishes", type=click.IntRange(5, 64), default=64, show_default=True)
@click.option("--channels", type=click.IntRange(16), default=4096, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@click.option("--interference", is_flag=True, help="Add some. CASA then runs tfcrop and rflag too.")
@click.option("--polarization", is_flag=True, help="Add leakage and 3C286. CASA then runs polcal too.")
@click.option(
    "--scratch", type=click.Path(exists=True, file_okay=False, path_type=Path), help="For the data."
)
@click.option("--write", type=Path, metavar="MS", help="Only write the observation, to this path.")
@click.option(
    "--read",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="MS",
    help="Take the observation that --write made with the same options.",
)
def main(
    solvers: tuple[str, ...], scratch: Path | None, write: Path | None, read: Path | None, **scene: Any
) -> None:
    try:
        if write is not None:
            write_observation(write.absolute(), **scene)
            return
        print(machine())
        title = f"MeerKAT, {scene['dishes']} dishes, {scene['channels']} channels, seed {scene['seed']}"
        title += "".join(f", with {name}" for name in ("interference", "polarization") if scene[name])
        recipe = recipes.meerkat(scene["interference"], scene["polarization"])
        with scratch_folder(scratch) as folder:
            if read is None:
                write_observation(read := folder / "raw.ms", **scene)
            results = compare(read, folder, solvers or SOLVERS, recipe, title)
        if scene["polarization"]:
            compare_stokes(results)
    except (Failed, InputError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
