"""Draws every effect of a scene, and writes it as the soltabs that a run would give."""

import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.simulate import ionosphere
from kalcal_cli.commands.simulate.configs import best_config
from kalcal_cli.commands.simulate.field import distance_from_centre, random_stream
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.commands.simulate.sources import FLUX_SHARE, INDEX_ERROR, POSITION_ERROR
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky

ARCMIN = np.radians(1 / 60)
CORE_RADIUS = 3e3  # m
CLOCK_DRIFT = 10e-9 / 3600  # s/s, rms
# Both follow the TEC: for a field of 42 microtesla along the ray, and a peak of 4e11 electrons per m^3.
ROTATION_PER_TECU = 0.11  # rad/m^2
THIRD_ORDER_PER_TECU = 90.0  # 1e21 rad Hz^3
BLOCK = 32  # steps written at once


@dataclass(frozen=True)
class Effect:
    """A true soltab: its values at so many seconds after the first step."""

    name: str
    title: str
    unit: str
    axes: tuple[str, ...]  # those after time. With freq it is a bandpass, which has one time.
    at: Callable[[float], Array]
    attrs: dict[str, Any] = field(default_factory=dict)


def write_truth(path: str | Path, scene: Scene, observation: Observation, sky: Sky, centres: Array) -> None:
    """Writes a solution file of the true values toward the (dir, 2) centres of the sky's patches.

    Phase-like values are relative to the first station.
    """
    antennas, times = observation.antennas, observation.times
    attrs = {
        "config": best_config(scene, "truth.skymodel"),
        "reference": antennas.names[0],
        "telescope": observation.telescope,
        "field": observation.field,
        "feeds": observation.feeds,
        "phase_centre": observation.phase_centre,
        "beam": scene.beam,
        "complete": True,
        "scene": json.dumps(asdict(scene), default=np.generic.item),
    }
    labels: dict[str, Any] = {
        "freq": observation.channels.freq,
        "ant": antennas.names,
        "dir": sky.patch_names,
        "pol": observation.polarizations,
    }
    with SolutionWriter(path, antennas, sky.patch_names, centres, attrs) as writer:
        writer.put("time", times)
        writer.put("frequency", observation.channels.freq)
        writer.put("channel_width", observation.channels.width)
        writer.put("sky_model", format_sky(sky))
        effects = list(_effects(scene, observation, centres))
        for effect in effects:
            axes: dict[str, Any] = {"time": [times.mean()] if "freq" in effect.axes else times}
            axes |= {axis: labels[axis] for axis in effect.axes}
            if "ant" not in axes:  # a sky term, of the first source
                axes["dir"] = sky.names[:1]
            writer.add_soltab(effect.name, effect.title, axes, effect.unit, effect.attrs)
        for start in range(0, len(times), BLOCK):
            for effect in effects:
                block = times[: 1 if "freq" in effect.axes else None][start : start + BLOCK]
                if len(block):
                    writer.write(effect.name, start, [effect.at(time - times[0]) for time in block], 0.0)


def _effects(scene: Scene, observation: Observation, centres: Array) -> Iterator[Effect]:
    count = len(observation.antennas.names)
    if scene.screen is not None:
        yield true_clock(scene, observation.antennas.positions)
        yield from _ionosphere(scene, observation, centres)
    if scene.low_band:
        yield from _hands(scene, count)
        yield from _bandpass(scene, count, observation.channels.freq)
    elif scene.has_phase:
        yield true_phase(scene, count)
    if scene.has_pointing:
        yield from (_pointing(scene, count, axis) for axis in "lm")
    if scene.sky_errors:
        yield Effect("position_l000", "position", "rad", ("dir",), lambda _: POSITION_ERROR[:1])
        yield Effect("position_m000", "position", "rad", ("dir",), lambda _: POSITION_ERROR[1:])
        yield Effect("flux000", "flux", "", ("dir",), lambda _: np.full(1, 1 / FLUX_SHARE))
        yield Effect("spectral_index000", "spectralindex", "", ("dir",), lambda _: np.full(1, INDEX_ERROR))


def true_phase(scene: Scene, count: int) -> Effect:
    """The constant phase of each station."""
    phase = random_stream(scene, "phase").uniform(-np.pi, np.pi, count) * scene.phase_offsets
    return Effect("phase000", "phase", "rad", ("ant",), lambda _: wrap(phase - phase[0]))


