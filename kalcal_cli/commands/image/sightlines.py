"""The solved gains toward any directions: a Jones matrix for the field, and a number for each direction."""

from pathlib import Path

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.beams.load import Beam
from kalcal_cli.config.schema import Config
from kalcal_cli.geometry import unit_vectors
from kalcal_cli.io.h5parm.sampler import is_directional
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.matrices import copolar
from kalcal_cli.problem.build import configured_beam
from kalcal_cli.rime.kernels.islands import modulate
from kalcal_cli.solutions.between import Between, has_modes
from kalcal_cli.solutions.gains import Gains, steers_beam
from kalcal_cli.solutions.response import whole_response
from kalcal_cli.solutions.stored import StoredRun

_HOLD = 180.0  # s for which a beam is held. It only weighs residuals here, which come from the exact model.


def local_ms(source: Source) -> str:
    """One that this process can read, for its beam."""
    return next((one.folder for one in source.scans if Path(one.folder).exists()), source.scans[0].folder)


def common_gains(run: StoredRun, source: Source) -> Gains:
    """Those that all directions share, with the feeds' response toward the centre."""
    observation = source.observation
    shared = [one for one in run.soltabs if not (is_directional(one) or steers_beam(one))]
    response = whole_response(run, observation, np.array([observation.phase_centre]), local_ms(source))
    return Gains(
        shared, observation.antennas.names, run.solutions.directions[:1], observation.feeds, response=response
    )


class BeamVoltages:
    """The primary beam toward (dir, 2) directions, but for what `common_gains` hold of it.

    Without a run, a config may tell it.
    """

    def __init__(
        self, run: StoredRun | None, source: Source, radec: Array, config: Config | None = None
    ) -> None:
        observation, path = source.observation, local_ms(source)
        self._shape = len(observation.antennas.names), len(radec)
        self._beam: Beam | None = run.beam(observation, radec, path) if run else None
        if config and not run:
            self._beam = configured_beam(config, observation, source.scans, radec)
        toward = np.vstack([observation.phase_centre, radec])
        response = whole_response(run, observation, toward, path) if run else None
        self._response = response if response and response.stays_in_data else None

    def at(self, time: float, freq: Array) -> Array:
        """(ant, dir, chan) complex64."""
        gain = np.ones((*self._shape, len(freq)), np.complex64)
        if self._beam:
            gain *= copolar(self._beam.gain(time, freq)).mean(axis=2)
        if self._response:
            jones = self._response.jones(time, freq)
            shared = (jones * jones[:, :1].conj()).sum(axis=(2, 3))
            gain *= shared[:, 1:] / np.maximum(shared[:, :1].real, 1e-30)
        return gain


class Sightlines:
    """Toward (dir, 2) directions, each with the gains of the nearest patch where no screen tells better.

    Without a `run` all gains are 1.
    """

    def __init__(
        self,
        run: StoredRun | None,
        source: Source,
        freq: Array,
        radec: Array,
        beam: BeamVoltages | None = None,
    ) -> None:
        observation, self._freq = source.observation, freq
        names, self._count = observation.antennas.names, len(radec)
        self._beam = beam or BeamVoltages(None, source, radec)
        self._held: tuple[float, Array] = np.nan, np.zeros(0)
        self._smooth, self._patches = list[Between](), None
        if run is None:
            return
        file = run.solutions
        self._patch = (unit_vectors(radec) @ unit_vectors(file.direction_radec).T).argmax(axis=1)
        varying = [one for one in run.soltabs if is_directional(one) and not steers_beam(one)]
        self._smooth = [
            Between(file, one, names, radec, self._patch) for one in varying if has_modes(file, one)
        ]
        if stepped := [one for one in varying if not has_modes(file, one)]:
            self._patches = Gains(stepped, names, file.directions, observation.feeds)

    def _base(self, time: float) -> Array:
        knot = (time // _HOLD + 0.5) * _HOLD
        if self._held[0] != knot:
            self._held = knot, _planar(self._beam.at(knot, self._freq))
        if self._patches is None:
            return self._held[1]
        gain = self._patches.at(time, self._freq).elements("diagonal").mean(axis=2)
        gain = np.nan_to_num(gain[:, np.minimum(self._patch, gain.shape[1] - 1)])
        return _planar(gain * (self._held[1][:, 0, :, 0] + 1j * self._held[1][:, 0, :, 1]).transpose(1, 2, 0))

    def at(self, time: float, path: Array | None = None) -> Array:
        """(chan, ant, 2, dir) voltages, 0 where unsolved, with the fringes of (ant, dir) paths in m."""
        base, gains = self._base(time), [one.log_gain(time, self._freq) for one in self._smooth]
        zeros = np.zeros((base.shape[2], self._count))
        phases = [(zeros if path is None else path, self._freq / LIGHT_SPEED)]
        phases += [(values, spectrum.imag / (2 * np.pi)) for values, spectrum in gains if spectrum.imag.any()]
        logs = [(values, spectrum.real / np.log(2)) for values, spectrum in gains if spectrum.real.any()]
        out = np.empty_like(base)
        modulate(
            base, *_stacked(phases, np.float64), *_stacked(logs or [(zeros, 0 * self._freq)], np.float32), out
        )
        unsolved = np.isnan(sum((values for values, _ in gains), zeros))
        return out[:, 0] * ~unsolved[:, None] if unsolved.any() else out[:, 0]


def _planar(gain: Array) -> Array:
    """(ant, dir, chan) complex as `modulate` takes it."""
    return np.ascontiguousarray(np.array([gain.real, gain.imag]).transpose(3, 1, 0, 2)[:, None], np.float32)


def _stacked(gains: list[tuple[Array, Array]], dtype: type) -> tuple[Array, Array]:
    values, spectra = zip(*gains, strict=True)
    return np.nan_to_num(np.array(values, dtype)), np.ascontiguousarray(np.array(spectra, dtype).T)
