"""What is still known of a screen after a gap in the data."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.step.inflation import screen_variance


def after_gap(model: Model, tikhonov: tuple[Array, Array]) -> tuple[Array, Array]:
    """(value,) expected values and precisions of the Tikhonov priors, for the first step after a gap.

    An extrapolated screen runs away without bound, and the ionosphere does not. So the prior with which the
    run began holds once more.
    """
    expected, precision = tikhonov
    renewed = 1 / screen_variance(model)
    return expected * precision / np.maximum(precision + renewed, 1e-300), precision + renewed
