"""One time step's measurement: who is locked, who must be searched for, and what the data say."""

from dataclasses import dataclass, field

import numpy as np

from kalcal_cli.acquisition.wraps import FreePhases, choose_wraps
from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.filter.unscented import SigmaPoints
from kalcal_cli.filter.update import Belief, Posterior, Prior
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.model.layout import Model
from kalcal_cli.tracking.fit import Fit
from kalcal_cli.tracking.growth import Acquisition
from kalcal_cli.tracking.inflation import RESET, SLIP, STRAY
from kalcal_cli.tracking.lock import FLOATING, LOCKED, Memory
from kalcal_cli.tracking.residuals import digest
from kalcal_cli.tracking.transforms import float_information, full_information

PHASE_BLIND = ("float", "image_abs")
_HOLD = 0.5  # rad: a locked station whose phase is predicted so well needs no free phase
_SURPRISE = 6.0  # sigma
_GAP = 5.0  # usual steps
_RETRY = 3  # steps between searches for a station that seems dead
_PATIENCE, _REST = 4, 3  # steps


@dataclass
class Outcome:
    """A step's result. `diagnostics` has the journal's fields."""

    posterior: Posterior
    baselines: Array  # (baseline,) bool: those that were fitted
    surprised: Array  # (value,) bool: the process noise was too small for these
    diagnostics: dict[str, Array | float] = field(default_factory=dict)


