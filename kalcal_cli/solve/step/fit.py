"""Where the update of one time step stands. Every change makes a new value."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.coupling import Curvature
from kalcal_cli.filter.update import Belief, Information, Posterior, Prior
from kalcal_cli.fringe.block_phases import free_phases
from kalcal_cli.fringe.wraps import FreePhases
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.solve.lock.effort import Effort
from kalcal_cli.solve.lock.state import LockState
from kalcal_cli.solve.step.inflation import inflated


@dataclass(frozen=True)
class Step:
    """What stays the same throughout one time step."""

    model: Model
    bands: Bands
    index: int
    present: Array  # (baseline,) bool: it has data
    ranking: Array  # (ant,) stations, from the best anchor down
    tikhonov: tuple[Array, Array]  # (value,) expected values and precisions
    lock: LockState  # as the previous step left it
    patient: bool = False  # a station without fringes is taken for faint, and not for dead
    effort: Effort = field(default_factory=Effort)  # the one thing that changes

    @property
    def time(self) -> float:
        return float(self.model.observation.times[self.index])

    @cached_property
    def heard(self) -> Array:
        """(ant,) bool: the stations with data."""
        return self.model.of_stations(self.present * 1.0) > 0


@dataclass(frozen=True)
class Update:
    """A prior and the data's information. The costly posterior is worked out when it is first needed."""

    step: Step
    prior: Prior
    measured: FreePhases | None = None  # None until data have been fitted
    like: Posterior | None = None  # one with the same covariances, whose factors serve again

    @cached_property
    def phases(self) -> FreePhases:
        if self.measured is not None:
            return self.measured
        stations = self.step.model.stations
        about = np.concatenate([self.prior.values, np.zeros(stations)])
        layout, zeros = self.step.model.with_free_phases, np.zeros(len(about))
        matrix = Curvature.zeros(layout) if layout else np.zeros((len(about),) * 2)
        return free_phases(Information(about, zeros, matrix), np.zeros(stations, bool), np.zeros(stations))

    @cached_property
    def posterior(self) -> Posterior:
        return self.prior.update(self.phases.information.with_tikhonov(*self.step.tikhonov), self.like)


@dataclass(frozen=True)
class Fit:
    """`active` stations take part. Those `fixed` have no free phase, and the `anchor` is one of them."""

    update: Update
    point: Point  # of linearisation
    active: Array  # (ant,) bool
    fixed: Array  # (ant,) bool
    anchor: int
    inflation: Array  # (ant,) the kinds by which the prior has been widened
    chi2: Array  # (baseline,) at the previous step, or 0 if that says nothing of this one
    weight: Array  # (baseline,) in the latest information
    latest: tuple[Point, Totals] | None = None  # the bands' residuals, if they are of all baselines

    @classmethod
    def blank(cls, step: Step, prior: Prior) -> Self:
        """At the prior, with nobody active."""
        nobody = np.zeros(step.model.stations, bool)
        point = Point(prior.values, np.zeros(len(nobody)), step.lock.level)
        weight, anchor = np.zeros(len(step.present)), int(step.ranking[0])
        return cls(
            Update(step, prior), point, nobody, nobody, anchor, nobody.astype(np.int8), step.lock.chi2, weight
        )

    @property
    def step(self) -> Step:
        return self.update.step

    @property
    def model(self) -> Model:
        return self.step.model

    @property
    def prior(self) -> Prior:
        return self.update.prior

    @property
    def phases(self) -> FreePhases:
        return self.update.phases

    @property
    def posterior(self) -> Posterior:
        return self.update.posterior

    @property
    def floating(self) -> Array:
        """(ant,) bool: the active stations with a free phase."""
        return self.active & ~self.fixed

    @cached_property
    def baselines(self) -> Array:
        """(baseline,) bool: those with data between active stations."""
        return self.step.present & self.model.among(self.active)

    def moved(self, **parts: Array) -> Self:
        """With other parts of the point."""
        return replace(self, point=replace(self.point, **parts))

    def with_prior(self, belief: Belief) -> Self:
        return replace(self, update=Update(self.step, Prior(belief, self.model.size), self.update.measured))

    def with_phases(self, phases: FreePhases, like: Posterior | None = None) -> Self:
        """With the information that these free phases leave."""
        return replace(self, update=Update(self.step, self.prior, phases, like))

    def inflated(self, stations: Array, kind: int) -> Self:
        """With a wider prior for (ant,) bool stations that have changed abruptly."""
        new = np.where(stations, kind & ~self.inflation, 0).astype(np.int8)
        if not new.any():
            return self
        wider = self.with_prior(inflated(self.prior.belief, self.model, new))
        return replace(wider, inflation=self.inflation | new)

    def anchored(self, **changes: Array) -> Self:
        """After any changes, about the best fixed station, or else the best active one."""
        fit = replace(self, **changes)  # type: ignore[arg-type]
        fixed, ranking = fit.fixed & fit.active, self.step.ranking
        among = fixed if fixed.any() else fit.active
        if not among.any():
            return replace(fit, fixed=fixed)
        anchor = int(ranking[among[ranking]][0])
        fixed[anchor] = True
        phase = np.where(fixed, 0, fit.point.phase - fit.point.phase[anchor])
        return replace(fit, fixed=fixed, anchor=anchor).moved(phase=phase)

    def without(self, stations: Array) -> Self:
        """With (ant,) bool stations taken out."""
        active = self.active & ~stations
        fit = self.moved(level=np.where(stations, self.step.lock.level, self.point.level))
        return fit.anchored(active=active, chi2=self.chi2 * self.model.among(active))

    def measure(self, baselines: Array, slopes: bool = False, turn: Array | None = None) -> Totals:
        """The totals at the point. The bands keep the residuals and any slopes for later calls."""
        self.step.effort.passes += 1
        return Totals.of(self.step.bands.sum(Band.measure, self.point, baselines, slopes, turn))
