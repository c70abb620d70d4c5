"""A calibrator on hundreds of stations: `init` and `run` beside DP3's `gaincal`. For an idle Linux machine.

The source has 1 Jy, in 1 Jy of noise a sample and 16 channels. DP3 solves each step and channel by itself.
"""

import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
from bench import dp3
from bench.process import installed, measure
from bench.report import Table, machine

from kalcal_cli.api import calibrate

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from large_array import drawn, gain_errors, pulls, write
from spoil import load, rms

STEPS = {128: 100, 256: 40, 512: 16}
SKY = "format = Name, Type, Patch, Ra, Dec, I\n,,p\ns, POINT, p, 1.0rad, 0.9rad, 1\n"
GAINCAL = "type=gaincal caltype=diagonal solint=1 nchan=1"
DENSE_STEPS = 20  # each takes seconds


def kalcal(*arguments):
    return measure(installed("kalcal"), *arguments)


def solve(ms, solutions, *options):
    first = kalcal("init", ms)
    ms.with_name("config.yaml").write_text(first.output)
    return first.then(kalcal("run", ms.with_name("config.yaml"), ms, "-o", solutions, *options))


def locked_step(ms):
    """Seconds on one core, as the median of the forward pass."""
    ends = []
    config, solutions = ms.with_name("config.yaml"), ms.with_name("alone.h5")
    calibrate(config, ms, solutions, threads=1, progress=lambda done, total: ends.append(time.perf_counter()))
    return float(np.median(np.diff(ends[: len(ends) // 2])))


def beside_dp3(folder, table, stations, seed):
    truth = drawn(stations, STEPS[stations], seed=seed)
    ms, sky = write(folder / "a.ms", truth), folder / "sky.txt"
    sky.write_text(SKY)
    peer = dp3.run(ms, [*GAINCAL.split(), f"sourcedb={sky}", f"parmdb={folder / 'dp3.h5'}"])
    own = solve(ms, folder / "solutions.h5")
    kalcal("export", folder / "solutions.h5", "-o", folder / "gains.h5")
    errors = (float(rms(gain_errors(folder / name, truth))) for name in ("gains.h5", "dp3.h5"))
    pull = float(rms(pulls(load(folder / "solutions.h5"), truth)["tec000"]))
    table.row(
        stations, STEPS[stations], own.seconds, peer.seconds, locked_step(ms), own.megabytes, *errors, pull
    )


def beside_dense(folder, seed):
    truth = drawn(128, DENSE_STEPS, seed=seed)
    ms, forms = write(folder / "a.ms", truth), ("blocks", "dense")
    costs = [solve(ms, folder / f"{form}.h5", "--set", f"evolution.covariance={form}") for form in forms]
    blocks, dense = (load(folder / f"{form}.h5") for form in forms)
    title = f"Blocks in {costs[0].seconds:.1f} s, and a dense covariance in {costs[1].seconds:.1f} s"
    table = Table(title, "soltab", "rms difference / sigma", "sigma / the dense one", "error / sigma")
    for name, sigma in dense.sigma.items():
        apart, known = blocks.val[name] - dense.val[name], sigma > 0
        apart = np.angle(np.exp(1j * apart)) if name.startswith(("offsets", "bandpass_phase")) else apart
        ratio, pull = np.median(blocks.sigma[name][known] / sigma[known]), pulls(blocks, truth).get(name)
        table.row(
            name,
            float(rms(apart[known] / sigma[known])),
            float(ratio),
            None if pull is None else float(rms(pull)),
        )


@click.command(help=__doc__)
@click.argument("stations", nargs=-1, type=click.Choice([str(count) for count in STEPS]))
@click.option("--dense", is_flag=True, help="Instead, compare the blocks with a dense covariance.")
@click.option("--seed", default=1, show_default=True)
def main(stations, dense, seed):
    print(machine(), flush=True)
    if dense:
        with tempfile.TemporaryDirectory() as folder:
            return beside_dense(Path(folder), seed)
    columns = (
        "time (s)",
        "DP3's",
        "a step on one core (s)",
        "peak memory (MB)",
        "gain error",
        "DP3's",
        "TEC error / sigma",
    )
    table = Table(f"A calibrator, seed {seed}", "stations", "steps", *columns)
    for count in map(int, stations or STEPS):
        with tempfile.TemporaryDirectory() as folder:
            beside_dp3(Path(folder), table, count, seed)


if __name__ == "__main__":
    main()
