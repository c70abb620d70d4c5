"""Sums over each station's baselines, from which its block of the information follows.

A change of one station's Jones matrix J to (1 + S) J moves its row of the model V to V + S V. Whatever the
term, all that the data say of S is in a few sums for each channel. Spectra are packed.
"""

from typing import Any

import numpy as np
from numpy import float32, uint64

from kalcal_cli.arrays import Array
from kalcal_cli.jit import inlined, kernel

# For one hand of a station, with V its row of the model, U the other hand's row, and R the residuals: the
# weighted sums of |V|^2 toward the partner's same and other hand, conj(V) R, |U|^2, conj(V) U and conj(U) R.
SAME, OTHER, PULL, BESIDE, MIXED, SWAPPED, SUMS = 0, 1, 2, 4, 5, 7, 9


# Channels are worked on in tiles. Within one, every spectrum lies at a fixed distance from the others, so the
# compiler knows that none overlap. It then vectorises loops that it would otherwise give up on.
TILE = 16
_PARTS = 5  # of a plane in the scratch: the weight, the model's two parts, and the residual's


@inlined
def _at(row: int, c: Any) -> uint64:
    return uint64(row * TILE) + c


@inlined
def _plane(scratch: Array, plane: int, c: Any) -> tuple[float, float, float, float, float]:
    """The weight, the model, and the weighted residual."""
    first = plane * _PARTS
    w, mr, mi = scratch[_at(first, c)], scratch[_at(first + 1, c)], scratch[_at(first + 2, c)]
    return w, mr, mi, scratch[_at(first + 3, c)] * w, scratch[_at(first + 4, c)] * w


@inlined
def _row(scratch: Array, planes: tuple, count: uint64, sign: float32, sums: Array, place: tuple) -> None:
    """`planes` hold V toward the same and the other hand, and U likewise. The second end's `sign` is -1."""
    ant, hand, tile = place
    for c in range(count):
        (w, ar, ai, rr, ri), (x, br, bi, sr, si) = (
            _plane(scratch, planes[0], c),
            _plane(scratch, planes[1], c),
        )
        (_, ur, ui, _, _), (_, vr, vi, _, _) = _plane(scratch, planes[2], c), _plane(scratch, planes[3], c)
        sums[ant, hand, tile, _at(SAME, c)] += (ar * ar + ai * ai) * w
        sums[ant, hand, tile, _at(OTHER, c)] += (br * br + bi * bi) * x
        sums[ant, hand, tile, _at(PULL, c)] += ar * rr + ai * ri + br * sr + bi * si
        sums[ant, hand, tile, _at(PULL + 1, c)] += (ar * ri - ai * rr + br * si - bi * sr) * sign
        sums[ant, hand, tile, _at(BESIDE, c)] += (ur * ur + ui * ui) * w + (vr * vr + vi * vi) * x
        sums[ant, hand, tile, _at(MIXED, c)] += (ar * ur + ai * ui) * w + (br * vr + bi * vi) * x
        sums[ant, hand, tile, _at(MIXED + 1, c)] += ((ar * ui - ai * ur) * w + (br * vi - bi * vr) * x) * sign
        sums[ant, hand, tile, _at(SWAPPED, c)] += ur * rr + ui * ri + vr * sr + vi * si
        sums[ant, hand, tile, _at(SWAPPED + 1, c)] += (ur * ri - ui * rr + vr * si - vi * sr) * sign


@kernel
def station_sums(
    samples: tuple[Array, Array, Array],
    ends: Array,
    baseline_weight: Array,
    first: int,
    last: int,
    sums: Array,
) -> None:
    """Adds some baselines of (plane, baseline, chan) samples to (ant, hand, tile, SUMS x TILE)."""
    vis, model, used = samples
    scratch, one = np.zeros(4 * _PARTS * TILE, float32), float32(1)  # planes that the data lack stay zero
    for b in range(first, last):
        factor, p, q = float32(baseline_weight[b]), uint64(ends[b, 0]), uint64(ends[b, 1])
        for tile in range(sums.shape[2] if factor else 0):
            start, count = uint64(tile * TILE), uint64(min(TILE, used.shape[2] - tile * TILE))
            for plane in range(len(vis)):
                row = _PARTS * (3 * plane if len(vis) == 2 else plane)
                for c in range(count):
                    scratch[_at(row, c)] = used[plane, b, start + c] * factor
                for half in range(2):
                    for c in range(count):
                        predicted = scratch[_at(row + 1 + half, c)] = model[plane, b, half, start + c]
                        scratch[_at(row + 3 + half, c)] = vis[plane, b, half, start + c] - predicted
            _row(scratch, (0, 1, 2, 3), count, one, sums, (p, 0, tile))
            _row(scratch, (0, 2, 1, 3), count, -one, sums, (q, 0, tile))
            if sums.shape[1] > 1:
                _row(scratch, (3, 2, 1, 0), count, one, sums, (p, 1, tile))
                _row(scratch, (3, 1, 2, 0), count, -one, sums, (q, 1, tile))
