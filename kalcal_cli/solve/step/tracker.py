"""One time step: from a predicted belief and a lock state to a posterior and the next lock state."""

from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.filter.unscented import SigmaPoints
from kalcal_cli.filter.update import Belief, Posterior, Prior
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.lock import effort
from kalcal_cli.solve.lock.ambiguity import fix_wraps, phase_variance, released, well_known
from kalcal_cli.solve.lock.growth import acquire, visible_anywhere
from kalcal_cli.solve.lock.jumps import after_pause, refound
from kalcal_cli.solve.lock.mapping import acquire_by_maps
from kalcal_cli.solve.lock.mending import mended
from kalcal_cli.solve.lock.state import FLOATING, LOCKED, LockState
from kalcal_cli.solve.step import gaps
from kalcal_cli.solve.step.fit import Fit, Step
from kalcal_cli.solve.step.inflation import RESET, STRAY, after_surprise, screen_variance
from kalcal_cli.solve.step.iteration import converge
from kalcal_cli.solve.step.residuals import digest, final_totals
from kalcal_cli.solve.step.transforms import float_information, full_information
from kalcal_cli.solve.step.weighting import with_coherence

PHASE_BLIND = ("float", "image_abs")
_GAP = 5.0  # usual steps without data, after which no prediction is trusted and all are searched for
_REFITS = 3  # after slips and surprises; it bounds a step's cost
_STRAYING = 1.5  # times the median chi-square: a station on a sidelobe
_PATIENCE, _REST = 4, 3  # steps for which it may stray, and then sits out while the others mend the screen


@dataclass(frozen=True)
class Outcome:
    """A step's result. `diagnostics` has the journal's fields."""

    fit: Fit
    posterior: Posterior
    lock: LockState
    totals: Totals  # of the baselines that were fitted
    surprised: Array  # (value,) bool: the process noise was too small for these
    diagnostics: dict[str, Array | float]

    @property
    def baselines(self) -> Array:
        """(baseline,) bool: those that were fitted."""
        return self.fit.baselines


