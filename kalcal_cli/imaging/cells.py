"""Residuals as each source sees them: turned to its place, through its gains, and summed in uv cells.

A source spans few beams, so its visibility hardly changes across a few percent of a baseline's length. Cells
that grow with that length then hold all that the data say of it, in a memory that no night's length changes.
"""

from dataclasses import dataclass

import numpy as np
from numpy import float32, uint64

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.jit import kernel
from kalcal_cli.sky.predict_kernel import phasor, sinc

_STEP = 0.05  # a cell's side over its distance from the origin: a source 4 beams wide loses 2% in it
_INNER = 50  # cells stop shrinking at the longest baseline over this
_RINGS = int(np.arcsinh(_INNER) / _STEP) + 1
_SECTORS = int(np.pi / _STEP) + 1
BANDS = 3  # parts of the band: enough for a spectral index and its curvature
COUNT = BANDS * _RINGS * _SECTORS
_CLIP = 6.0  # times the usual power of a cell: more is a source's own misfit, and no noise
_RING_VOTES = 10  # a cell's noise leans on that of its ring as on so many sources


@dataclass(frozen=True)
class Layout:
    """The cells of half the uv plane. The other half holds their conjugates."""

    longest: float  # wavelengths
    band: tuple[float, float]  # Hz

    @property
    def reference_freq(self) -> float:
        return float(np.sqrt(self.band[0] * self.band[1]))

    def part(self, freq: Array) -> Array:
        """(chan,) the part of the band."""
        return np.searchsorted(np.geomspace(*self.band, BANDS + 1)[1:-1], freq)

    def side(self, length: Array) -> Array:
        """That of the cells at these distances from the origin, all in wavelengths."""
        return _STEP * np.hypot(length, self.longest / _INNER)

    def locate(self, uvw: Array, freq: Array) -> tuple[Array, Array]:
        """(baseline, chan) cells, and (baseline,) -1 where the conjugate is taken, for UVW in m."""
        sign = np.where(uvw[:, 1] < 0, -1.0, 1.0)
        radius = np.outer(np.hypot(uvw[:, 0], uvw[:, 1]), freq / LIGHT_SPEED * _INNER / self.longest)
        ring = np.minimum(np.arcsinh(radius) / _STEP, _RINGS - 1).astype(np.int64)
        angle = np.abs(np.arctan2(sign * uvw[:, 1], sign * uvw[:, 0]))
        sector = (angle[:, None] / _STEP * np.tanh(_STEP * (np.arange(_RINGS) + 0.5))[ring]).astype(np.int64)
        return (self.part(freq) * _RINGS + ring) * _SECTORS + sector, sign


def moments(cell: Array, uvw: Array, freq: Array, weight: Array, reference_freq: float) -> Array:
    """(5, cell) sums of (baseline, chan) weights, times 1, UVW in wavelengths, and the log of frequency."""
    factors = (1.0, *(np.outer(axis, freq / LIGHT_SPEED) for axis in uvw.T), np.log(freq / reference_freq))
    return np.array([np.bincount(cell.ravel(), (weight * factor).ravel(), COUNT) for factor in factors])


@kernel
def add_samples(
    voltages: Array, ends: Array, turns: Array, samples: tuple, chans: Array, sums: Array
) -> None:
    """Adds weight x residual x conj(model) and weight x |model|^2 of 1 Jy points to sums (cell, 3, source).

    `voltages` are (chan, ant, 2, source). `samples` are (baseline, chan) residuals, weights and cells, and
    (baseline,) signs. `turns` (3, baseline, source) are those of the fringe across a channel and across an
    interval, and those that the voltages lack.
    """
    residual, weight, cell, sign = samples
    count = uint64(sums.shape[2])
    kr, ki = np.empty(count, float32), np.empty(count, float32)
    for b in range(len(ends)):
        if not weight[b].any():
            continue
        p, q, flip = uint64(ends[b, 0]), uint64(ends[b, 1]), float32(sign[b])
        for s in range(count):
            smeared = sinc(turns[0, b, s]) * sinc(turns[1, b, s])
            cos, sin = phasor(turns[2, b, s])
            kr[s], ki[s] = smeared * cos, smeared * sin
        for c in chans:
            w, row = weight[b, c], uint64(cell[b, c])
            real, imag = w * residual[b, c].real, w * residual[b, c].imag
            first, second, out = voltages[c, p], voltages[c, q], sums[row]
            for s in range(count if w > 0 else uint64(0)):
                ar, ai, br, bi = first[0, s], first[1, s], second[0, s], second[1, s]
                gr, gi = ar * br + ai * bi, ai * br - ar * bi
                x, y = gr * kr[s] - gi * ki[s], gr * ki[s] + gi * kr[s]
                out[0, s] += real * x + imag * y
                out[1, s] += flip * (imag * x - real * y)
                out[2, s] += w * (x * x + y * y)


@dataclass(frozen=True)
class Cells:
    """Those that hold data."""

    layout: Layout
    uvw: Array  # (cell, 3) wavelengths
    log_freq: Array  # (cell,) of the frequency over the layout's reference
    residual: Array  # (source, cell) complex64, intrinsic Jy
    weight: Array  # (source, cell) 1 / variance of each real component


def averaged(layout: Layout, sums: Array, placed: Array) -> Cells:
    """From the sums of `add_samples` and the `moments`.

    The noise is measured, since unmodelled sources and wrong gains do not average away within a cell.
    """
    used = np.flatnonzero(placed[0] > 0)
    real, imag, weight = np.ascontiguousarray(sums[used].transpose(1, 2, 0))
    inverse = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
    power, ring = (real**2 + imag**2) * inverse / 2, used // _SECTORS % _RINGS
    usual = np.zeros(_RINGS, np.float32)
    for index in np.unique(ring):
        usual[index] = np.median(power[:, ring == index]) / np.log(2)
    level = np.minimum(power, _CLIP * usual[ring]).sum(axis=0) + _RING_VOTES * usual[ring]
    level = np.maximum(level / (len(power) + _RING_VOTES), 1e-12 * power.mean() + 1e-30)
    mean = placed[1:, used] / placed[0, used]
    return Cells(layout, mean[:3].T, mean[3], (real + np.complex64(1j) * imag) * inverse, weight / level)
