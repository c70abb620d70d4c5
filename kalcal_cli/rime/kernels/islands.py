"""The sum over many islands, and its adjoint. Every inner loop runs over the islands.

Voltages are (chan, element, ant, 2, island) float32, with the real parts first. A `table` of coherencies is
(row, plane, 2, island). Its `rows` say which two of them a baseline's channel lies between, and how far.
`products` are those of `plan`, and `ranges` (range, 3) hold a first island, a last, and their group.
"""

import numpy as np
from numpy import float32, uint64

from kalcal_cli.arrays import Array
from kalcal_cli.jit import inlined, kernel
from kalcal_cli.sky.predict_kernel import halved, phasor

_TILE = 16  # rows that are turned together, so that whole cache lines are read


@kernel
def tabulate(vis: Array, scale: Array, table: Array) -> None:
    """table (row, plane, 2, island) = (island, plane, row) complex vis x (island,) scale."""
    for first in range(0, len(table), _TILE):
        for plane in range(table.shape[1]):
            for s in range(len(vis)):
                for row in range(first, min(first + _TILE, len(table))):
                    value = vis[s, plane, row]
                    table[row, plane, 0, s], table[row, plane, 1, s] = (
                        value.real * scale[s],
                        value.imag * scale[s],
                    )


@kernel
def modulate(
    base: Array, turns: Array, turn_spectra: Array, logs: Array, log_spectra: Array, out: Array
) -> None:
    """out = base x exp(2 pi i sum(turns x turn_spectra)) x 2^sum(logs x log_spectra).

    turns is (spectrum, ant, island) float64, logs the same in float32, and spectra are (chan, spectrum).
    """
    count = base.shape[4]
    total, work = np.empty(count), np.empty((2, count), float32)
    for c in range(base.shape[0]):
        for ant in range(base.shape[2]):
            for s in range(count):
                total[s], work[1, s] = 0, 0
            for t in range(len(turns)):
                factor = turn_spectra[c, t]
                for s in range(count):
                    total[s] += factor * turns[t, ant, s]
            for t in range(len(logs)):
                factor32 = log_spectra[c, t]
                for s in range(count):
                    work[1, s] -= factor32 * logs[t, ant, s]
            for s in range(count):
                work[0, s] = total[s] - np.rint(total[s])
            for s in range(count):
                cos, sin = phasor(work[0, s])
                size = halved(max(work[1, s], float32(-20)))  # a baseline's power then fits single precision
                work[0, s], work[1, s] = cos * size, sin * size
            for k in range(base.shape[1]):
                for s in range(count):
                    x, y = base[c, k, ant, 0, s], base[c, k, ant, 1, s]
                    out[c, k, ant, 0, s] = x * work[0, s] - y * work[1, s]
                    out[c, k, ant, 1, s] = x * work[1, s] + y * work[0, s]


@inlined
def _term(voltages: Array, table: Array, at: tuple, s: int) -> tuple[float32, float32]:
    """A_p K conj(A_q) of one island."""
    c, left, p, right, q, sky, low, high, share = at
    ar, ai, br, bi = (
        voltages[c, left, p, 0, s],
        voltages[c, left, p, 1, s],
        voltages[c, right, q, 0, s],
        voltages[c, right, q, 1, s],
    )
    kr = table[low, sky, 0, s] + share * (table[high, sky, 0, s] - table[low, sky, 0, s])
    ki = table[low, sky, 1, s] + share * (table[high, sky, 1, s] - table[low, sky, 1, s])
    gr, gi = ar * br + ai * bi, ai * br - ar * bi
    return gr * kr - gi * ki, gr * ki + gi * kr


@inlined
def _place(rows: tuple, product: Array, b: int, c: int) -> tuple:
    """What `_term` takes."""
    ends, rank, level, low, high, share = rows
    own = level[b]
    return (
        uint64(c),
        uint64(product[0]),
        uint64(ends[b, 0]),
        uint64(product[2]),
        uint64(ends[b, 1]),
        uint64(product[1]),
        uint64(low[own, c] + rank[b]),
        uint64(high[own, c] + rank[b]),
        share[own, c],
    )


@kernel
def add_up(
    voltages: Array, table: Array, rows: tuple, products: Array, ranges: Array, chans: Array, out: Array
) -> None:
    """Adds some channels' sums over islands to the packed out (group, plane, baseline, 2, chan)."""
    for b in range(out.shape[2]):
        for c in chans:
            for first, last, group in ranges:
                for plane in range(len(products)):
                    real = imag = float32(0)
                    for k in range(products.shape[1]):
                        at = _place(rows, products[plane, k], b, c)
                        for s in range(uint64(first), uint64(last)):
                            x, y = _term(voltages, table, at, s)
                            real += x
                            imag += y
                    out[group, plane, b, 0, c] += real
                    out[group, plane, b, 1, c] += imag


@kernel
def beamform(
    voltages: Array,
    table: Array,
    rows: tuple,
    products: Array,
    ranges: Array,
    chans: Array,
    samples: Array,
    out: Array,
) -> None:
    """Adds sample x conj(model) of each island to out (chan, ant, 2, island), conjugated at second ends.

    `samples` is packed, (group, plane, baseline, 2, chan).
    """
    work = np.empty((2, out.shape[3]), float32)
    for b in range(samples.shape[2]):
        for c in chans:
            for first, last, group in ranges:
                for plane in range(len(products)):
                    real, imag = samples[group, plane, b, 0, c], samples[group, plane, b, 1, c]
                    for k in range(products.shape[1] if real or imag else 0):
                        at = _place(rows, products[plane, k], b, c)
                        for s in range(uint64(first), uint64(last)):
                            x, y = _term(voltages, table, at, s)
                            work[0, s], work[1, s] = real * x + imag * y, imag * x - real * y
                        for ant, sign in ((at[2], float32(1)), (at[4], float32(-1))):
                            for s in range(uint64(first), uint64(last)):
                                out[at[0], ant, 0, s] += work[0, s]
                                out[at[0], ant, 1, s] += sign * work[1, s]


@kernel
def energies(
    voltages: Array,
    table: Array,
    rows: tuple,
    products: Array,
    ranges: Array,
    chans: Array,
    weight: Array,
    into: Array,
    out: Array,
) -> None:
    """Adds weight x |model|^2 of each island to out (chan or 1, row, island), at a baseline's rows `into`.

    `weight` is (group, plane, baseline, chan).
    """
    work = np.empty(out.shape[2], float32)
    for b in range(weight.shape[2]):
        for c in chans:
            for first, last, group in ranges:
                for plane in range(len(products)):
                    own, layer = weight[group, plane, b, c], uint64(min(c, len(out) - 1))
                    for k in range(products.shape[1] if own else 0):
                        at = _place(rows, products[plane, k], b, c)
                        for s in range(uint64(first), uint64(last)):
                            x, y = _term(voltages, table, at, s)
                            work[s] = own * (x * x + y * y)
                        for end in range(into.shape[1]):
                            row = uint64(into[b, end])
                            for s in range(uint64(first), uint64(last)):
                                out[layer, row, s] += work[s]
