"""The sum over many islands, and its adjoint. Every inner loop runs over the islands.

Voltages are (chan, element, ant, 2, island) float32, with the real parts first, and a `table` of coherencies
is (row, plane, 2, island). `rows` holds each baseline's stations, its first row and its level. `chords` says
between which two of its rows a (level, chan) lies, and `share` how far. Each of the `terms` is a first
island, a last, their group, a plane, and the three elements that `products` gives for it.

Arrays are only ever indexed down to numbers, since a view costs as much as a whole inner loop.
"""

import numpy as np
from numpy import float32, uint64

from kalcal_cli.arrays import Array
from kalcal_cli.jit import inlined, kernel
from kalcal_cli.sky.predict_kernel import halved, phasor, sinc


@kernel
def tabulate(
    uvw: Array, span: tuple[int, int], band: Array, starts: Array, chords: Array, sky: tuple, table: Array
) -> None:
    """Fills the rows of a span of the (cell, 3) UVW, whose `starts` are their first rows and their levels.

    band (2, chan) holds frequency / c and width / c.
    `sky` has (5, 3, component) vectors as `Emitters` names them: the offset from the island's centre, the two
    axes, the offset, and the drift over the interval; the (chan, plane, part, component) brightness; and the
    islands of the last components. The others lie in layers, which hold one component of each island.
    """
    vectors, brightness, islands, resolved, smeared = sky
    count, width = vectors.shape[2], table.shape[3]
    path, work = np.empty((5, count)), np.ones((7, count), float32)
    for b in range(span[0], span[1]):
        u, v, w, smearing = uvw[b, 0], uvw[b, 1], uvw[b, 2], -1.0
        for k in range(5 if resolved or smeared else 1):
            for s in range(count):
                path[k, s] = u * vectors[k, 0, s] + v * vectors[k, 1, s] + w * vectors[k, 2, s]
        for s in range(count if resolved or smeared else 0):
            work[0, s], work[1, s] = path[1, s] ** 2 + path[2, s] ** 2, path[4, s]
        for c in range(band.shape[1]):
            if chords[starts[b, 1], c, 0] != chords[starts[b, 1], c, 1]:
                continue
            waves, row = band[0, c], starts[b, 0] + chords[starts[b, 1], c, 0]
            for s in range(count if smeared and smearing != band[1, c] else 0):
                work[2, s] = sinc(float32(path[3, s] * band[1, c]))
            smearing, once, twice = band[1, c], float32(waves), float32(waves**2)
            for s in range(count):
                turns = path[0, s] * waves
                work[3, s] = turns - np.rint(turns)
            for s in range(count if resolved or smeared else 0):
                work[4, s] = halved(work[0, s] * twice) * sinc(work[1, s] * once) * work[2, s]
            for s in range(count):
                cos, sin = phasor(work[3, s])
                work[5, s], work[6, s] = cos * work[4, s], sin * work[4, s]
            for plane in range(table.shape[1]):
                for part in range(2):
                    for s in range(width):
                        table[row, plane, part, s] = 0
                    for own in range(brightness.shape[2]):  # its real part, and any imaginary one
                        wave, sign = uint64(5 + (part + own) % 2), float32(-1 if own > part else 1)
                        for first in range(uint64(0), uint64(count - len(islands)), uint64(width)):
                            for s in range(uint64(width)):
                                table[row, plane, part, s] += (
                                    sign * brightness[c, plane, own, first + s] * work[wave, first + s]
                                )
                        for k in range(len(islands)):
                            at = uint64(count - len(islands) + k)
                            table[row, plane, part, islands[k]] += (
                                sign * brightness[c, plane, own, at] * work[wave, at]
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
def _term(voltages: Array, table: Array, at: tuple, share: float32, s: int) -> tuple[float32, float32]:
    """A_p K conj(A_q) of one island."""
    c, p, q, low, high, left, sky, right = at
    ar, ai = voltages[c, left, p, 0, s], voltages[c, left, p, 1, s]
    br, bi = voltages[c, right, q, 0, s], voltages[c, right, q, 1, s]
    kr = table[low, sky, 0, s] + share * (table[high, sky, 0, s] - table[low, sky, 0, s])
    ki = table[low, sky, 1, s] + share * (table[high, sky, 1, s] - table[low, sky, 1, s])
    gr, gi = ar * br + ai * bi, ai * br - ar * bi
    return gr * kr - gi * ki, gr * ki + gi * kr


@inlined
def _place(rows: Array, chords: Array, terms: Array, b: int, c: uint64, t: int) -> tuple:
    """What `_term` takes."""
    low, high = chords[rows[b, 3], c, 0] + rows[b, 2], chords[rows[b, 3], c, 1] + rows[b, 2]
    return c, rows[b, 0], rows[b, 1], low, high, terms[t, 4], terms[t, 5], terms[t, 6]


@kernel
def add_up(
    voltages: Array,
    table: Array,
    rows: Array,
    chords: Array,
    share: Array,
    terms: Array,
    chans: Array,
    out: Array,
) -> None:
    """Adds the sums over islands to out (group, plane, baseline, 2, chan), which has only these channels."""
    for b in range(len(rows)):
        for k in range(len(chans)):
            for t in range(len(terms)):
                at, part = _place(rows, chords, terms, b, chans[k], t), share[rows[b, 3], chans[k]]
                real = imag = float32(0)
                for s in range(terms[t, 0], terms[t, 1]):
                    x, y = _term(voltages, table, at, part, s)
                    real += x
                    imag += y
                out[terms[t, 2], terms[t, 3], b, 0, k] += real
                out[terms[t, 2], terms[t, 3], b, 1, k] += imag


@kernel
def beamform(
    voltages: Array,
    table: Array,
    rows: Array,
    chords: Array,
    share: Array,
    terms: Array,
    chans: Array,
    samples: Array,
    out: Array,
) -> None:
    """Adds sample x conj(model) of each island to out (chan, ant, 2, island), conjugated at second ends.

    `samples` is packed, (group, plane, baseline, 2, chan).
    """
    work = np.empty((2, out.shape[3]), float32)
    for b in range(len(rows)):
        for k in range(len(chans)):
            c, p, q = chans[k], rows[b, 0], rows[b, 1]
            for t in range(len(terms)):
                real, imag = (
                    samples[terms[t, 2], terms[t, 3], b, 0, c],
                    samples[terms[t, 2], terms[t, 3], b, 1, c],
                )
                if real or imag:
                    at, part = _place(rows, chords, terms, b, c, t), share[rows[b, 3], c]
                    for s in range(terms[t, 0], terms[t, 1]):
                        x, y = _term(voltages, table, at, part, s)
                        work[0, s], work[1, s] = real * x + imag * y, imag * x - real * y
                    for s in range(terms[t, 0], terms[t, 1]):
                        out[c, p, 0, s] += work[0, s]
                        out[c, p, 1, s] += work[1, s]
                    for s in range(terms[t, 0], terms[t, 1]):
                        out[c, q, 0, s] += work[0, s]
                        out[c, q, 1, s] -= work[1, s]


@kernel
def energies(
    voltages: Array,
    table: Array,
    rows: Array,
    chords: Array,
    share: Array,
    terms: Array,
    chans: Array,
    weight: Array,
    into: Array,
    out: Array,
) -> None:
    """Adds weight x |model|^2 of each island to out (chan or 1, row, island), at a baseline's rows `into`.

    `weight` is (group, plane, baseline, chan).
    """
    work = np.empty(out.shape[2], float32)
    for b in range(len(rows)):
        for k in range(len(chans)):
            c, layer = chans[k], chans[k] * uint64(len(out) > 1)
            for t in range(len(terms)):
                own = weight[terms[t, 2], terms[t, 3], b, c]
                if own:
                    at, part = _place(rows, chords, terms, b, c, t), share[rows[b, 3], c]
                    for s in range(terms[t, 0], terms[t, 1]):
                        x, y = _term(voltages, table, at, part, s)
                        work[s] = own * (x * x + y * y)
                    for end in range(into.shape[1]):
                        row = into[b, end]
                        for s in range(terms[t, 0], terms[t, 1]):
                            out[layer, row, s] += work[s]
