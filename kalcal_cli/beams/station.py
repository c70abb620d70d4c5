"""The full beam of an aperture array's stations: their array factor, times the dipoles' response."""

import os
import sys
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.grid import BeamGrid, frequency_nodes, time_knots
from kalcal_cli.beams.load import load_beam
from kalcal_cli.beams.mwa import dipole_beam
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.ephemeris import silence, track
from kalcal_cli.io.ms.lofar import read_layout
from kalcal_cli.io.ms.mwa import has_tiles, read_delays
from kalcal_cli.matrices import inverse, multiply
from kalcal_cli.observation import Observation

HOW_TO_INSTALL = "pip install 'kalcal-cli[everybeam]'"


def has_everybeam() -> bool:
    """Whether the EveryBeam library is installed."""
    return find_spec("everybeam") is not None


def element_beam(
    ms_path: str | Path, observation: Observation, directions: Array, model: str | None = None
) -> BeamGrid:
    """The dipoles' response by EveryBeam toward (dir, 2) J2000 directions, feed rotation included.

    The first of identical stations stands for them all. AARTFAAC's dipoles all lie alike.
    """
    if has_tiles(ms_path):
        raise InputError(f"{ms_path}: EveryBeam needs a large file for the MWA's tiles. Use `beam: mwa`.")
    if not has_everybeam():
        raise InputError(
            f"`beam: everybeam` needs the EveryBeam library. Install it with  {HOW_TO_INSTALL}  "
            "or use `beam: array_factor`."
        )
    stations, single = np.array(observation.antennas.names), observation.telescope.upper() == "AARTFAAC"
    kinds = np.zeros(len(stations), int) if single else read_layout(ms_path, observation).kinds
    stations = stations if kinds is None else stations[np.unique(kinds, return_index=True)[1]]
    # EveryBeam's wheel brings its coefficients, and finds them by itself only in an activated environment.
    if (coefficients := Path(sys.prefix, "share", "everybeam")).is_dir():
        os.environ.setdefault("EVERYBEAM_DATADIR", str(coefficients))
    times, freq = time_knots(observation.times), frequency_nodes(observation.channels.freq)
    sights = track(directions, times, observation.antennas.positions)
    try:
        with silence():
            import everybeam

            telescope = everybeam.load_telescope(
                str(ms_path), use_differential_beam=False, element_response_model=model or "default"
            )
            names = [telescope.station_name(row) for row in range(telescope.nr_stations)]
            rows = np.array([names.index(name) for name in stations], np.uint64)
            # A station that points at the source has an array factor of 1. This call takes whole arrays,
            # which makes it a hundred times faster than the one for the element alone.
            values = [
                [
                    telescope.station_response(np.array([time]), rows, freq, s, s, s)[0]
                    for s in sights.at(time)
                ]
                for time in times
            ]
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{ms_path}: EveryBeam cannot evaluate its stations ({error}). It needs an MS of one field whose "
            "TELESCOPE_NAME is LOFAR, AARTFAAC, SKA-LOW or OSKAR, and its coefficients in the folder that "
            "EVERYBEAM_DATADIR names. Or use `beam: array_factor`."
        ) from error
    grid = np.nan_to_num(np.array(values, np.complex64)).transpose(0, 2, 1, 4, 5, 3)
    return BeamGrid(times, freq, grid, kinds)


class StationBeam:
    """Where the data were corrected for a part of the beam toward some direction, it is relative to that."""

    stays_in_data = True

    def __init__(
        self,
        kind: str,
        ms_path: str | Path,
        observation: Observation,
        directions: Array,
        model: str | None = None,
    ) -> None:
        """Its `kind` is `everybeam` or `mwa`. The former takes the `model` of its dipoles."""
        if observation.feeds != "linear":
            raise InputError(
                f"{ms_path}: has circular feeds, and `beam: {kind}` describes linear dipoles. "
                "Use the data from before their conversion, or `beam: array_factor`."
            )
        if kind == "mwa":
            read_delays(ms_path)  # or else another array's factor would get the MWA's dipoles
        self._dipoles = dipole_beam if kind == "mwa" else partial(element_beam, ms_path, model=model)
        self._element, self._applied = self._dipoles(observation, directions), None
        if (applied := observation.applied_beam) and applied.mode != "array_factor":
            self._applied = self._dipoles(observation, np.array([applied.direction]))
        self._array_factor = load_beam("array_factor", observation, directions, ms_path)
        self._given = observation, directions

    def reach(self, times: Array) -> None:
        """Extends it to the later times of an observation that grows."""
        observation, directions = self._given
        if time_knots(times)[-1] <= self._element.times[-1]:
            return
        later = replace(observation, times=times)
        self._element = self._element.joined(self._dipoles(later, directions))
        if self._applied is not None and (applied := observation.applied_beam):
            self._applied = self._applied.joined(self._dipoles(later, np.array([applied.direction])))

    def jones(self, time: float, freq: Array) -> Array:
        """(ant, dir, 2, 2, chan) complex64."""
        beam = self._element.jones(time, freq)
        if self._array_factor is not None:
            beam *= self._array_factor.gain(time, freq)[..., None, :]
        return beam if self._applied is None else _relative(self._applied.jones(time, freq), beam)

    @property
    def dipoles(self) -> BeamGrid:
        """The part that does not commute with Faraday rotation."""
        if self._applied is None:
            return self._element
        return replace(self._element, values=_relative(self._applied.values, self._element.values))


def _relative(applied: Array, beam: Array) -> Array:
    """A station without working dipoles has no gain, and no data."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(multiply(inverse(applied), beam), posinf=0, neginf=0)
