"""Noise levels learned from the data.

Both rules compare how far the smoothed state was driven with how far the model expects, and scale the noise
by the ratio. Their fixed point maximises the evidence (MacKay's rule), and they reach it far sooner than
expectation-maximisation does.
"""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.evolution import Process
from kalcal_cli.filter.smoother import Adjoint
from kalcal_cli.filter.update import Belief

_POOLING = 2.0  # the rest of its block counts as so many observations of a driver
_HASTE = 1.5  # falling levels converge slowest, so they take longer strides
_MAX_CHANGE = 1e3  # the factor on a level in one round, which keeps a few odd steps from ruining it
_SCEPTICISM = 3.0  # degrees of freedom that a shape after the first must explain before it counts
_LEAST = 1e-8  # of the first strength: a shape that is not needed stays able to return
_ALLOWED = 2.0  # sigma of a strength
_TELLING = 10.0  # information, in units of the prior's
_KAPPA_RANGE = (1e-4, 1e4)  # so that it recovers from a long calm or a long storm
_WILD = 10  # times the median ratio of seen to expected noise: the most that one driver counts
_MAX_SURPRISE = 10.0  # times the expected innovation: the most that one step counts


class NoiseStatistics:
    """The evidence on one process's noise, summed over a backward pass."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self.seen = np.zeros(process.levels.shape)
        self.expected = np.zeros_like(process.density)

    def add(self, adjoint: Adjoint, dt: float) -> None:
        """Counts the noise that entered in the dt seconds before the update just absorbed."""
        parts, profile = self.process.slots, self.process.profile(dt)
        slopes = linalg.times(self.process.drivers.mT, np.array([adjoint.slope[..., part] for part in parts]))
        self.seen += (np.tensordot(profile, slopes, 1) * slopes).sum(axis=0)
        for (row, column), weight in np.ndenumerate(profile):
            self.expected += weight * adjoint.curvature[..., parts[row], parts[column]]

    def levels(self) -> Array:
        """Better noise levels. A driver that the data say little of follows the others."""
        levels, drivers = self.process.levels, self.process.drivers
        seen = levels * self.seen
        count = np.maximum(levels * (linalg.product(self.expected, drivers) * drivers).sum(axis=-2), 0)
        own = (seen + 1) / (count + 1)
        calm = np.minimum(seen, _WILD * np.median(own) * (count + 1e-3))  # one wild driver must not sway all
        shared = (calm.sum() + 1) / (count.sum() + 1)
        typical = np.exp(np.average(np.log(levels), weights=np.minimum(count, 1) + 1e-9)) * shared
        # Pooling towards the smaller of the two would starve a weak driver; towards the larger, flood it.
        target = np.where(levels * shared > typical, np.sqrt(levels * shared * typical), levels * shared)
        ratio = (seen + _POOLING * target / levels) / (count + _POOLING)
        return levels * np.clip(np.where(ratio < 1, ratio**_HASTE, ratio), 1 / _MAX_CHANGE, _MAX_CHANGE)


def prior_strengths(
    shapes: list[Array], strengths: Array, first: float, smoothed: Belief, rounds: int = 20
) -> Array:
    """Better strengths for a prior of mean zero and covariance sum(strengths x shapes).

    The first shape is the one expected; the others stay only if the data call for them.

    `smoothed` is the posterior under that prior. Data that hardly improve on the `first` strength leave it:
    they then mostly reflect the priors of other parameters.
    """
    # Any first axis of blocks becomes the second here.
    stacked, size = np.array(shapes).reshape(len(shapes), -1, *shapes[0].shape[-2:]), shapes[0].shape[-1]
    before = np.linalg.inv(np.tensordot(strengths, stacked, 1))
    precision = np.linalg.inv(smoothed.covariance).reshape(before.shape)
    matrix, vector = precision - before, precision @ smoothed.mean[..., None]  # the likelihood alone
    if first * np.einsum("sbij,bji->", stacked, matrix) < _TELLING * vector.size:
        return np.full(len(shapes), first)
    strengths = np.append(strengths[0], np.full(len(shapes) - 1, first))
    for _ in range(rounds if len(shapes) > 1 else 2):
        mixing = np.eye(size) + matrix @ np.tensordot(strengths, stacked, 1)
        solved = np.linalg.solve(mixing, np.concatenate([matrix, vector], axis=-1))
        seen = strengths * (solved[..., -1:].mT @ stacked @ solved[..., -1:]).sum(axis=(1, 2, 3))
        count = np.maximum(strengths * np.einsum("sbij,bji->s", stacked, solved[..., :-1]), 0)
        ratio = np.append((seen[0] + 1) / (count[0] + 1), seen[1:] / (count[1:] + _SCEPTICISM))
        strengths = np.maximum(strengths * np.clip(ratio, 1 / _MAX_CHANGE, _MAX_CHANGE), _LEAST * first)
    if stacked.shape[1] > 1:
        # Blocks know no neighbours, so the last shape keeps the strength that the data cannot rule out.
        each = np.einsum("bij,bji->b", stacked[-1], matrix)
        strengths[-1] = max(strengths[-1], _ALLOWED * np.sqrt(2 / (each @ each)))
    return strengths


def next_kappa(kappa: float, surprise: float, dt: float, memory: float) -> float:
    """The paper's single factor on Q: a normalised, exponentially weighted mean that stays positive."""
    share = 1 - np.exp(-dt / memory)
    return float(np.clip(kappa * (1 - share + share * min(surprise, _MAX_SURPRISE)), *_KAPPA_RANGE))
