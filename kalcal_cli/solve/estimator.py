"""The filter through time: predict, measure, record, and now and then learn the process noise.

The plain filter refreshes its covariance at every step. A wide field's is large, and its information changes
as slowly as the uv coverage, so there the covariance is held for many steps, which need a gradient alone.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.filter.adaptive import NoiseStatistics, next_kappa, prior_strengths
from kalcal_cli.filter.blocks import held, held_as
from kalcal_cli.filter.evolution import extrapolate, history_length, predict, predict_mean
from kalcal_cli.filter.smoother import Adjoint, given_constants, with_constants
from kalcal_cli.filter.update import Belief, Prior
from kalcal_cli.rime.model import DEAR, Model
from kalcal_cli.solve.dynamics import Dynamics
from kalcal_cli.solve.journal import Journal, Record, information_of
from kalcal_cli.solve.lock.state import FLOATING, LockState
from kalcal_cli.solve.step.fit import Step
from kalcal_cli.solve.step.held import Held, held_fit
from kalcal_cli.solve.step.inflation import RENEW, RESET, after_surprise, inflated
from kalcal_cli.solve.step.tracker import Outcome, Tracker

# After these steps the noise is learned, and the run so far is filtered again from its journal.
_ADAPT_AFTER, _ADAPT_LARGE_AFTER = (4, 6, 9, 14, 24), (4, 6, 10, 18)
_LARGE = 128  # values: a state so large has the few
_PERIOD, _WINDOW = 64, 32  # later it is learned at this period, from the latest steps
_LAST_ROUNDS = 3  # for a run that ends before the adaptation steps do
_RAISE = 4.0  # the factor on a noise level that is found too small twice in a row
# A covariance is held until the run is so many times as old, and the constants are three times as sure.
_GROWTH = 8
_STRENGTH_CHANGE = 10.0  # the most by which a relaxing term's variance is changed at once


def holds_covariance(config: Config, model: Model) -> bool:
    """Whether a run does so. The paper's transforms and operators need a new one at every step."""
    evolution, plain = (
        config.evolution,
        config.factored and config.acquisition and config.representation != "float",
    )
    steady = (
        evolution.operator != "polynomial" and evolution.adaptation != "kappa" and evolution.refresh_every > 1
    )
    return model.keeps_matrix and model.size >= DEAR and plain and steady


def next_refresh(config: Config, index: int) -> int:
    """The step at which a covariance that is held from this one is due to be refreshed."""
    return min(_GROWTH * index + 2, index + config.evolution.refresh_every)


