"""Choose a beam by name."""

from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.cube import CubePattern
from kalcal_cli.beams.dish import DishBeam, RoundPattern
from kalcal_cli.beams.lofar import ArrayFactor
from kalcal_cli.beams.meerkat import MeerkatPattern
from kalcal_cli.beams.mwa import TileFactor
from kalcal_cli.errors import InputError
from kalcal_cli.io.beam_cubes import BeamCube
from kalcal_cli.io.ms.feeds import largest_beam_offset
from kalcal_cli.io.ms.lofar import read_layout
from kalcal_cli.io.ms.mwa import has_tiles, read_delays
from kalcal_cli.observation import Observation

FULL_BEAMS = ("everybeam", "mwa")  # those with the dipoles' response, which includes feed rotation
_ON_AXIS = np.radians(1 / 3600)  # far less than any dish can point


class Beam(Protocol):
    """The primary beam of every antenna toward a fixed list of directions. Picklable."""

    steerable: bool  # whether `gain` heeds a pointing error

    def gain(self, time: float, freq: Array, offset: Array | None = None) -> Array:
        """(..., ant, dir, pol, chan) voltage gain at MJD seconds and (chan,) Hz.

        pol has size 1, 2 for the hands, or 4 for the elements of a Jones matrix.
        `offset` (..., ant, 2) is the pointing error of the beam centre, in rad, in the dish's own frame:
        l and m on an equatorial mount, and turning with the parallactic angle on an alt-az one.
        """


def _array_factor(ms_path: str | Path, observation: Observation, directions: Array) -> Beam | None:
    """None for AARTFAAC, whose stations are single dipoles."""
    if observation.telescope.upper() == "MWA" or has_tiles(ms_path):
        return TileFactor(read_delays(ms_path), observation, directions)
    if observation.telescope.upper() == "AARTFAAC":
        return None
    return ArrayFactor(read_layout(ms_path, observation), observation, directions)


def load_beam(
    kind: str,
    observation: Observation,
    directions: Array,
    ms_path: str | Path,
    *,
    fwhm: float | None = None,
    diameter: float | None = None,
    band: str | None = None,
    cube: BeamCube | None = None,
    from_ms: bool = True,
) -> Beam | None:
    """The beam toward (dir, 2) J2000 directions, by its name in `sky.beam`. `fits` needs the `cube`.

    Unless it is `from_ms`, it is centred on the phase centre, and the data are taken to hold all of it.
    """
    if not from_ms:
        observation = replace(observation, pointing=None, applied_beam=None, sub_bands=())
    if kind == "none" or kind in FULL_BEAMS:  # a full beam is no gain, but a Response
        return None
    if kind in ("lofar", "array_factor"):
        return _array_factor(ms_path, observation, directions)
    if from_ms and ms_path and (offset := largest_beam_offset(ms_path)) > _ON_AXIS:
        raise InputError(
            f"{ms_path}: its feeds look up to {np.degrees(offset) * 60:.3g} arcmin off axis "
            f"(FEED/BEAM_OFFSET), and the {kind} beam is centred on the axis. "
            "Use `beam: none` with a model of apparent fluxes."
        )
    if cube is not None:
        return DishBeam(CubePattern(cube), observation, directions)
    if kind == "meerkat":
        return DishBeam(MeerkatPattern(observation, band), observation, directions)
    return DishBeam(RoundPattern(kind, observation, fwhm, diameter), observation, directions)
