"""One time step's measurement: who is locked, who must be searched for, and what the data say."""

from dataclasses import dataclass, field

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.filter.unscented import SigmaPoints
from kalcal_cli.filter.update import Belief, Posterior, Prior
from kalcal_cli.measurement.acquisition import Acquisition
from kalcal_cli.measurement.bands import Bands
from kalcal_cli.measurement.coherence import Totals
from kalcal_cli.measurement.fit import Fit
from kalcal_cli.measurement.jolts import RESET, SLIP, STRAY
from kalcal_cli.measurement.model import Model
from kalcal_cli.measurement.transforms import float_information, full_information
from kalcal_cli.measurement.wraps import FreePhases, choose_wraps
from kalcal_cli.terms.phase import Phase

NO_DATA, UNLOCKED, FLOATING, LOCKED = range(4)
PHASE_BLIND = ("float", "image_abs")
_HOLD = 0.5  # rad: a locked station whose phase is predicted so well needs no free phase
_SURPRISE = 6.0  # sigma
_GAP = 5.0  # usual steps
_RETRY = 3  # steps between searches for a station that seems dead
_PATIENCE, _REST = 4, 3  # steps
_FADED = 1.8  # running S/N below which a lock means nothing


@dataclass
class Memory:
    """What the tracker carries from step to step. Arrays are (ant,), but `chi2`."""

    status: Array
    was_locked: Array  # its wrap was known when it last took part
    failures: Array  # searches in vain since then
    strength: Array  # running S/N
    level: Array
    age: Array  # steps in its level
    misfits: Array  # steps at which its free phase was clearly no whole number of turns
    chi2: Array  # (baseline,)

    @classmethod
    def blank(cls, model: Model, level: float) -> "Memory":
        zeros = np.zeros((5, model.stations))
        status, was_locked = np.zeros(model.stations, np.int8), np.zeros(model.stations, bool)
        return cls(
            status,
            was_locked,
            zeros[0],
            zeros[1],
            zeros[2] + level,
            zeros[3],
            zeros[4],
            np.zeros(len(model.ends)),
        )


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
        self._phases = [term for term in model.terms if isinstance(term, Phase)]
        # Otherwise the filter is the paper's: one unscented update a step, from wherever the prior lies.
        self.guided = config.acquisition or config.factored or bool(self._phases)
        spacing = np.diff(model.observation.times)
        self._after_gap = np.append(
            True, spacing > _GAP * np.median(spacing) if spacing.size else spacing > 0
        )

    def step(self, index: int, belief: Belief, adaptable: list[list[slice]]) -> Outcome:
        """`adaptable` lists, as `Process.parts` does, the parts of the state whose noise is only a guess."""
        model, memory = self.model, self.memory
        present = self.bands.sum("load", index) > 0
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
            if (
                missing.any()
                and (changed := acquisition.far_away(missing) if fit.baselines.any() else missing).any()
            ):
                fit.jolt(changed, RESET)
                Acquisition(fit, changed, sweep).run()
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
        return fit.prior.update(information.with_pull(*self.pull))

    def _check(self, fit: Fit, posterior: Posterior, heard: Array) -> dict[str, Array | float]:
        """Judges the residuals, and learns the noise and the stations' levels from them."""
        model, memory = self.model, self.memory
        totals = fit.measure(fit.present)
        if self.blind or (not self.guided and self.config.representation == "auto"):
            totals = fit.measure(fit.present, turn=totals.turn)
        fitted = totals.only(fit.baselines)
        self._judge(fit, posterior, fitted, heard)
        memory.chi2 = fitted.chi2
        samples, typical = (
            fitted.count.sum(),
            np.median(fitted.chi2[fit.baselines]) if fit.baselines.any() else 1.0,
        )
        spent = posterior.freedom + np.count_nonzero(fit.active & ~fit.held) * self.guided
        spent += np.count_nonzero(fit.baselines) * self.blind + model.free_level * (memory.age == 1).sum()
        boost = 1 / max(0.25, 1 - spent / max(2 * samples, 1))
        # The paper's filter may still be far off, and its misfit is no noise.
        learnt = fit.baselines & (self.guided or fitted.chi2 < 2)
        weight, thermal = self.bands.sum("learn", learnt, fitted.trust(memory.chi2), max(1.0, typical), boost)
        power = (2 * fitted.misfit + 2 * fitted.cross.real - fitted.energy).sum() / 2
        unit = thermal / weight if weight else np.nan  # the thermal variance
        whole = weight * samples / max(fitted.count[learnt].sum(), 1) or np.nan
        # An unlocked station is judged on its baselines to the locked ones, and they without it.
        loose = totals.only(~fit.baselines)
        with np.errstate(invalid="ignore", divide="ignore"):
            chi2 = [model.of_stations(t.misfit) / model.of_stations(t.count) for t in (fitted, loose)]
            overall = boost * fitted.misfit.sum() / samples
        rows = model.mean_phase_rows(fit.time)
        floating = (memory.status == FLOATING) & (self.guided and not self.blind)
        return {
            "lock": memory.status,
            "chi2": np.where(fit.active, boost * chi2[0], chi2[1]),
            "chi2_total": overall,
            "data_rms": np.sqrt(max(power, 0) / whole),
            "residual_rms": np.sqrt(fitted.misfit.sum() / whole),
            "noise_rms": np.sqrt(unit),
            "jolts": fit.jolts,
            "anchor": fit.anchor,
            "measured_phase": np.where(
                floating, (rows - rows[fit.anchor]) @ posterior.values + fit.point.phase, np.nan
            ),
        }

    def _judge(self, fit: Fit, posterior: Posterior, fitted: Totals, heard: Array) -> None:
        model, memory = self.model, self.memory
        seen, expected = model.of_stations(fitted.cross.real), model.of_stations(fitted.energy)
        strength = seen / np.sqrt(np.maximum(expected, 1e-300))
        fresh = memory.status < FLOATING
        memory.strength = np.where(
            fresh, np.maximum(strength, 2 * _FADED), 0.8 * memory.strength + 0.2 * strength
        )
        locked = fit.active & (memory.strength > _FADED)
        if not (self.guided and self.config.acquisition):
            locked = fit.active & (seen > 0.5 * expected) & (strength > _FADED)
        known = fit.held
        if self.blind or not self.guided:
            known = self._phase_variance(fit, posterior.belief.covariance) < _HOLD**2
        elif np.count_nonzero(known & locked) == 1:
            known = ~np.ones_like(known)  # the anchor alone has a wrap against nothing
        memory.status = np.where(locked, np.where(known, LOCKED, FLOATING), heard).astype(np.int8)
        memory.was_locked = np.where(locked, known, memory.was_locked)
        memory.age = memory.age + locked
        if model.free_level and self.guided and locked.any():
            error = np.clip((seen - expected) / (expected + 1), -0.5, 0.5)
            error -= 0.5 * error[locked].mean()  # each baseline's error is shared by two stations
            level = fit.point.level + locked * error / np.clip(memory.age, 1, 10)
            memory.level = np.where(locked | (memory.age > 0), level, np.median(level[locked]))
