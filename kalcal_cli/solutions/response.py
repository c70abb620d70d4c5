"""A run's feed rotation or full beam: what the solution file keeps of it, and how it is made again."""

from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.feeds import FeedRotation
from kalcal_cli.beams.grid import BeamGrid
from kalcal_cli.beams.load import FULL_BEAMS
from kalcal_cli.beams.response import Response
from kalcal_cli.beams.station import StationBeam
from kalcal_cli.geometry import separation
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.observation import Observation
from kalcal_cli.solutions.stored import CONVENTIONS, StoredRun
from kalcal_cli.terms.registry import soltab_traits


def store_response(file: SolutionWriter, response: Response | None, rotates: bool, times: Array) -> None:
    """Writes what `export` needs of it, for the observed stations. `rotates` tells of a Faraday term."""
    file.set_attrs({"feed_rotation": isinstance(response, FeedRotation), CONVENTIONS: True})
    if isinstance(response, FeedRotation):
        file.put("receptor_angle", response.receptor_angles)
    elif isinstance(response, StationBeam) and rotates:
        grid = response.dipoles.around(times)
        file.put("element_beam", grid.values)
        file.put("element_beam_time", grid.times)
        file.put("element_beam_frequency", grid.freq)
        if grid.kinds is not None:
            file.put("element_beam_kind", grid.kinds)


def has_feed_rotation(run: StoredRun) -> bool:
    """Whether the run modelled feed rotation."""
    return bool(run.solutions.attrs.get("feed_rotation", False))


def can_derotate(observation: Observation) -> bool:
    """On linear feeds the rotation mixes the hands, so undoing it takes all four correlations."""
    return observation.feeds == "circular" or all(observation.hands)


def has_full_beam(run: StoredRun) -> bool:
    """Whether the run modelled the response of an aperture array's dipoles."""
    return run.solutions.attrs.get("beam") in FULL_BEAMS


def _full_beam(run: StoredRun, ms_path: str, observation: Observation, radec: Array) -> StationBeam:
    kind, element = run.solutions.attrs["beam"], run.setting("sky", "beam_element")
    return StationBeam(kind, ms_path, observation, radec, element)


def _rotates(run: StoredRun) -> bool:
    return any(soltab_traits(soltab.title).rotation for soltab in run.soltabs)


def whole_response(run: StoredRun, observation: Observation, radec: Array, ms_path: str) -> Response | None:
    """On the antennas of an MS, toward (dir, 2) directions: that through which a model is subtracted."""
    if has_full_beam(run):
        return _full_beam(run, ms_path, run.as_modelled(observation), radec)
    return FeedRotation(run.as_modelled(observation)) if has_feed_rotation(run) else None


def correcting_response(
    run: StoredRun, observation: Observation, radec: Array, ms_path: str
) -> Response | None:
    """The same for a correction. A beam counts only as that through which Faraday rotation is seen.

    A choice of soltabs undoes those and nothing else, so it leaves the feed rotation in the data.
    """
    if has_full_beam(run):
        return _full_beam(run, ms_path, observation, radec).dipoles if _rotates(run) else None
    return whole_response(run, observation, radec, ms_path) if run.whole else None


def stored_response(run: StoredRun, radec: Array, times: Array) -> Response | None:
    """`correcting_response` on all of the file's antennas at these times, without an MS."""
    file = run.solutions
    if file.has("element_beam") and _rotates(run):
        islands = file.dataset("component_direction")[:] if file.has("component") else file.direction_radec
        nearest = separation(radec[:, None], islands).argmin(axis=1)
        # Stations that were not observed have no solutions, so any other's row will do for them.
        rows = np.maximum(np.cumsum(file.dataset("observed")[:], dtype=int) - 1, 0)
        knots, freq = (file.dataset(f"element_beam_{axis}")[:] for axis in ("time", "frequency"))
        kinds = file.dataset("element_beam_kind")[:][rows] if file.has("element_beam_kind") else rows
        return BeamGrid(knots, freq, file.dataset("element_beam")[:][:, :, nearest], kinds)
    if has_feed_rotation(run) and run.whole:
        observation, observed = run.observation(), file.dataset("observed")[:] > 0
        # The others may lack even a position.
        mounts = tuple(np.where(observed, observation.antennas.mounts, "equatorial").tolist())
        antennas = replace(observation.antennas, mounts=mounts)
        return FeedRotation(run.as_modelled(replace(observation, times=times, antennas=antennas)))
    return None
