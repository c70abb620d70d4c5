"""The two hot loops: the RIME, and the factored transform's sums. Spectra are packed (see `packing`).

Neither knows any term. `plan` writes the tables that tell them what to multiply. Every inner loop runs over
contiguous channels without a branch, so that the compiler vectorises it. For the same reason, indices
that come from tables are unsigned.
"""

import numpy as np
from numpy import float32, uint64

from kalcal_cli.arrays import Array
from kalcal_cli.jit import inlined, kernel
from kalcal_cli.rime.kernels.outliers import CEILING, own_cap

_TINY = float32(1e-9)  # keeps a residual of exactly zero out of a divisor


@inlined
def _corrupt(
    coherency: Array, jones: Array, products: Array, b: int, p: int, q: int, turn: complex, parts: Array
) -> None:
    """parts[group, plane] = turn J_p C J_q^H on baseline b; the last of `parts` is their sum."""
    whole, tr, ti = len(parts) - 1, float32(turn.real), float32(turn.imag)
    for plane in range(parts.shape[1]):
        for g in range(whole):
            for k in range(products.shape[1]):
                left, sky, right = products[plane, k, 0], products[plane, k, 1], products[plane, k, 2]
                for c in range(parts.shape[3]):
                    ar, ai = jones[p, g, left, 0, c], jones[p, g, left, 1, c]
                    br, bi = jones[q, g, right, 0, c], jones[q, g, right, 1, c]
                    sr, si = coherency[g, sky, b, 0, c], coherency[g, sky, b, 1, c]
                    gr, gi = ar * br + ai * bi, ai * br - ar * bi
                    xr, xi = gr * sr - gi * si, gr * si + gi * sr
                    vr, vi = xr * tr - xi * ti, xr * ti + xi * tr
                    parts[g, plane, 0, c] = parts[g, plane, 0, c] + vr if k else vr
                    parts[g, plane, 1, c] = parts[g, plane, 1, c] + vi if k else vi
            for half in range(2):
                for c in range(parts.shape[3]):
                    part = parts[g, plane, half, c]
                    parts[whole, plane, half, c] = parts[whole, plane, half, c] + part if g else part


@kernel
def corrupt(
    coherency: Array,
    jones: Array,
    products: Array,
    ends: Array,
    turn: Array,
    first: int,
    parts: Array,
    model: Array,
) -> None:
    """model[point, plane, row] for the Jones matrices jones[point], on the baselines from `first` on."""
    for point in range(model.shape[0]):
        for row in range(model.shape[2]):
            b = first + row
            _corrupt(coherency, jones[point], products, b, ends[b, 0], ends[b, 1], turn[b], parts)
            for plane in range(model.shape[1]):
                for half in range(2):
                    for c in range(model.shape[4]):
                        model[point, plane, row, half, c] = parts[len(parts) - 1, plane, half, c]


@inlined
def _weigh(
    vis: Array, weight: Array, precision: Array, stress: float, parts: Array, b: int, samples: tuple
) -> float:
    """Fills baseline b's samples, with the weights not yet robust. Returns the number that have a weight."""
    model, used, power = samples
    whole, count = len(parts) - 1, float32(0)
    for plane in range(len(vis)):
        for half in range(2):
            for c in range(len(precision)):
                model[plane, b, half, c] = parts[whole, plane, half, c]
        for c in range(len(precision)):
            rr = vis[plane, b, 0, c] - parts[whole, plane, 0, c]
            ri = vis[plane, b, 1, c] - parts[whole, plane, 1, c]
            w = weight[plane, b, c] * precision[c] * stress
            excess = (rr * rr + ri * ri) * w * float32(0.5)
            used[plane, b, c] = w
            power[plane, b, c] = excess if excess < float32(CEILING) else float32(CEILING)
            count += float32(w > 0)
    return float(count)


@inlined
def _spare_outliers(vis: Array, cap: float32, b: int, samples: tuple, totals: Array) -> None:
    """Lowers the weights of baseline b's samples beyond the cap, and fills its first four totals."""
    model, used, power = samples
    real = imaginary = energy = misfit = float32(0)
    for plane in range(len(vis)):
        for c in range(used.shape[2]):
            excess = power[plane, b, c]
            taper = cap / (excess + _TINY)
            taper = taper * taper if taper < float32(1) else float32(1)
            w, mr, mi = used[plane, b, c] * taper, model[plane, b, 0, c], model[plane, b, 1, c]
            used[plane, b, c] = w
            real += (vis[plane, b, 0, c] * mr + vis[plane, b, 1, c] * mi) * w
            imaginary += (vis[plane, b, 1, c] * mr - vis[plane, b, 0, c] * mi) * w
            energy += (mr * mr + mi * mi) * w
            misfit += excess * taper
    totals[b, 0], totals[b, 1], totals[b, 2], totals[b, 3] = real, imaginary, energy, misfit


