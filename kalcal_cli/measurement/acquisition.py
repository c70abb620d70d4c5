"""Locking from zero knowledge: the array grows outward from the stations that are already placed."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.measurement.fit import Fit
from kalcal_cli.measurement.jolts import JUMP
from kalcal_cli.measurement.placement import Searcher, Sighting
from kalcal_cli.terms.clock import Clock

_ADMIT = 0.25  # rad^2: a baseline serves once its phase differences between directions are known so well
_SEEDS, _REVIEWS = 4, 3
_MAX_DEPTH = 16  # steps that a search may add up
_MISPLACED = 0.6  # rad rms


class Acquisition:
    """Brings `wanted` stations into a Fit, as far as their fringes can be found."""

    def __init__(self, fit: Fit, wanted: Array, sweep: bool) -> None:
        self.fit, self.model, self.wanted = fit, fit.model, wanted
        self.searcher = Searcher(fit, sweep)
        self.depth = 1

    def run(self) -> None:
        fit = self.fit
        if fit.baselines.any():
            self._grow()
        else:
            self._start()
        for review in range(_REVIEWS):
            if not (fit.active & self.wanted).any():
                return
            fit.converge()
            if self._fold_aliases():
                fit.converge()
            # A station was placed by a few baselines. All of them must agree.
            doubtful = self._review()
            if not doubtful.any():
                return
            fit.drop(doubtful)
            fit.converge()
            if review < _REVIEWS - 1 and fit.baselines.any():
                self._grow()

    def _start(self) -> None:
        """Any seed may be dead. If no single baseline shows a fringe, all of them together still may."""
        fit = self.fit
        self.wanted = self.wanted | fit.active
        for seed in fit.ranking[self.wanted[fit.ranking]][:_SEEDS]:
            fit.active = np.arange(self.model.stations) == seed
            fit.choose_anchor()
            self.depth = 1
            self._grow()
            if fit.baselines.any():
                return
        fit.active, fit.held = self.wanted.copy(), np.zeros_like(fit.held)
        fit.choose_anchor()

    def _covariance(self) -> Array:
        return self.fit.posterior.belief.covariance[: self.model.size, : self.model.size]

    def _grow(self) -> None:
        fit, (first, second) = self.fit, self.model.ends.T
        limit = _ADMIT
        while True:
            waiting = self.wanted & ~fit.active
            frontier = fit.present & (
                (waiting[first] & fit.active[second]) | (waiting[second] & fit.active[first])
            )
            if not frontier.any():
                return
            variance = self.model.direction_variance(self._covariance(), fit.time)
            limit = max(limit, 2 * variance[frontier].min())
            admitted = variance <= limit
            seen = self.searcher.look(waiting, frontier & admitted, self.depth, self._covariance(), True)
            if found := [one for one in seen if one.found]:
                self._admit(found)
                fit.converge(admitted, loose=True)
                limit = _ADMIT
            elif (frontier & ~admitted).any():
                limit *= 4
            elif self._too_faint(seen):
                self.depth, limit = 2 * self.depth, _ADMIT
            else:
                return

    def _too_faint(self, seen: list[Sighting]) -> bool:
        """Whether a working station might have been missed, and more steps are to be had."""
        more = self.depth < _MAX_DEPTH and self.fit.index + self.depth < len(self.model.observation.times)
        return more and any(one.energy.sum() / 2 < 3 * one.threshold for one in seen)

    def _admit(self, found: list[Sighting]) -> None:
        every = np.arange(self.model.stations)
        self.fit.jolt(np.isin(every, [one.station for one in found if one.jumped]), JUMP)
        self.searcher.place(found)
        self.fit.active |= np.isin(every, [one.station for one in found])

    def _review(self) -> Array:
        """(ant,) bool: newcomers that have no fringe, or a better one elsewhere."""
        fit, size = self.fit, self.model.size
        new = fit.active & self.wanted
        baselines = fit.baselines & ~self.model.among(~new)
        while True:
            seen = self.searcher.look(
                new, baselines, self.depth, fit.prior.belief.covariance[:size, :size], False
            )
            if all(one.found for one in seen) or not self._too_faint([one for one in seen if not one.found]):
                break
            self.depth *= 2
        sound = [one.station for one in seen if one.found and one.offset < _MISPLACED]
        return new & ~np.isin(np.arange(len(new)), sound)

    def _fold_aliases(self) -> bool:
        """Evenly spaced channels cannot tell delays 1 / spacing apart: takes those nearest the prior."""
        fit, channels = self.fit, self.model.observation.channels
        gaps = np.abs(np.diff(channels.freq))[np.diff(channels.window) == 0]
        gaps = gaps if gaps.any() else np.diff(np.unique(channels.freq))
        if not gaps.any():
            return False
        period = 1e9 / np.median(gaps[gaps > 0])
        if np.abs(np.exp(2e-9j * np.pi * period * channels.freq).mean()) < 0.99:
            return False
        values, phase = fit.point.values.copy(), fit.point.phase.copy()
        for term, part in self.model.parts.items():
            if isinstance(term, Clock) and not (term.options.per or fit.jolts.any()):
                shift = period * np.rint((values - fit.prior.values)[part] / period)
                values[part] -= shift
                phase += 2e-9 * np.pi * channels.freq[0] * term.quantities(shift, fit.time)[:, 0]
        if np.array_equal(values, fit.point.values):
            return False
        fit.held &= phase == fit.point.phase
        fit.move(values, phase)
        fit.choose_anchor()
        return True
