"""The one pass that cleans a block of rows and lays it out as a time step."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel
from kalcal_cli.observation import Planes

CAUSES = ("flagged", "not finite", "zero weight", "exactly zero", "duplicate")
_FLAGGED, _NOT_FINITE, _NO_WEIGHT, _ZERO, _DUPLICATE = range(len(CAUSES))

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
    vis_out: Array,
    weight_out: Array,
    model_out: Array,
    dropped: Array,
) -> None:
    """Scatter rows (row, chan, correlation) into zeroed outputs (plane, baseline, chan) from `offset` on.

    A plane is the weighted mean of its usable members, and the models (dir, row, chan, correlation) are
    averaged with the same weights. Where rows repeat a sample, the first usable one counts. `weight` may
    have a chan axis of length 1. `dropped` counts samples by CAUSES.
    """
    per_channel = 1 if weight.shape[1] > 1 else 0
    directions = len(models)
    flagged = 0
    for row in range(len(data)):
        b = baseline[row]
        if b < 0:
            continue
        side = 1 if flip[row] else 0
        sign = 1.0 - 2.0 * side
        for plane in range(sources.shape[1]):
            for i in range(len(channels)):
                chan, out = channels[i], offset + i
                taken = weight_out[plane, b, out] > 0
                total = real = imag = 0.0
                for member in range(sources.shape[2]):
                    c = sources[side, plane, member]
                    if c < 0:
                        continue
                    if row_flag[row] or flag[row, chan, c]:
                        flagged += 1
                        continue
                    v = data[row, chan, c]
                    w = weight[row, chan * per_channel, c] * scale
                    size = np.float64(abs(v.real)) + np.float64(abs(v.imag))
                    check = size + abs(w)
                    for d in range(directions):
                        check += abs(models[d, row, chan, c].real) + abs(models[d, row, chan, c].imag)
                    if not (check < np.inf and w < 1e38):
                        dropped[_NOT_FINITE] += 1
                    elif w < 1e-37:
                        dropped[_NO_WEIGHT] += 1
                    elif size == 0:
                        dropped[_ZERO] += 1
                    elif taken:
                        dropped[_DUPLICATE] += 1
                    else:
                        total += w
                        real += w * v.real
                        imag += w * v.imag
                        for d in range(directions):
                            m, mean = models[d, row, chan, c], model_out[d, plane, b, out]
                            share = w / total
                            model_out[d, plane, b, out] = complex(
                                mean.real + share * (m.real - mean.real),
                                mean.imag + share * (sign * m.imag - mean.imag),
                            )
                if total > 0:
                    vis_out[plane, b, out] = complex(real / total, sign * imag / total)
                    weight_out[plane, b, out] = total
    dropped[_FLAGGED] += flagged
