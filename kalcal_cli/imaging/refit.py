"""A sky refitted to its residuals, one source after the other, from the brightest down."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import radec_from_lm, sky_axes, unit_vectors
from kalcal_cli.imaging import mixture
from kalcal_cli.imaging.cells import Cells
from kalcal_cli.imaging.mixture import Mixture, Spectra
from kalcal_cli.imaging.sources import FWHM, Sources, extended, shape_covariances
from kalcal_cli.sky.catalogue import Component
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import subset
from kalcal_cli.sky.spectra import stokes_i

_POINT = 0.02  # of the finest fringe's period: a smaller sigma changes no visibility by 1%
_WIDEST = 0.15  # turns across the smallest cell, by which a source's offsets and sizes are bounded
_COUPLED = 0.4  # the same for two sources' distance, within which one's change is taken from the other's data
_UNSEEN = 0.25  # of the shortest baseline's fringe: a wider sigma leaves under 30% of the flux there
# In one round a source may reach so many times its extent, and so many of the finest fringes. Any further,
# it would take up the sidelobes of other sources' errors.
_STRIDE, _FREE = 1.5, 6.0
_SPECTRUM_NODES = 32  # between which a given spectrum is a chord, to 1e-4 over an octave


def _components(
    fit: Mixture, name: str, patch: str, radec: Array, unit: float, freq: float
) -> list[Component]:
    gaussians = fit.gaussians[np.argsort(-fit.gaussians[:, 0])[: np.count_nonzero(fit.gaussians[:, 0])]]
    variance, vectors = np.linalg.eigh(mixture.covariances(gaussians))
    minor, major = np.sqrt(np.maximum(variance, 0)).T
    shapes = np.column_stack(
        [major * FWHM * unit, minor * FWHM * unit, np.arctan2(*vectors[:, :, 1].T) % np.pi]
    )
    places, spectrum = radec_from_lm(gaussians[:, 1:3] * unit, radec), fit.spectrum * [1, np.log(10)]
    return [
        Component(
            name + f"+c{k}" * (k > 0),
            tuple(places[k]),
            (gaussians[k, 0], 0.0, 0.0, 0.0),
            freq,
            tuple(spectrum),
            gaussian=bool(major[k] > _POINT),
            shape=tuple(shapes[k] * (major[k] > _POINT)),
            absolute=True,
            patch=patch,
        )
        for k in range(len(gaussians))
    ]


class _Given:
    """The sky's components as the Gaussians of their sources."""

    def __init__(self, sources: Sources, cells: Cells, centre: tuple[float, float]) -> None:
        sky, unit, log_freq = sources.sky, 1 / cells.layout.longest, cells.log_freq
        frames = sky_axes(sources.radec)[sources.of_component]
        offsets = np.einsum("kax,kx->ka", frames[:, :2], unit_vectors(sky.radec))
        shapes = mixture.factors(shape_covariances(sky, frames, centre))
        self.gaussians = np.column_stack([sources.component_flux, offsets / unit, shapes / unit])
        nodes = np.linspace(log_freq.min(), log_freq.max() + 1e-6, _SPECTRUM_NODES)
        self._flux = stokes_i(sky, sources.freq * np.exp(nodes)).astype(np.float32)
        self._chords = np.array([np.interp(log_freq, nodes, one) for one in np.eye(len(nodes))], np.float32)

    def model(self, rows: Array, axes: Array) -> Array:
        """(cell,) the visibilities of some components, each with its own spectrum."""
        shapes = np.column_stack([np.ones(len(rows)), self.gaussians[rows, 1:]])
        return mixture.visibilities(shapes, axes, self._flux[rows] @ self._chords)

    def start(self, rows: Array) -> Array:
        """Those of a fit. Clean components are too many, or negative, and begin as one Gaussian."""
        own = self.gaussians[rows]
        if len(own) <= mixture.MOST and (own[:, 0] > 0).all():
            return own
        whole = mixture.merged(own)
        whole[0, 0] = abs(whole[0, 0])
        return whole


