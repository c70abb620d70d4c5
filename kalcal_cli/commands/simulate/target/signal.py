"""The true visibilities of a target field, and the Measurement Sets that hold them with noise."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, TEC_PHASE, Array
from kalcal_cli.beams.mwa import dipole_beam
from kalcal_cli.commands.simulate.field import complex_noise, random_stream
from kalcal_cli.commands.simulate.ionosphere import draw_ionosphere
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.commands.simulate.target.lobes import components
from kalcal_cli.commands.simulate.target.stations import TrueBeams, describe_stations
from kalcal_cli.commands.simulate.truth import true_clock, true_phase
from kalcal_cli.geometry import lmn
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw, track
from kalcal_cli.observation import Observation
from kalcal_cli.sky.catalogue import assemble
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import merged
from kalcal_cli.sky.predict import Predictor
from kalcal_cli.sky.spectra import stokes_i

OPEN_AT_ONCE = 32  # MSs that share one evaluation of a step; each holds about 10 of the usual 1,024 files


class Signal:
    """The unpolarised sources of a sky of points, each seen through its own beam and its own ionosphere."""

    def __init__(self, scene: Scene, observation: Observation, sky: Sky, shapes: Sequence[Sky] = ()) -> None:
        """`shapes` are each source's components, in place of those that the scene would draw."""
        self._observation = observation
        positions = observation.antennas.positions
        self._offset = lmn(sky.radec, observation.phase_centre) - [0, 0, 1]
        self._voltage = np.sqrt(stokes_i(sky, observation.channels.freq).T).astype(np.float32, order="C")
        self._track = track(sky.radec, observation.times, positions)
        self._tec = draw_ionosphere(scene, positions)
        self._clock, self._phase = true_clock(scene, positions), true_phase(scene, len(positions))
        self._beams = TrueBeams(scene, observation, sky.radec)
        self._dipoles = dipole_beam(observation, sky.radec) if scene.beam == "mwa" else None
        resolved = range(len(sky.names) if scene.is_survey else 0)
        self._shapes = shapes or [assemble(components(scene, sky, index), []) for index in resolved]
        self._predictors = lru_cache(1)(self._new_predictors)

    def correlations(self, step: int, channels: Array) -> tuple[Array, Array]:
        """(baseline, 3) UVW in m, and (4, baseline, chan) Jy through the dipoles, if the scene has any."""
        if self._dipoles is None:
            uvw, vis = self.at(step, channels)
            return uvw, np.array([vis, 0 * vis, 0 * vis, vis])
        # All stations' dipoles are alike and real, so XY follows from the power of X + Y.
        x, y = self._dipoles.jones(self._observation.times[step], np.ones(1))[0, ..., 0].real.swapaxes(0, 1)
        (uvw, xx), (_, yy), (_, both) = (
            self.at(step, channels, np.linalg.norm(dipole, axis=1)) for dipole in (x, y, x + y)
        )
        return uvw, np.array([xx, *[(both - xx - yy) / 2] * 2, yy])

    def at(self, step: int, channels: Array, response: Array | float = 1.0) -> tuple[Array, Array]:
        """The UVW, and (baseline, chan) Jy of a hand with a (source,) response, for indices of channels."""
        seen = self._observation
        time, freq, ant1, ant2 = seen.times[step], seen.channels.freq[channels], seen.ant1, seen.ant2
        elapsed = time - seen.times[0]
        stations = antenna_uvw(seen.antennas.positions, seen.phase_centre, time)
        uvw, clock = stations[ant2] - stations[ant1], self._clock.at(elapsed)[:, None]
        dispersion = self._tec(self._track.at(time), elapsed) * (TEC_PHASE / (2 * np.pi))
        knots = self._beams.knots(time) * response
        beams = (self._beams.at_frequency(knots, nu) for nu in freq)
        if self._shapes:
            turns = (clock * nu - dispersion / nu for nu in freq)
            jones = [beam * np.exp(1j * _phase(one)) for beam, one in zip(beams, turns, strict=True)]
            vis = np.zeros((len(uvw), len(freq)), np.complex64)
            for predict, own in zip(self._predictors(tuple(channels)), np.array(jones).T.copy(), strict=True):
                vis += predict(uvw, seen.intervals[step])[0, 0] * own.take(ant1, 0) * own.conj().take(ant2, 0)
        else:
            delay = clock - stations @ self._offset.T / LIGHT_SPEED
            products = [
                _correlate(beam * self._voltage[channel], delay * nu - dispersion / nu)
                for beam, channel, nu in zip(beams, channels, freq, strict=True)
            ]
            vis = np.array(products, np.complex64)[:, ant1, ant2].T
        gain = np.exp(1j * self._phase.at(elapsed)).astype(np.complex64)
        return uvw, vis * (gain[ant1] * gain[ant2].conj())[:, None]

    def _new_predictors(self, channels: tuple[int, ...]) -> list[Predictor]:
        """One for each resolved source, whose visibilities then stay in the cache while its gains act."""
        centre, band = self._observation.phase_centre, self._observation.channels.select(np.array(channels))
        return [
            Predictor(merged(one, ""), centre, band, planes="scalar", feeds="linear", smearing=True)
            for one in self._shapes
        ]


def _phase(turns: Array) -> Array:
    """float32 rad, without the whole turns that would cost its precision."""
    return (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)


def _correlate(amplitude: Array, turns: Array) -> Array:
    """(ant, ant) A A^H, for A = amplitude exp(2 pi i turns) of shape (ant, source)."""
    phase = _phase(turns)
    # Real and imaginary parts as rows of one matrix: its product with itself is symmetric, at half the cost.
    parts = np.concatenate([amplitude * np.cos(phase), amplitude * np.sin(phase)])
    blocks = (parts @ parts.T).reshape(2, len(turns), 2, len(turns))
    return blocks[0, :, 0] + blocks[1, :, 1] + 1j * (blocks[1, :, 0] - blocks[0, :, 1])


def write_night(
    paths: Sequence[Path], scene: Scene, observation: Observation, sky: Sky, advance: Callable[[], None]
) -> None:
    """Writes the band in equal parts, one to each path. `advance` is called after each step of each part."""
    signal, rng = Signal(scene, observation, sky), random_stream(scene, "noise")
    parts = list(zip(paths, np.array_split(np.arange(scene.channels), len(paths)), strict=True))
    for start in range(0, len(parts), OPEN_AT_ONCE):
        group = parts[start : start + OPEN_AT_ONCE]
        channels = np.concatenate([part for _, part in group])
        with ExitStack() as stack:
            writers = [
                stack.enter_context(
                    create_ms(path, replace(observation, channels=observation.channels.select(part)))
                )
                for path, part in group
            ]
            for step in range(scene.steps):
                uvw, vis = signal.correlations(step, channels)
                for writer, (_, part) in zip(writers, group, strict=True):
                    data = complex_noise(rng, (4, len(uvw), len(part)), scene.noise)
                    data += vis[..., part - channels[0]]
                    writer.append(step, uvw, data)
                    advance()
    for path in paths:
        describe_stations(path, scene, observation)