def true_clock(scene: Scene, positions: Array) -> Effect:
    """The drifting clock of each station."""
    rng = random_stream(scene, "clock")
    drift = rng.normal(0, CLOCK_DRIFT, len(positions))
    if scene.clock_range is None:
        share = np.where(distance_from_centre(positions) < CORE_RADIUS, scene.core_share, 1)
        start = 1e-9 * rng.normal(0, scene.clock_spread * share)
    else:
        start = 1e-9 * scene.clock_range * np.append(0, rng.uniform(-1, 1, len(positions) - 1))
    return Effect("clock000", "clock", "s", ("ant",), lambda t: start - start[0] + (drift - drift[0]) * t)


def _ionosphere(scene: Scene, observation: Observation, centres: Array) -> Iterator[Effect]:
    positions = observation.antennas.positions
    slant_tec = ionosphere.draw_ionosphere(scene, positions)
    directions = track(centres, observation.times, positions)

    @lru_cache(BLOCK)
    def tec(elapsed: float) -> Array:
        along_ray = slant_tec(directions.at(observation.times[0] + elapsed), elapsed)
        return along_ray - along_ray[0]

    def scaled(factor: float) -> Callable[[float], Array]:
        return lambda elapsed: factor * tec(elapsed).mean(axis=1)

    attrs = {} if scene.is_target else {"height": ionosphere.HEIGHT}
    yield Effect("tec000", "tec", "TECU", ("ant", "dir"), tec, attrs)
    if scene.low_band:
        yield Effect("tec3000", "tec3rd", "1e21 rad Hz^3", ("ant",), scaled(THIRD_ORDER_PER_TECU))
        yield Effect("faraday000", "rotationmeasure", "rad/m^2", ("ant",), scaled(ROTATION_PER_TECU))


def _hands(scene: Scene, count: int) -> Iterator[Effect]:
    """A constant phase, delay and amplitude of each polarization."""
    rng = random_stream(scene, "hands")
    # An unpolarised source cannot tell the sign of Faraday rotation from half a turn between X and Y.
    phase = rng.uniform(-np.pi, np.pi, (count, 1)) + rng.normal(0, 0.2, (count, 2))
    delay = np.outer(rng.normal(0, 1e-9, count), [0, 1])
    amplitude = np.exp(rng.normal(0, 0.1, (count, 2)))
    axes = ("ant", "pol")
    yield Effect("phase000", "phase", "rad", axes, lambda _: wrap(phase - phase[0]))
    yield Effect("polarization_delay000", "clock", "s", axes, lambda _: delay - delay[0])
    yield Effect("amplitude000", "amplitude", "", axes, lambda _: amplitude)


def _bandpass(scene: Scene, count: int, freq: Array) -> Iterator[Effect]:
    """The dipoles' resonance, a cable reflection, and scatter from channel to channel."""
    rng = random_stream(scene, "bandpass")
    shape, nu = (count, 2), freq[:, None, None]
    resonance = 0.6 / (1 + ((nu - rng.normal(58e6, 0.5e6, shape)) / 6e6) ** 2)
    echo = rng.uniform(0.02, 0.06, shape) * np.exp(
        2j * np.pi * (nu * rng.uniform(100e-9, 400e-9, shape) + rng.random(shape))
    )
    scatter = rng.normal(0, 0.02, (2, len(freq), *shape))
    log_amplitude = resonance + echo.real + scatter[0]
    phase = echo.imag + scatter[1]
    # A bandpass is what phase, clock, TEC, third order and amplitude cannot describe.
    basis = (freq / freq.mean())[:, None] ** np.array([0, 1, -1, -3])
    phase -= np.tensordot(basis @ np.linalg.pinv(basis), phase, 1)
    amplitude = np.exp(log_amplitude - log_amplitude.mean(axis=0))
    axes = ("freq", "ant", "pol")
    yield Effect("bandpass_phase000", "phase", "rad", axes, lambda _: phase - phase[:, :1])
    yield Effect("bandpass_amplitude000", "amplitude", "", axes, lambda _: amplitude)


def _pointing(scene: Scene, count: int, axis: str) -> Effect:
    """Each dish swings about an offset of its own."""
    rng = random_stream(scene, f"pointing {axis}")
    offset, swing = rng.normal(0, 3 * ARCMIN, count), rng.normal(ARCMIN, 0.3 * ARCMIN, count)
    period = np.maximum(rng.normal(2400, 600, count), 300)
    phase = rng.uniform(0, 2 * np.pi, count)

    def at(elapsed: float) -> Array:
        return offset + swing * np.cos(2 * np.pi * elapsed / period + phase)

    return Effect(f"pointing_{axis}000", "pointing", "rad", ("ant",), at)
