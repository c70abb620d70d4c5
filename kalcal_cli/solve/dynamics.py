"""The state's layout, its first belief, and how it is expected to move."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import EvolutionConfig
from kalcal_cli.filter import linalg
from kalcal_cli.filter.blocks import Matrix, widened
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
        self.size, self.layout = model.size, model.layout
        for term, part in model.parts.items():
            if term.constant or not term.size:
                continue
            parts = [part, *(self._add_derivative(part) for _ in range(derivatives(term, evolution)))]
            if (decay := term.stationary(len(parts) - 1)) is not None:
                term.strengths = np.array([term.sigma**2])
                self.processes[term] = Process(
                    parts, term.spread(), np.full(term.size, term.sigma**2), decay=decay
                )
                continue
            drivers = self.drivers(term, model.observation.times[0])
            departure = term.options.process_noise or term.defaults.process_noise
            level = departure**2 / noise_profile(len(parts) - 1, _MINUTE)[0, 0]
            levels = np.full((*drivers.shape[:-2], drivers.shape[-1]), level)
            learns = evolution.adaptation == "learned" and term.options.process_noise is None
            self.processes[term] = Process(parts, drivers, levels, learns, in_blocks=self._in_blocks(parts))
            if evolution.operator == "polynomial" and _order(term):
                self.trends.append(Trend(part, _order(term), term.options.memory))
        self.shapes = {term: shapes for term in model.terms if (shapes := self._prior_shapes(term))}
        for term, shapes in self.shapes.items():
            term.strengths = np.full(len(shapes), term.sigma**2 / len(shapes))

    def _add_derivative(self, part: slice) -> slice:
        first, self.size = self.size, self.size + part.stop - part.start
        return slice(first, self.size)

    def _in_blocks(self, parts: list[slice]) -> list[slice] | None:
        return None

    def _blank(self) -> Matrix:
        return np.zeros((self.size, self.size))

    def _formed(self, term: Term, array: Array) -> Matrix:
        """A term's covariance, from the array that holds it."""
        return array

    def _prior_shapes(self, term: Term) -> list[Array]:
        return term.prior_shapes()

    def spread(self, term: Term) -> Array:
        """(parameter, cause)."""
        return term.spread()

    def drivers(self, term: Term, time: float) -> Array:
        """(parameter, driver)."""
        return term.drivers(time)

    def shown(self, term: Term, belief: Belief) -> tuple[list[Array], Belief]:
        """A term's prior shapes, and the belief about its values in the same form."""
        return self.shapes[term], belief

    def blamed(self, process: Process, values: Array) -> Array:
        """(driver,) up to 1: the part that each has in the noise of some (parameter,) bool values."""
        share = process.drivers[values] ** 2 * process.levels
        return (share / share.max(axis=1, keepdims=True)).max(axis=0)

    def first_belief(self) -> Belief:
        """What is known before any data."""
        mean, covariance = np.zeros(self.size), self._blank()
        mean[: self.model.size] = np.nan_to_num(self.start)
        for term, part in self.model.parts.items():
            if not term.size:
                continue
            process = self.processes.get(term)
            decay = process.decay if process else None
            pattern = (
                linalg.square(self.spread(term))
                if process is None or decay is None
                else process.density / term.sigma**2
            )
            unknown = np.isnan(self.start[part]) * term.defaults.sigma**2
            covariance[part, part] = (
                self._formed(term, np.tensordot(term.strengths, self.shapes[term], 1))
                if term in self.shapes
                else widened(self._formed(term, term.sigma**2 * pattern), unknown)
            )
            for order, own in enumerate(process.parts[1:] if process else []):
                rate = term.defaults.rate / _MINUTE**order if decay is None else term.sigma * decay
                covariance[own, own] = self._formed(term, np.outer(rate, rate) * pattern)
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
