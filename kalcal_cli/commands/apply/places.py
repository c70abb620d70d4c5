"""Places on the sky as a user names them: a source, a position, or a DS9 region file."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import radec_from_vectors, separation, unit_vectors
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.regions import read_regions
from kalcal_cli.io.skymodel.angles import parse_dec, parse_ra
from kalcal_cli.options.units import parse_quantity
from kalcal_cli.sky.islands import centroids
from kalcal_cli.sky.model import Sky
from kalcal_cli.solutions.stored import StoredRun

_RADIUS = np.radians(1 / 60)  # about a position that has none: it holds most radio galaxies whole
_FORMS = "a source of its sky, a position such as 10:30:00,+35.00.00, or a DS9 region file"


@dataclass(frozen=True)
class Place:
    radec: Array  # (2,) rad
    components: tuple[str, ...]  # those of the solutions' sky that lie there


def _sky(run: StoredRun) -> Sky | None:
    patches = [name for name in run.solutions.directions if name not in run.model_columns]
    one_field = run.solutions.has("sky_model") and not run.solutions.has("field_name")
    return run.sky(patches) if one_field and patches else None


def _circle(word: str) -> tuple[Array, float]:
    try:
        ra, dec, *radius = (part.strip() for part in word.split(",", 2))
        if bare := [part for part in (ra, dec) if re.fullmatch(r"[+-]?\d*\.?\d*", part)]:
            raise ValueError(f"{bare[0]!r} lacks a unit, as in 157.5deg")
        size = parse_quantity(radius[0], "rad") if radius else _RADIUS
        return np.array([parse_ra(ra), parse_dec(dec)]), size
    except ValueError as error:
        raise InputError(
            f"The position {word!r} cannot be read: {error}. Write RA,DEC or RA,DEC,RADIUS."
        ) from None


def find_place(run: StoredRun, word: str) -> Place:
    """A source includes the components that `selfcal` numbered after it."""
    sky = _sky(run)
    names, radec = (sky.names, sky.radec) if sky else ((), np.zeros((0, 2)))
    inside = np.array([word in (name, name.partition("+c")[0]) for name in names], bool)
    if sky and inside.any():
        centre = centroids(radec[inside], np.abs(sky.stokes[inside, 0]), np.zeros(inside.sum(), int))[0]
    elif Path(word).is_file() or word.endswith(".reg"):
        regions = read_regions(Path(word))
        inside = np.any([region.holds(radec) for region in regions], axis=0)
        centre = radec_from_vectors(unit_vectors([region.centre for region in regions]).mean(axis=0))
    elif "," in word:
        centre, radius = _circle(word)
        inside = separation(radec, centre) < radius
    else:
        known = listing(run.solutions.directions) or "none"
        raise InputError(f"{run.path}: no direction '{word}'. Choose from {known}, or give {_FORMS}.")
    return Place(centre, tuple(name for name, there in zip(names, inside, strict=True) if there))
