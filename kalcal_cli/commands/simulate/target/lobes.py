"""The shapes of a survey field's sources, as LOFAR's Dutch baselines resolve them."""

from collections.abc import Iterator

import numpy as np

from kalcal_cli.commands.simulate.field import random_stream
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.io.skymodel.angles import ARCSEC
from kalcal_cli.sky.catalogue import Component, assemble
from kalcal_cli.sky.model import Sky

BRIGHTEST = 20  # sources that have a core and a trail, so that no simple form describes them
LENGTHS = (12 * ARCSEC, 6 * ARCSEC)  # the median from lobe to lobe, of those and of the others
LENGTH_SCATTER = 0.8  # rms of the length's logarithm
LONGEST = 90 * ARCSEC  # so that one gain still holds for a whole source
CORE_SHARE, TRAIL_SHARE = 0.06, 0.3  # of the flux
KNOTS = 4  # in a trail

# Share of the flux, then place and major axis as north + i east in lengths, and minor over major axis.
Part = tuple[float, complex, complex, float]


def resolved(scene: Scene, points: Sky) -> Sky:
    """All components of these sources, each in its source's patch."""
    parts = [part for index in range(len(points.names)) for part in components(scene, points, index)]
    return assemble(parts, list(points.patch_names))


def components(scene: Scene, points: Sky, index: int) -> list[Component]:
    """One source, of points that are ranked by apparent flux. Truth and model get the same shape."""
    rng, patch = random_stream(scene, f"shape {index}"), points.patch[index]
    length = min(LENGTHS[index >= BRIGHTEST] * rng.lognormal(0, LENGTH_SCATTER), LONGEST)
    along = length * np.exp(2j * np.pi * rng.random())
    parts = _galaxy(rng, index < BRIGHTEST) if patch >= 0 else [(1.0, 0j, 1 + 0j, 0.4)]
    return [
        Component(
            name=f"{points.names[index]}_{number}",
            radec=tuple(radec_from_lm([(place * along).imag, (place * along).real], points.radec[index])),
            stokes=(share * points.stokes[index, 0], 0.0, 0.0, 0.0),
            reference_freq=points.reference_freq[index],
            spectrum=tuple(points.spectrum[index]),
            gaussian=bool(major),
            shape=(abs(major) * length, ratio * abs(major) * length, float(np.angle(major * along)) % np.pi),
            patch=points.patch_names[patch] if patch >= 0 else "",
        )
        for number, (share, place, major, ratio) in enumerate(parts)
    ]


def _galaxy(rng: np.random.Generator, bright: bool) -> Iterator[Part]:
    """Two unequal lobes about their centre of flux. A bright one has a core, and a trail that bends away."""
    first, lobes = rng.uniform(0.3, 0.7), 1 - bright * (CORE_SHARE + TRAIL_SHARE)
    for share, place in ((first, 1 - first), (1 - first, -first)):
        yield lobes * share, place, rng.uniform(0.3, 0.5), rng.uniform(0.5, 0.8)
    if bright:
        yield CORE_SHARE, 0, 0, 0
        strides = 0.4 * np.exp(1j * np.cumsum(rng.normal(rng.choice([-0.5, 0.5]), 0.3, KNOTS)))
        shares = TRAIL_SHARE * rng.dirichlet(np.full(KNOTS, 3))
        for share, place, stride in zip(shares, 1 - first + np.cumsum(strides), strides, strict=True):
            yield share, place, stride * rng.uniform(1, 2), rng.uniform(0.4, 0.8)