@inlined
def _slopes(plan: tuple, p: int, q: int, parts: Array, start: int, spans: Array, columns: Array) -> None:
    """Adds the model's slopes between stations p and q to (column, plane) spectra of the tile at `start`."""
    _, recipes, coefficients, slopes, _ = plan
    first = uint64(start)
    for r in range(len(recipes)):
        column, plane, group, source = recipes[r, 0], recipes[r, 1], recipes[r, 2], recipes[r, 3]
        row = recipes[r, 4] + recipes[r, 5] * p + recipes[r, 6] * q
        factor = float32(coefficients[r, 0, p] + coefficients[r, 1, q])
        for c in range(uint64(spans[column, 0]), uint64(spans[column, 1])):
            sr, si = slopes[row, 0, first + c] * factor, slopes[row, 1, first + c] * factor
            xr, xi = parts[group, source, 0, first + c], parts[group, source, 1, first + c]
            columns[column, plane, 0, c] += sr * xr - si * xi
            columns[column, plane, 1, c] += sr * xi + si * xr


@inlined
def _whiten(vis: Array, b: int, samples: tuple, start: int, columns: Array, root: Array, wide: Array) -> None:
    """Moves a tile's slopes, and last its residuals, times the roots of the weights into `wide`.

    Each of its rows is (plane x 2 x chan).
    """
    model, used, _ = samples
    planes, first, channels = uint64(len(vis)), uint64(start), uint64(len(root))
    for plane in range(planes):
        for c in range(channels):
            root[c] = np.sqrt(used[plane, b, first + c])
        for half in range(uint64(2)):
            at = (plane + plane + half) * channels
            for c in range(channels):
                residual = vis[plane, b, half, first + c] - model[plane, b, half, first + c]
                wide[len(columns), at + c] = residual * root[c]
            for column in range(len(columns)):
                for c in range(channels):
                    wide[column, at + c] = columns[column, plane, half, c] * root[c]
                    columns[column, plane, half, c] = float32(0)


@inlined
def _gram(wide: Array, spans: Array, spectra: int, channels: int, fresh: bool, b: int, gram: Array) -> None:
    """Adds the rows' products to gram[b], or puts them there if it is `fresh`.

    They are taken four at a time, so that each row is loaded less often. In double precision the sums stay
    positive definite, however alike two columns are.
    """
    size, whole = gram.shape[1], spectra * channels
    for i in range(size):
        j, start, stop = 0, spans[i, 0], spans[i, 1]
        # A row that spans the tile is one stretch, and any other has one in each spectrum.
        length = whole if stop - start == channels else stop - start
        stride = max(length, channels)
        while j < min(i + 1, size - 1):
            if spans[j, 1] <= start or spans[j, 0] >= stop:
                gram[b, i, j] = 0.0 if fresh else gram[b, i, j]
                j += 1
                continue
            s0 = s1 = s2 = s3 = 0.0
            for at in range(start, whole, stride):
                for c in range(uint64(at), uint64(at + length)):
                    x = wide[i, c]
                    s0 += x * wide[j, c]
                    s1 += x * wide[j + 1, c]
                    s2 += x * wide[j + 2, c]
                    s3 += x * wide[j + 3, c]
            dots = s0, s1, s2, s3
            for k in range(min(4, size - j)):  # entries beyond the triangle are written too, and never read
                gram[b, i, j + k] = dots[k] if fresh else gram[b, i, j + k] + dots[k]
            j += 4


