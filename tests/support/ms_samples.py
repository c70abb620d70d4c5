"""Small Measurement Sets with known content, and ways to spoil them."""

from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from casacore.tables import table

from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.scan import observe
from kalcal_cli.observation import Antennas, Channels, Observation

START = 4.9e9


@dataclass
class Sample:
    path: Path
    observation: Observation
    uvw: np.ndarray  # (time, baseline, 3)
    vis: np.ndarray  # (time, 4, baseline, chan)
    weight: np.ndarray


def layout(windows=([1.4e8, 1.5e8, 1.6e8],), steps=4, stations=range(5), **changes):
    """An observation with these stations out of a fixed array of 16."""
    stations = list(stations)
    positions = np.random.default_rng(0).normal([3826577.0, 461022.0, 5064892.0], 900, (16, 3))
    count = len(stations)
    antennas = Antennas(
        tuple(f"S{i}" for i in stations), positions[stations], np.full(count, 30.0), ("alt-az",) * count
    )
    freq = np.concatenate(windows).astype(float)
    window = np.repeat(np.arange(len(windows)), [len(one) for one in windows])
    observation = Observation(
        "TEST", "target", (1.0, 0.9), antennas, antennas, *np.triu_indices(count, 1),
        START + 6.0 * np.arange(steps), np.full(steps, 6.0), Channels(freq, np.full(len(freq), 1e6), window),
        tuple(f"w{i}" for i in range(len(windows))), "linear", (True,) * 4,
    )  # fmt: skip
    return replace(observation, **changes)


def make(path, seed=1, models=(), **options):
    """An MS of random data. Model column number k holds k + 2 times the data."""
    observation, rng = layout(**options), np.random.default_rng(seed)
    shape = (len(observation.times), 4, len(observation.ant1), len(observation.channels.freq))
    vis = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
    weight = rng.uniform(0.5, 2, shape).astype(np.float32)
    ends = antenna_uvw(observation.antennas.positions, observation.phase_centre, observation.times[0])
    uvw = (ends[observation.ant2] - ends[observation.ant1]) + 0.01 * np.arange(shape[0])[:, None, None]
    with create_ms(path, observation) as writer:
        for step in range(shape[0]):
            columns = {name: (k + 2) * vis[step] for k, name in enumerate(models)}
            writer.append(step, uvw[step], vis[step], weight[step], columns=columns)
    return Sample(path, observation, uvw, vis, weight)


def read(*paths, planes="full", raw_weights=True, flip_uvw=False, **selection):
    """All steps, as a Sample that also has `dropped`, `model` and `notes`."""
    observation, scans = observe(paths, **selection)
    with StepReader(observation, scans, planes=planes, raw_weights=raw_weights, flip_uvw=flip_uvw) as reader:
        steps = [reader.read(index) for index in range(len(observation.times))]
    stacks = (np.array([getattr(step, name) for step in steps]) for name in ("uvw", "vis", "weight"))
    found = Sample(paths[0], observation, *stacks)
    found.model = np.array([step.model for step in steps])
    found.dropped, found.notes = reader.dropped, " ".join(note for scan in scans for note in scan.notes)
    return found


def assert_same(found, expected):
    for name in ("uvw", "vis", "weight"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, err_msg=name)


def writable(path):
    return table(str(path), readonly=False, ack=False)


def column(path, name):
    with table(str(path), ack=False) as opened:
        return opened.getcol(name)


def column_names(path):
    with table(str(path), ack=False) as opened:
        return opened.colnames()


@contextmanager
def changed(path, name):
    """Yields a column's values, and writes them back."""
    with writable(path) as opened:
        values = opened.getcol(name)
        yield values
        opened.putcol(name, values)


def rearrange(path, rows):
    """Make the MS hold these of its rows, in this order; repeats are allowed."""
    copy = path.with_name("rearranged.ms")
    with table(str(path), ack=False) as main:
        main.copy(str(copy), deep=True, copynorows=True).close()
        with writable(copy) as new:
            new.addrows(len(rows))
            for name in set(main.colnames()) - {"FLAG_CATEGORY"}:
                new.putcol(name, main.getcol(name)[rows])
    for file in path.glob("table.*"):
        file.unlink()
    for file in copy.glob("table.*"):
        file.rename(path / file.name)


def snapshot(path):
    """Every file's content and age, and the age of every folder."""
    return {
        entry: (entry.stat().st_mtime_ns, entry.is_file() and entry.read_bytes())
        for entry in [path, *path.rglob("*")]
    }
