"""`reduce_baselines` in plain Numba, as the yardstick for the intrinsics of likelihood/kernels/lanes.py.

It is written for the compiler's own vectoriser. Complex spectra are (..., 2, chan) float32, real parts first,
and every inner loop runs over contiguous channels without a branch. It leaves out what a single process on
one window does not use: spans of channels, and the second pass with given caps.
"""

import numpy as np

from kalcal_cli.jit import kernel
from kalcal_cli.likelihood.kernels.outliers import _CALM, _CLIP, _ROUNDS, CEILING, OUTLIER

F = np.float32


@kernel
def _corrupt(coherency, jones, products, b, p, q, turn, parts):
    whole, tr, ti = len(parts) - 1, F(turn.real), F(turn.imag)
    for plane in range(parts.shape[1]):
        for c in range(parts.shape[3]):
            parts[whole, plane, 0, c] = parts[whole, plane, 1, c] = F(0)
        for g in range(whole):
            for k in range(products.shape[1]):
                left, sky, right = products[plane, k, 0], products[plane, k, 1], products[plane, k, 2]
                one, two, source = jones[p, g, left], jones[q, g, right], coherency[g, sky, b]
                own, both, keep = parts[g, plane], parts[whole, plane], F(k > 0)
                for c in range(parts.shape[3]):
                    gr = one[0, c] * two[0, c] + one[1, c] * two[1, c]
                    gi = one[1, c] * two[0, c] - one[0, c] * two[1, c]
                    xr, xi = gr * source[0, c] - gi * source[1, c], gr * source[1, c] + gi * source[0, c]
                    vr, vi = xr * tr - xi * ti, xr * ti + xi * tr
                    own[0, c], own[1, c] = keep * own[0, c] + vr, keep * own[1, c] + vi
                    both[0, c] += vr
                    both[1, c] += vi


@kernel
def _clipped(power, b, limit):
    total = F(0)
    for plane in range(power.shape[0]):
        for c in range(power.shape[2]):
            value = power[plane, b, c]
            total += value if value < limit else limit
    return total


@kernel
def _gram(wide, gram, b):
    """Four products at a time, so that each row is loaded less often."""
    size = gram.shape[1]
    for i in range(size):
        for j in range(0, min(i + 1, size - 1), 4):
            s0 = s1 = s2 = s3 = 0.0
            for c in range(wide.shape[1]):
                x = wide[i, c]
                s0 += x * wide[j, c]
                s1 += x * wide[j + 1, c]
                s2 += x * wide[j + 2, c]
                s3 += x * wide[j + 3, c]
            dots = s0, s1, s2, s3
            for k in range(min(4, size - j)):
                gram[b, i, j + k] = dots[k]


@kernel
def reduce_baselines(frame, jones, plan, baselines, precision, scratch, samples, totals, gram):
    """The arguments are those of the kernel that it mirrors."""
    coherency, vis, weight = frame
    products, recipes, coefficients, slopes = plan
    ends, turn, emphasis = baselines
    parts, columns, wide, root = scratch
    model, used, power = samples
    whole, planes, channels, size = len(parts) - 1, parts.shape[1], parts.shape[3], gram.shape[1]
    flat, huge = wide.reshape(len(wide), -1), F(CEILING)
    for b in range(len(ends)):
        if emphasis[b] == 0:
            model[:, b], used[:, b], power[:, b] = 0, 0, 0
            continue
        p, q, stress, count = ends[b, 0], ends[b, 1], emphasis[b], F(0)
        _corrupt(coherency, jones, products, b, p, q, turn[b], parts)
        for plane in range(planes):
            for half in range(2):
                for c in range(channels):
                    model[plane, b, half, c] = parts[whole, plane, half, c]
            for c in range(channels):
                rr = vis[plane, b, 0, c] - parts[whole, plane, 0, c]
                ri = vis[plane, b, 1, c] - parts[whole, plane, 1, c]
                w = weight[plane, b, c] * precision[c] * stress
                excess = (rr * rr + ri * ri) * w * F(0.5)
                used[plane, b, c], power[plane, b, c] = w, excess if excess < huge else huge
                count += F(w > 0)

        level = _clipped(power, b, huge) / max(count, 1.0)
        for _ in range(_ROUNDS):
            if level >= _CALM:
                level = _clipped(power, b, F(2.0 ** int(np.log2(_CLIP * level) + 0.5))) / count
        cap, cr, ci, energy, misfit = F(OUTLIER * max(1.0, level / _CALM)), F(0), F(0), F(0), F(0)
        for plane in range(planes):
            for c in range(channels):
                excess = power[plane, b, c]
                taper = cap / (excess + F(1e-9))
                taper = taper * taper if taper < F(1) else F(1)
                w, mr, mi = used[plane, b, c] * taper, model[plane, b, 0, c], model[plane, b, 1, c]
                used[plane, b, c] = w
                cr += (vis[plane, b, 0, c] * mr + vis[plane, b, 1, c] * mi) * w
                ci += (vis[plane, b, 1, c] * mr - vis[plane, b, 0, c] * mi) * w
                energy += (mr * mr + mi * mi) * w
                misfit += excess * taper
        totals[b, 0], totals[b, 1], totals[b, 2], totals[b, 3], totals[b, 4] = cr, ci, energy, misfit, count
        if size == 0 or count == 0:
            continue

        for r in range(len(recipes)):
            column, plane, group, source = recipes[r, 0], recipes[r, 1], recipes[r, 2], recipes[r, 3]
            row = recipes[r, 4] + recipes[r, 5] * p + recipes[r, 6] * q
            factor = F(coefficients[r, 0, p] + coefficients[r, 1, q])
            for c in range(channels):
                sr, si = slopes[row, 0, c] * factor, slopes[row, 1, c] * factor
                xr, xi = parts[group, source, 0, c], parts[group, source, 1, c]
                columns[column, plane, 0, c] += sr * xr - si * xi
                columns[column, plane, 1, c] += sr * xi + si * xr
        for plane in range(planes):
            for c in range(channels):
                root[c] = np.sqrt(used[plane, b, c])
            for half in range(2):
                for c in range(channels):
                    residual = vis[plane, b, half, c] - model[plane, b, half, c]
                    wide[size - 1, plane, half, c] = residual * root[c]
                for column in range(size - 1):
                    for c in range(channels):
                        wide[column, plane, half, c] = columns[column, plane, half, c] * root[c]
                        columns[column, plane, half, c] = F(0)
        _gram(flat, gram, b)
