"""The two hot loops: the RIME, and the factored transform's sums. Spectra are packed (see `lanes`).

Neither knows any term. `plan` writes the tables that tell them what to multiply.
"""

# mypy: disable-error-code="call-arg, var-annotated"
import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel
from kalcal_cli.likelihood.kernels.lanes import (
    four_dots,
    inner,
    least,
    load,
    mix_rows,
    ratio,
    scale,
    scale_by_root,
    splat,
    store,
    times_conj,
    total,
)
from kalcal_cli.likelihood.kernels.outliers import CEILING, own_cap


@kernel
def _corrupt(
    coherency: Array, jones: Array, products: Array, b: int, p: int, q: int, turn: complex, parts: Array
) -> None:
    """parts[group, plane] = turn J_p C J_q^H on baseline b; the last of `parts` is their sum."""
    groups, planes, blocks = parts.shape[0] - 1, parts.shape[1], parts.shape[2]
    factor, zero = splat(turn.real, turn.imag), splat(0, 0)
    for plane in range(planes):
        for block in range(blocks):
            store(parts, (groups, plane, block), zero)
        for group in range(groups):
            for k in range(products.shape[1]):
                left, sky, right = products[plane, k, 0], products[plane, k, 1], products[plane, k, 2]
                for block in range(blocks):
                    gain = times_conj(
                        load(jones, (p, group, left, block)), load(jones, (q, group, right, block))
                    )
                    part = gain * load(coherency, (group, sky, b, block)) * factor
                    store(parts, (groups, plane, block), load(parts, (groups, plane, block)) + part)
                    if k:
                        part += load(parts, (group, plane, block))
                    store(parts, (group, plane, block), part)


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
                for block in range(model.shape[3]):
                    store(model, (point, plane, row, block), load(parts, (len(parts) - 1, plane, block)))


