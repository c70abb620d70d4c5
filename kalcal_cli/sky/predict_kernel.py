"""Sums of fringes: the hot loop of prediction, and of a station's array factor.

Every inner loop runs over one flat tile of (baseline, chan) samples and calls no library function, so it
compiles to vector instructions whether there is one channel or thousands. Phases are reduced to a fraction
of a turn in float64; the rest is float32, in loops of its own, which then take twice as many samples at once.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from math import factorial, log, pi

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.jit import kernel

_TILE = 512  # samples: enough to hide the start of a loop, few enough for the first-level cache
_THREAD_WORK = 500_000  # fringes that repay the start of a thread

# Taylor series, highest power first, of sin(pi x) / x and cos(pi x) in x^2, and of 2^x in x, for |x| <= 1/2.
_SIN = tuple(np.float32((-1) ** k * pi ** (2 * k + 1) / factorial(2 * k + 1)) for k in range(5, -1, -1))
_COS = tuple(np.float32((-1) ** k * pi ** (2 * k) / factorial(2 * k)) for k in range(5, -1, -1))
_EXP2 = tuple(np.float32(log(2) ** k / factorial(k)) for k in range(6, -1, -1))


@kernel
def phasor(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Cosine and sine of 2 pi turns, from those of half the angle."""
    x = turns - np.rint(turns)
    y, s, c = x * x, _SIN, _COS
    sin = (((((s[0] * y + s[1]) * y + s[2]) * y + s[3]) * y + s[4]) * y + s[5]) * x
    cos = ((((c[0] * y + c[1]) * y + c[2]) * y + c[3]) * y + c[4]) * y + c[5]
    twice = sin + sin
    return np.float32(1) - twice * sin, twice * cos


@kernel
def sinc(x: np.float32) -> np.float32:
    """|sin(pi x) / (pi x)|. DP3 drops the sign, which differs only once a fringe is smeared past a null."""
    x = abs(x) + np.float32(1e-9)
    return abs(phasor(np.float32(0.5) * x)[1]) / (np.float32(pi) * x)


@kernel
def halved(times: np.float32) -> np.float32:
    """2^-times, with a floor of 1e-12 that keeps slow subnormal numbers out of all that follows."""
    x = -times if times < np.float32(40) else np.float32(-40)
    whole = np.rint(x)
    y, e = x - whole, _EXP2
    series = (((((e[0] * y + e[1]) * y + e[2]) * y + e[3]) * y + e[4]) * y + e[5]) * y + e[6]
    return series * np.int32((whole + np.float32(127)) * np.float32(2**23)).view(np.float32)


@kernel
def _sum_fringes(
    baselines: Array,
    rows: tuple[int, int],
    band: Array,
    interval: float,
    bounds: Array,
    vectors: Array,
    resolved: Array,
    spectra: Array,
    constant: Array,
    scratch: tuple[Array, Array, Array, Array],
    out: Array,
) -> None:
    """Fill these rows of out (group, plane, baseline x chan x 2). A negative interval means no smearing.

    band (2, sample) holds frequency / c and width / frequency, and spectra is (source, sample): both repeat
    for each baseline of a tile. Group g has sources bounds[g] to bounds[g + 1]. vectors (source, 12) holds
    the offset, the two axes and the drift of `Emitters`.
    """
    uvw, work, fringe, total = scratch
    planes, channels = out.shape[1], out.shape[2] // (2 * len(baselines))
    tile_rows = band.shape[1] // channels
    for start in range(rows[0], rows[1], tile_rows):
        height = min(tile_rows, rows[1] - start)
        count = height * channels
        for axis in range(3):
            for row in range(height):
                length, samples = baselines[start + row, axis], uvw[axis, row * channels :]
                for chan in range(channels):
                    samples[chan] = length * band[0, chan]
        for group in range(len(out)):
            for plane in range(planes):
                for k in range(count):
                    total[plane, 0, k] = total[plane, 1, k] = 0
            for source in range(bounds[group], bounds[group + 1]):
                l, m, n = vectors[source, 0], vectors[source, 1], vectors[source, 2]
                for k in range(count):
                    turns = uvw[0, k] * l + uvw[1, k] * m + uvw[2, k] * n
                    work[0, k] = turns - np.rint(turns)
                for k in range(count):
                    fringe[0, k], fringe[1, k] = phasor(work[0, k])
                if resolved[source]:
                    au, av, aw = vectors[source, 3], vectors[source, 4], vectors[source, 5]
                    bu, bv, bw = vectors[source, 6], vectors[source, 7], vectors[source, 8]
                    for k in range(count):
                        major = uvw[0, k] * au + uvw[1, k] * av + uvw[2, k] * aw
                        minor = uvw[0, k] * bu + uvw[1, k] * bv + uvw[2, k] * bw
                        work[0, k] = major * major + minor * minor
                    for k in range(count):
                        taper = halved(work[0, k])
                        fringe[0, k] *= taper
                        fringe[1, k] *= taper
                if interval >= 0:
                    ru, rv, rw = vectors[source, 9], vectors[source, 10], vectors[source, 11]
                    for k in range(count):
                        work[0, k] = (uvw[0, k] * l + uvw[1, k] * m + uvw[2, k] * n) * band[1, k]
                        work[1, k] = (uvw[0, k] * ru + uvw[1, k] * rv + uvw[2, k] * rw) * interval
                    for k in range(count):
                        taper = sinc(work[0, k]) * sinc(work[1, k])
                        fringe[0, k] *= taper
                        fringe[1, k] *= taper
                for plane in range(planes):
                    parallel = np.float32(1) if plane == 0 or plane == planes - 1 else np.float32(0)
                    real, imag = constant[source, plane].real, constant[source, plane].imag
                    for k in range(count):
                        flux, cos, sin = real + parallel * spectra[source, k], fringe[0, k], fringe[1, k]
                        total[plane, 0, k] += flux * cos - imag * sin
                        total[plane, 1, k] += flux * sin + imag * cos
            for plane in range(planes):
                pairs = out[group, plane, 2 * start * channels :]
                for k in range(count):
                    pairs[2 * k], pairs[2 * k + 1] = total[plane, 0, k], total[plane, 1, k]


