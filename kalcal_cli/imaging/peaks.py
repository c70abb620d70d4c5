"""Candidates for sources in a restored image, compact or extended."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kalcal_cli.arrays import Array
from kalcal_cli.imaging.restoring import noise, smoothed

_SCALES = (2.0, 4.0, 8.0)  # times the beam's width, beside points: a source between two loses 6% of its S/N
_NOISE_CELLS, _BEAMS_A_CELL = 16, 400  # along a side at most; and the beams that give a cell's noise to 6%
_COMPACT = 0.3  # favours small scales, since smoothing lowers the noise of robust weights for points too
_SIDELOBES = 0.4  # of the highest smoothed peak: CLEAN leaves those of diffuse emission, so others wait
_APART = 2.5  # sigma of a stronger peak, within which another belongs to it


class Peak(NamedTuple):
    """In pixels, l first."""

    significance: float  # sigma
    place: Array  # (2,)
    flux: float  # apparent Jy
    size: float  # sigma


def _noise_map(image: Array, beam_area: float) -> Array:
    """Bright sources raise the noise around them."""
    count = int(np.clip(np.sqrt(image.size / beam_area / _BEAMS_A_CELL), 1, _NOISE_CELLS))
    spans = np.array_split(np.arange(len(image)), count)
    levels = np.array([[noise(image[a[0] : a[-1] : 2, b[0] : b[-1] : 2]) for b in spans] for a in spans])
    centres, pixels = [span.mean() for span in spans], np.arange(len(image))
    spread = np.array([np.interp(pixels, centres, unit) for unit in np.eye(count)], np.float32)
    return spread.T @ np.maximum(levels, max(np.median(levels), 1e-30)).astype(np.float32) @ spread


def find_peaks(image: Array, beam: Array, false: float) -> list[Peak]:
    """Those of which noise gives so many `false` ones, for the beam's covariance. The surest is first."""
    width, area = np.linalg.det(beam) ** 0.25, 2 * np.pi * np.sqrt(np.linalg.det(beam))
    found = []
    # Noise has about t exp(-t^2 / 2) / 5 maxima over t sigma in a beam, and t / 5 is near 1.
    threshold = np.sqrt(2 * np.log(max(image.size / area / false, 2)))
    for size in (0.0, *(scale * width for scale in _SCALES if 40 * scale * width < len(image))):
        shape = beam + size**2 * np.eye(2)
        seen = smoothed(image, shape) if size else image
        own_area = 2 * np.pi * np.sqrt(np.linalg.det(shape))
        ratio = seen / _noise_map(seen, 2 * own_area if size else area)
        least = _SIDELOBES * np.abs(seen).max() if size else 0
        m, l = np.nonzero((ratio > threshold) & (seen > least) & (seen == ndimage.maximum_filter(seen, 3)))
        flux = seen[m, l] * (2 / area if size else 1)
        found += [Peak(*one, size) for one in zip(ratio[m, l], np.column_stack([l, m]), flux, strict=True)]
    peaks, claimed = list[Peak](), np.zeros((0, 3))
    for peak in sorted(found, key=lambda peak: -peak.significance * (1 + peak.size / width) ** -_COMPACT):
        reach = _APART * np.hypot(peak.size, width)
        if (np.hypot(*(claimed[:, :2] - peak.place).T) > np.maximum(claimed[:, 2], reach)).all():
            peaks.append(peak)
            claimed = np.vstack([claimed, [*peak.place, reach]])
    return peaks
