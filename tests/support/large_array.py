"""A calibrator seen by many stations, written from the measurement equation itself."""

from dataclasses import dataclass

import numpy as np
from ms_samples import START, layout

from kalcal_cli.api import open_solutions
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.observation import Antennas

SITE, STEP = np.array([3826577.0, 461022.0, 5064892.0]), 8.0
TEC_PHASE, C = -8.44797245e9, 299792458.0
HANDS = {"constant": True, "per": ["polarization"]}
# What `init` chooses for such an array.
PROCESS = {
    "clock": {},
    "tec": {},
    "faraday": {},
    "offsets": {"type": "phase", **HANDS},
    "polarization_delay": {"type": "clock", **HANDS},
    "amplitude": {},
    "polarization_gain": {"type": "amplitude", **HANDS},
    "bandpass": {},
}


@dataclass
class Truth:
    """Arrays are (time, ant), and the constants (ant, pol). A test may change them before it writes."""

    seconds: np.ndarray
    freq: np.ndarray
    clock: np.ndarray  # s
    tec: np.ndarray
    rotation: np.ndarray  # rad/m^2
    amplitude: np.ndarray
    constant: np.ndarray  # complex

    def gains(self):
        """(time, ant, pol, chan), without the rotation."""
        phase = 2 * np.pi * self.clock[..., None] * self.freq + TEC_PHASE * self.tec[..., None] / self.freq
        return (self.amplitude[..., None] * np.exp(1j * phase))[:, :, None] * self.constant[..., None]


def drawn(stations, steps, channels=16, seed=1, rotation=0.0, seconds=None):
    rng = np.random.default_rng(seed)
    seconds = STEP * np.arange(steps) if seconds is None else np.asarray(seconds, float)

    def drifting(size, rate):
        return rng.normal(0, size, stations) + rng.normal(0, rate, stations) * seconds[:, None]

    constant = rng.uniform(0.8, 1.2, (stations, 2)) * np.exp(1j * rng.uniform(-3, 3, (stations, 2)))
    terms = drifting(1e-8, 1e-12), drifting(0.02, 3e-5), drifting(rotation, rotation / 3000)
    return Truth(seconds, np.linspace(140e6, 170e6, channels), *terms, np.exp(drifting(0.05, 1e-5)), constant)


def write(path, truth, noise=1.0, sky=None, weight=None, **changes):
    """A 1 Jy point, unless `sky` gives (baseline,) fluxes for their lengths in m.

    `weight` takes a step and its (baseline,) two ends, and gives what broadcasts to (4, baseline, chan).
    """
    stations, rng = truth.clock.shape[1], np.random.default_rng(len(truth.seconds))
    level = np.linalg.svd(SITE[None])[2][1:]
    turn, radius = 2.4 * np.arange(stations), np.geomspace(50, 37000, stations)
    positions = SITE + (radius * [np.cos(turn), np.sin(turn)]).T @ level
    names = tuple(f"S{i:03d}" for i in range(stations))
    antennas = Antennas(names, positions, np.full(stations, 38.0), ("x-y",) * stations)
    (p, q), times = np.triu_indices(stations, 1), START + truth.seconds
    array = {"antennas": antennas, "all_antennas": antennas, "ant1": p, "ant2": q, "telescope": "SKA-LOW"}
    observation = layout(
        [truth.freq], len(times), times=times, intervals=0 * times + STEP, **array, **changes
    )
    flux = sky(np.linalg.norm(positions[p] - positions[q], axis=1))[:, None] if sky else 1.0
    with create_ms(path, observation) as writer:
        for step, (time, gains) in enumerate(zip(times, truth.gains(), strict=True)):
            angle = truth.rotation[step, :, None] * (C / truth.freq) ** 2
            cos, sin = np.cos(angle[p] - angle[q]), np.sin(angle[p] - angle[q])
            turned = [[cos, -sin], [sin, cos]]
            if observation.feeds == "circular":
                turned = [[cos + 1j * sin, 0 * cos], [0 * cos, cos - 1j * sin]]
            vis = flux * np.array(
                [gains[p, i] * turned[i][j] * gains[q, j].conj() for i, j in np.ndindex(2, 2)]
            )
            vis += noise * rng.standard_normal((*vis.shape, 2), "f4").view("c8")[..., 0]
            ends = antenna_uvw(positions, observation.phase_centre, time)
            weights = np.broadcast_to(weight(step, p, q) if weight else 1.0, vis.shape)
            writer.append(step, ends[q] - ends[p], vis, weights.astype("f4"))
    return path


def gain_errors(exported, truth):
    """(time, ant, pol, chan) |found / true - 1| of an H5parm of gains, without the phase that all share."""
    with open_solutions(exported) as file:
        phase, amplitude = (file.soltabs[f"{name}000"] for name in ("phase", "amplitude"))
        found, axes = amplitude.val[()] * np.exp(1j * phase.val[()]), list(phase.axes)
    found = np.moveaxis(found, [axes.index(axis) for axis in ("time", "ant", "freq")], [0, 1, -1])
    ratio = found.reshape(*found.shape[:2], -1, len(truth.freq))[:, :, [0, -1]] / truth.gains()
    return np.abs(ratio * np.exp(-1j * np.angle(np.nansum(ratio, axis=1, keepdims=True))) - 1)


def pulls(solved, truth):
    """By soltab, (time, ant) error over sigma, without the reference."""
    true = {"clock000": truth.clock, "tec000": truth.tec, "faraday000": truth.rotation}
    found = {}
    for name in true.keys() & solved.val.keys():
        value, sigma = (part[name].reshape(true[name].shape) for part in (solved.val, solved.sigma))
        error = value - (true[name] - true[name][:, [solved.reference]])
        found[name] = np.delete(error, solved.reference, axis=1) / np.delete(sigma, solved.reference, axis=1)
    return found
