"""Measured beams as FITS cubes: a file for the real and the imaginary part of each Jones element.

The names and the axes are those that QuartiCal and MeqTrees read.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.observation import Observation

_PLACEHOLDER = re.compile(r"\$\((corr|reim|CORR|REIM)\)|\$(corr|reim|CORR|REIM)\b")
_AXES = (("L", "X", "PX"), ("M", "Y", "PY"), ("FREQ",))
_EXAMPLE = "as in beam_$(corr)_$(reim).fits or beam_$(CORR)_$(REIM).fits"
_FEWEST_PIXELS = 4  # on a side: a cubic needs so many


@dataclass(frozen=True)
class BeamCube:
    """Voltages in the dish's frame."""

    l: Array  # (l,) rad, in equal steps of either sign
    m: Array  # (m,)
    freq: Array  # (plane,) Hz, ascending
    values: Array  # (l, m, pol, plane) complex64; pol is the two hands, or all four elements


def _named(pattern: Path, corr: str) -> list[Path]:
    """The files of an element's real and imaginary part."""

    def filled(reim: str) -> str:
        words = {"corr": corr, "CORR": corr.upper(), "reim": reim, "REIM": reim.upper()}
        return _PLACEHOLDER.sub(lambda one: words[one[1] or one[2]], str(pattern))

    return [Path(filled(reim)) for reim in ("re", "im")]


def cube_files(pattern: Path) -> list[Path]:
    """All that exist, for either kind of feed."""
    elements = (a + b for hands in ("xy", "rl") for a in hands for b in hands)
    return [path for corr in elements for path in _named(pattern, corr) if path.is_file()]


def _needed(pattern: Path, observation: Observation) -> list[list[Path]]:
    """Those of the two hands, or of four elements if both the data and the files have cross hands."""
    if {(one[1] or one[2]).lower() for one in _PLACEHOLDER.finditer(str(pattern))} != {"corr", "reim"}:
        raise InputError(f"{pattern}: sky.beam_files must stand for all cubes of the beam, {_EXAMPLE}.")
    hands, (x, y) = observation.hands, "xy" if observation.feeds == "linear" else "rl"
    files = [_named(pattern, corr) for corr in (x + x, x + y, y + x, y + y)]
    if not (all(hands) and any(one.exists() for one in (*files[1], *files[2]))):
        files = [files[0 if hands[0] else 3], files[3 if hands[3] else 0]]
    if missing := [one for pair in files for one in pair if not one.is_file()]:
        raise InputError(
            f"{missing[0]}: no such file. The data have {observation.feeds} feeds, so sky.beam_files must "
            f"name cubes of {x + x} and {y + y}, {_EXAMPLE}."
        )
    return files


def read_cube(pattern: Path, observation: Observation, l_axis: str = "X", m_axis: str = "Y") -> BeamCube:
    """The planes that the observation's channels lie between. An axis such as `~X` is mirrored."""
    files = _needed(pattern, observation)
    with _opened(files[0][0]) as hdu:
        order, grids = _axes(files[0][0], hdu.header)
    ranked = np.argsort(grids[2])
    above = np.searchsorted(grids[2][ranked], observation.channels.freq)
    planes = ranked[np.unique(np.clip([above - 1, above], 0, len(ranked) - 1))]
    values = np.zeros((len(grids[0]), len(grids[1]), len(files), len(planes)), np.complex64)
    for element, pair in enumerate(files):
        for path, part in zip(pair, (values.real, values.imag), strict=True):
            with _opened(path) as hdu:
                own_order, own = _axes(path, hdu.header)
                if own_order != order or not all(map(np.array_equal, own, grids)):
                    raise InputError(f"{path}: its axes differ from those of {files[0][0].name}. Regrid it.")
                part[:, :, element] = hdu.data.transpose(order)[..., planes]
    np.nan_to_num(values, copy=False, posinf=0, neginf=0)  # holography blanks what it has not measured
    if not values[:, :, [0, -1]].any(axis=(0, 1)).all():
        raise InputError(f"{pattern}: the beam is blank in a plane within the band. Fill it, or take it out.")
    if len(files) == 4 and not values[:, :, 1:3].any():
        values = np.ascontiguousarray(values[:, :, ::3])
    l, m = (-grid if axis[0] == "~" else grid for grid, axis in zip(grids[:2], (l_axis, m_axis), strict=True))
    return BeamCube(l, m, grids[2][planes], values)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from astropy.io import fits  # slow to import

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            yield file[0]
    except InputError:
        raise
    except (OSError, TypeError, ValueError, KeyError) as error:
        raise InputError(f"{path}: not a whole FITS cube with known units ({error}). Replace it.") from error


def _axes(path: Path, header: Any) -> tuple[list[int], list[Array]]:
    """Where l, m and frequency lie among the array's axes, and their values in rad and Hz."""
    kinds = [str(header.get(f"CTYPE{n + 1}", "")).strip().upper() for n in range(header["NAXIS"])]
    numbers = [n + 1 for names in _AXES for n, kind in enumerate(kinds) if kind in names]
    if len(kinds) != 3 or not all(set(names) & set(kinds) for names in _AXES):
        raise InputError(
            f"{path}: has the axes {', '.join(kinds) or 'none'}. A beam cube needs exactly three, "
            "whose CTYPEs are L (or X), M (or Y) and FREQ."
        )
    grids = [_grid(header, n, unit) for n, unit in zip(numbers, ("rad", "rad", "Hz"), strict=True)]
    for grid in grids[:2]:
        steps = np.diff(grid)
        if len(grid) < _FEWEST_PIXELS or not steps[0] or not np.allclose(steps, steps[0], 1e-4, 0):
            raise InputError(f"{path}: needs {_FEWEST_PIXELS} or more equal pixels on a side. Regrid it.")
        if abs(steps[0]) > 1 / _FEWEST_PIXELS or np.abs(grid).max() > np.pi:
            raise InputError(f"{path}: reaches {np.abs(grid).max():.3g} rad. Set its CUNITs, such as 'deg'.")
    if not (grids[2] > 0).all() or len(np.unique(grids[2])) < len(grids[2]):
        raise InputError(f"{path}: its frequencies must be positive and distinct. Mend its FREQ axis.")
    return [3 - n for n in numbers], grids


def _grid(header: Any, number: int, unit: str) -> Array:
    """Keywords such as GFREQ1, GFREQ2, ... list the values of an uneven axis."""
    from astropy import units

    pixels, kind = np.arange(header[f"NAXIS{number}"]) + 1, header[f"CTYPE{number}"].strip()
    listed = [header.get(f"G{kind}{pixel}") for pixel in pixels]
    step, origin = header.get(f"CDELT{number}", 1), header.get(f"CRVAL{number}", 0)
    grid = (pixels - header[f"CRPIX{number}"]) * step + origin if None in listed else np.array(listed, float)
    given = str(header.get(f"CUNIT{number}", "")).strip().lower() or unit
    return grid * units.Unit({"hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz"}.get(given, given)).to(
        unit
    )
