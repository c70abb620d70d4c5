"""A scene's true sky, and the model of it that the solver gets."""

from dataclasses import replace

import numpy as np

from kalcal_cli.commands.simulate.field import random_stream
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.sky.catalogue import Component, assemble
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import subset

# With `sky_errors`, how the first source differs from its model.
POSITION_ERROR = np.radians(np.array([8.0, -6.0]) / 3600)  # the truth lies so far east and north
FLUX_SHARE = 0.8  # the model's share of the true flux
INDEX_ERROR = 0.3  # the true index less the model's
UNMODELLED_SPOT = 0.41 + 0.27j  # l + im in units of the field's radius: away from the grid's points


def make_sky(scene: Scene, phase_centre: tuple[float, float]) -> Sky:
    """Unpolarised points with flat spectra, each a patch: equal ones on a grid, or unequal ones scattered.

    A source that is left out keeps its place, without flux. One that is unmodelled comes last.
    """
    if scene.grid is None:
        rng = random_stream(scene, "sky")
        spot = np.sqrt(rng.random(scene.points)) * np.exp(2j * np.pi * rng.random(scene.points))
        flux = rng.uniform(0.2, 1.0, scene.points)
    else:
        side = np.linspace(-1, 1, scene.grid) if scene.grid > 1 else np.zeros(1)
        spot = (side + 1j * side[:, None]).ravel()
        flux = np.ones(scene.points)
    flux *= scene.flux / flux.sum()
    if scene.leave_out is not None:
        flux[scene.leave_out] = 0
    if scene.unmodelled is not None:
        spot, flux = np.append(spot, UNMODELLED_SPOT), np.append(flux, scene.unmodelled)
    radec = radec_from_lm(np.radians(scene.radius) * np.c_[spot.real, spot.imag], phase_centre)
    sources = [
        Component(f"source{i}", (ra, dec), (flux[i], 0, 0, 0), float(np.mean(scene.band)), patch=f"P{i}")
        for i, (ra, dec) in enumerate(radec)
    ]
    return assemble(sources, [source.patch for source in sources])


def model_of(scene: Scene, sky: Sky) -> Sky:
    """The true sky with the faults that the scene asks for."""
    if scene.sky_errors:
        radec, stokes, spectrum = sky.radec.copy(), sky.stokes.copy(), sky.spectrum.copy()
        radec[0] = radec_from_lm(-POSITION_ERROR, radec[0])
        stokes[0] *= FLUX_SHARE
        spectrum[0, 0] -= INDEX_ERROR
        sky = replace(sky, radec=radec, stokes=stokes, spectrum=spectrum)
    return subset(sky, [index for index in range(scene.points) if index != scene.leave_out])
