"""A sky as sources, which are groups of neighbouring components."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import sky_axes, unit_vectors
from kalcal_cli.sky.catalogue import Component, assemble
from kalcal_cli.sky.islands import centroids
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import joined, subset
from kalcal_cli.sky.spectra import USUAL_INDEX, stokes_i

FWHM = float(np.sqrt(8 * np.log(2)))  # sigma
_NODES = np.linspace(-1, 1, 5)  # across the band, where a given spectrum is sampled


@dataclass(frozen=True)
class Sources:
    """Components that lie near a brighter one belong to its source. The brightest comes first."""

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
        return np.where((total > 0).all(axis=1, keepdims=True), terms, [USUAL_INDEX, 0])


def shape_covariances(sky: Sky, frames: Array, centre: tuple[float, float]) -> Array:
    """(component, 2, 2) rad^2 along the first two axes of a (3, 3) frame, or of one for each component."""
    major, minor, angle = np.where(sky.gaussian[:, None], sky.shape, 0).T[..., None]
    own = np.where(sky.absolute[:, None, None], sky_axes(sky.radec), sky_axes(centre))
    along = own[:, 0] * np.sin(angle) + own[:, 1] * np.cos(angle)
    across = own[:, 0] * np.cos(angle) - own[:, 1] * np.sin(angle)
    axes = frames[..., :2, :] @ np.stack([major * along, minor * across], axis=2) / FWHM
    return axes @ axes.swapaxes(1, 2)


def extended(sky: Sky | None, components: list[Component], patch_names: tuple[str, ...]) -> Sky:
    """With more components, each in one of these patches, which begin with those of the sky."""
    skies = [*([sky] if sky else []), *([assemble(components, list(patch_names))] if components else [])]
    whole = joined({str(index): one for index, one in enumerate(skies)})
    whole = replace(whole, patch=np.concatenate([one.patch for one in skies]), patch_names=patch_names)
    return subset(whole, np.arange(len(whole.names)))
