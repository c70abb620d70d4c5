"""Small fields whose visibilities are worked out here, with nothing of kalcal's prediction."""

from dataclasses import replace

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from ms_samples import START, layout

from kalcal_cli.geometry import lmn, radec_from_lm
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.observation import Antennas

ARCSEC = np.pi / 648000
CENTRE, FREQ = tuple(np.radians([200.0, 50.0])), np.linspace(1.3e9, 1.5e9, 6)


def observe(path, sources, gains=None, noise=0.0, steps=30, seed=0, freq=FREQ):
    """Twelve dishes within 1.5 km. Sources are (east, north, Jy, FWHM) in arcsec; gains (time, ant)."""
    rng, times = np.random.default_rng(seed), START + 600.0 * np.arange(steps)
    observation = layout([freq], steps, range(2), times=times, phase_centre=CENTRE)
    positions = observation.antennas.positions[0] + np.random.default_rng(5).normal(0, 300, (12, 3))
    antennas = Antennas(tuple(f"S{k}" for k in range(12)), positions, np.full(12, 25.0), ("alt-az",) * 12)
    p, q = np.triu_indices(12, 1)
    observation = replace(observation, antennas=antennas, all_antennas=antennas, ant1=p, ant2=q)
    sources = np.reshape(sources, (-1, 4))
    offsets = lmn(radec_from_lm(sources[:, :2] * ARCSEC, CENTRE), CENTRE) - [0, 0, 1]
    with create_ms(path, observation) as writer:
        for step, time in enumerate(times):
            ends = antenna_uvw(positions, CENTRE, time)
            uvw = ends[q] - ends[p]
            waves = uvw[:, None] * freq[:, None] / 299792458
            taper = (
                (np.pi * ARCSEC * sources[:, 3]) ** 2 / np.log(16) * (waves[..., :2] ** 2).sum(-1)[..., None]
            )
            vis = np.exp(2j * np.pi * waves @ offsets.T - taper) @ sources[:, 2]
            vis *= 1 if gains is None else (gains[step, p] * gains[step, q].conj())[:, None]
            hiss = noise * rng.normal(size=(4, *vis.shape, 2)) @ [1, 1j]
            writer.append(step, uvw, np.array([1, 0, 0, 1])[:, None, None] * vis + hiss)
    return observation


def measured(path, east, north):
    """A point's peak, and its place in pixels from where astropy's WCS puts it, by a Gaussian's parabolas."""
    data, header = fits.getdata(path, header=True)
    radec = np.degrees(radec_from_lm(np.array([east, north]) * ARCSEC, CENTRE))
    place = WCS(header).celestial.wcs_world2pix([radec], 0)[0]
    x, y = np.rint(place).astype(int)
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, -1)
    design = np.column_stack([np.ones(9), dx, dy, dx * dx / 2, dy * dy / 2, dx * dy])
    level, gx, gy, xx, yy, xy = np.linalg.lstsq(design, np.log(data[0, 0, y + dy, x + dx]))[0]
    shift = -np.linalg.solve([[xx, xy], [xy, yy]], [gx, gy])
    return np.exp(level + shift @ [gx, gy] / 2), shift - place + np.array([x, y])
