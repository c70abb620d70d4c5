"""The measurement equation of a model over one band: its prediction, its gradient and its information.

A baseline sees the sum over groups of islands of J_p C J_q^H. Here each island is a group, so its C
is free of gains and the information is exact. `summed` extends that to groups of many islands.
"""

from collections.abc import Callable
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.matrices import multiply
from kalcal_cli.observation import Channels, TimeStep
from kalcal_cli.rime.chain import Chain, Factors
from kalcal_cli.rime.island_sum import IslandSum, Optics
from kalcal_cli.rime.jones import ENDS, compose, products
from kalcal_cli.rime.kernels import baselines, margins
from kalcal_cli.rime.kernels.assembly import Assembly
from kalcal_cli.rime.kernels.packing import pack, unpack
from kalcal_cli.rime.kernels.plan import Plan
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.predict import Predictor, is_polarised
from kalcal_cli.threads import Threads


class Samples(NamedTuple):
    """Packed (plane, baseline, chan) data or residuals, and their weights."""

    vis: Array
    weight: Array


class Operator:
    """It keeps the factors of its latest prediction, for the calls that follow."""

    def __init__(
        self, model: Model, channels: Channels, threads: Threads, earlier: "Operator | None"
    ) -> None:
        """An `earlier` one hands over what it has worked out of the same sky."""
        self.model, self.channels, self.threads = model, channels, threads
        self._prepare(earlier)
        self.assembly = Assembly(self.plan)

    def _prepare(self, earlier: "Operator | None") -> None:
        model, setting, freq = self.model, self.model.setting, self.channels.freq
        pointed = any(term.traits.steers_beam for term in model.terms)  # then the beam is that term's gain
        optics = Optics(None if pointed else setting.beam, setting.response)
        self.chain = Chain(
            model, self.channels, model.terms, np.arange(len(model.flux)), lambda t: optics.factors(t, freq)
        )
        self.plan = Plan(self.chain)
        skies = setting.field_skies if model.observation.schedule else {-1: setting.sky}
        self._predictors = {field: self._predictor(field, sky) for field, sky in skies.items() if sky}

    def _predictor(self, field: int, sky: Sky) -> Callable[[TimeStep], Array]:
        model, setting, observation = self.model, self.model.setting, self.model.observation
        if field in setting.field_beams:
            return self._through_beam(field, sky)
        centre = observation.schedule.radec[field] if observation.schedule else observation.phase_centre
        predict = Predictor(
            sky,
            centre,
            self.channels,
            planes=model.planes if is_polarised(sky) or setting.islands.columns else "scalar",
            feeds=observation.feeds,
            smearing=setting.smearing,
            groups=None if observation.schedule else setting.islands.of_source,
            threads=self.threads.count,
        )
        if predict.constant:
            unchanging = pack(predict(np.zeros((len(model.ends), 3)), 0.0))
            return lambda step: unchanging
        return lambda step: pack(predict(step.uvw, observation.intervals[step.index]))

    def _through_beam(self, field: int, sky: Sky) -> Callable[[TimeStep], Array]:
        """One of several fields is a single group, whose islands differ by the beam alone."""
        model, (islands, beam), turn = self.model, self.model.setting.field_beams[field], Lock()
        assert model.observation.schedule is not None
        observation = model.observation.of_step(int(np.argmax(model.observation.schedule.field == field)))
        given = observation, self.channels, model.planes, model.setting.smearing, self.threads
        total = IslandSum(sky, islands, Optics(beam), *given)

        def predict(step: TimeStep) -> Array:
            with turn:
                return total.predict(total.snapshot(step, model.ends), 0 * islands.direction)

        return predict

    def sky(self, step: TimeStep) -> Any:
        """All of a step's prediction that no solved value enters. Any thread may call it."""
        schedule = self.model.observation.schedule
        predict = self._predictors.get(int(schedule.field[step.index]) if schedule else -1)
        if predict and (schedule or step.model is None):
            return predict(step)
        assert step.model is not None
        return np.concatenate([predict(step), pack(step.model)]) if predict else pack(step.model)

    def predict(
        self,
        sky: Any,
        point: Point,
        time: float,
        slopes: bool = False,
        quarter_turn: Array | None = None,
        left: Array | None = None,
    ) -> tuple[Array, Array]:
        """Packed (group, plane, baseline, chan) coherencies, and (..., ant, group, element, chan) Jones.

        `left` (ant, 2, 2, chan) is a further factor, on the correlator's side of all others.
        """
        factors = self.chain.factors(point, time, quarter_turn)
        if slopes:
            self.plan.move(point, factors, time)
        self._point, self._time = point, time
        self._coherency, outer = self._grouped(sky, factors)
        jones = compose(outer.values()).elements(self.model.planes)
        if left is not None and self.model.planes == "full":
            jones = multiply(left[:, None], jones.reshape(*jones.shape[:2], 2, 2, -1)).reshape(jones.shape)
        elif left is not None:
            jones = jones * left[:, None, [0, 1], [0, 1]][:, :, : jones.shape[2]]
        self._jones = pack(jones)
        return self._coherency, self._jones

    def _grouped(self, sky: Any, factors: Factors) -> tuple[Array, Factors]:
        """The groups' coherencies, and the factors that are still to be applied to them."""
        return sky, factors

    def corrupted(self, coherency: Array, jones: Array) -> Array:
        """The packed (plane, baseline, chan) sum over groups."""
        shape = (len(ENDS[self.model.planes]), *coherency.shape[2:])
        out, parts = (
            np.empty((1, *shape), np.float32),
            np.empty((len(coherency) + 1, shape[0], *shape[2:]), np.float32),
        )
        tables, unturned = products(self.model.planes, coherency.shape[1]), np.ones(shape[1], complex)
        baselines.corrupt(
            coherency, np.ascontiguousarray(jones[None]), tables, self.model.ends, unturned, 0, parts, out
        )
        return out[0]

    def gradient(self, gram: Array, weight: Array, residuals: Callable[[], Samples]) -> Array:
        """Over the values and the free phases, from the baselines' Gram matrices and (baseline,) weights."""
        return self.assembly.gradient(gram, weight, self._time)

    def information(
        self, gram: Array, weight: Array, residuals: Callable[[], Samples]
    ) -> tuple[Array, Array]:
        """The same gradient, and the matrix that goes with it."""
        return self.assembly(gram, weight, self._time)

    def by_station(
        self, samples: Samples, predicted: Array, wanted: Array, among: Array | bool = True
    ) -> Array:
        """(4, ant, pol, chan) sums of data x conj(model), |model|^2, |data|^2 and 1, for some stations.

        Only the (baseline,) bool `among` have any weight.
        """
        ends, count = self.model.ends, len(self.channels.freq)
        own = np.zeros((self.model.stations, self.chain.pols, 5, samples.weight.shape[-1]), np.float32)
        chosen = wanted[ends] & np.reshape(among, (-1, 1))
        margins.by_station(
            samples.vis, predicted, samples.weight, ends, np.array(ENDS[self.model.planes]), chosen, own
        )
        return np.concatenate([unpack(own[None, :, :, :2], count), np.moveaxis(own[:, :, 2:, :count], 2, 0)])

    def fringes(self, samples: Samples, wanted: Array, by_hand: bool) -> tuple[Array, Array]:
        """(station, island, pol, chan) the first two of those sums, with the model of each island alone.

        Unless they are wanted `by_hand`, the polarizations are added up.
        """
        groups = (slice(g, g + 1) for g in range(len(self._coherency)))
        parts = (self.corrupted(self._coherency[own], self._jones[:, own]) for own in groups)
        cross, energy = np.stack(
            [self.by_station(samples, part, wanted)[:2, wanted] for part in parts], axis=2
        )
        if not by_hand:
            cross, energy = cross.sum(axis=2, keepdims=True), energy.sum(axis=2, keepdims=True)
        return cross, energy.real
