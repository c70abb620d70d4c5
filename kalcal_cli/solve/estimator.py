"""The filter through time: predict, measure, record, and now and then learn the process noise."""

from collections.abc import Iterator

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.filter.adaptive import NoiseStatistics, next_kappa, prior_strengths
from kalcal_cli.filter.evolution import extrapolate, history_length, predict
from kalcal_cli.filter.smoother import Adjoint
from kalcal_cli.filter.update import Belief, Prior
from kalcal_cli.solve.dynamics import Dynamics
from kalcal_cli.solve.journal import Journal, information_of, set_belief
from kalcal_cli.solve.lock.state import FLOATING, LockState
from kalcal_cli.solve.step.inflation import inflated
from kalcal_cli.solve.step.tracker import Outcome, Tracker

# After these steps the noise is learned, and the run so far is filtered again from its journal.
_ADAPT_AFTER, _ADAPT_LARGE_AFTER = (4, 6, 9, 14, 24), (4, 6, 10, 18)
_LARGE = 128  # values: a state so large has the few
_PERIOD, _WINDOW = 64, 32  # later it is learned at this period, from the latest steps
_LAST_ROUNDS = 3  # for a run that ends before the adaptation steps do
_RAISE = 4.0  # the factor on a noise level that is found too small twice in a row


