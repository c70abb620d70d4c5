"""The iterated update of one time step, always from the same prior."""

from functools import cached_property

import numpy as np

from kalcal_cli.acquisition.wraps import FreePhases
from kalcal_cli.arrays import Array, wrap
from kalcal_cli.filter.update import Belief, Information, Posterior, Prior
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.totals import Totals, direct_gains, far_off, lost_stations
from kalcal_cli.model.layout import Model, Point
from kalcal_cli.tracking.inflation import jolted

_ITERATIONS, _ALIGNMENTS = 12, 3
_LOOSE = 0.25  # rad: the longest step after which the linearisation still serves
_UNSEEN = 0.15  # chi-square for each of a station's samples, if it all fell on that one
_LOG_STEP = 0.7
_RELEASE = 0.7  # rad: a held phase that is further off is set free


class Fit:
    """`active` stations take part. Those `held` have no free phase; the `anchor` always is."""

    def __init__(
        self,
        model: Model,
        bands: Bands,
        index: int,
        belief: Belief,
        present: Array,
        level: Array,
        chi2: Array,
        pull: tuple[Array, Array],
        ranking: Array,
    ) -> None:
        """`present` and `chi2` are per baseline. `ranking` lists the stations, best anchor first."""
        self.model, self.bands, self.index, self.present = model, bands, index, present
        self.time = float(model.observation.times[index])
        self.chi2, self.pull, self.ranking = chi2.copy(), pull, ranking
        self.prior = Prior(belief, model.size)
        self.point = Point(self.prior.values, np.zeros(model.stations), level)
        self.active, self.held = np.zeros((2, model.stations), bool)
        self.jolts = np.zeros(model.stations, np.int8)
        self.anchor = int(ranking[0])
        self.trust = np.zeros(len(present))
        self._first_level = level
        self._latest: tuple[Point, Totals] | None = None
        self._logarithms = np.zeros(model.size, bool)
        for term, part in model.parts.items():
            self._logarithms[part] = term.traits.logarithmic

    # Until data have been fitted, these two stand for none.
    @cached_property
    def phases(self) -> FreePhases:
        size = self.model.size + self.model.stations
        about = np.concatenate([self.prior.values, np.zeros(self.model.stations)])
        nothing = Information(about, np.zeros(size), np.zeros((size, size)))
        return FreePhases(nothing, np.zeros(self.model.stations, bool), np.zeros(self.model.stations))

    @cached_property
    def posterior(self) -> Posterior:
        return self.prior.update(self.phases.information.with_tikhonov(*self.pull))

    @property
    def baselines(self) -> Array:
        """(baseline,) bool: those with data between active stations."""
        return self.present & self.model.among(self.active)

    def move(
        self, values: Array | None = None, phase: Array | None = None, level: Array | None = None
    ) -> None:
        """Changes the point of linearisation."""
        given = zip((values, phase, level), vars(self.point).values(), strict=True)
        self.point = Point(*(old if new is None else new for new, old in given))

    def jolt(self, stations: Array, kind: int) -> None:
        """Widens the prior for (ant,) bool stations that have changed abruptly."""
        new = np.where(stations, kind & ~self.jolts, 0).astype(np.int8)
        if new.any():
            self.jolts |= new
            self.prior = Prior(jolted(self.prior.belief, self.model, new), self.model.size)
            self.settle(self.phases)

    def choose_anchor(self) -> None:
        """The best held station, or else the best active one."""
        self.held &= self.active
        among = self.held if self.held.any() else self.active
        if among.any():
            self.anchor = int(self.ranking[among[self.ranking]][0])
            self.held[self.anchor] = True
            self.move(phase=np.where(self.held, 0, self.point.phase - self.point.phase[self.anchor]))

    def drop(self, stations: Array) -> None:
        """Takes (ant,) bool stations out."""
        self.active &= ~stations
        self.chi2[~self.model.among(self.active)] = 0
        self.move(level=np.where(stations, self._first_level, self.point.level))
        self.choose_anchor()

    def measure(self, baselines: Array, slopes: bool = False, turn: Array | None = None) -> Totals:
        """The totals at the current point."""
        totals = Totals.of(self.bands.sum(Band.measure, self.point, baselines, slopes, turn))
        self._latest = (self.point, totals) if slopes and np.array_equal(baselines, self.present) else None
        return totals

    def residuals(self) -> tuple[Totals, float]:
        """The totals on all baselines, and the chi-square by which they exceed those at the current point.

        After a step too short to show in any station's residuals, the latest measure serves.
        """
        if self._latest is not None:
            point, totals = self._latest
            step = np.concatenate([self.point.values - point.values, self.point.phase - point.phase])
            gained = float(step @ self.phases.whole.matrix @ step)
            least = self.model.of_stations(totals.count)[self.active].min(initial=np.inf)
            if gained < _UNSEEN * least and self.active[self.model.ends[self.present]].all():
                return totals, gained
        return self.measure(self.present), 0.0

    def converge(self, admitted: Array | None = None, *, watch: bool = False, loose: bool = False) -> None:
        """Iterates on the active baselines, or those `admitted`. With `watch`, lost stations are dropped."""
        alignments = 0
        for _ in range(_ITERATIONS):
            baselines = self.baselines if admitted is None else self.baselines & admitted
            totals = self.measure(baselines, slopes=True)
            if far_off(self.model, totals):
                if watch and (lost := lost_stations(self.model, totals)).any():
                    self.drop(lost)
                    totals = totals.only(self.baselines)
                watch = False
                if alignments < _ALIGNMENTS and self._align(totals):
                    alignments += 1
                    continue
            watch = False
            self.trust = totals.trust(self.chi2)
            self._solve(*self.bands.sum(Band.inform, self.trust))
            if self._advance(totals, loose):
                return

    def _solve(self, gradient: Array, matrix: Array) -> None:
        whole = Information(np.concatenate([self.point.values, self.point.phase]), gradient, matrix)
        self.settle(FreePhases(whole, self.active & ~self.held, self.point.phase))

    def settle(self, phases: FreePhases) -> None:
        """Updates the prior by the information that these free phases leave."""
        self.phases = phases
        self.posterior = self.prior.update(phases.information.with_tikhonov(*self.pull))

    def _advance(self, totals: Totals, loose: bool) -> bool:
        """Moves to the posterior. Tells whether the step was short enough for its linearisation."""
        before, after = self.point, self.posterior.values
        step = after - before.values
        step = np.where(self._logarithms, np.clip(step, -_LOG_STEP, _LOG_STEP), step)
        self.move(before.values + step, self.phases.phase_at(after))
        energy = self.model.of_stations(totals.energy * self.trust)
        used = energy > 0
        if not used.any():
            return True
        # A step's error must stay under the phase noise. It goes as the step's square, or where all terms
        # are phases of one direction, as its cube.
        noise = energy[used] ** -0.5
        cubic = len(self.model.flux) == 1 and len(self.model.phase_terms) == len(self.model.terms)
        tolerance = np.clip(
            np.cbrt(2 * noise) if cubic else 2 * np.sqrt(noise), _LOOSE if loose else 0.01, _LOOSE
        )
        turned = self.point.phase - before.phase
        whole = np.concatenate([step, turned])
        overall = np.sqrt(max(whole @ self.phases.whole.matrix @ whole, 0) / energy.sum())
        gains = np.abs(step[self._logarithms & (np.diag(self.phases.information.matrix) > 10)]).max(initial=0)
        if max(overall, gains / 2) > tolerance.mean() / 2:
            return False
        return bool((self.model.phase_change(step, turned, self.time, used)[used] < tolerance).all())

    def _align(self, totals: Totals) -> bool:
        """Moves straight to each station's best gain. Tells whether that was a move worth the name."""
        model, energy = self.model, self.model.of_stations(totals.energy)
        used = energy > 0
        if not used.any():
            return False
        phase, level = direct_gains(model, totals)
        voters = self.held & used if (self.held & used).any() else used
        agreement = np.cos(phase[voters][:, None] - phase[voters]).sum(axis=1)
        phase = wrap(phase - phase[voters][np.argmax(agreement)]) * used
        self.held &= ~((np.abs(phase) > _RELEASE) & (np.abs(phase) * np.sqrt(energy) > 4))
        phase[self.held] = 0
        self.move(phase=self.point.phase + phase)
        self.choose_anchor()
        if model.free_level:
            self.move(level=self.point.level + level)
        elif model.amplitude is not None:
            values, term = self.point.values.copy(), model.amplitude
            rows = term.rows(np.ones(len(term.supports)), self.time)[used]
            values[model.parts[term]] += (
                (level[used] @ (rows > 0)) / term.traits.amplitude / np.maximum((rows > 0).sum(axis=0), 1)
            )
            self.move(values)
        else:
            level = 0 * level
        return bool(max(np.abs(phase).max(), np.abs(level).max()) > 0.15)
