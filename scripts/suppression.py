"""Measures how much of a faint source that the sky model lacks is left after calibration and subtraction.

On the scene `target`, and on a --field of your own, each solver runs with and without six such sources, and
their flux is fitted to the difference of its residuals. kalcal takes its config from `init`.

On the ideal scenes, one source's flux in the residuals is taken with a matched filter: its own visibilities,
as the true gains corrupt them. That is compared with the flux after a subtraction with the true gains, which
has the same noise. DP3 predicts the data.

The exit status is 1 if kalcal keeps less than 97% on smooth, or less than 98% of a source in a target field.
"""

from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
from bench import dp3
from bench.injection import FLUX, suppression_in
from bench.plan import scratch_folder
from bench.process import Failed, installed, measure
from bench.report import Table, percent
from bench.scenes import blocks, noise_of, predicted_by_dp3, rms
from bench.solvers import kalcal

from kalcal_cli.commands.apply import apply
from kalcal_cli.commands.simulate.run import Simulation, simulate
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import open_solutions

SCENES = ("smooth", "turbulent", "target")
PEERS = {"dp3": ("DP3 ddecal", dp3.DDECAL), "dp3-tuned": ("DP3 ddecal, tuned", dp3.DDECAL_TUNED)}
SOLVERS = ("kalcal", *PEERS)
TARGETS = {"smooth": 0.97, "target": 0.98}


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


def in_ideal_scenes(
    scenes: list[str], solvers: tuple[str, ...], flux: float, seeds: int, **size: Any
) -> bool:
    """Prints the table, and tells whether kalcal met its target."""
    title = f"An unmodelled source of {flux:g} Jy, over {size['steps']} steps"
    table = Table(title, "scene", "seed", "solver", "flux that survives (%)", "residuals / noise")
    met = True
    for scene, seed in product(scenes, range(1, seeds + 1)):
        with scratch_folder(None) as folder:
            files = predicted_by_dp3(scene, folder, seed, unmodelled=flux, **size)
            subtract_truth(files)
            for solver in solvers:
                label = subtract_solved(solver, files, folder / f"{solver}.h5")
                share, level = surviving_share(files.ms), rms(files.ms, "RESIDUALS") / noise_of(scene)
                table.row(scene, seed, label, f"{percent(share):.1f}", f"{level:.4f}")
                met &= solver != "kalcal" or share >= TARGETS.get(scene, -np.inf)
    return met


def in_target_field(field: Path, work: Path, solvers: tuple[str, ...], flux: float) -> bool:
    """Prints the table, and tells whether kalcal met its target."""
    shares = suppression_in(field, work.resolve(), solvers, flux)
    return "kalcal" not in shares or bool(shares["kalcal"].min() >= TARGETS["target"])


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.argument("scenes", nargs=-1, type=click.Choice(SCENES))
@click.option(
    "--field",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="In place of a scene: a folder with one LOFAR *.ms and one *.skymodel. It is only read.",
)
@click.option(
    "--work",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the runs on this --field here, where residual_images.py can reuse them.",
)
@click.option("--solver", "solvers", type=click.Choice(SOLVERS), multiple=True, default=SOLVERS)
@click.option("--flux", type=click.FloatRange(1e-3), default=FLUX, show_default=True, help="Jy of a source.")
@click.option("--seeds", type=click.IntRange(1), default=1, show_default=True, help="How many, from 1 on.")
@click.option("--steps", type=click.IntRange(2), help="Default: the scene's own.")
@click.option("--stations", type=click.IntRange(3), help="Fewer than LOFAR's, for a quick trial.")
def main(
    scenes: tuple[str, ...],
    field: Path | None,
    work: Path | None,
    solvers: tuple[str, ...],
    flux: float,
    seeds: int,
    steps: int | None,
    stations: int | None,
) -> None:
    scenes, met = scenes or (() if field else SCENES), True
    try:
        if ideal := [scene for scene in scenes if scene != "target"]:
            met &= in_ideal_scenes(ideal, solvers, flux, seeds, steps=steps or 100, stations=stations)
        for seed in range(1, seeds + 1) if "target" in scenes else ():
            with scratch_folder(None) as folder:
                simulate("lofar", folder / "field", scene="target", seed=seed, steps=steps, stations=stations)
                met &= in_target_field(folder / "field", folder, solvers, flux)
        if field:
            with scratch_folder(None) as folder:
                met &= in_target_field(field, work or folder, solvers, flux)
    except (Failed, InputError) as error:
        raise click.ClickException(str(error)) from error
    if not met:
        raise click.ClickException("kalcal keeps less of the source than its target")


if __name__ == "__main__":
    main()