class Tracker:
    """Turns a predicted belief and a time step into a posterior."""

    def __init__(
        self,
        config: Config,
        model: Model,
        bands: Bands,
        ranking: Array,
        level: float,
        pull: tuple[Array, Array],
    ) -> None:
        self.config, self.model, self.bands, self.ranking, self.pull = config, model, bands, ranking, pull
        self.memory = Memory.blank(model, level)
        self.sigma = SigmaPoints(model.size, **config.sigma_points.model_dump())
        self.blind = config.representation in PHASE_BLIND
        self._phases = [term for term in model.terms if term.traits.phase]
        # Otherwise the filter is the paper's: one unscented update a step, from wherever the prior lies.
        self.guided = config.acquisition or config.factored or bool(self._phases)
        spacing = np.diff(model.observation.times)
        self._after_gap = np.append(
            True, spacing > _GAP * np.median(spacing) if spacing.size else spacing > 0
        )

    def step(self, index: int, belief: Belief, adaptable: list[list[slice]]) -> Outcome:
        """`adaptable` lists, as `Process.parts` does, the parts of the state whose noise is only a guess."""
        model, memory = self.model, self.memory
        present = self.bands.sum(Band.load, index) > 0
        fit = Fit(
            model, self.bands, index, belief, present, memory.level, memory.chi2, self.pull, self.ranking
        )
        heard, surprised = model.of_stations(present * 1.0) > 0, np.zeros(model.size, bool)
        if self.guided and heard.any():
            self._lock(fit, heard)
            for attempt in range(4):
                if not fit.baselines.any():
                    break
                slipped = self._fix_wraps(fit)
                if attempt == 3 or not (slipped or (index and self._soften(fit, adaptable, surprised))):
                    break
                self._release(fit)
                fit.converge()
            fit.active &= model.of_stations(fit.baselines * 1.0) > 0
        else:
            fit.active = heard.copy()
            self._rest_strays(fit)
        posterior = self._posterior(fit)
        fit.move(posterior.values, fit.phases.phase_at(posterior.values))
        return Outcome(posterior, fit.baselines, surprised, self._check(fit, posterior, heard))

    def _rest_strays(self, fit: Fit) -> None:
        """Without a search, this is the way off a sidelobe for a station that fits far worse than the rest.

        Its prior is widened, and it sits out some steps while the others put the screen right.
        """
        memory = self.memory
        chi2 = self.model.of_stations(memory.chi2) / np.maximum(self.model.of_stations(memory.chi2 > 0), 1)
        memory.failures = (memory.failures + 1) * ((chi2 > 1.5 * max(1.0, np.median(chi2))) | (chi2 == 0))
        phase = memory.failures % (_PATIENCE + _REST)
        fit.jolt(fit.active & (phase == _PATIENCE), STRAY)
        fit.active &= phase < _PATIENCE

    def _lock(self, fit: Fit, heard: Array) -> None:
        memory, sweep = self.memory, self.config.acquisition
        fit.active = heard & (memory.status >= FLOATING) & ~self._after_gap[fit.index]
        if not (sweep or self._phases):
            fit.active = heard.copy()
        fit.held = fit.active & (memory.status == LOCKED)
        self._release(fit)
        if fit.baselines.any():
            fit.converge(watch=sweep)
        wanted = heard & ~fit.active & ((memory.failures <= _RETRY) | (memory.failures % _RETRY == 0))
        if wanted.any():
            acquisition = Acquisition(fit, wanted, sweep)
            acquisition.run()
            missing = wanted & ~fit.active & (memory.failures > 0) & (memory.age > 0)
            if missing.any() and fit.baselines.any():
                missing = acquisition.far_away(missing)
            if missing.any():
                fit.jolt(missing, RESET)
                Acquisition(fit, missing, sweep).run()
        memory.failures = np.where(fit.active, 0, memory.failures + heard)

    def _phase_variance(self, fit: Fit, covariance: Array, values: Array | bool = True) -> Array:
        """(ant,) of the mean phase against the anchor's, as far as some (value,) bool values cause it."""
        rows = self.model.mean_phase_rows(fit.time)
        rows = (rows - rows[fit.anchor]) * values
        return np.einsum("av,av->a", rows @ covariance[: self.model.size, : self.model.size], rows)

    def _release(self, fit: Fit) -> None:
        """Frees the phase of held stations that the prior does not pin down."""
        fit.choose_anchor()
        fit.held &= (self._phase_variance(fit, fit.prior.belief.covariance) < _HOLD**2) & (not self.blind)
        fit.choose_anchor()

    def _fix_wraps(self, fit: Fit) -> bool:
        """Gives up the free phases that can be. Tells whether a station slipped, and the fit is void."""
        free, memory = fit.active & ~fit.held, self.memory
        if self.blind or not free.any():
            return False
        # A phase term that is free to turn makes every wrap as good as any other.
        turning = np.zeros(self.model.size, bool)
        for term in self._phases:
            turning[self.model.parts[term]] = True
        forced = self._phase_variance(fit, fit.prior.belief.covariance, turning) > np.pi**2
        forced |= self.config.representation != "auto" or any(not term.constant for term in self._phases)
        covariance = fit.phases.covariance(fit.posterior.root)
        wraps = choose_wraps(fit.point.phase[free], covariance, forced[free], memory.was_locked[free])
        slipped, phase = np.zeros_like(free), np.zeros(len(free))
        slipped[free], phase[free] = wraps.slipped, wraps.phase
        if (slipped & (fit.jolts & SLIP == 0)).any():
            fit.jolt(slipped, SLIP)
            memory.was_locked &= ~slipped
            return True
        memory.misfits[free] += wraps.misfit
        if wraps.fixed.any():
            fit.held[free] = wraps.fixed
            fit.settle(FreePhases(fit.phases.whole, fit.active & ~fit.held, phase))
            fit.move(fit.posterior.values, fit.phases.phase_at(fit.posterior.values) * ~fit.held)
        return False

    def _soften(self, fit: Fit, adaptable: list[list[slice]], surprised: Array) -> bool:
        """Widens the prior of values that moved far more than it allows. Tells whether there were any."""
        size, before = self.model.size, fit.prior.belief
        moved = fit.posterior.values - fit.prior.values
        variance = np.diag(before.covariance)[:size]
        expected = variance - np.diag(fit.posterior.belief.covariance)[:size] + 1e-3 * variance
        wild = moved**2 > _SURPRISE**2 * expected
        extra = np.zeros(len(before.mean))
        dt = fit.time - self.model.observation.times[fit.index - 1]
        for parts in adaptable:
            surprised[parts[0]] |= wild[parts[0]]
            for order, part in enumerate(parts):
                extra[part] = (wild * moved**2)[parts[0]] * (9 if order == 0 else 0.1 / dt ** (2 * order))
        if extra.any():
            fit.prior = Prior(Belief(before.mean, before.covariance + np.diag(extra)), size)
        return bool(extra.any())

    def _posterior(self, fit: Fit) -> Posterior:
        representation = self.config.representation
        if not fit.baselines.any() or (self.config.factored and not self.blind):
            return fit.posterior
        if self.config.factored:
            information = float_information(fit)
        else:
            held = fit.held if representation == "auto" else np.full(len(fit.held), representation != "float")
            information = full_information(
                fit, self.sigma, representation, ~self.model.among(held), self.guided
            )
        return fit.prior.update(information.with_tikhonov(*self.pull))

    def _check(self, fit: Fit, posterior: Posterior, heard: Array) -> dict[str, Array | float]:
        """Judges the stations by their residuals, and returns the step's diagnostics."""
        model, memory, resolves = self.model, self.memory, self.guided and not self.blind
        totals, gained = (
            fit.residuals() if self.config.factored and resolves else (fit.measure(fit.present), 0.0)
        )
        if self.blind or (not self.guided and self.config.representation == "auto"):
            totals = fit.measure(fit.present, turn=totals.turn)
        fitted = totals.only(fit.baselines)
        known = fit.held if resolves else self._phase_variance(fit, posterior.belief.covariance) < _HOLD**2
        memory.judge(fit, fitted, heard, known, self.config.acquisition)
        spent = posterior.freedom + np.count_nonzero(fit.baselines) * self.blind
        if self.guided:
            spent += np.count_nonzero(fit.active & ~fit.held) + model.free_level * (memory.age == 1).sum()
            if model.free_level:
                memory.follow_levels(fit, fitted)
        rows = model.mean_phase_rows(fit.time)
        phase = (rows - rows[fit.anchor]) @ posterior.values + fit.point.phase
        return digest(fit, totals, spent - gained, self.guided) | {
            "lock": memory.status,
            "jolts": fit.jolts,
            "anchor": fit.anchor,
            "measured_phase": np.where((memory.status == FLOATING) & resolves, phase, np.nan),
        }
