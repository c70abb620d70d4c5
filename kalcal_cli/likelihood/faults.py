"""Failed hands and interference, from the samples of a band's latest measure."""

from itertools import pairwise

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.kernels import faults as kernels
from kalcal_cli.likelihood.noise.thermal import Noise
from kalcal_cli.rime.model import Model

_JUDGED = 1 << 16  # baselines x channels, from which a hand is judged to a few percent
_RUN = 8  # neighbouring channels, which come from memory together
_UNEVEN = 4.0  # times its window's median variance: a channel with more is loud, and not merely noisy


def sums_by_hand(
    model: Model, index: Array, noise: Noise, samples: tuple[Array, Array, Array], baselines: Array
) -> Array:
    """As the kernel has them, from packed data, model and weights. An aperture array's band is one window.

    `index` (chan,) places the samples' channels in the whole band.
    """
    observation, ends, own = model.observation, model.ends, model.observation.channels.window[index]
    window, hands = own * observation.dishes, min(len(samples[2]), 2)
    sums = np.zeros((5, model.stations, hands, len(observation.windows) if observation.dishes else 1))
    rank = np.arange(len(index)) - np.searchsorted(own, own)
    stride = max(1, len(ends) * len(observation.channels.freq) // _JUDGED)
    if observation.dishes:  # no window is passed over
        stride = np.clip(np.bincount(window)[window] // _RUN, 1, stride)
    chosen = np.flatnonzero((rank if observation.dishes else index) // _RUN % stride == stride // 2)
    kernels.by_hand(samples, ends, np.flatnonzero(baselines), chosen, window, noise.thermal_share(), sums)
    return sums


def flag_interference(
    samples: tuple[Array, Array, Array, Array], ends: Array, window: Array, variance: Array, counts: Array
) -> None:
    """Takes the weight from those that hold any, and adds to the (2, baseline, chan) counts.

    `samples` are packed data, model, weights and residual powers. `window` and `variance` are (chan,).
    """
    edges = np.flatnonzero(np.diff(window, prepend=-1, append=-1))
    usual = np.repeat([np.median(variance[a:b]) for a, b in pairwise(edges)], np.diff(edges))
    scale = np.maximum(1, variance / (_UNEVEN * usual)).astype(np.float32)
    kernels.flag_interference(samples, ends, edges, scale, counts)