class Estimator:
    """`done` steps have been filtered, and are in the journal."""

    def __init__(self, dynamics: Dynamics, tracker: Tracker, journal: Journal, level: float) -> None:
        self.evolution, self.dynamics, self.tracker, self.journal = (
            tracker.config.evolution,
            dynamics,
            tracker,
            journal,
        )
        self.holds = holds_covariance(tracker.config, dynamics.model)
        self.refreshes, self._due = 0, 0  # how many there were, and the step of the next that is planned
        self._held: Held | None = None
        self.model = dynamics.model
        self.processes = list(dynamics.processes.values())
        self.belief, self.done, self.kappa = dynamics.first_belief(), 0, 1.0
        self.lock, size = LockState.blank(self.model, level), self.model.size
        self.past = np.zeros((0, 2, size))  # the latest means and variances, for polynomial evolution
        self.surprised, self.seen = np.zeros((2, size), bool)
        self.ever = np.zeros(self.model.stations, np.int8)  # each station's best status
        self._learners = [process for process in self.processes if process.learns]
        learning = self._learners or (dynamics.shapes and self.evolution.adaptation == "learned")
        self._adapt_after = (
            (_ADAPT_LARGE_AFTER if size > _LARGE else _ADAPT_AFTER) if learning and not self.holds else ()
        )

    @property
    def times(self) -> Array:
        """(time,) of the steps that have been observed."""
        return self.model.observation.times

    @property
    def settled(self) -> bool:
        """Whether the journal's records are final, and the next step needs only what a checkpoint holds."""
        learned = self.done >= max(self._adapt_after, default=0)
        return self._held is None and (learned or not self.model.observation.lasts(self.done + 1))

    def _dt(self, index: int) -> float:
        return float(self.times[index] - self.times[index - 1])

    def _predicted(self) -> Belief:
        index, belief = self.done, self.belief
        if index == 0:
            return belief
        if self.dynamics.trends and self.times[index] - self.times[0] > self.evolution.stochastic_for:
            ages = self.times[index] - self.times[index - len(self.past) : index]
            belief = extrapolate(belief, self.dynamics.trends, ages, self.past[:, 0], self.past[:, 1])
        return predict(belief, self.processes, self._dt(index), self.kappa)

    def _with_held(self, step: Step) -> Outcome | None:
        """None if the covariance must be refreshed."""
        if self._held is None or self.tracker.after_gap(step.index):
            return None
        fit = held_fit(step, predict_mean(self.belief.mean, self.processes, self._dt(step.index)), self._held)
        return (
            None
            if fit is None
            else self.tracker.judged(fit, fit.posterior, self.lock, np.zeros(self.model.size, bool))
        )

    def _refreshed(self, step: Step) -> Outcome:
        self._held = None  # its matrices go before the new ones are made
        adaptable = [process.parts for process in self._learners]
        if not self.holds:
            return self.tracker.update(step, self._predicted(), adaptable)
        outcome = self.tracker.update(step, self._predicted(), [])
        if not (step.index and outcome.baselines.any()):
            return outcome
        # A second fit would be dear, so only later steps gain from a surprise.
        return replace(
            outcome, surprised=after_surprise(outcome.posterior, adaptable, self._dt(step.index))[1]
        )

    def _hold(self, outcome: Outcome) -> None:
        fit = outcome.fit
        if not (self.holds and outcome.baselines.any() and self.done < self._due):
            self._held = None
        elif self._held:
            self._held = self._held.after(fit)
        else:
            self._held = Held(
                fit, fit.weight, self.model.of_stations(outcome.totals.energy * fit.weight), 0.0
            )

    def _write(self, index: int, record: Record, belief: Belief, refreshed: bool = True) -> None:
        own = {"mean": belief.mean[: self.model.size], "rows": belief.covariance}
        self.journal.write(index, record | own, refreshed)

    def step(self) -> Outcome:
        """Filters the next step."""
        index, size, step = self.done, self.model.size, self.tracker.load(self.done, self.lock)
        self._follow_sky(step.time)
        outcome = self._with_held(step)
        refreshed, outcome = outcome is None, outcome or self._refreshed(step)
        posterior, due = outcome.posterior, index >= self._due
        self.belief, self.lock, self.done = posterior.belief, outcome.lock, index + 1
        self.refreshes += refreshed
        if due:
            self._due = next_refresh(self.tracker.config, index)
        self._hold(outcome)
        record = (
            outcome.diagnostics
            | vars(posterior.information)
            | {"kappa": self.kappa, "refresh": self.refreshes - 1}
        )
        self._write(index, record, self.belief, refreshed)
        self.seen |= posterior.information.matrix.diagonal() > self.tracker.tikhonov[1]
        self.ever = np.maximum(self.ever, self.lock.status)
        if self.dynamics.trends:
            latest = [[posterior.values, np.diag(self.belief.covariance)[:size]]]
            self.past = np.vstack([self.past, latest])[
                -history_length(self.dynamics.trends, self.times[: self.done]) :
            ]
        if self.evolution.adaptation == "kappa" and index and outcome.baselines.any():
            self.kappa = next_kappa(
                self.kappa, posterior.surprise, self._dt(index), self.evolution.kappa_memory
            )
        if refreshed:
            self._adapt(outcome.surprised)
        if due and self.evolution.adaptation == "learned" and self.lock.tracked.any():
            self._learn_strengths()
        return outcome

    def _follow_sky(self, time: float) -> None:
        for term, process in self.dynamics.processes.items():
            if (spread := term.spread_at(time)) is not None and spread is not process.drivers:
                process.drivers = spread
                process.set_levels(process.levels)

    def _learn_strengths(self) -> None:
        """A relaxing term's lasting variance follows that which it shows."""
        for term, process in self.dynamics.processes.items():
            if process.decay is not None:
                part = self.model.parts[term]
                seen = self.belief.mean[part] ** 2 + np.diag(self.belief.covariance)[part]
                ratio = np.mean(seen / np.diag(process.density))
                process.rescale(float(np.clip(ratio, 1 / _STRENGTH_CHANGE, _STRENGTH_CHANGE)))
                term.strengths = process.levels[:1]

    def _adapt(self, surprised: Array) -> None:
        again, self.surprised = surprised & self.surprised, surprised
        for process in self._learners:
            if (own := again[process.parts[0]]).any():
                process.set_levels(process.levels * _RAISE ** self.dynamics.blamed(process, own))
        if not self._adapt_after:
            return
        lasts = self.model.observation.lasts
        if not lasts(self.done + 1) and self.done < self._adapt_after[-1]:
            self.conclude()
        elif self.done in self._adapt_after:
            self._learn(0)
            self._filter_again()
        if self.done % _PERIOD == 0 and self._learners and lasts(self.done + _WINDOW // 2 + 1):
            self._learn(self.done - _WINDOW)
            for term, process in self.dynamics.processes.items():
                process.drivers = self.dynamics.drivers(term, self.times[min(self.done, len(self.times) - 1)])
                process.set_levels(process.levels)

    def conclude(self) -> None:
        """Learns the noise from the steps so far, if the run ends before the adaptation steps do."""
        for _ in range(_LAST_ROUNDS if self.done < max(self._adapt_after, default=0) else 0):
            self._learn(0)
            self._filter_again()

    def smoothed(
        self, first: int = 0, statistics: list[NoiseStatistics] | None = None
    ) -> Iterator[tuple[int, Record, Belief]]:
        """Each step's index, record and smoothed values, from the last back to `first`.

        If covariances were held, only the mean is smoothed, and then moved along with the constants to their
        last values. The covariance is then the filtered one, given all that the run learned of those.
        """
        shape = self.dynamics.layout.shape if self.dynamics.layout else self.dynamics.size
        adjoint, latest = Adjoint(shape, self.refreshes == self.done and not self.holds), -1
        # The last step knows the constants best, and free of the pass's rounding; or the last before a jump.
        constants, jumped = {term: self.belief for term in self.model.terms if term.constant}, False
        constant = np.flatnonzero(self.model.values_where(lambda term: term.constant and not term.jumps))
        for index in reversed(range(first, self.done)):
            record = self.journal.read(index)
            belief = adjoint.absorb(record["mean"], record["rows"], information_of(record))
            if adjoint.curvature.size:
                constants |= {term: deepcopy(belief) for term in constants if jumped and term.jumps}
                jumped = bool((record["inflation"] & (RESET | RENEW)).any())
                known = [(self.model.parts[term], one) for term, one in constants.items() if term.size]
                belief = with_constants(belief, record["rows"], known)
            else:
                if record["refresh"] != latest:
                    final = self.belief.covariance[np.ix_(constant, constant)] * self.lock.persistence.factor(
                        self.refreshes
                    )
                    latest, (follow, covariance) = (
                        int(record["refresh"]),
                        given_constants(belief.covariance, constant, final),
                    )
                belief = Belief(
                    belief.mean + follow @ (self.belief.mean[constant] - belief.mean[constant]), covariance
                )
            yield index, record, belief
            if index > first:
                for evidence in statistics or []:
                    evidence.add(adjoint, self._dt(index))
                adjoint.step_back(self.processes, self._dt(index))

    def filtered(self, first: int = 0) -> Iterator[tuple[int, Record, Belief]]:
        """The same with the filtered values."""
        size = self.model.size
        for index in reversed(range(first, self.done)):
            record = self.journal.read(index)
            yield index, record, Belief(record["mean"].copy(), record["rows"][:size, :size])

    def _learn(self, first: int) -> None:
        statistics = [NoiseStatistics(process) for process in self._learners]
        for index, _, belief in self.smoothed(first, statistics):
            if index == 0 and (self.ever >= FLOATING).any():
                for term in self.dynamics.shapes:
                    part = self.model.parts[term]
                    start = np.nan_to_num(self.dynamics.start[part])
                    shapes, own = self.dynamics.shown(
                        term, Belief(belief.mean[part] - start, belief.covariance[part, part])
                    )
                    term.strengths = prior_strengths(shapes, term.strengths, term.sigma**2 / len(shapes), own)
        for evidence in statistics:
            evidence.process.set_levels(evidence.levels())

    def reweigh(self, factor: float) -> None:
        """Multiplies the information of the only step that has had data so far."""
        if factor == 1:
            return
        record = self.journal.read(self.done - 1)
        self.journal.write(
            self.done - 1, record | {name: record[name] * factor for name in ("matrix", "gradient")}
        )
        self._filter_again()

    def _filter_again(self) -> None:
        belief = self.dynamics.first_belief()
        for index in range(self.done):
            record = self.journal.read(index)
            belief = predict(belief, self.processes, self._dt(index)) if index else belief
            prior = Prior(inflated(belief, self.model, record["inflation"]), self.model.size)
            belief = prior.update(information_of(record)).belief
            self._write(index, record, belief)
        self.belief = belief

    def state(self) -> dict[str, Array]:
        """All that a later process needs to go on."""
        state = {
            name: np.asarray(getattr(self, name))
            for name in ("done", "refreshes", "kappa", "past", "surprised", "seen", "ever")
        }
        state |= {"mean": self.belief.mean, "covariance": held(self.belief.covariance)}
        state |= self.lock.arrays() | {"due": np.array(self._due)}
        for term, process in self.dynamics.processes.items():
            state |= {f"levels.{term.name}": process.levels, f"drivers.{term.name}": process.drivers}
        return state | {f"strengths.{term.name}": term.strengths for term in self.dynamics.shapes}

    def restore(self, state: dict[str, Array]) -> None:
        self.done, self.kappa = int(state["done"]), float(state["kappa"])
        self.refreshes, self._due = int(state["refreshes"]), int(state["due"])
        if self.refreshes < self.done:  # what was held can teach no noise
            self.holds, self._adapt_after = True, ()
        self.past, self.surprised, self.seen, self.ever = (
            state[name] for name in ("past", "surprised", "seen", "ever")
        )
        self.belief = Belief(state["mean"], held_as(self.belief.covariance, state["covariance"]))
        self.lock = self.lock.restored(state)
        for term, process in self.dynamics.processes.items():
            process.drivers = state[f"drivers.{term.name}"]
            process.set_levels(state[f"levels.{term.name}"])
            if process.decay is not None:
                term.strengths = process.levels[:1]
        for term in self.dynamics.shapes:
            term.strengths = state[f"strengths.{term.name}"]
