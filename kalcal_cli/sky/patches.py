"""Groups the sources of a sky model into patches, the directions of a calibration."""

import difflib
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import radec_from_vectors, separation, unit_vectors
from kalcal_cli.observation import Observation
from kalcal_cli.sky.catalogue import Component, assemble, distinct
from kalcal_cli.sky.model import Sky

log = logging.getLogger(__name__)

FAR = math.radians(5)  # outside most primary beams
TOO_FAR = math.radians(20)  # outside even that of a low-band LOFAR station
_DIPOLE = 5.0  # m: a smaller antenna sees most of the sky
_DIPOLES_END = 3e8  # Hz: above this, a small antenna is a dish
_CLUSTER_ROUNDS = 50
_PAIRS = 1 << 18  # of a source and a centre that are compared at once, which then fit in the cache
_NAMES_SHOWN = 12


def point_source(radec: ArrayLike, flux: float) -> Sky:
    """One unpolarised source with a flat spectrum, in the patch `centre`."""
    ra, dec = np.asarray(radec, float)
    return assemble([Component("centre", (ra, dec), (flux, 0.0, 0.0, 0.0), patch="centre")], ["centre"])


def with_patches(sky: Sky, max_directions: int) -> Sky:
    """Gives every source a patch, keeping those that exist.

    Up to `max_directions` loose sources get one each; more are clustered into that many.
    """
    loose = np.flatnonzero(sky.patch < 0)
    if len(loose) <= max_directions:
        group, names = np.arange(len(loose)), [sky.names[index] for index in loose]
    else:
        group = cluster(unit_vectors(sky.radec[loose]), np.abs(sky.stokes[loose, 0]), max_directions)
        names = [f"cluster{index + 1}" for index in range(group.max() + 1)]
        log.info("%d sources without a patch are grouped into %d directions.", len(loose), len(names))
    patch = sky.patch.copy()
    patch[loose] = len(sky.patch_names) + group
    return replace(sky, patch=patch, patch_names=distinct([*sky.patch_names, *names]))


def merged(sky: Sky, name: str) -> Sky:
    """All sources in one patch."""
    return replace(sky, patch=np.zeros_like(sky.patch), patch_names=(name,))


def joined(skies: Mapping[str, Sky]) -> Sky:
    """Several skies as one, in which each is a patch of this name."""
    parts, terms = list(skies.values()), max(sky.spectrum.shape[1] for sky in skies.values())
    parts = [
        replace(
            sky,
            patch=np.full(len(sky.names), index),
            spectrum=np.pad(sky.spectrum, ((0, 0), (0, terms - sky.spectrum.shape[1]))),
        )
        for index, sky in enumerate(parts)
    ]
    arrays: dict[str, Any] = {
        name: np.concatenate([vars(sky)[name] for sky in parts])
        for name, value in vars(parts[0]).items()
        if isinstance(value, np.ndarray)
    }
    return Sky(
        names=distinct([name for sky in parts for name in sky.names]), patch_names=tuple(skies), **arrays
    )


def select_patches(sky: Sky, names: Sequence[str]) -> Sky:
    """The sources of the named patches, which come in the order asked for."""
    known = {name: index for index, name in enumerate(sky.patch_names)}
    shown = ", ".join(sky.patch_names[:_NAMES_SHOWN]) + ", ..." * (len(known) > _NAMES_SHOWN) or "none"
    if not len(names):
        raise InputError(f"No patch of the sky model is selected. Its patches are: {shown}.")
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name, known, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise InputError(f"The sky model has no patch {name!r}.{hint} Its patches are: {shown}.")
    order = np.array([known[name] for name in dict.fromkeys(names)])
    return _renumbered(_take(sky, np.isin(sky.patch, order)), order)


def subset(sky: Sky, index: ArrayLike) -> Sky:
    """The sources picked by indices or a mask. Patches that are left empty go; the rest keep their order."""
    part = _take(sky, index)
    return _renumbered(part, np.unique(part.patch[part.patch >= 0]))


def darkened(sky: Sky, names: Sequence[str]) -> Sky:
    """With no flux in the components of these names."""
    lit = ~np.isin(sky.names, list(names))[:, None]
    return replace(sky, stokes=sky.stokes * lit, spectrum=sky.spectrum * lit)