@kernel
def reduce_baselines(
    frame: tuple[Array, Array, Array],
    jones: Array,
    plan: tuple[Array, Array, Array, Array, Array],
    baselines: tuple[Array, Array, Array],
    precision: Array,
    first: int,
    last: int,
    scratch: tuple[Array, Array, Array],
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
    products, recipes, coefficients, slopes, spans = plan
    ends, turn, emphasis = baselines
    parts, columns, wide = scratch
    model, used, power = samples
    whole, planes, blocks = parts.shape[0] - 1, parts.shape[1], parts.shape[2]
    size = gram.shape[1]
    zero, one, half, huge, tiny = (
        splat(0, 0),
        splat(1, 1),
        splat(0.5, 0.5),
        splat(CEILING, CEILING),
        splat(1e-9, 1e-9),
    )
    for b in range(first, last):
        if again and caps[b] == 0:
            continue
        if emphasis[b] == 0:
            for plane in range(planes):
                for block in range(blocks):
                    store(model, (plane, b, block), zero)
                    store(used, (plane, b, block), zero)
                    store(power, (plane, b, block), zero)
            continue
        p, q = ends[b, 0], ends[b, 1]
        _corrupt(coherency, jones, products, b, p, q, turn[b], parts)
        stress, present = splat(emphasis[b], emphasis[b]), zero
        for plane in range(planes):
            for block in range(blocks):
                predicted = load(parts, (whole, plane, block))
                residual = load(vis, (plane, b, block)) - predicted
                w = scale(scale(load(weight, (plane, b, block)), load(precision, (block,))), stress)
                store(model, (plane, b, block), predicted)
                store(used, (plane, b, block), w)
                store(power, (plane, b, block), least(scale(scale(inner(residual, residual), w), half), huge))
                present += least(scale(w, huge), one)
        count = total(present).real

        if not again:
            caps[b] = own_cap(power, b, count)
        limit, cross, energy, misfit = splat(caps[b], caps[b]), zero, zero, zero
        for plane in range(planes):
            for block in range(blocks):
                excess = load(power, (plane, b, block))
                taper = least(ratio(limit, excess + tiny), one)
                taper = scale(taper, taper)
                w, predicted = scale(load(used, (plane, b, block)), taper), load(model, (plane, b, block))
                store(used, (plane, b, block), w)
                cross += scale(times_conj(load(vis, (plane, b, block)), predicted), w)
                energy += scale(inner(predicted, predicted), w)
                misfit += scale(excess, taper)
        correlation = total(cross)
        totals[b, 0], totals[b, 1] = correlation.real, correlation.imag
        totals[b, 2], totals[b, 3], totals[b, 4] = total(energy).real, total(misfit).real, count
        if size == 0 or count == 0:
            continue

        for r in range(len(recipes)):
            column, plane, group, source = recipes[r, 0], recipes[r, 1], recipes[r, 2], recipes[r, 3]
            row = recipes[r, 4] + recipes[r, 5] * p + recipes[r, 6] * q
            coefficient = coefficients[r, 0, p] + coefficients[r, 1, q]
            factor = splat(coefficient, coefficient)
            for block in range(spans[column, 0], spans[column, 1]):
                part = scale(load(slopes, (row, block)) * load(parts, (group, source, block)), factor)
                store(columns, (column, block, plane), load(columns, (column, block, plane)) + part)
        for block in range(blocks):
            for plane in range(planes):
                root = scale_by_root(one, load(used, (plane, b, block)))
                residual = load(vis, (plane, b, block)) - load(model, (plane, b, block))
                store(wide, (size - 1, block, plane), scale(residual, root))
                for column in range(size - 1):
                    store(wide, (column, block, plane), scale(load(columns, (column, block, plane)), root))
                    store(columns, (column, block, plane), zero)
        # In double precision the sums stay positive definite, however alike two columns are.
        for i in range(size):
            j, start, stop = 0, spans[i, 0] * planes, spans[i, 1] * planes
            while j < min(i + 1, size - 1):
                if spans[j, 1] * planes <= start or spans[j, 0] * planes >= stop:
                    gram[b, i, j] = 0
                    j += 1
                else:  # entries beyond the triangle are written too, and never read
                    dots = four_dots(wide, i, j, start, stop)
                    for k in range(min(4, size - j)):
                        gram[b, i, j + k] = dots[k]
                    j += 4


@kernel
def scatter(
    gram: Array,
    baseline_weight: Array,
    ends: Array,
    slots: Array,
    signs: Array,
    basis: Array,
    sums: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array],
) -> None:
    """Adds up the baselines' Gram matrices, each times its weight.

    Column c acts on slots[c, end, ant] with signs[c, end] at each end of a baseline; -1 is no slot. The first
    slots are direct, and the others are the rows of `basis`.

    sums: the gradient (slot,); half of the symmetric matrix between direct slots; and the matrix between all
    slots and the columns of `basis`, which is far smaller than that between all slots.
    """
    gradient, half, cross = sums
    slopes, indices, numbers = scratch
    target, column, mapped, pair, last = indices[0], indices[1], indices[2], indices[3], indices[4]
    sign, weights = numbers[0], numbers[1]
    size, direct, zero, one = np.uint64(len(slots)), len(half), np.uint64(0), np.uint64(1)
    last[0] = size
    for b in range(np.uint64(len(gram))):
        if baseline_weight[b] == 0:
            continue
        count, dense, own, stations = zero, zero, gram[b], (np.uint64(ends[b, 0]), np.uint64(ends[b, 1]))
        for c in range(size):
            found = zero
            for end in (zero, one):
                slot, weight = slots[c, end, stations[end]], baseline_weight[b] * signs[c, end]
                if slot >= 0:
                    gradient[np.uint64(slot)] += weight * own[size, c]
                if slot >= direct:
                    pair[found], weights[found] = slot - direct, weight
                    found += one
                elif slot >= 0:
                    target[count], sign[count], column[count] = slot, signs[c, end], c
                    count += one
            if found:
                mix_rows(slopes, c, False, basis, pair, weights, found)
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
            mix_rows(slopes, size, False, slopes, mapped, weights, dense)
            for end in (zero, one):
                slot = slots[c, end, stations[end]]
                if slot >= 0:
                    mix_rows(cross, slot, True, slopes, last, signs[c, end:], 1)
