"""Flux density against frequency."""

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.sky.model import Sky

USUAL_INDEX = -0.73  # the median of radio sources between 150 MHz and 1.4 GHz


def stokes_i(sky: Sky, freq: Array) -> Array:
    """(source, chan) Stokes I in Jy at (chan,) Hz.

    With x = freq / reference, a logarithmic spectrum is I x^(c0 + c1 log10 x + ...), and an ordinary one is
    I + c0 (x - 1) + c1 (x - 1)^2 + ...
    """
    reference, logarithmic = sky.reference_freq[:, None], sky.logarithmic[:, None]
    ratio = np.divide(freq, reference, out=np.ones((len(reference), len(freq))), where=reference > 0)
    variable = np.where(logarithmic, np.log10(ratio), ratio - 1)
    series = np.zeros_like(ratio)
    for coefficient in sky.spectrum.T[::-1]:
        series = (series + coefficient[:, None]) * variable
    flux = sky.stokes[:, :1]
    return np.where(logarithmic, flux * 10 ** np.where(logarithmic, series, 0), flux + series)


def rotating_polarisation(sky: Sky, freq: Array) -> Array:
    """(source, chan) Q + iU in Jy that a rotation measure turns. Other Q, U and V are constant, as in DP3."""
    fraction, angle, measure = sky.rotating.T[..., None]
    return stokes_i(sky, freq) * fraction * np.exp(2j * (angle + measure * (LIGHT_SPEED / freq) ** 2))


def log_polynomial(freq: Array, flux: Array, reference: float) -> list[float]:
    """The flux at a reference frequency, the index and the curvature that come nearest to (chan,) fluxes."""
    known = np.isfinite(flux)
    if not (known.any() and (flux[known] > 0).all()):
        return [float(flux[known].mean()) if known.any() else np.nan, 0.0, 0.0]
    x, y, count = np.log10(freq[known] / reference), np.log10(flux[known]), len(np.unique(freq[known]))
    # Three points would give any curvature that their noise asks for.
    usual = [y.mean() - USUAL_INDEX * x.mean(), USUAL_INDEX]
    level, *terms = np.polynomial.polynomial.polyfit(x, y, 1 + (count > 3)) if count > 1 else usual
    return [10**level, *terms, 0.0][:3]
