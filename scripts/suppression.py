"""Measures how much of a faint source that the sky model lacks is left after calibration and subtraction.

The source's flux in the residuals is taken with a matched filter: its own visibilities, as the true gains
corrupt them. That is compared with the flux after a subtraction with the true gains, which has the same
noise. DP3 predicts the data. The exit status is 1 if kalcal keeps less than 97% on smooth.
"""

from pathlib import Path

import click
import numpy as np
from bench import dp3
from bench.plan import scratch_folder
from bench.process import Failed, installed, measure
from bench.report import Table, percent
from bench.scenes import blocks, noise_of, predicted_by_dp3, rms
from bench.solvers import kalcal

from kalcal_cli.apply import apply
from kalcal_cli.errors import InputError
from kalcal_cli.simulate.run import Simulation
from kalcal_cli.solutions.reader import open_solutions

SCENES = ("smooth", "turbulent")
PEERS = {"dp3": ("DP3 ddecal", dp3.DDECAL), "dp3-tuned": ("DP3 ddecal, tuned", dp3.DDECAL_TUNED)}
SOLVERS = ("kalcal", *PEERS)
TARGETS = {"smooth": 0.97}


def subtract_truth(files: Simulation) -> None:
    """Writes NOISE, the data less every source, and IDEAL, which keeps the unmodelled one."""
    with open_solutions(files.truth) as truth:
        unmodelled = truth.directions[-1]
    apply(files.truth, files.ms, subtract=True, column="NOISE")
    apply(files.truth, files.ms, subtract=True, keep=[unmodelled], column="IDEAL")


def subtract_solved(solver: str, files: Simulation, output: Path) -> str:
    """Writes RESIDUALS, and returns the solver's label."""
    if solver in PEERS:
        label, settings = PEERS[solver]
        dp3.solve(settings, files, output, "RESIDUALS")
        return label
    kalcal(files, output)
    command = [installed("kalcal"), "apply", output, files.ms]
    measure(*command, "--subtract", "--column", "RESIDUALS", "--overwrite")
    return solver


def surviving_share(ms: Path) -> float:
    sums = np.zeros(2)
    for residuals, ideal, noise in blocks(ms, "RESIDUALS", "IDEAL", "NOISE"):
        source = (ideal - noise).astype(complex)
        sums += np.vdot(source, residuals).real, np.vdot(source, ideal).real
    return float(sums[0] / sums[1])


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.argument("scenes", nargs=-1, type=click.Choice(SCENES))
@click.option("--solver", "solvers", type=click.Choice(SOLVERS), multiple=True, help="Only these.")
@click.option("--flux", type=click.FloatRange(1e-3), default=0.2, show_default=True, help="Jy of the source.")
@click.option("--seeds", type=click.IntRange(1), default=1, show_default=True, help="How many, from 1 on.")
@click.option("--steps", type=click.IntRange(2), default=100, show_default=True)
@click.option("--stations", type=click.IntRange(3), help="Fewer than LOFAR's 55, for a quick trial.")
def main(
    scenes: tuple[str, ...],
    solvers: tuple[str, ...],
    flux: float,
    seeds: int,
    steps: int,
    stations: int | None,
) -> None:
    title = f"An unmodelled source of {flux:g} Jy, over {steps} steps"
    table = Table(title, "scene", "seed", "solver", "flux that survives (%)", "residuals / noise")
    missed = False
    try:
        for scene, seed in ((scene, seed) for scene in scenes or SCENES for seed in range(1, seeds + 1)):
            with scratch_folder(None) as folder:
                files = predicted_by_dp3(scene, folder, seed, steps=steps, stations=stations, unmodelled=flux)
                subtract_truth(files)
                for solver in solvers or SOLVERS:
                    label = subtract_solved(solver, files, folder / f"{solver}.h5")
                    share, level = surviving_share(files.ms), rms(files.ms, "RESIDUALS") / noise_of(scene)
                    table.row(scene, seed, label, f"{percent(share):.1f}", f"{level:.4f}")
                    missed |= solver == "kalcal" and not share >= TARGETS.get(scene, -np.inf)
    except (Failed, InputError) as error:
        raise click.ClickException(str(error)) from error
    if missed:
        raise click.ClickException("kalcal keeps less of the source than its target")


if __name__ == "__main__":
    main()
