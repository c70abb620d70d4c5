"""The bandpass's loops. A *link* is one plane of one baseline, and a *node* one hand of one station."""

from numpy import float32

from kalcal_cli.arrays import Array
from kalcal_cli.jit import inlined, kernel

_ROUNDS = 60  # at most; it bounds the time for channels that do not converge
_TOLERANCE, _UNSEEN = 1e-5, 5e-3  # the rms change of the gains at which they are final, or that in sigma
# The inverse variance of a prior about 1. Without it, gains of S/N under 3 would chase one another's noise.
_DAMPING = float32(4)


@kernel
def accumulate(
    vis: Array, model: Array, weight: Array, baseline_weight: Array, cross: Array, energy: Array
) -> None:
    """Adds packed (plane, baseline, chan) samples to packed (link, chan) sums."""
    planes, baselines, channels = weight.shape
    for plane in range(planes):
        for b in range(baselines):
            link, factor = plane * baselines + b, baseline_weight[b]
            for c in range(channels):
                w, mr, mi = weight[plane, b, c] * factor, model[plane, b, 0, c], model[plane, b, 1, c]
                vr, vi = vis[plane, b, 0, c], vis[plane, b, 1, c]
                cross[link, 0, c] += (vr * mr + vi * mi) * w
                cross[link, 1, c] += (vi * mr - vr * mi) * w
                energy[link, c] += (mr * mr + mi * mi) * w


@kernel
def rescale(factor: Array, nodes: Array, cross: Array, energy: Array) -> None:
    """Makes the sums those of a model with packed (node, chan) factors more. `nodes` is (link, 2)."""
    for link in range(len(nodes)):
        p, q = nodes[link, 0], nodes[link, 1]
        for c in range(energy.shape[1]):
            fr = factor[p, 0, c] * factor[q, 0, c] + factor[p, 1, c] * factor[q, 1, c]
            fi = factor[p, 1, c] * factor[q, 0, c] - factor[p, 0, c] * factor[q, 1, c]
            xr, xi = cross[link, 0, c], cross[link, 1, c]
            cross[link, 0, c], cross[link, 1, c] = xr * fr + xi * fi, xi * fr - xr * fi
            energy[link, c] *= fr * fr + fi * fi


@inlined
def _sum_by_node(cross: Array, energy: Array, nodes: Array, gain: Array, sums: Array) -> None:
    """(node, 3, chan): what each node's links say of its gain, as a complex correlation and a weight."""
    flat = sums.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 0
    for link in range(len(nodes)):
        for end in range(2):
            own, other, sign = nodes[link, end], nodes[link, 1 - end], float32(1 - 2 * end)
            for c in range(energy.shape[1]):
                xr, xi = cross[link, 0, c], cross[link, 1, c] * sign
                gr, gi = gain[other, 0, c], gain[other, 1, c]
                sums[own, 0, c] += xr * gr - xi * gi
                sums[own, 1, c] += xr * gi + xi * gr
                sums[own, 2, c] += energy[link, c] * (gr * gr + gi * gi)


@kernel
def stefcal(cross: Array, energy: Array, nodes: Array, gain: Array, sums: Array) -> None:
    """Refines packed (node, chan) gains by StEFCal (Salvini and Wijnholds 2014), damped towards 1.

    `sums` receives (node, 3, chan) correlations and weights. With the others' gains as they are, a node's
    data alone give it correlation / weight.
    """
    for iteration in range(_ROUNDS):
        _sum_by_node(cross, energy, nodes, gain, sums)
        change, in_sigma, share = float32(0), float32(0), float32(0.5 if iteration % 2 else 1)
        for node in range(len(gain)):
            for c in range(energy.shape[1]):
                weight = sums[node, 2, c] + _DAMPING
                real = (sums[node, 0, c] + _DAMPING) / weight - gain[node, 0, c]
                imaginary = sums[node, 1, c] / weight - gain[node, 1, c]
                change += real * real + imaginary * imaginary
                in_sigma += (real * real + imaginary * imaginary) * weight
                gain[node, 0, c] += share * real
                gain[node, 1, c] += share * imaginary
        if min(change / _TOLERANCE**2, in_sigma / _UNSEEN**2) < len(gain) * energy.shape[1]:
            break
