"""Runs kalcal on spoilt data and kills it at random, and prints the results as Markdown tables.

\b
faults  The calibrator scene with all of these at once: 2% of the samples at 50 times the noise, 1% NaNs,
        a dead but unflagged station, a clock jump of 100 ns, a third of the baselines reversed, and
        weights wrong by 1e7. The phase error must stay under 0.006 rad, with no jumps, and the dead
        station must be the only one without solutions.
kills   `kill -9` at random moments of such a run, each followed by `--resume`. The solutions must be
        those of the unbroken run.

Without CHECKS it runs both. The exit status is 1 if a target is missed.
"""

import logging
import subprocess
import sys
import time
from pathlib import Path

import click
import h5py
import numpy as np
from bench import faults
from bench.plan import scratch_folder
from bench.report import Table

from kalcal_cli.api import calibrate, open_solutions, simulate
from kalcal_cli.commands.simulate.run import Simulation
from kalcal_cli.commands.simulate.score import score

NOISE = 2.0  # Jy
JUMP = 100e-9  # s
PHASE_TARGET = 0.006  # rad
SAME = 1e-3  # sigma


def spoilt_scene(folder: Path, seed: int, **size: int | None) -> tuple[Simulation, str]:
    """The files, whose truth includes the clock jump, and the dead station's name."""
    files = simulate("lofar", folder, scene="calibrator", seed=seed, noise=NOISE, **size)
    rng = np.random.default_rng(seed)
    with open_solutions(files.truth) as truth:
        names, steps = truth.antennas, len(truth.dataset("time"))
    # Errors are counted against the first station, so that one is spared.
    dead, jumping = 1 + rng.choice(len(names) - 1, 2, replace=False)
    step = rng.integers(steps // 4, 3 * steps // 4)
    with faults.editing(files.ms) as rows:
        faults.jump_clock(rows, jumping, step, JUMP)
        faults.deaden(rows, rng, NOISE, rows.of(dead))
        faults.add_bursts(rows, rng, 50 * NOISE)
        faults.scatter_nans(rows, rng)
        faults.reverse(rows, (rng.random((len(names),) * 2) < 1 / 3)[rows.ant1, rows.ant2])
        rows.weight *= 1e7
    with h5py.File(files.truth, "r+") as truth:
        truth["sol000/clock000/val"][step:, jumping] += JUMP
    return files, names[dead]


def check_faults(table: Table, folder: Path, seed: int, **size: int | None) -> bool:
    files, dead = spoilt_scene(folder, seed, **size)
    output = folder / "solutions.h5"
    summary = calibrate(files.config, files.ms, output)
    errors = score(output, files.truth)
    with open_solutions(output) as solutions:
        index = solutions.antennas.index(dead)
        solved = solutions.soltabs["clock000"].weight[:] > 0
    flagged = summary["unlocked"] == [dead] and not solved[:, index].any()
    others = np.delete(solved, index, axis=1)
    met = errors["phase"] < PHASE_TARGET and errors["jumps"] == 0 and flagged and others.mean() > 0.99
    figures = [errors[name] for name in ("phase", "clock", "tec", "jumps")]
    pull = errors["soltabs"]["clock000"]["error_over_sigma"]
    table.row(seed, *figures, pull, np.count_nonzero(~others), verdict(flagged), verdict(met))
    return met


def difference(found: Path, expected: Path) -> float:
    """The largest between two files' values, in sigma. It is infinite if they solve different ones."""
    largest = 0.0
    with open_solutions(found) as one, open_solutions(expected) as other:
        for name, soltab in other.soltabs.items():
            val, wanted, sigma = one.soltabs[name].val[:], soltab.val[:], soltab.sigma[:]
            if not np.array_equal(np.isnan(val), np.isnan(wanted)):
                return np.inf
            largest = max(largest, np.nanmax(np.abs(val - wanted) / np.maximum(sigma, 1e-30)))
    return float(largest)


def check_kills(folder: Path, seed: int, kills: int, **size: int | None) -> bool:
    files, _ = spoilt_scene(folder, seed, **size)
    run = [sys.executable, "-m", "kalcal_cli", "run", str(files.config), str(files.ms)]
    # Frequent checkpoints let some kills land while one is being written.
    run += ["--set", "output.checkpoint_every=20 ms", "-o"]
    unbroken, output = folder / "unbroken.h5", folder / "resumed.h5"
    start = time.monotonic()
    subprocess.run([*run, unbroken], check=True, capture_output=True)
    length, rng, results = time.monotonic() - start, np.random.default_rng(seed), []
    table = Table("Kills", "after (s)", "--resume", "largest difference (sigma)", "met")
    while len(results) < kills:
        output.unlink(missing_ok=True)
        moment = rng.uniform(0, length)
        try:
            subprocess.run([*run, output], check=True, capture_output=True, timeout=moment)
        except subprocess.TimeoutExpired:  # which sends SIGKILL
            resumed = subprocess.run([*run, output, "--resume"], capture_output=True, text=True)
        else:
            length = moment  # it ended first, so this was no kill
            continue
        words = ("Resuming", "complete already", "Error")
        said = [line for line in resumed.stderr.splitlines() if any(word in line for word in words)]
        gap = np.inf if resumed.returncode else difference(output, unbroken)
        results.append(gap < SAME)
        table.row(moment, said[-1] if said else "Starts anew.", gap, verdict(results[-1]))
    return all(results)


def verdict(met: bool) -> str:
    return "yes" if met else "**no**"


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.argument("checks", nargs=-1, type=click.Choice(["faults", "kills"]), metavar="[CHECKS]...")
@click.option("--seeds", type=click.IntRange(1), default=5, show_default=True, help="How many for `faults`.")
@click.option("--first-seed", type=click.IntRange(0), default=1, show_default=True)
@click.option("--kills", type=click.IntRange(1), default=20, show_default=True, help="How many for `kills`.")
@click.option("--steps", type=click.IntRange(4), help="End the scene after so many.")
@click.option("--stations", type=click.IntRange(5), help="Use only so many, for a quick trial.")
@click.option(
    "--scratch",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder for temporary files.",
)
def main(
    checks: tuple[str, ...], seeds: int, first_seed: int, kills: int, scratch: Path | None, **size: int | None
) -> None:
    logging.basicConfig(level=logging.ERROR)
    results = []
    if "faults" in checks or not checks:
        errors = "phase (rad)", "clock (ns)", "TEC (mTECU)", "jumps", "clock error / sigma"
        table = Table("Six faults at once", "seed", *errors, "other values unsolved", "dead flagged", "met")
        for seed in range(first_seed, first_seed + seeds):
            with scratch_folder(scratch) as folder:
                results.append(check_faults(table, folder, seed, **size))
    if "kills" in checks or not checks:
        with scratch_folder(scratch) as folder:
            results.append(check_kills(folder, first_seed, kills, **size))
    if not all(results):
        raise click.ClickException("targets are missed")


if __name__ == "__main__":
    main()