@kernel
def reduce_baselines(
    frame: tuple[Array, Array, Array],
    jones: Array,
    plan: tuple[Array, Array, Array, Array, Array],
    baselines: tuple[Array, Array, Array],
    precision: Array,
    first: int,
    last: int,
    scratch: tuple[Array, Array, Array, Array],
    samples: tuple[Array, Array, Array],
    totals: Array,
    gram: Array,
    caps: Array,
    again: bool,
) -> None:
    """For each baseline: its residuals, their robust weights, and the Gram matrix of the model's slopes.

    samples: the model, the weights used, and weight x |residual|^2 / 2 before any down-weighting.
    totals[b]: weighted sums of data x conj(model) (two numbers), |model|^2 and |residual|^2 / 2; the count.
    gram[b]: the lower triangle, with the residual as the last column. Left out if it has no columns.
    caps[b]: receives the outlier limit. With `again` it gives it, and baselines with 0 are left as they are.
    """
    coherency, vis, weight = frame
    ends, turn, emphasis = baselines
    parts, columns, root, wide = scratch
    model, used, power = samples
    for b in range(first, last):
        if again and caps[b] == 0:
            continue
        if emphasis[b] == 0:
            for plane in range(len(vis)):
                for c in range(len(precision)):
                    model[plane, b, 0, c] = model[plane, b, 1, c] = used[plane, b, c] = power[plane, b, c] = 0
            continue
        p, q = ends[b, 0], ends[b, 1]
        _corrupt(coherency, jones, plan[0], b, p, q, turn[b], parts)
        count = totals[b, 4] = _weigh(vis, weight, precision, emphasis[b], parts, b, samples)
        if not again:
            caps[b] = own_cap(power, b, count)
        _spare_outliers(vis, float32(caps[b]), b, samples, totals)
        for tile in range(len(plan[4]) if gram.shape[1] and count else 0):
            start, spans = tile * len(root), plan[4][tile]
            channels = spans[-1, 1]
            _slopes(plan, p, q, parts, start, spans, columns)
            _whiten(vis, b, samples, start, columns, root[:channels], wide)
            _gram(wide, spans, 2 * len(vis), channels, tile == 0, b, gram)


@inlined
def _mix_rows(out: Array, row: int, source: Array, rows: Array, weights: Array, count: uint64) -> None:
    """out[row] = weights[:count] @ source[rows[:count]]. Rows are short, so three share each loop."""
    first = uint64(0)
    while first < count:
        second, third = min(first + uint64(1), count - uint64(1)), min(first + uint64(2), count - uint64(1))
        i, j, k = rows[first], rows[second], rows[third]
        x, y, z = weights[first], weights[second] * (second > first), weights[third] * (third > second)
        for c in range(out.shape[1]):
            mixed = x * source[i, c] + y * source[j, c] + z * source[k, c]
            out[row, c] = out[row, c] + mixed if first else mixed
        first += uint64(3)


@kernel
def scatter(
    gram: Array,
    baseline_weight: Array,
    ends: Array,
    slots: Array,
    signs: Array,
    basis: Array,
    sums: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array, Array],
) -> None:
    """Adds up the baselines' Gram matrices, each times its weight.

    Column c acts on slots[c, end, ant] with signs[c, end] at each end of a baseline; -1 is no slot. The first
    slots are direct, and the others are the rows of `basis`.

    sums: the gradient (slot,); half of the symmetric matrix between direct slots; and the matrix between all
    slots and the columns of `basis`, which is far smaller than that between all slots.
    """
    gradient, half, cross = sums
    slopes, mixed, indices, numbers = scratch
    target, column, mapped, pair = indices[0], indices[1], indices[2], indices[3]
    sign, weights = numbers[0], numbers[1]
    size, direct, zero, one = uint64(len(slots)), len(half), uint64(0), uint64(1)
    for b in range(uint64(len(gram))):
        if baseline_weight[b] == 0:
            continue
        count, dense, own, stations = zero, zero, gram[b], (uint64(ends[b, 0]), uint64(ends[b, 1]))
        for c in range(size):
            found = zero
            for end in (zero, one):
                slot, weight = slots[c, end, stations[end]], baseline_weight[b] * signs[c, end]
                if slot >= 0:
                    gradient[uint64(slot)] += weight * own[size, c]
                if slot >= direct:
                    pair[found], weights[found] = slot - direct, weight
                    found += one
                elif slot >= 0:
                    target[count], sign[count], column[count] = slot, signs[c, end], c
                    count += one
            if found:
                _mix_rows(slopes, c, basis, pair, weights, found)
                mapped[dense] = c
                dense += one
        for i in range(count):
            weight, row, products = baseline_weight[b] * sign[i], half[target[i]], own[column[i]]
            row[target[i]] += 0.5 * weight * sign[i] * products[column[i]]
            for j in range(i):
                row[target[j]] += weight * sign[j] * products[column[j]]
        for c in range(size if dense else zero):
            for k in range(dense):
                weights[k] = own[max(c, mapped[k]), min(c, mapped[k])]
            _mix_rows(mixed, 0, slopes, mapped, weights, dense)
            for end in (zero, one):
                slot = slots[c, end, stations[end]]
                if slot >= 0:
                    factor = signs[c, end]
                    for k in range(cross.shape[1]):
                        cross[uint64(slot), k] += factor * mixed[0, k]
