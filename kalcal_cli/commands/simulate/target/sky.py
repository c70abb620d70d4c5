"""The true sky of a target field, and the incomplete and slightly wrong model of it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kalcal_cli.arrays import Array
from kalcal_cli.commands.simulate.field import random_stream
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.commands.simulate.sources import UNMODELLED_SPOT
from kalcal_cli.geometry import radec_from_lm, separation, unit_vectors
from kalcal_cli.io.skymodel.angles import ARCSEC
from kalcal_cli.sky.catalogue import Component, assemble
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import cluster, patch_centres, subset

COUNTS = 0.8  # Jy per square degree: about COUNTS / S sources are brighter than S near 150 MHz
SKIPPED_RANKS = 2  # the field has no source so bright that it would serve as a calibrator
FAINT_PER_MODELLED = 2
SPECTRAL_INDEX = (-0.75, 0.15)  # mean and sigma
FLUX_ERROR = 0.05  # the model's rms errors: a share,
INDEX_ERROR = 0.1  # of the spectral index,
POSITION_ERROR = 0.2 * ARCSEC  # and on each axis


def target_skies(scene: Scene, phase_centre: tuple[float, float]) -> tuple[Sky, Sky]:
    """The true sky and the model, with intrinsic fluxes. The model's sources come first in both."""
    assert scene.sources is not None and scene.directions is not None
    rng = random_stream(scene, "sky")
    count = scene.sources * (1 + FAINT_PER_MODELLED)
    spot = scene.radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    flux = COUNTS * np.pi * scene.radius**2 / (SKIPPED_RANKS + np.arange(count) + rng.random(count))
    index = rng.normal(*SPECTRAL_INDEX, count)
    # A catalogue is complete to an apparent flux, not to an intrinsic one.
    order = np.argsort(-flux * 0.5 ** np.abs(2 * spot / scene.beam_width) ** 2)
    spot, flux, index = spot[order], flux[order], index[order]
    if scene.unmodelled is not None:
        spot = np.append(spot, scene.radius * UNMODELLED_SPOT)
        flux, index = np.append(flux, scene.unmodelled), np.append(index, 0.0)
    radec = radec_from_lm(np.radians(np.c_[spot.real, spot.imag]), phase_centre)
    reference = float(np.mean(scene.band))
    components = [
        Component(f"source{i}", (ra, dec), (flux[i], 0.0, 0.0, 0.0), reference, (index[i],))
        for i, (ra, dec) in enumerate(radec)
    ]
    true = assemble(components, [])
    modelled = np.arange(scene.sources)
    patch = true.patch.copy()
    patch[modelled] = cluster(unit_vectors(radec[modelled]), flux[modelled], scene.directions)
    true = replace(true, patch=patch, patch_names=tuple(f"P{i}" for i in range(patch.max() + 1)))
    return true, _perturbed(subset(true, modelled), scene)


def apparent_flux(sky: Sky, phase_centre: ArrayLike, width: float = Scene.beam_width) -> Array:
    """(source,) Jy, through a typical station's beam, whose FWHM is so many degrees."""
    return sky.stokes[:, 0] * 0.5 ** (2 * np.degrees(separation(sky.radec, phase_centre)) / width) ** 2


def power_centres(model: Sky, phase_centre: ArrayLike, width: float) -> Array:
    """(dir, 2) the centre of each patch's apparent power, toward which any solver's one gain for it holds."""
    return patch_centres(replace(model, stokes=apparent_flux(model, phase_centre, width)[:, None] ** 2))


def _perturbed(sky: Sky, scene: Scene) -> Sky:
    rng, count = random_stream(scene, "model"), len(sky.names)
    shifts = rng.normal(0, POSITION_ERROR, (count, 2))
    return replace(
        sky,
        radec=np.array([radec_from_lm(shift, at) for shift, at in zip(shifts, sky.radec, strict=True)]),
        stokes=sky.stokes * np.exp(rng.normal(0, FLUX_ERROR, (count, 1))),
        spectrum=sky.spectrum + rng.normal(0, INDEX_ERROR, (count, 1)),
    )
