"""A survey field's brighter sources as a survey at 25 arcsec lists them."""

import numpy as np

from kalcal_cli.commands.simulate.field import random_stream
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.commands.simulate.target.lobes import components
from kalcal_cli.geometry import lmn, radec_from_lm
from kalcal_cli.imaging.restoring import ellipse
from kalcal_cli.imaging.sources import FWHM
from kalcal_cli.io.skymodel.angles import ARCSEC
from kalcal_cli.sky.catalogue import assemble
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.spectra import stokes_i

FREQ, BEAM = 147.5e6, 25.0  # Hz and arcsec, as TGSS has them
FLUX_ERROR, POSITION_ERROR = 0.15, 2 * ARCSEC  # rms


def catalogue_text(scene: Scene, points: Sky) -> str:
    """CSV with the columns of TGSS: one Gaussian, with the beam in it, for each source of the model."""
    rng, lines = random_stream(scene, "catalogue"), ["Source_name,RA,DEC,Total_flux,Maj,Min,PA,Mosaic_name"]
    for index in np.flatnonzero(points.patch >= 0).tolist():
        parts = assemble(components(scene, points, index), [])
        flux, lm = stokes_i(parts, np.array([FREQ]))[:, 0], lmn(parts.radec, points.radec[index])[:, :2]
        centre = np.average(lm, axis=0, weights=flux)
        spread = np.cov(lm.T / ARCSEC, aweights=flux, bias=True) + (BEAM / FWHM) ** 2 * np.eye(2)
        ra, dec = np.degrees(radec_from_lm(centre + rng.normal(0, POSITION_ERROR, 2), points.radec[index]))
        (major, minor, angle), total = ellipse(spread), 1e3 * flux.sum() * rng.lognormal(0, FLUX_ERROR)
        shape = f"{major:.1f},{minor:.1f},{np.degrees(angle):.1f}"
        lines.append(f"{points.names[index]},{ra:.5f},{dec:.5f},{total:.1f},{shape},simulated")
    return "\n".join(lines) + "\n"
