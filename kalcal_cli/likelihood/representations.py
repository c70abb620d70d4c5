"""The domains in which data and model are compared.

Each takes predictions (point, plane, baseline, chan), with the central sigma point first, data and inverse
variances (plane, baseline, chan). It returns real predictions (point, M) and data (M,) of unit noise.
"""

from functools import cache

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel

WHOLE_BAND = ("auto", "float", "image", "image_real", "image_abs")  # these cannot be summed over sub-bands
_TABLE_STEP, _TABLE_END = 0.02, 40.0  # in S/N
_WIDEST_GAP = 8  # channels: a wider one would only lengthen the transform


def represent(name: str, predictions: Array, data: Array, weight: Array, freq: Array) -> tuple[Array, Array]:
    """The comparison in the domain `name`."""
    root = np.sqrt(weight)
    if name.startswith("image"):
        order, position = _lattice(freq)
        present = np.zeros((*data.shape[:-1], position[-1] + 1), bool)
        present[..., position] = weight[..., order] > 0
        if name == "image_real":
            # The real part folds each channel onto its mirror; one that lacks its mirror has half the noise.
            mirrored = present[..., -position][..., np.argsort(order)]
            root = root * np.where(mirrored, 1, np.sqrt(2)).astype(np.float32)
        predictions, data = (_delay_image(vis * root, order, position) for vis in (predictions, data))
    else:
        predictions, data = predictions * root, data * root
    if name == "image_abs":
        predictions, data = _moduli(predictions, data, present.mean(axis=-1, keepdims=True))
    elif name == "phase":
        predictions, data = _phases(predictions, data)
    elif name.endswith("real"):
        predictions, data = predictions.real, data.real
    else:
        predictions, data = (np.ascontiguousarray(v).view(v.real.dtype) for v in (predictions, data))
    return predictions.reshape(len(predictions), -1), data.ravel()


def aligned(predictions: Array, data: Array, weight: Array, free: Array) -> Array:
    """Each prediction turned by the constant phase that fits best, on the (baseline,) `free` ones."""
    cross = np.einsum("spbc,pbc->sb", predictions, (data * weight).conj())
    return predictions * np.exp(-1j * np.angle(cross) * free).astype(np.complex64)[:, None, :, None]


def _lattice(freq: Array) -> tuple[Array, Array]:
    """The channels' order, and their places on an even grid on which wide gaps are shortened."""
    order = np.argsort(freq)
    gaps = np.diff(freq[order])
    steps = np.clip(np.rint(gaps / (np.median(gaps) or 1.0)), 1, _WIDEST_GAP) if gaps.size else gaps
    return order, np.append(0, np.cumsum(steps)).astype(int)


def _delay_image(vis: Array, order: Array, position: Array) -> Array:
    """The unitary Fourier transform along frequency, which keeps white noise white."""
    from scipy.fft import fft

    if position[-1] >= len(order) or (np.diff(order) != 1).any():
        gridded = np.zeros((*vis.shape[:-1], position[-1] + 1), vis.dtype)
        gridded[..., position] = vis[..., order]
        vis = gridded
    return fft(vis, norm="ortho", overwrite_x=True)


@cache
def rice_table() -> tuple[Array, Array]:
    """The mean and the variance of |a + noise|, for a in steps of _TABLE_STEP."""
    from scipy.special import i0e, i1e

    quarter = np.arange(0, _TABLE_END + 2 * _TABLE_STEP, _TABLE_STEP) ** 2 / 4
    mean = np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter))
    return mean, 2 + 4 * quarter - mean**2


@kernel
def _look_up(amplitude: Array, table: Array) -> None:
    """Replaces amplitudes by their Rice means."""
    for i in range(len(amplitude)):
        a = amplitude[i]
        if a < _TABLE_END:
            place = a / _TABLE_STEP
            below = np.uint32(place)
            amplitude[i] = table[below] + (place - below) * (table[below + 1] - table[below])
        else:
            amplitude[i] = a + 0.5 / a


def _moduli(predictions: Array, data: Array, filled: Array) -> tuple[Array, Array]:
    """A baseline with only a share `filled` of its channels has that much noise, and independent pixels."""
    means, variances = rice_table()
    unit = (1 / np.sqrt(np.where(filled > 0, filled, 1))).astype(np.float32)
    expected = np.ascontiguousarray(np.abs(predictions))
    expected *= unit
    _look_up(expected.reshape(-1), means)
    scale = np.sqrt(filled / np.interp(expected.mean(axis=0), means, variances)).astype(np.float32)
    expected *= scale
    return expected, np.abs(data) * unit * scale


@cache
def phase_table() -> tuple[Array, Array, Array]:
    """S/N, and at each the response of the wrapped phase error to a true shift, and its rms x S/N."""
    from scipy.special import ndtr

    ratio = np.linspace(1e-3, 20, 400)
    angle = np.linspace(0, np.pi, 2001)
    along, across = np.outer(ratio, np.cos(angle)), np.outer(ratio, np.sin(angle))
    density = np.exp(-(ratio[:, None] ** 2) / 2) / (2 * np.pi)
    density = density + along * ndtr(along) * np.exp(-(across**2) / 2) / np.sqrt(2 * np.pi)
    variance = 2 * np.trapezoid(density * angle**2, angle)
    return ratio, 1 - 2 * np.pi * density[:, -1], np.sqrt(variance) * ratio


def _phases(predictions: Array, data: Array) -> tuple[Array, Array]:
    """Phases about the central prediction, so that none wraps."""
    ratios, response, scatter = phase_table()
    centre = predictions[0].conj()
    ratio = np.abs(centre)
    scale = ratio / np.interp(ratio, ratios, scatter)
    slope = np.interp(ratio, ratios, response)
    return np.angle(predictions * centre) * (scale * slope), np.angle(data * centre) * scale
