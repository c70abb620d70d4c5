"""The one pass that cleans a block of rows and lays it out as a time step."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel
from kalcal_cli.observation import Planes

CAUSES = ("flagged", "not finite", "zero weight", "exactly zero", "duplicate")
_FLAGGED, _NOT_FINITE, _NO_WEIGHT, _ZERO, _DUPLICATE = range(len(CAUSES))
_SMALLEST, _LARGEST = np.float32(1e-37), np.float32(1e38)  # beyond these, single precision fails

_PLANE_HANDS: dict[Planes, list[list[int]]] = {
    "scalar": [[0, 3]],
    "diagonal": [[0], [3]],
    "full": [[0], [1], [2], [3]],
}
_REVERSED_HAND = np.array([0, 2, 1, 3])


def plane_sources(hands: tuple[int, ...], planes: Planes) -> Array:
    """The correlations (reversed or not, plane, member) that make up each plane; -1 where absent."""
    wanted = np.array(_PLANE_HANDS[planes])
    return np.array(hands, np.int64)[np.stack([wanted, _REVERSED_HAND[wanted]])]


@kernel
def locate(
    ant1: Array, ant2: Array, antenna: Array, baseline_of: Array, baseline: Array, flip: Array
) -> None:
    """Fill each row's baseline (-1 for an autocorrelation), and whether the row runs the other way."""
    for row in range(len(ant1)):
        p, q = antenna[ant1[row]], antenna[ant2[row]]
        baseline[row] = baseline_of[p, q] if p >= 0 and q >= 0 else -1
        flip[row] = p > q


@kernel
def gather_uvw(
    values: Array, row_flag: Array, baseline: Array, flip: Array, sign: float, uvw: Array, settled: Array
) -> None:
    """Fill the (baseline, 3) UVW that are not settled yet. Rows that merely pad a gap often hold zeros."""
    for row in range(len(values)):
        b, length = baseline[row], values[row, 0] ** 2 + values[row, 1] ** 2 + values[row, 2] ** 2
        if b >= 0 and not settled[b] and length < np.inf:
            for axis in range(3):
                uvw[b, axis] = values[row, axis] * (-sign if flip[row] else sign)
            settled[b] = length > 0 and not row_flag[row]


@kernel
def _mean(first: complex, second: complex, w0: float, w1: float, sign: np.float32) -> complex:
    """The weighted mean of two values, conjugated if sign is -1. One without weight may be NaN."""
    if w1 == 0:
        return complex(first.real, sign * first.imag)
    if w0 == 0:
        return complex(second.real, sign * second.imag)
    share = w1 / (w0 + w1)
    real, imag = (
        first.real + share * (second.real - first.real),
        first.imag + share * (second.imag - first.imag),
    )
    return complex(real, sign * imag)


@kernel
def gather(
    data: Array,
    flag: Array,
    weight: Array,
    models: Array,
    row_flag: Array,
    baseline: Array,
    flip: Array,
    channels: Array,
    sources: Array,
    scale: float,
    offset: int,
    usable: Array,
    vis_out: Array,
    weight_out: Array,
    model_out: Array,
    dropped: Array,
) -> None:
    """Scatter rows (row, chan, correlation) into zeroed outputs (plane, baseline, chan) from `offset` on.

    A plane is the weighted mean of its usable members, and the models (dir, row, chan, correlation) are
    averaged with the same weights. Where rows repeat a sample, the first usable one counts. `weight` may
    have a chan axis of length 1. `dropped` counts samples by CAUSES. `usable` is (2, chan) zeros, to hold
    each member's weight.
    """
    # Unsigned indices spare the checks for negative ones, and single precision the conversions.
    start, count, stride = np.uint64(offset), np.uint64(len(channels)), np.uint64(weight.shape[1] > 1)
    zero, factor, members = np.float32(0), np.float32(scale), sources.shape[2]
    for row in range(len(data)):
        if baseline[row] < 0:
            continue
        b, side = np.uint64(baseline[row]), int(flip[row])
        sign = np.float32(1 - 2 * side)
        for plane in range(sources.shape[1]):
            for member in range(members):
                present = sources[side, plane, member] >= 0
                c = np.uint64(max(sources[side, plane, member], 0))
                if row_flag[row] or not present:
                    dropped[_FLAGGED] += len(channels) * present
                    for i in range(count):
                        usable[member, i] = 0
                    continue
                flagged = 0
                for i in range(count):
                    chan = np.uint64(channels[i])
                    v, w = data[row, chan, c], weight[row, chan * stride, c] * factor
                    size = abs(v.real) + abs(v.imag)
                    sound = (size > 0) & (size < _LARGEST) & (w > _SMALLEST) & (w < _LARGEST)
                    sound &= weight_out[plane, b, start + i] == 0
                    masked = flag[row, chan, c]
                    flagged += masked
                    usable[member, i] = w if sound & ~masked else zero
                    if not (sound | masked):
                        finite = size < _LARGEST and abs(w) < _LARGEST
                        cause = _NO_WEIGHT if w <= _SMALLEST else _ZERO if size == 0 else _DUPLICATE
                        dropped[cause if finite else _NOT_FINITE] += 1
                dropped[_FLAGGED] += flagged
                for d in range(len(models)):
                    for i in range(count):
                        m = models[d, row, np.uint64(channels[i]), c]
                        if usable[member, i] > 0 and not abs(m.real) + abs(m.imag) < _LARGEST:
                            usable[member, i] = 0
                            dropped[_NOT_FINITE] += 1

            c0, c1 = np.uint64(max(sources[side, plane, 0], 0)), np.uint64(max(sources[side, plane, -1], 0))
            for i in range(count):
                w0, w1, chan = usable[0, i], usable[1, i], np.uint64(channels[i])
                if w0 + w1 > 0:
                    weight_out[plane, b, start + i] = w0 + w1
                    vis_out[plane, b, start + i] = _mean(
                        data[row, chan, c0], data[row, chan, c1], w0, w1, sign
                    )
            for d in range(len(models)):
                for i in range(count):
                    w0, w1, chan = usable[0, i], usable[1, i], np.uint64(channels[i])
                    if w0 + w1 > 0:
                        first, second = models[d, row, chan, c0], models[d, row, chan, c1]
                        model_out[d, plane, b, start + i] = _mean(first, second, w0, w1, sign)
