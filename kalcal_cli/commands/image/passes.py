"""Passes over a band's residuals for an image. Each gives sums that add up over the bands."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.commands.image.residuals import Task, residuals
from kalcal_cli.commands.image.sightlines import BeamVoltages, Sightlines
from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.imaging import facets, weighting
from kalcal_cli.imaging.facets import Block, Grid
from kalcal_cli.imaging.weighting import Factors
from kalcal_cli.likelihood.band import Band

BLOCK = 1 << 22  # samples that are gridded at once: with fewer, the FFTs take most of the time
_LOOKS = 5  # times at which what changes slowly is evaluated
_BEAM_CHANNELS = 12  # at which a beam is averaged over the band


def _looks(task: Task) -> Array:
    """Steps from all through the observation."""
    steps = len(task.source.observation.times)
    return np.unique(((np.arange(_LOOKS) + 0.5) * steps / _LOOKS).astype(int))


def reach(band: Band, task: Task) -> Array:
    """The longest baseline that has data, and the largest w, in wavelengths."""
    largest, first = np.zeros(2), _looks(task).tolist()
    for count, index in enumerate([*first, *range(len(task.source.observation.times))]):
        if count >= len(first) and largest.any():
            break
        step = band.frames.reader.read(index)
        top = (step.weight.any(axis=0) * band.channels.freq).max(axis=1) / LIGHT_SPEED
        own = [(np.linalg.norm(step.uvw, axis=1) * top).max(), (np.abs(step.uvw[:, 2]) * top).max()]
        largest = np.maximum(largest, own)
    return largest


def density(band: Band, task: Task, grid: Grid) -> tuple[Array, Array]:
    """The (cell,) weights in the image's uv cells, and the sums of `Residuals.power`."""
    sums = np.zeros(weighting.cell_count(grid), np.float32)
    power = np.zeros((2, len(task.source.observation.ant1)))
    with task.opened() as run:
        for step in residuals(band, task, run):
            cells = weighting.uv_cells(grid, step.uvw, band.channels.freq)
            np.add.at(sums, cells.ravel(), step.weight.ravel())
            power += step.power()
    return sums, power


def _blocks(band: Band, task: Task, grid: Grid, factors: Factors, gains: bool) -> Iterator[Block]:
    """Rows without weight are left out."""
    observation, freq = task.source.observation, band.channels.freq
    ends, stations = np.column_stack([observation.ant1, observation.ant2]), len(observation.antennas.names)
    with task.opened() as run:
        toward = radec_from_lm(grid.centres(), observation.phase_centre)
        sightlines = Sightlines(run, task.source, freq, toward) if gains else None
        steps, count = (
            residuals(band, task, run),
            BLOCK // (max(len(ends), stations * len(toward)) * len(freq)),
        )
        while True:
            parts, voltages = [], []
            for place, step in enumerate(islice(steps, max(count, 1))):
                weight = step.weight * factors.of(grid, step.uvw, freq)
                used = np.flatnonzero(weight.any(axis=1))
                rows = step.uvw[used], step.vis[used], weight[used], ends[used] + place * stations
                parts.append((np.full(len(used), step.time), used, *rows))
                planar = sightlines.at(step.time) if sightlines else np.zeros((0, 0, 2, 0), np.float32)
                voltages.append((planar[:, :, 0] + np.complex64(1j) * planar[:, :, 1]).T)
            if not parts:
                return
            time, baseline, uvw, vis, weight, pairs = map(np.concatenate, zip(*parts, strict=True))
            if len(uvw):
                gain = np.ascontiguousarray(np.concatenate(voltages, axis=1))
                yield Block(time, baseline, uvw, freq, vis, weight, pairs, gain)


def psf(band: Band, task: Task, grid: Grid, factors: Factors) -> tuple[Array, Array]:
    """The weighted response to a point, and the (ant, ant, chan of the observation) sums of the weights."""
    observation, image = task.source.observation, np.zeros((grid.size, grid.size), np.float32)
    stations = len(observation.antennas.names)
    sums = np.zeros((stations**2, len(observation.channels.freq)), np.float32)
    for block in _blocks(band, task, grid, factors, gains=False):
        facets.add_psf(block, grid, image, band.threads)
        pair = block.ends % stations @ [stations, 1]
        for chan, weight in zip(band.index, block.weight.T, strict=True):
            sums[:, chan] += np.bincount(pair, weight, stations**2)
    return image, sums.reshape(stations, stations, -1)


def dirty(band: Band, task: Task, grid: Grid, factors: Factors, model: Array | None) -> tuple[Array, Array]:
    """The weighted image of the residuals less a model image, and the (facet,) sums of the weights."""
    image, totals = np.zeros((grid.size, grid.size), np.float32), np.zeros(grid.facets**2)
    for block in _blocks(band, task, grid, factors, gains=True):
        if model is not None:
            facets.subtract(block, grid, model, band.threads)
        totals += facets.add_dirty(block, grid, image, band.threads)
    return image, totals


def _coarse(band: Band, weights: Array) -> tuple[Array, Array]:
    """Few (chan,) frequencies, and their (chan, ant, ant) shares of the band's (ant, ant, chan) weights."""
    groups = np.array_split(np.argsort(band.channels.freq), min(_BEAM_CHANNELS, len(band.index)))
    freq = np.array([band.channels.freq[group].mean() for group in groups])
    return freq, np.array([weights[..., band.index[group]].sum(axis=-1) for group in groups]) / weights.sum()


def _mean_product(voltages: Array, shares: Array) -> Array:
    """(dir,) over the baselines, of (chan, ant, dir) complex voltages."""
    return (voltages * (shares @ voltages.conj())).real.sum(axis=(0, 1))


def primary_beam(band: Band, task: Task, lm: Array, weights: Array) -> Array:
    """(dir,) the apparent flux of 1 Jy at (dir, 2) places, under (ant, ant, chan) weights."""
    observation, (freq, shares) = task.source.observation, _coarse(band, weights)
    with task.opened() as run:
        beam = BeamVoltages(run, task.source, radec_from_lm(lm, observation.phase_centre), task.config)
        seen = [beam.at(time, freq).transpose(2, 0, 1) for time in observation.times[_looks(task)]]
    return np.mean([_mean_product(voltages, shares) for voltages in seen], axis=0)


def coherence(band: Band, task: Task, lm: Array, weights: Array) -> Array:
    """(dir,) the flux that is kept at (2, dir, 2) places, the second of which get the phases of the first."""
    observation, (freq, shares), kept = task.source.observation, _coarse(band, weights), []
    with task.opened() as run:
        toward = radec_from_lm(lm.reshape(-1, 2), observation.phase_centre)
        sightlines = Sightlines(run, task.source, freq, toward)
        for time in observation.times[_looks(task)]:
            planar = sightlines.at(time)
            here, there = np.split(planar[:, :, 0] + 1j * planar[:, :, 1], 2, axis=-1)
            kept.append(_mean_product(np.exp(1j * np.angle(here * there.conj())), shares))
    return np.mean(kept, axis=0)