class _Blending:
    """Short baselines blend neighbours, which would all claim the same residual if nothing told them."""

    def __init__(self, cells: Cells, lmn: Array) -> None:
        side = cells.layout.side(np.hypot(*cells.uvw[:, :2].T))
        self._order, self._lmn, self._residual = np.argsort(side), lmn, cells.residual
        self._side, self._uvw = side[self._order].astype(np.float32), cells.uvw[self._order]
        self._near = KDTree(lmn).query_ball_point(lmn, _COUPLED / cells.layout.side(np.zeros(1))[0])

    def tell(self, source: int, change: Array) -> None:
        """Takes a (cell,) change of one source's model from the residuals of those that are fitted later."""
        for other in (other for other in self._near[source] if other > source):
            apart = self._lmn[source] - self._lmn[other]
            distance = np.float32(np.linalg.norm(apart))
            count = np.searchsorted(self._side * distance, 1)  # in larger cells the fringe averages away
            phase, near = (self._uvw[:count] @ (2 * np.pi * apart)).astype(np.float32), self._order[:count]
            fringe = np.sinc(self._side[:count] * distance) * (
                np.cos(phase) + np.complex64(1j) * np.sin(phase)
            )
            self._residual[other, near] -= change[near] * fringe


def _verdict(data: Spectra, fit: Mixture, given: Array) -> str:
    """Whether the `fit`, the `given` model or `nothing` is to stand for a source."""
    price, before, without = data.price(fit), data.misfit(given), data.misfit(0.0)
    if without - fit.misfit > price:
        return "given" if before < fit.misfit else "fit"
    too_faint_to_judge = data.weight @ np.abs(given) ** 2 < price and before < without + price / 2
    return "given" if too_faint_to_judge else "nothing"


def refitted(
    sources: Sources, cells: Cells, centre: tuple[float, float], subtracted: Array, expected: Array
) -> Sky | None:
    """The sky that fits the cells best; None if no source is left. The cells' residuals are used up.

    The residuals lack the (component,) bool `subtracted` ones; the others are candidates. `expected` are the
    sources' `spectra` before any data. Polarised sources, and those without cells, stay as they are.
    """
    sky, layout, given = sources.sky, cells.layout, _Given(sources, cells, centre)
    unit, spectra = 1 / layout.longest, sources.spectra(layout.band)
    frames = sky_axes(sources.radec[: len(cells.residual)]) @ sky_axes(centre).T
    blending, largest = _Blending(cells, frames[:, 2]), _WIDEST / layout.side(np.zeros(1))[0] / unit
    widest = _UNSEEN / np.hypot(*cells.uvw[:, :2].T).min() / unit
    polarised = sky.stokes[:, 1:].any(axis=1) | (sky.rotating[:, 0] != 0)
    kept, new = subtracted.copy(), list[Component]()
    for source, (rows, frame) in enumerate(zip(sources.members, frames, strict=False)):
        if polarised[rows].any() or not cells.weight[source].any():
            continue
        axes = np.vstack([frame[:2] * unit @ cells.uvw.T, cells.log_freq], dtype=np.float32)
        model = given.model(rows[subtracted[rows]], axes)
        start = given.start(rows)
        extent = np.linalg.norm(mixture.merged(start)[0, 3:]) + np.abs(start[:, 1:3]).max()
        limits = min(_STRIDE * extent + _FREE, largest), min(widest, largest)
        data = Spectra(axes, cells.residual[source] + model, cells.weight[source], expected[source], *limits)
        fit = data.best(start, spectra[source])
        if (verdict := _verdict(data, fit, model)) == "given":
            continue
        kept[rows] = False
        if verdict == "fit":
            patch = sky.patch_names[sky.patch[rows[0]]]
            new += _components(fit, sources.name(source), patch, sources.radec[source], unit, sources.freq)
        blending.tell(source, data.model(fit) - model if verdict == "fit" else -model)
    if not (kept.any() or new):
        return None
    return extended(
        replace(subset(sky, kept), patch=sky.patch[kept]) if kept.any() else None, new, sky.patch_names
    )
