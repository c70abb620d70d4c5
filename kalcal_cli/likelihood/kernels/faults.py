"""What the latest residuals say of single samples, and of single hands. Spectra are packed."""

import numpy as np
from numpy import float32

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel
from kalcal_cli.rime.kernels.outliers import OUTLIER

_LOOKED_AT = 32  # channels of a window, which give a baseline's level to a fifth
_ITS_GAIN = 0.75  # of a station's baselines: what shows on more of them may be its bandpass


@kernel
def _level(power: Array, used: Array, scale: Array, b: int, first: int, last: int, room: Array) -> float:
    """The mean of a baseline's powers in a window, judged by their median."""
    count = 0
    for plane in range(len(power)):
        for c in range(first, last, 1 + (last - first - 1) // _LOOKED_AT):
            if used[plane, b, c] > 0:
                value, place = power[plane, b, c] * scale[c], count
                while place and room[place - 1] > value:
                    room[place] = room[place - 1]
                    place -= 1
                room[place], count = value, count + 1
    return room[count // 2] / np.log(2) if count else 0.0


@kernel
def flag_interference(
    samples: tuple[Array, Array, Array, Array], ends: Array, edges: Array, scale: Array, counts: Array
) -> None:
    """Takes the weight from samples that stand out of their baseline, unless a station's gain may mend them.

    `samples` are the data, the model, the weights and the powers, which count (chan,) `scale` times. Windows
    lie between `edges`. `counts` (2, baseline, chan) gains the samples seen and those with interference.
    """
    vis, model, used, power = samples
    room = np.empty(len(used) * _LOOKED_AT, float32)
    loud = np.zeros(counts.shape[1:], np.bool_)
    by_station = np.zeros((ends.max() + 1, 2, counts.shape[2]), float32)
    for b in range(len(ends)):
        for window in range(len(edges) - 1):
            first, last = edges[window], edges[window + 1]
            for plane in range(len(used)):  # each by itself, since the hands of raw data differ in noise
                level = _level(power[plane : plane + 1], used[plane : plane + 1], scale, b, first, last, room)
                limit = float32(OUTLIER * max(1.0, level))
                for c in range(np.uint64(first), np.uint64(last)):
                    loud[b, c] |= (used[plane, b, c] > 0) & (power[plane, b, c] * scale[c] > limit)
        for end in range(2):
            own = by_station[ends[b, end]]
            for c in range(counts.shape[2]):
                own[0, c] += float32(used[0, b, c] + used[-1, b, c] > 0)
                own[1, c] += float32(loud[b, c])
        for c in range(counts.shape[2]):
            counts[0, b, c] += float32(used[0, b, c] + used[-1, b, c] > 0)
    for b in range(len(ends)):
        p, q = by_station[ends[b, 0]], by_station[ends[b, 1]]
        for c in range(counts.shape[2]):
            if not loud[b, c]:
                continue
            if p[1, c] <= _ITS_GAIN * p[0, c] and q[1, c] <= _ITS_GAIN * q[0, c]:
                used[:, b, c] = 0
                counts[1, b, c] += 1
            else:  # a line of the calibrator's own is in phase with it, and half of any interference is not
                plane = int(np.argmax(power[:, b, c]))
                mr, mi = model[plane, b, 0, c], model[plane, b, 1, c]
                rr, ri = vis[plane, b, 0, c] - mr, vis[plane, b, 1, c] - mi
                counts[1, b, c] += 2 * (abs(ri * mr - rr * mi) > abs(rr * mr + ri * mi))


@kernel
def by_hand(
    samples: tuple[Array, Array, Array],
    ends: Array,
    baselines: Array,
    channels: Array,
    group: Array,
    share: Array,
    sums: Array,
) -> None:
    """Adds to (5, ant, hand, group) sums over some baselines and channels, which have a thermal `share`.

    They are the weighted data x conj(model), |model|^2 and |residual|^2, the last's noise, and the count.
    """
    vis, model, used = samples
    own = np.zeros((5, sums.shape[3]))
    for hand in range(sums.shape[2]):
        plane = hand * (len(used) - 1)
        for b in baselines:
            own[:] = 0
            for c in channels:
                w, mr, mi = used[plane, b, c], model[plane, b, 0, c], model[plane, b, 1, c]
                vr, vi = vis[plane, b, 0, c], vis[plane, b, 1, c]
                if w > 0:
                    own[0, group[c]] += w * (vr * mr + vi * mi)
                    own[1, group[c]] += w * (mr * mr + mi * mi)
                    own[2, group[c]] += w * ((vr - mr) ** 2 + (vi - mi) ** 2)
                    own[3, group[c]] += 2 * share[c]
                    own[4, group[c]] += 1
            for k in range(5):
                for g in range(sums.shape[3]):
                    sums[k, ends[b, 0], hand, g] += own[k, g]
                    sums[k, ends[b, 1], hand, g] += own[k, g]
