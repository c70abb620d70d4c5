"""Makes and reads the Measurement Sets of the benchmarks."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table

from bench import dp3
from kalcal_cli.arrays import Array
from kalcal_cli.commands.simulate.options import Options
from kalcal_cli.commands.simulate.run import Simulation, simulate
from kalcal_cli.commands.simulate.scenes import choose_scene

BLOCK_ROWS = 8192


def noise_of(scene: str) -> float:
    """Jy per real component, of a LOFAR scene."""
    return choose_scene("lofar", scene, Options()).noise


def predicted_by_dp3(scene: str, folder: Path, seed: int, **options: Any) -> Simulation:
    """A LOFAR scene whose visibilities owe nothing to kalcal's own measurement equation."""
    files = simulate("lofar", folder, scene=scene, seed=seed, **options)
    dp3.predict_truth(files)
    rng, sigma = np.random.default_rng(seed), np.float32(noise_of(scene))
    with table(str(files.ms), readonly=False, ack=False) as main:
        for start in range(0, main.nrows(), BLOCK_ROWS):
            vis = main.getcol("DATA", start, BLOCK_ROWS)
            noise = rng.standard_normal((*vis.shape, 2), np.float32).view(np.complex64)[..., 0]
            main.putcol("DATA", vis + sigma * noise, start, len(vis))
    os.sync()  # or the disk would still be busy while the first solver is timed
    return files


def first_steps(files: Simulation, steps: int, folder: Path) -> Simulation:
    """The same scene, with copies of its Measurement Sets that end early."""
    folder.mkdir(parents=True)
    for path in files.subbands:
        with table(str(path), ack=False) as main:
            times = main.getcol("TIME")
            rows = np.flatnonzero(times <= np.unique(times)[:steps][-1])
            with main.selectrows(rows) as early:
                early.copy(str(folder / path.name), deep=True).close()
    os.sync()
    return replace(files, subbands=tuple(folder / path.name for path in files.subbands))


def blocks(ms: Path, *columns: str) -> Iterator[list[Array]]:
    """The columns side by side, as (row, chan, correlation) blocks."""
    with table(str(ms), ack=False) as main:
        for start in range(0, main.nrows(), BLOCK_ROWS):
            yield [main.getcol(name, start, BLOCK_ROWS) for name in columns]


def rms(ms: Path, column: str) -> float:
    """Per real component."""
    sums = [(np.sum(np.abs(vis) ** 2, dtype=float), 2 * vis.size) for (vis,) in blocks(ms, column)]
    power, count = np.sum(sums, axis=0)
    return float(np.sqrt(power / count))