class Estimator:
    """`done` steps have been filtered, and are in the journal."""

    def __init__(
        self, config: Config, dynamics: Dynamics, tracker: Tracker, journal: Journal, level: float
    ) -> None:
        self.evolution, self.dynamics, self.tracker, self.journal = (
            config.evolution,
            dynamics,
            tracker,
            journal,
        )
        self.model, self.times = dynamics.model, dynamics.model.observation.times
        self.processes = list(dynamics.processes.values())
        self.belief, self.done, self.kappa = dynamics.first_belief(), 0, 1.0
        self.lock, size = LockState.blank(self.model, level), self.model.size
        self.past = np.zeros((0, 2, size))  # the latest means and variances, for polynomial evolution
        self.surprised, self.seen = np.zeros((2, size), bool)
        self.ever = np.zeros(self.model.stations, np.int8)  # each station's best status
        self._learners = [process for process in self.processes if process.learns]
        learning = self._learners or (dynamics.shapes and self.evolution.adaptation == "learned")
        self._adapt_after = (_ADAPT_LARGE_AFTER if size > _LARGE else _ADAPT_AFTER) if learning else ()

    @property
    def settled(self) -> bool:
        """Whether the journal's records are final."""
        return self.done >= min(max(self._adapt_after, default=0), len(self.times))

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

    def _update(self) -> Outcome:
        step = self.tracker.load(self.done, self.lock)
        return self.tracker.update(step, self._predicted(), [process.parts for process in self._learners])

    def _record(self, index: int, outcome: Outcome) -> None:
        """Puts a step's information and belief into the journal's record."""
        for name, value in vars(outcome.posterior.information).items():
            self.journal.record[name] = value
        set_belief(self.journal.record, self.belief)

    def step(self) -> Outcome:
        """Filters the next step."""
        index, size, outcome = self.done, self.model.size, self._update()
        posterior = outcome.posterior
        self.belief, self.lock, self.done = posterior.belief, outcome.lock, index + 1
        for name, value in (outcome.diagnostics | {"kappa": self.kappa}).items():
            self.journal.record[name] = value
        self._record(index, outcome)
        self.journal.write(index)
        self.seen |= np.diag(posterior.information.matrix) > self.tracker.tikhonov[1]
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
        self._adapt(outcome.surprised)
        return outcome

    def _adapt(self, surprised: Array) -> None:
        again, self.surprised = surprised & self.surprised, surprised
        for process in self._learners:
            if (own := again[process.parts[0]]).any():
                share = process.drivers[own] ** 2 * process.levels
                process.set_levels(
                    process.levels * _RAISE ** (share / share.max(axis=1, keepdims=True)).max(axis=0)
                )
        if not self._adapt_after:
            return
        early_end = self.done == len(self.times) and self.done < self._adapt_after[-1]
        for _ in range(_LAST_ROUNDS if early_end else self.done in self._adapt_after):
            self._learn(0)
            self._filter_again()
        if self.done % _PERIOD == 0 and self._learners and self.done + _WINDOW // 2 < len(self.times):
            self._learn(self.done - _WINDOW)
            for term, process in self.dynamics.processes.items():
                process.drivers = term.drivers(self.times[self.done])
                process.set_levels(process.levels)

    def smoothed(
        self, first: int = 0, statistics: list[NoiseStatistics] | None = None
    ) -> Iterator[tuple[int, Array, Belief]]:
        """Each step's index, record and smoothed values, from the last back to `first`."""
        adjoint = Adjoint(self.dynamics.size)
        constants = [part for term, part in self.model.parts.items() if term.constant]
        for index in reversed(range(first, self.done)):
            record = self.journal.read(index)
            belief = adjoint.absorb(record["mean"], record["rows"], information_of(record))
            for part in constants:  # the last step knows them best, and free of the pass's rounding
                belief.mean[part] = self.belief.mean[part]
                belief.covariance[part, part] = self.belief.covariance[part, part]
            yield index, record, belief
            if index > first:
                for evidence in statistics or []:
                    evidence.add(adjoint, self._dt(index))
                adjoint.step_back(self.processes, self._dt(index))

    def filtered(self, first: int = 0) -> Iterator[tuple[int, Array, Belief]]:
        """The same with the filtered values."""
        for index in reversed(range(first, self.done)):
            record = self.journal.read(index)
            yield index, record, Belief(record["mean"].copy(), record["rows"][:, : self.model.size].copy())

    def _learn(self, first: int) -> None:
        statistics = [NoiseStatistics(process) for process in self._learners]
        for index, _, belief in self.smoothed(first, statistics):
            if index == 0 and (self.ever >= FLOATING).any():
                for term, shapes in self.dynamics.shapes.items():
                    part = self.model.parts[term]
                    start = np.nan_to_num(self.dynamics.start[part])
                    own = Belief(belief.mean[part] - start, belief.covariance[part, part])
                    term.strengths = prior_strengths(shapes, term.strengths, term.sigma**2 / len(shapes), own)
        for evidence in statistics:
            evidence.process.set_levels(evidence.levels())

    def reweigh(self, factor: float) -> None:
        """Multiplies the information of the only step that has had data so far."""
        record = self.journal.read(self.done - 1)
        record["matrix"] *= factor
        record["gradient"] *= factor
        self.journal.write(self.done - 1)
        self._filter_again()

    def _filter_again(self) -> None:
        belief = self.dynamics.first_belief()
        for index in range(self.done):
            record = self.journal.read(index)
            belief = predict(belief, self.processes, self._dt(index)) if index else belief
            prior = Prior(inflated(belief, self.model, record["inflation"]), self.model.size)
            belief = prior.update(information_of(record)).belief
            set_belief(record, belief)
            self.journal.write(index)
        self.belief = belief

    def state(self) -> dict[str, Array]:
        """All that a later process needs to go on."""
        state = {
            name: np.asarray(getattr(self, name))
            for name in ("done", "kappa", "past", "surprised", "seen", "ever")
        }
        state |= vars(self.belief) | self.lock.arrays()
        for term, process in self.dynamics.processes.items():
            state |= {f"levels.{term.name}": process.levels, f"drivers.{term.name}": process.drivers}
        return state | {f"strengths.{term.name}": term.strengths for term in self.dynamics.shapes}

    def restore(self, state: dict[str, Array]) -> None:
        self.done, self.kappa = int(state["done"]), float(state["kappa"])
        self.past, self.surprised, self.seen, self.ever = (
            state[name] for name in ("past", "surprised", "seen", "ever")
        )
        self.belief = Belief(state["mean"], state["covariance"])
        self.lock = self.lock.restored(state)
        for term, process in self.dynamics.processes.items():
            process.drivers = state[f"drivers.{term.name}"]
            process.set_levels(state[f"levels.{term.name}"])
            if process.decay is not None:
                term.strengths = process.levels[:1]
        for term in self.dynamics.shapes:
            term.strengths = state[f"strengths.{term.name}"]
