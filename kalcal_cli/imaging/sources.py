"""A sky as sources, which are groups of neighbouring components; and its refit to the residuals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import radec_from_lm, sky_axes, unit_vectors
from kalcal_cli.imaging import mixture
from kalcal_cli.imaging.cells import Cells
from kalcal_cli.imaging.mixture import Mixture, Spectra
from kalcal_cli.sky.catalogue import Component, assemble, distinct
from kalcal_cli.sky.islands import centroids
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import joined, subset
from kalcal_cli.sky.spectra import stokes_i

FWHM = float(np.sqrt(8 * np.log(2)))  # sigma
USUAL_INDEX = -0.7  # of synchrotron sources
_POINT = 0.02  # of the finest fringe's period: a smaller sigma changes no visibility by 1%
_WIDEST = 0.15  # turns across the smallest cell, by which a source's offsets and sizes are bounded
_COUPLED = 0.4  # the same for two sources' distance, within which one's change is taken from the other's data
_NODES = np.linspace(-1, 1, 5)  # across the band, where a given spectrum is sampled


@dataclass(frozen=True)
class Sources:
    """The components of a sky that lie near a brighter one belong to its source. The brightest comes first."""

    sky: Sky
    of_component: Array  # (component,)
    freq: float  # Hz, at which fluxes count

    @classmethod
    def of(cls, sky: Sky, radius: float, freq: float) -> "Sources":
        """For a radius in rad."""
        vectors, label = unit_vectors(sky.radec), np.full(len(sky.names), -1)
        tree, flux = KDTree(vectors), stokes_i(sky, np.array([freq]))[:, 0]
        for rank, seed in enumerate(np.argsort(-np.abs(flux), kind="stable")):
            if label[seed] < 0:
                near = np.array(tree.query_ball_point(vectors[seed], radius))
                label[near[(label[near] < 0) & (sky.patch[near] == sky.patch[seed])]] = rank
        label = np.unique(label, return_inverse=True)[1]
        return cls(sky, np.argsort(np.argsort(-np.bincount(label, flux), kind="stable"))[label], freq)

    @cached_property
    def component_flux(self) -> Array:
        return stokes_i(self.sky, np.array([self.freq]))[:, 0]

    @cached_property
    def flux(self) -> Array:
        """(source,) Jy."""
        return np.bincount(self.of_component, self.component_flux)

    @cached_property
    def radec(self) -> Array:
        """(source, 2) centroids."""
        return centroids(self.sky.radec, np.abs(self.component_flux), self.of_component)

    @cached_property
    def members(self) -> list[Array]:
        """Each one's components, the brightest first."""
        order = np.lexsort([-np.abs(self.component_flux), self.of_component])
        return np.split(order, np.cumsum(np.bincount(self.of_component))[:-1])

    @property
    def patch(self) -> Array:
        return self.sky.patch[[rows[0] for rows in self.members]]

    def name(self, source: int) -> str:
        """That of its brightest component, without the number that a fit gave it."""
        return self.sky.names[self.members[source][0]].partition("+c")[0]

    def spectra(self, band: tuple[float, float]) -> Array:
        """(source, 2) the index and the curvature about `freq`, in the natural log of frequency."""
        log_freq = _NODES * max(np.log(band[1] / band[0]) / 2, 0.01)
        total = np.zeros((len(self.flux), len(_NODES)))
        np.add.at(total, self.of_component, stokes_i(self.sky, self.freq * np.exp(log_freq)))
        terms = np.polynomial.polynomial.polyfit(log_freq, np.log(np.maximum(total.T, 1e-30)), 2)[1:].T
        return np.where((total > 0).all(axis=1)[:, None], terms, [USUAL_INDEX, 0])


def shape_covariances(sky: Sky, frames: Array, centre: tuple[float, float]) -> Array:
    """(component, 2, 2) rad^2 along the first two axes of a (3, 3) frame."""
    major, minor, angle = np.where(sky.gaussian[:, None], sky.shape, 0).T[..., None]
    east, north, _ = np.where(sky.absolute[:, None, None], sky_axes(sky.radec), sky_axes(centre)).swapaxes(
        0, 1
    )
    along, across = east * np.sin(angle) + north * np.cos(angle), east * np.cos(angle) - north * np.sin(angle)
    axes = np.stack([major * along, minor * across], axis=1) @ frames[:2].T / FWHM
    return axes.swapaxes(1, 2) @ axes


