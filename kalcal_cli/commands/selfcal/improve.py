"""The sky's half of a round: new sources from an image of the residuals, and a refit of all."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.image.imager import BEAM_EDGE, Imager, field_half_width, grid_over, reach
from kalcal_cli.commands.image.residuals import Task
from kalcal_cli.commands.selfcal import passes
from kalcal_cli.geometry import radec_from_lm, unit_vectors
from kalcal_cli.imaging import cells, restoring
from kalcal_cli.imaging.peaks import find_peaks
from kalcal_cli.imaging.refit import refitted
from kalcal_cli.imaging.sources import FWHM, Sources, extended
from kalcal_cli.imaging.tie import nearest
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.sky.catalogue import Component
from kalcal_cli.sky.islands import island_radius
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.spectra import USUAL_INDEX

log = logging.getLogger(__name__)

_SEARCH_PIXELS = 1024  # on a side. The short baselines that they hold have the surest gains.
_SEARCH_ROBUST = -0.25  # near natural in noise, and without the shelf that a dense core gives the PSF
# Peaks that noise is to give in an image. The fit rejects most, but a false first source would be solved on.
_FALSE_PEAKS, _FALSE_FIRST = 1.0, 0.002
MOST_SOURCES = 2000  # that are fitted, the brightest: their cells take up to 400 MB
_FIRST_PATCH = "field"
_BLENDED = 2.0  # periods of the finest fringe, within which components are one source


@dataclass(frozen=True)
class Field:
    """What all rounds share."""

    centre: tuple[float, float]
    half_width: float  # rad
    layout: cells.Layout
    w: float  # the largest, in wavelengths
    radius: float  # rad, of a source
    smearing: bool

    @classmethod
    def of(cls, bands: Bands, task: Task, sky: Sky | None, smearing: bool) -> "Field":
        observation, (longest, w) = task.source.observation, reach(bands, task)
        freq = observation.channels.freq
        layout = cells.Layout(longest, (float(freq.min()), float(freq.max())))
        radius = max(island_radius(freq), _BLENDED / longest)
        half_width = field_half_width(bands, task, sky, longest)
        return cls(observation.phase_centre, half_width, layout, w, radius, smearing)

    def sources(self, sky: Sky) -> Sources:
        return Sources.of(sky, self.radius, self.layout.reference_freq)


def _name(radec: Array) -> str:
    """By the IAU's rule, which truncates."""
    seconds, arcsec = int(np.degrees(radec[0]) * 240), int(abs(np.degrees(radec[1])) * 3600)
    ra, dec = (f"{count // 3600:02}{count // 60 % 60:02}{count % 60:02}" for count in (seconds, arcsec))
    return f"J{ra}{'-' if radec[1] < 0 else '+'}{dec}"


def _nearest_patch(sky: Sky | None, radec: Array) -> str:
    if sky is None:
        return _FIRST_PATCH
    return sky.patch_names[sky.patch[(unit_vectors(sky.radec) @ unit_vectors(radec)).argmax()]]


def search(bands: Bands, task: Task, field: Field, sky: Sky | None) -> tuple[list[Component], float]:
    """Candidates that the sky lacks, and the rms in apparent Jy a beam."""
    grid = replace(grid_over(field.half_width, field.layout.longest, _SEARCH_PIXELS), facets=0)
    imager = Imager(bands, task, grid, _SEARCH_ROBUST, field.w)
    # With a sky subtracted, the next round is the next major cycle.
    image = imager.cleaned(cycles=2) if sky else imager.cleaned()
    beam, known = np.nan_to_num(imager.primary_beam(), nan=BEAM_EDGE), field.sources(sky) if sky else None
    blended, found = max(field.radius, restoring.ellipse(imager.beam)[0] * grid.pixel), []
    for peak in find_peaks(image.restored, imager.beam, _FALSE_PEAKS if sky else _FALSE_FIRST):
        radec, size = radec_from_lm(grid.lm(peak.place), field.centre), FWHM * peak.size * grid.pixel
        if known and not size and nearest(known, radec[None], blended)[0] >= 0:
            continue  # the error of a known source, which its own fit mends
        stokes = peak.flux / beam[peak.place[1], peak.place[0]], 0, 0, 0
        point = Component(_name(radec), tuple(radec), stokes, imager.freq, (USUAL_INDEX,))
        found.append(
            point._replace(gaussian=size > 0, shape=(size, size, 0), patch=_nearest_patch(sky, radec))
        )
    return found, restoring.noise(image.residual)


def refit(
    bands: Bands,
    task: Task,
    field: Field,
    sky: Sky | None,
    new: list[Component],
    catalogue: Sources | None,
    trust: Array,
) -> Sky | None:
    """The task's `sky` and the `new` candidates, fitted to the (baseline,) bool baselines in `trust`."""
    if not (sky or new):
        return None
    whole = extended(sky, new, sky.patch_names if sky else (_FIRST_PATCH,))
    sources, subtracted = field.sources(whole), np.arange(len(whole.names)) < len(whole.names) - len(new)
    radec = sources.radec[:MOST_SOURCES]
    if len(radec) < len(sources.flux):
        log.info("Of %d sources, only the %d brightest are fitted.", len(sources.flux), len(radec))
    expected = np.tile([USUAL_INDEX, 0.0], (len(radec), 1))
    if catalogue:
        match = nearest(catalogue, radec, field.radius)
        expected[match >= 0] = catalogue.spectra(field.layout.band)[match[match >= 0]]
    sums = bands.sum(passes.toward_sources, task, field.layout, radec, trust, field.smearing)
    return refitted(sources, cells.averaged(field.layout, *sums), field.centre, subtracted, expected)
