"""Images of a task's residuals: the choice of pixels and facets, and the major cycles of CLEAN."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import RectBivariateSpline

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.commands.image import passes
from kalcal_cli.commands.image.options import WIDEST
from kalcal_cli.commands.image.residuals import Task
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import lmn
from kalcal_cli.imaging import restoring
from kalcal_cli.imaging.clean import minor_cycle
from kalcal_cli.imaging.facets import SAMPLING, SMALLEST, Grid, shear_error
from kalcal_cli.imaging.weighting import Factors, briggs, by_fit
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.sky.model import Sky

BEAM_EDGE = 0.1  # of the primary beam's peak: further out it is too uncertain to divide by
_FIELD = 0.9  # wavelengths / diameter, where a dish's beam has fallen to about a tenth
_UNKNOWN_FIELD = 256  # fringes of the longest baseline, if nothing tells the field
_MOST_FACETS, _FACET_LOSS = 8, 0.03  # along a side; and the share of a faint source's peak that one may lose
_SHEAR_ERROR = 0.02  # turns in a facet's corner, on the largest w
_BEAM_NODES = 33  # along a side
_CYCLE = 0.15  # of the peak: where a major cycle takes over
_PSF_ERROR = 0.02  # one PSF serves the whole field, and its sidelobes are so far off at the edge
_FAINT = 1 / _PSF_ERROR  # sigma: below, those errors drown in the noise, and no major cycle is needed
_CLEAN_SIGMA, _MOST_CYCLES = 6.0, 12  # deeper, the stripes of gain errors would pass for sources


def reach(bands: Bands, task: Task) -> tuple[float, float]:
    """The longest baseline, and the largest w, in wavelengths."""
    longest, w = np.max(bands.each(passes.reach, task), axis=0).tolist()
    if not longest > 0:
        raise InputError(f"{task.source.scans[0].path}: every sample is flagged, or has no UVW. Check it.")
    return longest, w


def field_half_width(bands: Bands, task: Task, sky: Sky | None, longest: float) -> float:
    """Rad: out to the edge of the solutions' beam. Without one, the dishes' size and the sky model tell."""
    observation, radii = task.source.observation, np.geomspace(WIDEST / 1e4, WIDEST, 200)
    weights = np.zeros((*[len(observation.antennas.names)] * 2, len(observation.channels.freq)), np.float32)
    weights[observation.ant1, observation.ant2] = 1
    power = bands.sum(passes.primary_beam, task, np.outer(radii, [1, 1]) / np.sqrt(2), weights)
    if (outside := power < BEAM_EDGE * power.max()).any():
        return float(radii[outside.argmax()])
    size = np.median(observation.antennas.diameters) * observation.channels.freq.mean() / LIGHT_SPEED
    # A few sources in the sidelobes are not to widen it.
    modelled = (
        np.percentile(np.abs(lmn(sky.radec, observation.phase_centre)[:, :2]).max(axis=1), 95) if sky else 0
    )
    return float(min(max(_FIELD / size if size > 0 else _UNKNOWN_FIELD / longest, 1.1 * modelled), WIDEST))


def grid_over(half_width: float, longest: float, most: int) -> Grid:
    """With pixels for all baselines, if that takes no more than `most` of them on a side."""
    whole = (int(2 * half_width * SAMPLING * longest) // SMALLEST + 1) * SMALLEST
    size = min(max(whole, 4 * SMALLEST), most)
    return Grid(size, 2 * half_width / size)


@dataclass(frozen=True)
class Cleaned:
    """(m, l) images in apparent Jy a beam."""

    residual: Array
    restored: Array  # with the clean components


class Imager:
    """It weighs the samples and makes the PSF. A grid of 0 facets gets as many as the gains need."""

    def __init__(self, bands: Bands, task: Task, grid: Grid, robust: float, w: float) -> None:
        self._bands, self._task, self.grid = bands, task, replace(grid, facets=1)
        density, power = bands.sum(passes.density, task, grid)
        self._factors = Factors(briggs(density, robust), by_fit(*power))
        self.psf, self._weights = bands.sum(passes.psf, task, self.grid, self._factors)
        if not self._weights.any():
            raise InputError(
                f"{task.source.scans[0].path}: no solved sample lies on a baseline that pixels of "
                f"{np.degrees(grid.pixel) * 3600:.3g} arcsec can hold. Give a smaller --pixel."
            )
        self.psf /= self.psf[grid.size // 2, grid.size // 2]
        self.beam = restoring.clean_beam(self.psf)  # the covariance
        self.freq = float(
            np.average(task.source.observation.channels.freq, weights=self._weights.sum(axis=(0, 1)))
        )
        self.facet_loss = 0.0  # the share of a source's peak that the facets lose, where that is known
        self.grid = grid if grid.facets else self._faceted(min(w, grid.longest))

    def _faceted(self, w: float) -> Grid:
        """The fewest facets that suit the w term and the gains, as eight places half-way out show them."""
        grids = [replace(self.grid, facets=n) for n in range(1, self.grid.size // SMALLEST + 1)]
        grids = [grid for grid in grids if shear_error(grid, w) < _SHEAR_ERROR] or grids[-1:]
        tried = grids[: max(_MOST_FACETS - grids[0].facets + 1, 1)]
        turn = np.exp(2j * np.pi * np.arange(8) / 8)
        places = self.grid.half_width / 2 * np.tile(turn, len(tried))
        # A facet's pixels lie 0.8 half-widths from its centre, rms.
        aside = np.outer([0.8 * grid.half_width / grid.facets for grid in tried], turn**2 * turn[1]).ravel()
        lm = np.array([places, places + aside]).view(float).reshape(2, -1, 2)
        kept = self._bands.sum(passes.coherence, self._task, lm, self._weights)
        loss = 1 - kept.reshape(len(tried), -1).mean(axis=1)
        chosen = int(np.argmax(loss < _FACET_LOSS)) if loss.min() < _FACET_LOSS else -1
        self.facet_loss = float(loss[chosen])
        return tried[chosen]

    def primary_beam(self) -> Array:
        """(m, l) the apparent flux of 1 Jy; NaN beyond the beam's edge."""
        nodes = self.grid.lm(np.linspace(0, self.grid.size, _BEAM_NODES))
        lm = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
        coarse = self._bands.sum(passes.primary_beam, self._task, lm, self._weights).reshape(len(nodes), -1)
        pixels = self.grid.lm(np.arange(self.grid.size))
        beam = RectBivariateSpline(nodes, nodes, coarse)(pixels, pixels).astype(np.float32)
        return np.where(beam > BEAM_EDGE * coarse.max(), beam, np.float32(np.nan))

    def dirty(self, model: Array | None = None) -> Array:
        """Of the residuals less a model image."""
        image, totals = self._bands.sum(passes.dirty, self._task, self.grid, self._factors, model)
        for tile, total in zip(self.grid.tiles(), totals, strict=True):
            image[tile] /= total or np.inf
        return image

    def cleaned(
        self, multiscale: bool = False, cycles: int = _MOST_CYCLES, advance: Callable[[], None] = lambda: None
    ) -> Cleaned:
        """Down to the noise. The last minor cycle's residuals stand, since its components are faint."""
        residual, model = self.dirty(), np.zeros_like(self.psf)
        width = restoring.ellipse(self.beam)[1] * self.grid.pixel if multiscale else None
        for left in reversed(range(cycles)):
            noise, peak = restoring.noise(residual), float(np.abs(residual).max())
            last = not left or peak < _FAINT * noise
            threshold = max(_CLEAN_SIGMA * noise, peak * (_PSF_ERROR if last else _CYCLE))
            if peak > threshold:
                minor_cycle(residual, model, self.psf, self.grid, threshold, width, self._bands.threads)
            advance()
            if last:
                break
            residual = self.dirty(model)
        return Cleaned(residual, residual + (restoring.smoothed(model, self.beam) if model.any() else 0))
