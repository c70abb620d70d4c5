"""Sums over each station's baselines, from which its block of the information follows.

A change of one station's Jones matrix J to (1 + S) J moves its row of the model V to V + S V. Whatever the
term, all that the data say of S is in a few sums for each channel. Spectra are packed.
"""

from numpy import float32, uint64

from kalcal_cli.arrays import Array
from kalcal_cli.jit import inlined, kernel

# For one hand of a station, with V its row of the model, U the other hand's row, and R the residuals: the
# weighted sums of |V|^2 toward the partner's same and other hand, conj(V) R, |U|^2, conj(V) U and conj(U) R.
SAME, OTHER, PULL, BESIDE, MIXED, SWAPPED, SUMS = 0, 1, 2, 4, 5, 7, 9


@inlined
def _parallel(samples: tuple, b: int, plane: int, p: uint64, q: uint64, factor: float32, sums: Array) -> None:
    vis, model, used = samples
    for c in range(used.shape[2]):
        w, mr, mi = used[plane, b, c] * factor, model[plane, b, 0, c], model[plane, b, 1, c]
        rr, ri = vis[plane, b, 0, c] - mr, vis[plane, b, 1, c] - mi
        energy, real, imaginary = (mr * mr + mi * mi) * w, (mr * rr + mi * ri) * w, (mr * ri - mi * rr) * w
        sums[p, plane, SAME, c] += energy
        sums[p, plane, PULL, c] += real
        sums[p, plane, PULL + 1, c] += imaginary
        sums[q, plane, SAME, c] += energy
        sums[q, plane, PULL, c] += real
        sums[q, plane, PULL + 1, c] -= imaginary


@inlined
def _row(samples: tuple, b: int, planes: tuple, own: Array, factor: float32, sign: float32) -> None:
    """`planes` hold V toward the same and the other hand, and U likewise. The second end's `sign` is -1."""
    vis, model, used = samples
    same, other, beside_same, beside_other = planes
    for c in range(used.shape[2]):
        w, x = used[same, b, c] * factor, used[other, b, c] * factor
        ar, ai, br, bi = (
            model[same, b, 0, c],
            model[same, b, 1, c],
            model[other, b, 0, c],
            model[other, b, 1, c],
        )
        ur, ui = model[beside_same, b, 0, c], model[beside_same, b, 1, c]
        vr, vi = model[beside_other, b, 0, c], model[beside_other, b, 1, c]
        rr, ri = (vis[same, b, 0, c] - ar) * w, (vis[same, b, 1, c] - ai) * w
        sr, si = (vis[other, b, 0, c] - br) * x, (vis[other, b, 1, c] - bi) * x
        own[SAME, c] += (ar * ar + ai * ai) * w
        own[OTHER, c] += (br * br + bi * bi) * x
        own[PULL, c] += ar * rr + ai * ri + br * sr + bi * si
        own[PULL + 1, c] += (ar * ri - ai * rr + br * si - bi * sr) * sign
        own[BESIDE, c] += (ur * ur + ui * ui) * w + (vr * vr + vi * vi) * x
        own[MIXED, c] += (ar * ur + ai * ui) * w + (br * vr + bi * vi) * x
        own[MIXED + 1, c] += ((ar * ui - ai * ur) * w + (br * vi - bi * vr) * x) * sign
        own[SWAPPED, c] += ur * rr + ui * ri + vr * sr + vi * si
        own[SWAPPED + 1, c] += (ur * ri - ui * rr + vr * si - vi * sr) * sign


@kernel
def station_sums(
    samples: tuple[Array, Array, Array],
    ends: Array,
    baseline_weight: Array,
    first: int,
    last: int,
    sums: Array,
) -> None:
    """Adds some baselines' (plane, baseline, chan) data, model and weights to (ant, hand, SUMS, chan)."""
    for b in range(uint64(first), uint64(last)):
        factor, p, q = float32(baseline_weight[b]), uint64(ends[b, 0]), uint64(ends[b, 1])
        if factor == 0:
            continue
        if len(samples[0]) < 4:
            for plane in range(len(samples[0])):
                _parallel(samples, b, plane, p, q, factor, sums)
            continue
        _row(samples, b, (0, 1, 2, 3), sums[p, 0], factor, float32(1))
        _row(samples, b, (3, 2, 1, 0), sums[p, 1], factor, float32(1))
        _row(samples, b, (0, 2, 1, 3), sums[q, 0], factor, float32(-1))
        _row(samples, b, (3, 1, 2, 0), sums[q, 1], factor, float32(-1))