class Tracker:
    """The settings of a run's steps. It keeps nothing from one step to the next."""

    def __init__(
        self, config: Config, model: Model, bands: Bands, ranking: Array, tikhonov: tuple[Array, Array]
    ) -> None:
        self.config, self.model, self.bands = config, model, bands
        self.ranking, self.tikhonov = ranking, tikhonov
        self.sigma = SigmaPoints(model.size, **config.sigma_points.model_dump())
        self.blind = config.representation in PHASE_BLIND
        self._searches = config.acquisition or any(term.traits.phase for term in model.terms)
        # Otherwise the filter is the paper's: one unscented update a step, from wherever the prior lies.
        self.guided = self._searches or config.factored
        self._widest = screen_variance(model)
        self._gaps = np.zeros(0, bool)

    def after_gap(self, index: int) -> bool:
        """Whether no prediction is trusted at a step."""
        if index >= len(self._gaps):
            observation, terms = self.model.observation, self.model.phase_terms
            spacing = np.diff(observation.times)
            self._gaps = np.append(True, spacing > _GAP * np.median(spacing) if spacing.size else spacing > 0)
            if any("window" in getattr(t.options, "per", ()) and not t.constant for t in terms):
                self._gaps[1:] |= np.diff(observation.scans) > 0  # another receiver may have its turn
        return bool(self._gaps[index])

    def load(self, index: int, lock: LockState) -> Step:
        """Moves the bands to a step."""
        present = self.bands.sum(Band.load, index) > 0
        tikhonov = (
            gaps.after_gap(self.model, self.tikhonov) if index and self.after_gap(index) else self.tikhonov
        )
        return Step(self.model, self.bands, index, present, self.ranking, tikhonov, lock)

    def update(self, step: Step, belief: Belief, adaptable: list[list[slice]]) -> Outcome:
        """`adaptable` lists, as `Process.parts` does, the parts of the state whose noise is only a guess."""
        fit = after_pause(Fit.blank(step, Prior(belief, self.model.size)))
        surprised = np.zeros(self.model.size, bool)
        if not step.heard.any():
            lock = step.lock
        elif self.guided:
            fit, lock = self._locked(fit)
            fit, lock, surprised = self._settled(fit, lock, adaptable)
        else:
            fit, lock = _unguided(fit)
        return self.judged(fit, self._posterior(fit), lock, surprised)

    def _locked(self, fit: Fit) -> tuple[Fit, LockState]:
        """Fits the stations that are tracked, and searches for the others."""
        step, lock, sweep = fit.step, fit.step.lock, self.config.acquisition
        afresh = self.after_gap(step.index)
        active = step.heard & lock.tracked & (not afresh) if self._searches else step.heard
        if not self.model.directional and (back := step.heard & ~active & lock.interrupted).any():
            # Where the prediction still holds, a search could only miss a faint fringe.
            active = active | (back & well_known(fit, fit.prior.belief.covariance))
        fit = released(replace(fit, active=active, fixed=active & (lock.status == LOCKED)), self.blind)
        if fit.baselines.any():
            fit = converge(fit, watch=sweep)
        tracking = step.effort.passes
        if afresh and step.index:
            fit = fit.moved(values=fit.posterior.values)
        due = effort.due_for_search(lock.failures, float(lock.debt)) | afresh
        wanted = step.heard & ~fit.active & due
        if wanted.any() and sweep and any(term.traits.turbulent for term in self.model.terms):
            fit = acquire_by_maps(fit, wanted)
        elif wanted.any():
            fit = acquire(fit, wanted, sweep)
            # A station that was locked once, and is not where it should be, may be anywhere.
            missing = wanted & ~fit.active & (lock.failures > 0) & (lock.age > 0)
            if missing.any() and fit.baselines.any():
                missing = visible_anywhere(fit, missing, sweep)
            if missing.any():
                fit = acquire(fit.inflated(missing, RESET), missing, sweep)
        searching = step.effort.passes - tracking
        fit = refound(mended(fit), afresh) if sweep else fit
        debt = effort.debt_after(self.model, lock.debt, 0 if afresh else searching)
        return fit, replace(lock, failures=np.where(fit.active, 0, lock.failures + step.heard), debt=debt)

    def _settled(
        self, fit: Fit, lock: LockState, adaptable: list[list[slice]]
    ) -> tuple[Fit, LockState, Array]:
        """Fixes the wraps, and fits again where a slip or a surprise has widened the prior."""
        times, index = self.model.observation.times, fit.step.index
        surprised = np.zeros(self.model.size, bool)
        for refit in range(_REFITS + 1):
            if not fit.baselines.any():
                break
            slipped = False
            if not self.blind:
                fit, lock, slipped = fix_wraps(fit, lock, self.config.representation != "auto")
            if refit == _REFITS or not (slipped or index):
                break
            if not slipped:
                dt = times[index] - times[index - 1]
                wider, wild = after_surprise(fit.posterior, adaptable, dt, self._widest)
                if not wild.any():
                    break
                fit, surprised = fit.with_prior(wider), surprised | wild
            fit = converge(released(fit, self.blind))
        return replace(fit, active=self.model.of_stations(fit.baselines * 1.0) > 0), lock, surprised

    def _posterior(self, fit: Fit) -> Posterior:
        """In the config's representation and transform."""
        name = self.config.representation
        if not fit.baselines.any() or (self.config.factored and not self.blind):
            return fit.posterior
        if self.config.factored:
            information = float_information(fit)
        else:
            fixed = fit.fixed if name == "auto" else np.full(len(fit.fixed), name != "float")
            information = full_information(fit, self.sigma, name, ~self.model.among(fixed), self.guided)
        return fit.prior.update(information.with_tikhonov(*self.tikhonov))

    def judged(self, fit: Fit, posterior: Posterior, lock: LockState, surprised: Array) -> Outcome:
        """Judges the stations by their residuals at the posterior."""
        model, step, resolves = self.model, fit.step, self.guided and not self.blind
        fit = fit.moved(values=posterior.values, phase=fit.phases.phase_at(posterior.values))
        totals, gained = self._residuals(fit)
        fitted = totals.only(fit.baselines)
        known = fit.fixed if resolves else well_known(fit, posterior.belief.covariance)
        gain = _phase_gain(fit, posterior, fitted) if lock.faint.any() else 1.0
        lock = lock.after(model, fitted, step.heard, known, self.config.acquisition, gain)
        spent = posterior.freedom + np.count_nonzero(fit.baselines) * self.blind
        if self.guided:
            lock = with_coherence(lock, step, fitted)
            spent += np.count_nonzero(fit.floating) + model.free_level * (lock.age == 1).sum()
            if model.free_level:
                lock = lock.levelled(model, fitted, fit.point.level)
        phase = model.mean_phase_rows(step.time) @ posterior.values
        phase += fit.point.phase - phase[fit.anchor]
        diagnostics: dict[str, Array | float] = {
            "lock": lock.status,
            "inflation": fit.inflation,
            "anchor": fit.anchor,
            "measured_phase": np.where((lock.status == FLOATING) & resolves, phase, np.nan),
        }
        diagnostics |= digest(fit, totals, spent - gained, self.guided)
        return Outcome(fit, posterior, lock, fitted, surprised, diagnostics)

    def _residuals(self, fit: Fit) -> tuple[Totals, float]:
        """As `final_totals`. Where the filter does not follow baselines' phases, they are taken out."""
        if self.config.factored and not self.blind:
            return final_totals(fit)
        totals = fit.measure(fit.step.present)
        if self.blind or (not self.guided and self.config.representation == "auto"):
            totals = fit.measure(fit.step.present, turn=totals.turn)
        return totals, 0.0


def _phase_gain(fit: Fit, posterior: Posterior, fitted: Totals) -> Array:
    """(ant,) the share of each station's phase that this step's data alone have decided."""
    share = phase_variance(fit, posterior.belief.covariance) * fit.model.of_stations(fitted.energy)
    return np.where(fit.fixed & (share > 0), np.minimum(share, 1), 1)


def _unguided(fit: Fit) -> tuple[Fit, LockState]:
    """Without a search, a station that keeps fitting far worse than others gets a wider prior and a rest."""
    model, heard, lock = fit.model, fit.step.heard, fit.step.lock
    chi2 = model.of_stations(lock.chi2) / np.maximum(model.of_stations(lock.chi2 > 0), 1)
    failures = (lock.failures + 1) * ((chi2 > _STRAYING * max(1.0, np.median(chi2))) | (chi2 == 0))
    cycle = failures % (_PATIENCE + _REST)
    fit = replace(fit, active=heard & (cycle < _PATIENCE)).inflated(heard & (cycle == _PATIENCE), STRAY)
    return fit, replace(lock, failures=failures)
