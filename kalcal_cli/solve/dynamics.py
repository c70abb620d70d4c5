"""The state's layout, its first belief, and how it is expected to move."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import EvolutionConfig
from kalcal_cli.filter import linalg
from kalcal_cli.filter.evolution import Process, Trend, noise_profile
from kalcal_cli.filter.update import Belief
from kalcal_cli.rime.model import Model
from kalcal_cli.terms.base import Term

_MINUTE = 60.0  # s: the time over which `process_noise` is stated


def _order(term: Term) -> int:
    return term.defaults.order if term.options.order is None else term.options.order


def derivatives(term: Term, evolution: EvolutionConfig) -> int:
    """How many of a term's derivatives the state holds."""
    moves = evolution.operator == "kinematic" and not term.constant
    return min(_order(term), 2 - term.traits.turbulent) if moves else 0


class Dynamics:
    """The state holds all terms' values, and then the derivatives of those that have any."""

    def __init__(
        self,
        model: Model,
        evolution: EvolutionConfig,
        start: Array,
        known: tuple[Array, Belief] | None = None,
    ) -> None:
        """`start` (value,) is NaN where a term has starting values, but not this one.

        `known` holds the indices of whole terms, and a first belief that replaces their prior.
        """
        self.model, self.start, self.known = model, start, known
        self.processes: dict[Term, Process] = {}
        self.trends: list[Trend] = []
        self.size = model.size
        for term, part in model.parts.items():
            if term.constant or not term.size:
                continue
            parts = [part]
            for _ in range(derivatives(term, evolution)):
                parts.append(slice(self.size, self.size + term.size))
                self.size += term.size
            if (decay := term.stationary(len(parts) - 1)) is not None:
                term.strengths = np.array([term.sigma**2])
                self.processes[term] = Process(
                    parts, term.spread(), np.full(term.size, term.sigma**2), decay=decay
                )
                continue
            drivers = term.drivers(model.observation.times[0])
            departure = term.options.process_noise or term.defaults.process_noise
            levels = np.full(drivers.shape[1], departure**2 / noise_profile(len(parts) - 1, _MINUTE)[0, 0])
            learns = evolution.adaptation == "learned" and term.options.process_noise is None
            self.processes[term] = Process(parts, drivers, levels, learns)
            if evolution.operator == "polynomial" and _order(term):
                self.trends.append(Trend(part, _order(term), term.options.memory))
        self.shapes = {term: shapes for term in model.terms if (shapes := term.prior_shapes())}
        for term, shapes in self.shapes.items():
            term.strengths = np.full(len(shapes), term.sigma**2 / len(shapes))

    def first_belief(self) -> Belief:
        """What is known before any data."""
        mean, covariance = np.zeros(self.size), np.zeros((self.size, self.size))
        mean[: self.model.size] = np.nan_to_num(self.start)
        for term, part in self.model.parts.items():
            process = self.processes.get(term)
            decay = process.decay if process else None
            pattern = (
                linalg.square(term.spread())
                if process is None or decay is None
                else process.density / term.sigma**2
            )
            covariance[part, part] = term.sigma**2 * pattern + np.diag(
                np.isnan(self.start[part]) * term.defaults.sigma**2
            )
            if term in self.shapes:
                covariance[part, part] = np.tensordot(term.strengths, self.shapes[term], 1)
            for order, own in enumerate(process.parts[1:] if process else []):
                rate = term.defaults.rate / _MINUTE**order if decay is None else term.sigma * decay
                covariance[own, own] = np.outer(rate, rate) * pattern
        if self.known:
            index, belief = self.known
            mean[index], covariance[np.ix_(index, index)] = belief.mean, belief.covariance
        return Belief(mean, covariance)

    def tikhonov(self) -> tuple[Array, Array]:
        """(value,) expected values and precisions of the Tikhonov priors."""
        expected, precision = np.zeros((2, self.model.size))
        for term, part in self.model.parts.items():
            if prior := term.options.prior:
                expected[part], precision[part] = prior.value, (prior.gamma / term.tikhonov_sigma()) ** 2
        return expected, precision
