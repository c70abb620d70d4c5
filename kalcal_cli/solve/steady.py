"""The steady-state filter and its smoother.

A wide field's information changes as slowly as the uv coverage, so its covariance is refreshed only now and
then. In between it is held, and a step needs a gradient alone. That is the exact filter of a model in which
constants wander a little between refreshes, so sigma errs on the wide side.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.filter import linalg
from kalcal_cli.filter.evolution import predict_mean, step_back_vector
from kalcal_cli.filter.update import Belief
from kalcal_cli.solve.dynamics import Dynamics
from kalcal_cli.solve.estimator import Estimator
from kalcal_cli.solve.journal import SteadyJournal
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.inflation import after_surprise
from kalcal_cli.solve.step.steady import steady_fit
from kalcal_cli.solve.step.tracker import Outcome, Tracker

_GROWTH = 4  # a covariance is held until the run is so many times as old, and the constants twice as sure
_STRENGTH_CHANGE = 10.0  # the most by which one refresh changes a stationary term's variance


def planned_refreshes(config: Config, steps: int) -> int:
    """How many there are if no event calls for more."""
    count, index = 0, 0
    while index < steps:
        count, index = count + 1, _next_refresh(config, index)
    return count


def _next_refresh(config: Config, index: int) -> int:
    return min(_GROWTH * index + 1, index + config.evolution.refresh_every)


class SteadyEstimator(Estimator):
    """It learns the strength of a stationary term. Other process noise is only raised after surprises."""

    journal: SteadyJournal

    def __init__(
        self, config: Config, dynamics: Dynamics, tracker: Tracker, journal: SteadyJournal, level: float
    ) -> None:
        super().__init__(config, dynamics, tracker, journal, level)
        self._config, self._adapt_after = config, ()
        self.refreshed: list[int] = []  # steps
        # The latest fit, and the weights and energies that its matrices hold.
        self._held: tuple[Fit, Array, Array] | None = None

    @property
    def settled(self) -> bool:
        """Whether the next step is a refresh, which needs nothing but what a checkpoint holds."""
        return self._held is None

    def _update(self) -> Outcome:
        index, tracker = self.done, self.tracker
        step, outcome = tracker.load(index, self.lock), None
        if self._held is not None and not tracker.after_gap[index]:
            previous, weight, energy = self._held
            mean = predict_mean(self.belief.mean, self.processes, self._dt(index))
            if (fit := steady_fit(step, mean, previous, weight, energy)) is not None:
                outcome = tracker.judged(fit, fit.posterior, self.lock, np.zeros(self.model.size, bool))
        if outcome is None:
            self._held = None  # its matrices go before the new ones are made
            outcome = tracker.update(step, self._predicted(), [])
            if index and outcome.baselines.any():  # a second fit would be dear, so only later steps gain
                adaptable = [process.parts for process in self._learners]
                outcome = replace(
                    outcome, surprised=after_surprise(outcome.posterior, adaptable, self._dt(index))[1]
                )
            weight = outcome.fit.weight
            energy = self.model.of_stations(outcome.totals.energy * weight)
            self.refreshed.append(index)
        lasts = outcome.baselines.any() and index + 1 < _next_refresh(self._config, self.refreshed[-1])
        self._held = (outcome.fit, weight, energy) if lasts else None
        return outcome

    def _record(self, index: int, outcome: Outcome) -> None:
        posterior, record = outcome.posterior, self.journal.record
        record["mean"], record["gradient"] = (
            posterior.values,
            posterior.information.gradient_at(posterior.values),
        )
        if self.refreshed[-1] == index:
            rows = posterior.belief.covariance[: self.model.size]
            self.journal.write_refresh(len(self.refreshed) - 1, rows, posterior.information.matrix)

    def _adapt(self, surprised: Array) -> None:
        if self.refreshed[-1] != self.done - 1:
            return
        super()._adapt(surprised)
        for term, process in self.dynamics.processes.items():
            if (
                process.decay is not None
                and self.evolution.adaptation == "learned"
                and self.lock.tracked.any()
            ):
                part = self.model.parts[term]
                seen = self.belief.mean[part] ** 2 + np.diag(self.belief.covariance)[part]
                ratio = np.mean(seen / np.diag(process.density))
                process.rescale(float(np.clip(ratio, 1 / _STRENGTH_CHANGE, _STRENGTH_CHANGE)))
                term.strengths = process.levels[:1]

    def _records(self, first: int) -> Iterator[tuple[int, Any, Array]]:
        """From the last step back: its index, its record with the held matrix, and the covariance's rows."""
        loaded = -1
        for index in reversed(range(first, self.done)):
            if (slot := bisect_right(self.refreshed, index) - 1) != loaded:
                loaded, (rows, matrix) = slot, self.journal.read_refresh(slot)
            record = self.journal.read(index)
            yield index, {name: record[name] for name in record.dtype.names or ()} | {"matrix": matrix}, rows

    def filtered(self, first: int = 0) -> Iterator[tuple[int, Array, Belief]]:
        for index, record, rows in self._records(first):
            yield index, record, Belief(record["mean"].copy(), rows[:, : self.model.size])

    def smoothed(self, first: int = 0, statistics: Any = None) -> Iterator[tuple[int, Array, Belief]]:
        """The mean is smoothed, and then moved along with the constants to their last values.

        The covariance is the filtered one, given what the whole run has learned of the constants.
        """
        size, slope, latest = self.model.size, np.zeros(self.dynamics.size), None
        constant = np.flatnonzero(self.model.values_where(lambda term: term.constant))
        last = Belief(self.belief.mean[constant], self.belief.covariance[np.ix_(constant, constant)])
        for index, record, rows in self._records(first):
            if rows is not latest:
                latest, (follow, covariance) = (
                    rows,
                    _given_constants(rows[:, :size], constant, last.covariance),
                )
            change = rows @ slope
            mean = record["mean"] + change
            yield index, record, Belief(mean + follow @ (last.mean - mean[constant]), covariance)
            slope[:size] += record["gradient"] - record["matrix"] @ change
            if index > first:
                step_back_vector(slope, self.processes, self._dt(index))

    def state(self) -> dict[str, Array]:
        return super().state() | {"refreshed": np.array(self.refreshed)}

    def restore(self, state: dict[str, Array]) -> None:
        super().restore(state)
        self.refreshed = state["refreshed"].tolist()


def _given_constants(covariance: Array, constant: Array, final: Array) -> tuple[Array, Array]:
    """How (value, constant) values follow the constants, and their covariance given the `final` one."""
    own = covariance[np.ix_(constant, constant)]
    if not constant.size:
        return np.zeros((len(covariance), 0)), covariance
    root = linalg.cholesky(own)
    follow = linalg.over_lower(linalg.over_upper(np.ascontiguousarray(covariance[:, constant]), root), root)
    follow[constant] = np.eye(len(constant))
    return follow, covariance - linalg.product(follow @ (own - final), follow.T)