@dataclass(frozen=True)
class Emitters:
    """What is summed. For a baseline b in wavelengths, a source adds brightness x exp(2 pi i b.offset)."""

    group: Array  # (source,) the sum that it enters; negative for none
    offset: Array  # (source, 3)
    constant: Array  # (source, plane) the part of the brightness that is the same at all frequencies
    spectra: Array | float = 0.0  # (source, chan) the rest, which enters the first and last planes only
    axes: Array | float = 0.0  # (source, 2, 3) a taper of 2^-|axes b|^2
    drift: Array | float = 0.0  # (source, 3) per s: b.drift is the fringe rate, for time smearing


class FringeSum:
    """Emitters and (chan,) frequencies and widths in Hz, laid out once for the kernel."""

    def __init__(self, emitters: Emitters, groups: int, freq: Array, width: Array | float = 0.0) -> None:
        sources = len(emitters.group)
        order = np.argsort(emitters.group, kind="stable")
        vectors = np.empty((sources, 4, 3))
        vectors[:, 0], vectors[:, 1:3], vectors[:, 3] = emitters.offset, emitters.axes, emitters.drift
        spectra = np.broadcast_to(emitters.spectra, (sources, len(freq)))[order].astype(np.float32)
        tile_rows = max(_TILE // len(freq), 1)
        self._channels = len(freq)
        self._band = np.tile(np.array([freq / LIGHT_SPEED, width / freq], dtype=float), tile_rows)
        self._bounds = np.searchsorted(emitters.group[order], np.arange(groups + 1))
        self._vectors = vectors[order].reshape(sources, 12)
        self.uniform = not vectors.any()  # points at the phase centre look the same on every baseline
        self._resolved = np.count_nonzero(self._vectors[:, 3:9], axis=1) > 0
        self._spectra = np.ascontiguousarray(np.tile(spectra, tile_rows))
        self._constant = np.ascontiguousarray(emitters.constant[order], dtype=np.complex64)

    def __call__(self, baselines: Array, interval: float | None = None, threads: int = 1) -> Array:
        """(group, plane, baseline, chan) complex64 at (baseline, 3) m, smeared if given an interval in s."""
        if self.uniform and len(baselines) > 1:
            return np.repeat(self(baselines[:1]), len(baselines), axis=2)
        baselines = np.array(baselines, dtype=float, order="C")
        (sources, planes), tile = self._constant.shape, self._band.shape[1]
        out = np.empty((len(self._bounds) - 1, planes, len(baselines), self._channels), np.complex64)
        if not out.size:
            return out
        pairs = out.view(np.float32).reshape(len(out), planes, -1)
        seconds = -1.0 if interval is None else abs(float(interval))
        model = self._bounds, self._vectors, self._resolved, self._spectra, self._constant

        def fill(rows: tuple[int, int]) -> None:
            single = np.empty((2 + planes, 2, tile), np.float32)
            scratch = np.empty((3, tile)), single[0], single[1], single[2:]
            _sum_fringes(baselines, rows, self._band, seconds, *model, scratch, pairs)

        threads = min(threads, len(baselines), sources * out[0, 0].size // _THREAD_WORK)
        if threads <= 1:
            fill((0, len(baselines)))
        else:
            edges = [len(baselines) * part // threads for part in range(threads + 1)]
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(fill, pairwise(edges)))
        return out