def extended(sky: Sky | None, components: list[Component], patch_names: tuple[str, ...]) -> Sky:
    """With more components, each in one of these patches, which begin with those of the sky."""
    skies = [*([sky] if sky else []), *([assemble(components, list(patch_names))] if components else [])]
    whole = joined({str(index): one for index, one in enumerate(skies)})
    whole = replace(whole, patch=np.concatenate([one.patch for one in skies]), patch_names=patch_names)
    return subset(whole, np.arange(len(whole.names)))


def _gaussians(part: Sky, flux: Array, frame: Array, centre: tuple[float, float], unit: float) -> Array:
    offsets = unit_vectors(part.radec) @ frame[:2].T
    shapes = mixture.factors(shape_covariances(part, frame, centre))
    return np.column_stack([flux, offsets / unit, shapes / unit])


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


def _given_model(part: Sky, gaussians: Array, axes: Array, freq: float) -> Array:
    """(cell,) the visibilities of components that each have a spectrum of their own."""
    nodes = np.linspace(axes[2].min(), axes[2].max(), 32)
    flux, shapes = (
        stokes_i(part, freq * np.exp(nodes)),
        np.column_stack([np.ones(len(gaussians)), gaussians[:, 1:]]),
    )
    place = (axes[2] - nodes[0]) / max(nodes[1] - nodes[0], 1e-30)
    low = np.minimum(place.astype(int), len(nodes) - 2)
    total = np.zeros(axes.shape[1], np.complex64)
    for shape, own in zip(shapes, flux, strict=True):
        total += mixture.visibilities(shape[None], axes, own[low] + (place - low) * np.diff(own)[low])
    return total


def refitted(
    sources: Sources, cells: Cells, centre: tuple[float, float], subtracted: Array, expected: Array
) -> Sky | None:
    """The sky that fits the cells best; None if no source is left. The cells' residuals are used up.

    The residuals lack the (component,) bool `subtracted` ones; the others are candidates. `expected` are the
    sources' `spectra` before any data. A source stays as it is unless a fit beats it, and goes if the data
    would rather do without it. Polarised ones, and those that the cells leave out, stay too.
    """
    sky, layout, count = sources.sky, cells.layout, len(cells.residual)
    unit, frames, own_frame = 1 / layout.longest, sky_axes(sources.radec[:count]), sky_axes(centre)
    side, spectra = layout.side(np.hypot(*cells.uvw[:, :2].T)), sources.spectra(layout.band)
    smallest, tree = float(layout.side(np.zeros(1))[0]), KDTree(frames[:, 2])
    kept, new = subtracted.copy(), list[Component]()
    for source, (rows, frame) in enumerate(zip(sources.members, frames, strict=False)):
        part = subset(sky, rows)
        if part.stokes[:, 1:].any() or part.rotating[:, 0].any() or not cells.weight[source].any():
            continue
        axes = np.vstack([frame[:2] @ own_frame.T @ cells.uvw.T * unit, cells.log_freq]).astype(np.float32)
        start = _gaussians(part, sources.component_flux[rows], frame, centre, unit)
        known = subtracted[rows]
        given = _given_model(subset(part, known), start[known], axes, sources.freq)
        vis = cells.residual[source] + given
        data = Spectra(axes, vis, cells.weight[source], expected[source], _WIDEST / smallest / unit)
        if len(start) > mixture.MOST or (start[:, 0] <= 0).any():
            start = np.abs(mixture.merged(start)) * [1, 0, 0, 1, 0, 1]
        fit = data.best(start, spectra[source])
        price, before, without = data.price(fit), data.misfit(given), data.misfit(0.0)
        if without - fit.misfit > price:
            if known.any() and before < fit.misfit:
                continue
            patch = sky.patch_names[sky.patch[rows[0]]]
            new += _components(fit, sources.name(source), patch, sources.radec[source], unit, sources.freq)
            change = data.model(fit) - given
        elif known.any() and before < without + price / 2 and data.weight @ np.abs(given) ** 2 < price:
            continue  # too faint for these data to judge
        else:
            change = -given
        kept[rows] = False
        # Short baselines blend neighbours, which would otherwise all claim the same residual.
        for other in tree.query_ball_point(frame[2], _COUPLED / smallest):
            if other > source:
                apart = own_frame @ (frame[2] - frames[other, 2])
                near = np.flatnonzero(side * np.linalg.norm(apart) < 1)
                turn = np.sinc(side[near] * np.linalg.norm(apart)) * np.exp(
                    2j * np.pi * cells.uvw[near] @ apart
                )
                cells.residual[other, near] -= change[near] * turn
    if not (kept.any() or new):
        return None
    rest = replace(subset(sky, kept), patch=sky.patch[kept]) if kept.any() else None
    whole = extended(rest, new, sky.patch_names)
    return replace(whole, names=distinct(whole.names))
