"""What is still known of a screen after a gap in the data."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.model.layout import Model


def after_gap(model: Model, tikhonov: tuple[Array, Array]) -> tuple[Array, Array]:
    """(value,) expected values and precisions of the Tikhonov priors, for the first step after a gap.

    An extrapolated screen runs away without bound, and the ionosphere does not. So the prior with which the
    run began holds once more.
    """
    expected, precision = tikhonov
    renewed = np.zeros(model.size)
    for term, part in model.parts.items():
        if term.traits.screen and not (term.constant or term.options.start) and term.stationary() is None:
            renewed[part] = 1 / np.maximum(term.sigma**2 * (term.spread() ** 2).sum(axis=1), 1e-30)
    return expected * precision / np.maximum(precision + renewed, 1e-300), precision + renewed
