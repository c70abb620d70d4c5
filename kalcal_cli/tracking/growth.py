"""Locking from zero knowledge: the array grows outward from the stations that are already placed."""

import numpy as np

from kalcal_cli.acquisition.detection import Detection
from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.tracking.fit import Fit
from kalcal_cli.tracking.inflation import JUMP, RESET, jolted
from kalcal_cli.tracking.placement import Searcher

_ADMIT = 0.25  # rad^2: a baseline serves once its phase differences between directions are known so well
_SEEDS, _REVIEWS = 4, 3
_MAX_DEPTH = 16  # steps that a search may add up
_PLAIN = 0.5  # of the power that the model expects
_MISPLACED = 0.6  # rad rms


class Acquisition:
    """Brings `wanted` stations into a Fit, as far as their fringes can be found."""

    def __init__(self, fit: Fit, wanted: Array, sweep: bool) -> None:
        self.fit, self.model, self.wanted = fit, fit.model, wanted
        self.searcher = Searcher(fit, sweep)
        self.depth = 1
        self._refused = np.zeros_like(wanted)
        self._plain = np.zeros_like(wanted)  # its fringe was too strong to be any other
        self.hard = np.zeros_like(wanted)  # its directions' phases must be searched for

    def run(self) -> None:
        if self.fit.baselines.any():
            self._grow()
            self._confirm()
        else:
            self._start()

    def _confirm(self) -> None:
        fit = self.fit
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
        """Any seed may be dead, or lead astray. If none gathers most stations, all together still may."""
        fit = self.fit
        self.wanted = self.wanted | fit.active
        point, prior, jolts, phases = fit.point, fit.prior, fit.jolts.copy(), fit.phases

        def attempt(stations: Array) -> Totals:
            fit.point, fit.prior, fit.jolts = point, prior, jolts.copy()
            fit.active, fit.held = stations.copy(), np.zeros_like(stations)
            fit.settle(phases)
            fit.choose_anchor()
            self.depth = 1
            self.hard[:] = self._plain[:] = self._refused[:] = self.searcher.retried[:] = False
            self._grow()
            if fit.baselines.any():
                self._confirm()
            return fit.measure(fit.baselines)

        starts, explained = (
            [*(np.arange(self.model.stations) == seed for seed in self._seeds()), self.wanted],
            [],
        )
        for stations in starts:
            totals = attempt(stations)
            explained.append((totals.cross.real - totals.energy / 2).sum())
            # A search direction by direction can build a whole array on one false fringe.
            sound = (
                not self.hard.any() or totals.misfit.sum() < 1.2 * totals.count.sum() + 0.01 * explained[-1]
            )
            if fit.baselines.any() and sound and 2 * fit.active.sum() > self.wanted.sum():
                return
        if explained[-1] < max(explained):
            attempt(starts[int(np.argmax(explained))])
        if not fit.baselines.any():
            fit.drop(self.wanted)

    def _seeds(self) -> Array:
        """The best ranked of the stations that have near neighbours."""
        fit, model = self.fit, self.model
        variance = np.maximum(model.direction_variance(self._covariance(), fit.time), _ADMIT)
        nearness = np.minimum(
            model.of_stations((fit.present & model.among(self.wanted)) * _ADMIT / variance), 3
        )
        ranking = fit.ranking[self.wanted[fit.ranking]]
        return ranking[np.argsort(-nearness[ranking], kind="stable")][:_SEEDS]

    def _covariance(self) -> Array:
        return self.fit.posterior.belief.covariance[: self.model.size, : self.model.size]

    def _grow(self) -> None:
        """Rounds of search and fit, until nobody more is found."""
        while (round_ := self._search()) is not None:
            found, admitted = round_
            every = np.arange(self.model.stations)
            self.fit.jolt(np.isin(every, [one.station for one in found if one.jumped]), JUMP)
            self.searcher.place(found)
            simple = not (self.model.directional or self.model.rotation)
            for one in found:
                self._plain[one.station] = (
                    simple and one.power > _PLAIN * one.energy.sum() / 2 > 20 * one.threshold
                )
            self.fit.active |= np.isin(every, [one.station for one in found])
            self.fit.converge(admitted, loose=True)

    def _frontier(self) -> tuple[Array, Array]:
        """(ant,) the stations that wait, and (baseline,) their links to active ones."""
        fit, waiting = self.fit, self.wanted & ~self.fit.active
        return waiting, fit.present & self.model.among(
            waiting | fit.active
        ) & ~fit.baselines & ~self.model.among(waiting)

    def _search(self) -> tuple[list[Detection], Array] | None:
        """The stations that can be placed next, and the (baseline,) bool on which to fit them."""
        model, (waiting, frontier) = self.model, self._frontier()
        if not frontier.any():
            return None
        covariance, outer = self._covariance(), np.where(waiting[model.ends[:, 0]], *model.ends.T)
        variance = model.direction_variance(covariance, self.fit.time)
        admitted = variance <= _ADMIT
        easy = frontier & admitted & ~self.hard[outer]
        if easy.any():
            self.searcher.align_hands(waiting, easy)
            if found := self._find(waiting, easy, apart=False):
                return found, admitted
        # Beyond what the screen foresees, each direction is searched by itself, nearest stations first.
        hard = frontier & ~easy
        while hard.any():
            nearest = np.isin(np.arange(model.stations), outer[hard & (variance <= 4 * variance[hard].min())])
            if found := self._find(nearest, frontier & nearest[outer], apart=True):
                self.hard[[one.station for one in found]] = True
                return found, admitted | (frontier & nearest[outer])
            hard &= ~nearest[outer]
        return None

    def _find(self, stations: Array, baselines: Array, apart: bool) -> list[Detection]:
        """Adds up more and more steps, while that might help."""
        while True:
            seen = self.searcher.look(
                stations, baselines, self.depth, self._covariance(), rotate=True, apart=apart
            )
            found = [one for one in seen if one.found]
            if found or not self._too_faint(seen):
                return found
            self.depth *= 2

    def far_away(self, stations: Array) -> Array:
        """Which of the (ant,) bool stations show a fringe if nothing is assumed of them any more."""
        fit, size = self.fit, self.model.size
        wide = jolted(fit.posterior.belief, self.model, stations * np.int8(RESET)).covariance[:size, :size]
        baselines = self._frontier()[1] & ~self.model.among(~stations)
        seen = self.searcher.look(stations, baselines, 1, wide, rotate=True)
        return np.isin(np.arange(len(stations)), [one.station for one in seen if one.found])

    def _too_faint(self, seen: list[Detection]) -> bool:
        """Whether a working station might have been missed, and more steps are to be had."""
        more = self.depth < _MAX_DEPTH and self.fit.index + self.depth < len(self.model.observation.times)
        return more and any(one.energy.sum() / 2 < 3 * one.threshold for one in seen)

    def _leeway(self, one: Detection) -> float:
        """Rad rms. The point rests on one step, and so strays from a fringe that many were needed for."""
        return min(float(np.sqrt(_MISPLACED**2 + 8 * self.depth / one.energy.sum())), 2 * _MISPLACED)

    def _review(self) -> Array:
        """(ant,) bool: newcomers that have no fringe, or a better one elsewhere."""
        fit, model, every = self.fit, self.model, np.arange(self.model.stations)
        new, covariance = fit.active & self.wanted, fit.prior.belief.covariance[: model.size, : model.size]
        new = new & ~self._plain
        if not new.any():
            return new
        while True:
            seen = self.searcher.look(
                new, fit.baselines & ~model.among(~new), self.depth, covariance, rotate=False
            )
            if not self._too_faint([one for one in seen if not one.found]):
                break
            self.depth *= 2
        sound = {one.station: one for one in seen if one.found and one.offset < self._leeway(one)}
        if model.directional and sound:
            totals = fit.measure(fit.baselines)
            misfit, count = model.of_stations(totals.misfit), model.of_stations(totals.count)
            chi2 = misfit / np.maximum(count, 1)
            usual = np.median(totals.chi2[fit.baselines])
            suspect = np.isin(every, list(sound)) & (self.hard | (chi2 > 1.1 * usual))
            if suspect.any():
                baselines = fit.baselines & ~model.among(~suspect)
                for one in self.searcher.look(
                    suspect, baselines, self.depth, covariance, rotate=False, apart=True
                ):
                    unexplained = misfit[one.station] - 1.2 * usual * count[one.station]
                    whole = sound[one.station].power * chi2[one.station]
                    # A slight misfit earns a second try, and only a gross one is refused again.
                    allowed = one.threshold + 0.5 * whole * self._refused[one.station]
                    if one.disagrees or (self.hard[one.station] and unexplained > allowed):
                        self.searcher.retried[one.station] ^= self.hard[one.station]
                        self.hard[one.station] = self._refused[one.station] = True
                        del sound[one.station]
        return new & ~np.isin(every, list(sound))

    def _fold_aliases(self) -> bool:
        """Evenly spaced channels cannot tell delays 1 / spacing apart: takes those nearest the prior."""
        fit, channels = self.fit, self.model.observation.channels
        gaps = np.abs(np.diff(channels.freq))[np.diff(channels.window) == 0]
        gaps = gaps if gaps.any() else np.diff(np.unique(channels.freq))
        if not gaps.any():
            return False
        period = 1 / np.median(gaps[gaps > 0])
        if np.abs(np.exp(2j * np.pi * period * channels.freq).mean()) < 0.99:
            return False
        values, phase = fit.point.values.copy(), fit.point.phase.copy()
        for term, part in self.model.parts.items():
            if term.traits.delay and not (term.options.per or fit.jolts.any()):
                shift = period * np.rint((values - fit.prior.values)[part] * term.traits.delay / period)
                values[part] -= shift / term.traits.delay
                phase += 2 * np.pi * channels.freq[0] * term.quantities(shift, fit.time)[:, 0]
        if np.array_equal(values, fit.point.values):
            return False
        fit.held &= phase == fit.point.phase
        fit.move(values, phase)
        fit.choose_anchor()
        return True
