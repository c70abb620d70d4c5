"""Sums of the latest residuals over baselines: for each station, and for each channel. Spectra are packed."""

import numpy as np
from numpy import float32

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel


@kernel
def by_station(
    vis: Array, model: Array, weight: Array, ends: Array, hands: Array, wanted: Array, sums: Array
) -> None:
    """Adds to (ant, pol, 5, chan) weighted sums of data x conj(model), |model|^2 and |data|^2, and the count.

    The first takes two numbers, and is conjugated at a baseline's second end. `hands` (plane, 2) gives the
    polarization at each end. Only the (baseline, 2) ends that are `wanted` count.
    """
    for b in range(len(ends)):
        for end in range(2):
            for plane in range(len(vis) if wanted[b, end] else 0):
                own, sign = sums[ends[b, end], hands[plane, end]], float32(1 - 2 * end)
                for c in range(weight.shape[2]):
                    w, mr, mi = weight[plane, b, c], model[plane, b, 0, c], model[plane, b, 1, c]
                    vr, vi = vis[plane, b, 0, c], vis[plane, b, 1, c]
                    own[0, c] += (vr * mr + vi * mi) * w
                    own[1, c] += (vi * mr - vr * mi) * w * sign
                    own[2, c] += (mr * mr + mi * mi) * w
                    own[3, c] += (vr * vr + vi * vi) * w
                    own[4, c] += float32(w > 0)


@kernel
def by_channel(power: Array, weight: Array, baselines: Array, limit: float32) -> Array:
    """(5, chan) sums over the (plane, baseline, chan) samples with a weight, on some (baseline,) baselines.

    They are the weight; the count and the power of all samples; and those of the samples below the `limit`.
    """
    sums = np.zeros((5, weight.shape[2]), float32)
    for plane in range(len(weight)):
        for b in range(len(baselines)):
            for c in range(weight.shape[2] if baselines[b] else 0):
                present, excess = float32(weight[plane, b, c] > 0), power[plane, b, c]
                calm = present * float32(excess < limit)
                sums[0, c] += weight[plane, b, c]
                sums[1, c] += present
                sums[2, c] += present * excess
                sums[3, c] += calm
                sums[4, c] += calm * excess
    return sums
