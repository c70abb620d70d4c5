"""Sums over the band that tell how each baseline's residual phase changes with frequency."""

# mypy: disable-error-code="call-arg, var-annotated"
import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel
from kalcal_cli.likelihood.kernels.lanes import inner, load, scale, splat, times_conj, total


@kernel
def frequency_moments(vis: Array, model: Array, weight: Array, offset: Array) -> Array:
    """(3, baseline) weighted sums of x Im(data conj(model)), x |model|^2 and x^2 |model|^2.

    Spectra are packed (plane, baseline, chan), and x is the (chan,) `offset` from the band's centre.
    """
    sums = np.empty((3, model.shape[1]))
    for b in range(model.shape[1]):
        cross, first, second = splat(0, 0), splat(0, 0), splat(0, 0)
        for plane in range(model.shape[0]):
            for block in range(model.shape[2]):
                x, predicted = load(offset, (block,)), load(model, (plane, b, block))
                w = scale(load(weight, (plane, b, block)), x)
                cross += scale(times_conj(load(vis, (plane, b, block)) - predicted, predicted), w)
                energy = scale(inner(predicted, predicted), w)
                first += energy
                second += scale(energy, x)
        sums[0, b], sums[1, b], sums[2, b] = total(cross).imag, total(first).real, total(second).real
    return sums