def patch_centres(sky: Sky) -> Array:
    """(dir, 2) RA and Dec in rad: the mean direction of each patch's sources, weighted by Stokes I."""
    vectors = unit_vectors(sky.radec)
    centres = np.zeros((len(sky.patch_names), 3))
    order = np.argsort(sky.patch, stable=True)
    for index, (first, end) in enumerate(pairwise(sky.patch[order].searchsorted(range(len(centres) + 1)))):
        members = order[first:end]
        weight = sky.stokes[members, 0]
        # Fluxes that cancel would throw the mean far outside the patch.
        if abs(weight.sum()) <= 0.01 * np.abs(weight).sum():
            weight = np.ones_like(weight)
        centres[index] = (weight / weight.sum()) @ vectors[members]
    return radec_from_vectors(centres)


def check_near(sky: Sky, phase_centre: ArrayLike, origin: str, limit: float = TOO_FAR) -> None:
    """Refuses a model with no source within `limit` rad of the phase centre, and warns of a doubtful one."""
    ra, dec = np.degrees(phase_centre)
    distances = separation(sky.radec, phase_centre)
    nearest, distance = sky.names[distances.argmin()], distances.min()
    message = (
        f"{origin}: the nearest source, {nearest}, lies {math.degrees(distance):.1f} degrees from "
        f"the phase centre (RA {ra % 360:.3f} deg, Dec {dec:.3f} deg). "
        "Check that the model belongs to this field, and the units of its positions."
    )
    if distance > limit:
        raise InputError(message)
    if distance > FAR:
        log.warning("%s", message)


def check_in_view(sky: Sky, observation: Observation, origin: str) -> None:
    """`check_near`, as far as the observation's antennas can see."""
    size, freq = observation.antennas.diameters.max(), observation.channels.freq.max()
    dipoles = 0 < size < _DIPOLE and freq < _DIPOLES_END
    check_near(sky, observation.phase_centre, origin, np.pi / 2 if dipoles else TOO_FAR)


def _take(sky: Sky, index: ArrayLike) -> Sky:
    rows = np.atleast_1d(np.arange(len(sky.names))[np.asarray(index)] if np.size(index) else np.arange(0))
    arrays = {name: value[rows] for name, value in vars(sky).items() if isinstance(value, np.ndarray)}
    return Sky(names=tuple(sky.names[row] for row in rows), patch_names=sky.patch_names, **arrays)


def _renumbered(sky: Sky, order: Array) -> Sky:
    """Keeps the patches listed in `order`, in that order."""
    new_index = np.full(len(sky.patch_names) + 1, -1)  # the last entry maps -1 to itself
    new_index[order] = np.arange(len(order))
    return replace(sky, patch=new_index[sky.patch], patch_names=tuple(sky.patch_names[old] for old in order))


def cluster(vectors: Array, flux: Array, count: int) -> Array:
    """(source,) labels from flux-weighted k-means on the sphere; label 0 is the brightest cluster.

    Fewer than `count` clusters come out only where sources coincide.
    """
    weight = flux / (flux.max() or 1.0) + 1e-9
    # Seeds are bright and far from each other, which needs no random numbers.
    seeds = [int(weight.argmax())]
    gap = np.full(len(vectors), np.inf)
    while len(seeds) < count:
        gap = np.minimum(gap, ((vectors - vectors[seeds[-1]]) ** 2).sum(axis=1))
        seeds.append(int((weight * gap).argmax()))
    centres, label = vectors[seeds], np.full(len(vectors), -1)
    parts = np.array_split(vectors, 1 + len(vectors) * count // _PAIRS)
    for _ in range(_CLUSTER_ROUNDS):
        nearest = np.concatenate([(part @ centres.T).argmax(axis=1) for part in parts])
        previous, label = label, np.unique(nearest, return_inverse=True)[1]
        if np.array_equal(label, previous):
            break
        centres = np.stack([np.bincount(label, weight * axis) for axis in vectors.T], axis=-1)
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    rank = np.argsort(np.argsort(-np.bincount(label, weight), kind="stable"))
    return rank[label]
