"""The clean beam, and models as it sees them. Covariances are (2, 2) in l and m, in square pixels."""

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import least_squares

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import lmn, sky_axes
from kalcal_cli.imaging.facets import Grid
from kalcal_cli.imaging.sources import FWHM, shape_covariances
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.spectra import stokes_i

_MAIN_LOBE = 0.35  # of the peak: below this the PSF of a dense core spreads into a shelf
_LOOKED_AT = 128  # pixels from the PSF's centre
_REACH = 5.0  # sigma: beyond, a Gaussian is under 4e-6
_SAMPLES = 1 << 20  # pixels that give the noise to 0.1%


def noise(image: Array) -> float:
    """The rms, by the median absolute deviation, so that sources do not count."""
    stride = int(np.sqrt(image.size / _SAMPLES)) + 1
    values = image[::stride, ::stride]
    values = values[np.isfinite(values)]
    return float(1.4826 * np.median(np.abs(values - np.median(values)))) if values.size else np.nan


def clean_beam(psf: Array) -> Array:
    """The covariance of the Gaussian that fits the main lobe."""
    middle = len(psf) // 2
    reach = min(_LOOKED_AT, middle - 1)
    near = psf[middle - reach : middle + reach + 1, middle - reach : middle + reach + 1]
    lobes = ndimage.label(near > _MAIN_LOBE)[0]
    lobe = lobes == lobes[reach, reach]
    lobe[reach - 1 : reach + 2, reach - 1 : reach + 2] = True
    m, l = np.array(np.nonzero(lobe)) - reach

    def misfit(root: Array) -> Array:
        return np.exp(-((root[0] * l + root[1] * m) ** 2 + (root[2] * m) ** 2) / 2) - near[lobe]

    a, b, c = least_squares(misfit, [1 / l.std(), 0, 1 / m.std()]).x
    return np.linalg.inv(np.array([[a * a, a * b], [a * b, b * b + c * c]]) + np.eye(2) / reach**2)


def ellipse(covariance: Array) -> tuple[float, float, float]:
    """The major and the minor FWHM in pixels, and the angle from north through east in rad."""
    variance, vectors = np.linalg.eigh(covariance)
    minor, major = FWHM * np.sqrt(variance)
    return float(major), float(minor), float((np.arctan2(*vectors[:, 1]) + np.pi / 2) % np.pi - np.pi / 2)


def _add_gaussian(image: Array, flux: float, place: Array, covariance: Array, beam: Array) -> None:
    reach = _REACH * np.sqrt(np.diag(covariance))
    first, end = (np.clip(edge, 0, len(image)).astype(int) for edge in (place - reach, place + reach + 2))
    l, m = np.arange(first[0], end[0]) - place[0], np.arange(first[1], end[1])[:, None] - place[1]
    (a, b), (_, c) = np.linalg.inv(covariance)
    peak = flux * np.sqrt(np.linalg.det(beam) / np.linalg.det(covariance))
    image[first[1] : end[1], first[0] : end[0]] += peak * np.exp(-(a * l * l + 2 * b * l * m + c * m * m) / 2)


def add_sky(
    image: Array, grid: Grid, sky: Sky, centre: tuple[float, float], freq: float, beam: Array
) -> None:
    """Adds a sky model at a frequency in Hz, in Jy a beam. Its components need not lie on pixels."""
    cosines, flux = lmn(sky.radec, centre), stokes_i(sky, np.array([freq]))[:, 0]
    shapes = shape_covariances(sky, sky_axes(centre), centre) / grid.pixel**2 + beam
    for k in np.flatnonzero(cosines[:, 2] > 0):
        _add_gaussian(image, flux[k], cosines[k, :2] / grid.pixel + grid.size // 2, shapes[k], beam)


def smoothed(image: Array, covariance: Array) -> Array:
    """Convolved with a Gaussian whose peak is 1."""
    pad = min(int(_REACH * np.sqrt(np.diag(covariance).max())) + 1, len(image))
    size = fft.next_fast_len(len(image) + pad, real=True)
    kernel = np.zeros((2 * pad + 1, 2 * pad + 1), np.float32)
    _add_gaussian(kernel, 1.0, np.full(2, pad), covariance, covariance)
    spectrum = fft.rfft2(image, (size, size))
    spectrum *= fft.rfft2(kernel, (size, size))
    return fft.irfft2(spectrum, (size, size), overwrite_x=True)[pad:, pad:][: len(image), : len(image)]
