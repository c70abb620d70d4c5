"""The bandpass's two loops. A *link* is one plane of one baseline, and a *node* one hand of one station."""

# mypy: disable-error-code="call-arg, var-annotated"
from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel
from kalcal_cli.likelihood.kernels.lanes import inner, load, ratio, scale, splat, store, times_conj, total

_ROUNDS = 60  # at most; it bounds the time for a block that does not converge
_TOLERANCE = 1e-5  # the rms change of the gains at which they are final
# The inverse variance of a prior about 1. Without it, gains of S/N under 3 would chase one another's noise.
_DAMPING = 4.0
_TILE = 16  # baselines that are added together, and fit in the cache


@kernel
def accumulate(
    vis: Array, model: Array, weight: Array, baseline_weight: Array, cross: Array, energy: Array
) -> None:
    """Adds packed (plane, baseline, chan) samples to packed (chan, link) sums."""
    planes, baselines, blocks = weight.shape[:3]
    for plane in range(planes):
        # Some baselines at a time, so that both orders of the axes are read in long runs.
        for first in range(0, baselines, _TILE):
            for block in range(blocks):
                for b in range(first, min(first + _TILE, baselines)):
                    w = scale(load(weight, (plane, b, block)), splat(baseline_weight[b], baseline_weight[b]))
                    predicted, at = load(model, (plane, b, block)), (block, plane * baselines + b)
                    product = times_conj(load(vis, (plane, b, block)), predicted)
                    store(cross, at, load(cross, at) + scale(product, w))
                    store(energy, at, load(energy, at) + scale(inner(predicted, predicted), w))


@kernel
def rescale(factor: Array, nodes: Array, cross: Array, energy: Array) -> None:
    """Makes the sums those of a model with packed (chan, node) factors more. `nodes` is (link, 2)."""
    for block in range(len(cross)):
        for link in range(len(nodes)):
            both = times_conj(load(factor, (block, nodes[link, 0])), load(factor, (block, nodes[link, 1])))
            store(cross, (block, link), times_conj(load(cross, (block, link)), both))
            store(energy, (block, link), scale(load(energy, (block, link)), inner(both, both)))


@kernel
def stefcal(
    cross: Array, energy: Array, nodes: Array, gain: Array, weight: Array, correlation: Array
) -> None:
    """Fills packed (chan, node) gains, weights and correlations, by StEFCal (Salvini and Wijnholds 2014).

    The gains are damped towards 1. With the others' gains as they are, a node's data alone give it
    correlation / weight.
    """
    zero, one, half, damping = splat(0, 0), splat(1, 0), splat(0.5, 0.5), splat(_DAMPING, _DAMPING)
    count = correlation.shape[1]
    for block in range(len(cross)):
        for node in range(count):
            store(gain, (block, node), one)
        for iteration in range(_ROUNDS):
            for node in range(count):
                store(correlation, (block, node), zero)
                store(weight, (block, node), zero)
            for link in range(len(nodes)):
                p, q = nodes[link, 0], nodes[link, 1]
                seen, expected = load(cross, (block, link)), load(energy, (block, link))
                first, second = load(gain, (block, p)), load(gain, (block, q))
                store(correlation, (block, p), load(correlation, (block, p)) + seen * second)
                store(correlation, (block, q), load(correlation, (block, q)) + times_conj(first, seen))
                store(weight, (block, p), load(weight, (block, p)) + scale(expected, inner(second, second)))
                store(weight, (block, q), load(weight, (block, q)) + scale(expected, inner(first, first)))
            change = zero
            for node in range(count):
                old = load(gain, (block, node))
                new = ratio(
                    load(correlation, (block, node)) + scale(one, damping),
                    load(weight, (block, node)) + damping,
                )
                change += inner(new - old, new - old)
                store(gain, (block, node), scale(new + old, half) if iteration % 2 else new)
            if total(change).real < _TOLERANCE**2 * count:
                break
