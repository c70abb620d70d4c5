"""A survey's catalogue as a sky, and the part of it that an observation sees."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.observation import Observation
from kalcal_cli.sky.catalogue import distinct
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import check_near, subset
from kalcal_cli.sky.spectra import stokes_i

log = logging.getLogger(__name__)

_UNKNOWN_BEAM, _WIDEST_BEAM = np.radians(10), np.radians(30)  # FWHM, without a diameter and for dipoles
_SIDELOBES, _SIDELOBE = 3.0, 0.01  # how far they count, in FWHM; and their power
_OUTLIER = 0.05  # of the brightest apparent flux: a fainter source in a sidelobe is lost among the others
MOST = 1000  # sources: a run has no more islands, and in a field's counts the rest hold 0.2% of the power


def entries(
    names: Sequence[str], radec: Array, stokes: Array, freq: Array, spectrum: Array, shape: Array
) -> Sky:
    """Arrays as a Sky has them, unchecked. Spectra are logarithmic, and angles count from local north."""
    named = tuple(name or f"row{row + 1}" for row, name in enumerate(names))
    every, loose = np.ones(len(named), bool), np.full(len(named), -1)
    gaussian = np.asarray(shape[:, :2].any(axis=1))
    shape = np.column_stack([np.abs(shape[:, :2]), shape[:, 2]]) * gaussian[:, None]
    radec = np.column_stack([radec[:, 0] % (2 * np.pi), radec[:, 1]])
    return Sky(named, radec, stokes, freq, spectrum, every, gaussian, shape, every, loose, ())


def _seen(sky: Sky, observation: Observation, origin: str) -> Sky:
    """Those in the main lobe and the brightest in the sidelobes, up to the most that is of use."""
    freq, sizes = observation.channels.freq, observation.antennas.diameters
    width = (
        min(LIGHT_SPEED / freq.min() / np.median(sizes), _WIDEST_BEAM)
        if np.median(sizes) > 0
        else _UNKNOWN_BEAM
    )
    distance = separation(sky.radec, observation.pointing_centre) / width
    if not (near := np.flatnonzero(distance < _SIDELOBES)).size or distance[near].min() > 1:
        check_near(subset(sky, np.isfinite(distance)), observation.pointing_centre, origin, width)
    part, distance = subset(sky, near), distance[near]
    apparent = np.abs(stokes_i(part, freq.mean(keepdims=True))[:, 0]) * np.maximum(
        16.0 ** -(distance**2), _SIDELOBE
    )
    wanted = np.flatnonzero((distance < 1) | (apparent > _OUTLIER * np.nan_to_num(apparent).max()))
    kept = np.sort(wanted[np.argsort(-np.nan_to_num(apparent[wanted], nan=np.inf), kind="stable")[:MOST]])
    if len(kept) < len(sky.names):
        message = "%s: of %s sources, %s within %.3g degrees and %d bright ones beyond are kept."
        inside = int((distance[kept] < 1).sum())
        words = f"the {inside} brightest" if len(wanted) > MOST else str(inside)
        log.info(message, origin, f"{len(sky.names):,}", words, np.degrees(width), len(kept) - inside)
    return subset(part, kept)


def usable(sky: Sky, observation: Observation | None, origin: str) -> Sky:
    """Cut to an observation's field, without rows that lack numbers, and with names of their own."""
    whole = np.isfinite(np.column_stack([sky.radec, sky.stokes, sky.spectrum, sky.shape])).all(axis=1)
    if whole.any() and observation:
        return usable(_seen(sky, observation, origin), None, origin)
    if not whole.any():
        raise InputError(f"{origin} holds no usable sources. Give a catalogue with at least one.")
    if not whole.all():
        message = "%s: %d sources are skipped, such as %r. They lack a position or a flux, or are shapelets."
        log.warning(message, origin, (~whole).sum(), sky.names[whole.argmin()])
        sky = subset(sky, whole)
    return replace(sky, names=distinct(sky.names))
