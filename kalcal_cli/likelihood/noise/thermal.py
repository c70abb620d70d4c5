"""The noise of each channel: the variance, per real component, of a sample of unit weight."""

from collections.abc import Callable

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.observation import Channels

_BLOCK = 16  # neighbouring channels that may share an estimate
_KEEP = 0.9  # of the past, at each step
CUT = 8.0  # |residual|^2 / 2 sigma^2 beyond which a sample is no noise
_SHARED = 8.0  # times the median: the most of the model's error that a window shares
_FLOOR = 1e-8  # of the data's power: single precision, and any model, end near here
_CLEARLY = 5  # sigma of a measured variance, beyond which it has changed
_LOWER = 0.8  # of a variance: a level nearer to it than this counts as the same
_MOSTLY = 0.7  # of a channel's samples: if fewer pass the cut, the variance was too low
_DRIFT = 0.2  # in log variance: the running mean follows a smaller change, and restarts at a larger
_FORGOTTEN = 1e-3  # samples: a running count that has faded below this tells nothing
_AGREES = 4  # sigma, within which a channel's variance is that of its neighbours
_ROUNDS = 3  # of leaving loud channels out of the shared mean


def _median_power(power: Array, valid: Array) -> tuple[Array, Array]:
    """Of exponentially distributed (sample, chan) powers: the (chan,) mean, by the median, and the count."""
    count = valid.sum(axis=0)
    ordered = np.sort(np.where(valid, power, np.inf).T)
    rows = np.arange(len(count))
    middle = (ordered[rows, np.maximum(count - 1, 0) // 2] + ordered[rows, count // 2 % len(valid)]) / 2
    return np.where(count > 0, middle / np.log(2), np.nan), count


def _difference_power(first: Array, second: Array, weight1: Array, weight2: Array) -> tuple[Array, Array]:
    joint = weight1 * weight2
    scale = joint / np.maximum(weight1 + weight2, 1e-30) / 2
    return _median_power(np.abs(first - second).astype(float) ** 2 * scale, joint > 0)


class Noise:
    """First an upper bound from differences of the data, then a running mean of the residuals."""

    def __init__(self, channels: Channels, setting: float | str) -> None:
        self.window, self.measured = channels.window, setting == "auto"
        count = len(self.window)
        rank = np.arange(count) - np.searchsorted(self.window, self.window)
        self._starts = np.flatnonzero(rank % _BLOCK == 0)
        self._block = np.cumsum(rank % _BLOCK == 0) - 1
        self.variance = np.full(count, 1.0 if isinstance(setting, str) else setting**2)
        self.thermal = self.variance  # what is left when no model is subtracted, but neighbours are
        self.total, self.count, self.floor = np.zeros((3, count))

    def prime(
        self,
        vis: Array,
        weight: Array,
        later: tuple[Array, Array] | None,
        median: Callable[[Array], float] = np.nanmedian,
    ) -> None:
        """From (sample, chan) data and weights, and those of the next step if there is one.

        Channels without data take the `median` of the whole band.
        """
        if not self.measured:
            return
        power = _median_power(np.abs(vis).astype(float) ** 2 * weight / 2, weight > 0)
        estimates = [power, self._across_channels(vis, weight)]
        if later is not None:
            estimates.append(_difference_power(vis, later[0], weight, later[1]))
        # Signal inflates every one of them, so each window takes that which is lowest.
        variance = power[0].copy()
        for window in np.unique(self.window):
            own = self.window == window
            usable = [level[own] for level, _ in estimates if (level[own] > 0).any()]
            if usable:
                best = min(usable, key=lambda level: np.median(level[level > 0]))
                variance[own] = np.where(best > 0, best, np.fmax(variance[own], np.median(best[best > 0])))
        typical = median(power[0])
        if np.isnan(typical):
            return
        self.floor = _FLOOR * np.where(power[0] > 0, power[0], typical)
        self.variance = self.thermal = np.where(variance > 0, variance, median(variance))
        self._pool(self.variance * power[1] / 2, power[1] / 2)
        self.thermal = self.variance

    def refine(self, residual: Array, weight: Array) -> None:
        """Lowers the thermal noise to that of (sample, chan) residuals, where signal had inflated it."""
        level, count = self._across_channels(residual, weight)
        total, count = (
            np.add.reduceat(part, self._starts)[self._block] for part in (np.nan_to_num(level) * count, count)
        )
        lower = (total > 0) & (total * np.exp(_CLEARLY / np.sqrt(count + 1)) < _LOWER * count * self.thermal)
        if self.measured:
            self.thermal = np.where(lower, total / np.maximum(count, 1), self.thermal)

    def _across_channels(self, vis: Array, weight: Array) -> tuple[Array, Array]:
        """Each channel is compared with the next; the last of a window with the one before."""
        index = np.arange(len(self.window))
        last = np.append(np.diff(self.window) != 0, True)
        beside = np.where(last, np.maximum(index - 1, 0), np.minimum(index + 1, index[-1]))
        paired = (self.window[beside] == self.window) & (beside != index)
        return _difference_power(vis, vis[:, beside], weight, weight[:, beside] * paired)

    def thermal_share(self) -> Array:
        """(chan,) the part of the variance that is thermal, and not the model's error."""
        share = self.thermal / self.variance
        return np.where(share < _LOWER, share, 1.0)

    def learn(self, everything: Array, calm: Array, boost: float) -> None:
        """From (2, chan) counts and sums of residual powers, in units of the variance.

        Those of `calm` leave out what is beyond CUT times the typical power. `boost` makes up for the degrees
        of freedom that the fit took.
        """
        if not self.measured:
            return
        # Where outliers are the rule, they are the noise.
        count, total = np.where(calm[0] < _MOSTLY * everything[0], everything, calm)
        total = total * boost / (1 - CUT * np.exp(-CUT))
        change = np.abs(np.log(np.maximum(total, 1e-30) / np.maximum(count, 1)))
        stale = change > _DRIFT + _CLEARLY / np.sqrt(count + 1e-9)
        keep = np.where(stale, 0, _KEEP)
        self.total, self.count = keep * self.total + total * self.variance, keep * self.count + count
        self._pool(self.total, self.count)

    def _pool(self, total: Array, count: Array) -> None:
        """Channels that agree with their neighbours share the mean; the others keep their own."""
        known = count > _FORGOTTEN
        own = np.where(known, total / np.maximum(count, _FORGOTTEN), self.variance)
        tolerance = np.exp(_AGREES / np.sqrt(np.maximum(count, 1)))
        member = known
        for _ in range(_ROUNDS):
            weight = np.add.reduceat(count * member, self._starts)[self._block]
            shared = np.add.reduceat(total * member, self._starts)[self._block] / np.maximum(weight, 1e-30)
            member = known & (own <= shared * tolerance)
        agrees = (member & (own * tolerance >= shared)) | (~known & (weight > 0))
        variance = np.where(agrees, shared, own)
        self.variance = np.maximum(variance, np.maximum(self.floor, 1e-30))
        # The model's error is shared within a window. Else the channels that happen to fit would gain
        # weight, fit better, and gain more.
        excess = np.where(known, variance - self.thermal, 0)
        erring = np.bincount(self.window, known * np.sign(excess - self.thermal)) > 0
        for window in np.flatnonzero(erring):
            inside = self.window == window
            typical = excess[inside & known]
            shared = min(typical.mean(), _SHARED * np.median(typical))
            self.variance[inside] = np.maximum(variance[inside], self.thermal[inside] + shared)
