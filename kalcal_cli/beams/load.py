"""Choose a beam by name."""

from pathlib import Path
from typing import Protocol

from kalcal_cli.arrays import Array
from kalcal_cli.beams.dish import DishBeam
from kalcal_cli.beams.lofar import ArrayFactor
from kalcal_cli.ms.lofar import read_layout
from kalcal_cli.observation import Observation


class Beam(Protocol):
    """The primary beam of every antenna toward a fixed list of directions. Picklable."""

    steerable: bool  # whether `gain` heeds a pointing error

    def gain(self, time: float, freq: Array, offset: Array | None = None) -> Array:
        """(..., ant, dir, pol, chan) voltage gain at MJD seconds and (chan,) Hz; pol has size 1 or 2.

        `offset` (..., ant, 2) is the pointing error of the beam centre, in rad, in the dish's own frame:
        l and m on an equatorial mount, and turning with the parallactic angle on an alt-az one.
        """


def load_beam(
    kind: str,
    observation: Observation,
    directions: Array,
    ms_path: str | Path,
    *,
    fwhm: float | None = None,
    diameter: float | None = None,
) -> Beam | None:
    """The beam toward (dir, 2) J2000 directions: none, lofar, wsrt, gaussian or airy."""
    if kind == "none":
        return None
    if kind == "lofar":
        return ArrayFactor(read_layout(ms_path, observation), observation, directions)
    return DishBeam(kind, observation, directions, fwhm, diameter)
