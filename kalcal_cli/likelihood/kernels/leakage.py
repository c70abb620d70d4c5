"""The loop behind the leakage's spectrum. Samples are packed, and all else is complex."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import inlined, kernel


@inlined
def _at(packed: Array, plane: int, b: int, c: int, sign: np.float32) -> np.complex64:
    return np.complex64(complex(packed[plane, b, 0, c], sign * packed[plane, b, 1, c]))


@kernel
def accumulate(
    samples: tuple[Array, Array, Array],
    ends: Array,
    baseline_weight: Array,
    borrowed: bool,
    stations: tuple[Array, Array, Array],
    turned: Array,
    sums: tuple[Array, Array, Array],
) -> None:
    """Adds one step to the normal equations of each channel.

    YX of a baseline is XY of its reverse, conjugated. So every sample is an XY from p to q, whose residual is
    a x (change of dx at p) + b x (change of conj(dy) at q) + the two templates of the sky x their amplitudes.

    samples: data, model and weights. With `borrowed`, the cross hands take the parallel hands' weights.
    stations: (2, ant, chan) gains, (ant, chan) their ratio X / Y, and (2, ant, chan) dx and conj(dy) so far.
    turned: (2, ant, ant) XY of a unit Q and U. If it is empty, the one template is the model's own sky.
    sums: (ant, ant, chan) conj(a) b; (2, ant, 4, chan) conj(a) or conj(b) times itself, the residual and the
    templates; and (2, 3, chan) the conjugated templates times the residual and the templates.
    """
    vis, model, used = samples
    gain, ratio, leakage = stations
    links, nodes, skies = sums
    for baseline in range(len(ends)):
        for side in range(2 if baseline_weight[baseline] > 0 else 0):
            p, q, sign, plane = (
                ends[baseline, side],
                ends[baseline, 1 - side],
                np.float32(1 - 2 * side),
                1 + side,
            )
            for c in range(links.shape[2]):
                seen, w = _at(vis, plane, baseline, c, sign), used[plane, baseline, c]
                if borrowed and seen != 0:
                    w = min(used[0, baseline, c], used[3, baseline, c])
                if w == 0:
                    continue
                w *= baseline_weight[baseline]
                predicted = _at(model, plane, baseline, c, sign)
                a = ratio[p, c] * _at(model, 3, baseline, c, sign)
                b = _at(model, 0, baseline, c, sign) * ratio[q, c] / (ratio[q, c] * np.conj(ratio[q, c])).real
                if turned.size:
                    both = gain[0, p, c] * np.conj(gain[1, q, c])
                    first, second = both * turned[0, p, q], both * turned[1, p, q]
                else:
                    first, second = predicted - a * leakage[0, p, c] - b * leakage[1, q, c], np.complex64(0)
                parts = seen - predicted, first, second
                wa, wb = w * np.conj(a), w * np.conj(b)
                links[p, q, c] += wa * b
                nodes[0, p, 0, c] += wa * a
                nodes[1, q, 0, c] += wb * b
                for k in range(3):
                    nodes[0, p, 1 + k, c] += wa * parts[k]
                    nodes[1, q, 1 + k, c] += wb * parts[k]
                    skies[0, k, c] += w * np.conj(first) * parts[k]
                    skies[1, k, c] += w * np.conj(second) * parts[k]
