"""Sums over the band that tell how each baseline's residual phase changes with frequency."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel


@kernel
def frequency_moments(vis: Array, model: Array, weight: Array, offset: Array) -> Array:
    """(3, baseline) weighted sums of x Im(data conj(model)), x |model|^2 and x^2 |model|^2.

    Spectra are packed (plane, baseline, chan), and x is the (chan,) `offset` from the band's centre.
    """
    sums = np.empty((3, model.shape[1]))
    for b in range(model.shape[1]):
        cross = first = second = np.float32(0)
        for plane in range(model.shape[0]):
            for c in range(len(offset)):
                mr, mi, w = model[plane, b, 0, c], model[plane, b, 1, c], weight[plane, b, c] * offset[c]
                cross += ((vis[plane, b, 1, c] - mi) * mr - (vis[plane, b, 0, c] - mr) * mi) * w
                energy = (mr * mr + mi * mi) * w
                first += energy
                second += energy * offset[c]
        sums[0, b], sums[1, b], sums[2, b] = cross, first, second
    return sums
