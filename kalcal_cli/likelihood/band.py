"""All work on visibilities, for some sub-bands. What leaves a Band is sums."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.records import Growth
from kalcal_cli.likelihood import faults, image
from kalcal_cli.likelihood.bandpass_sums import BandpassSums
from kalcal_cli.likelihood.frames import Frame, Frames, Source, grow
from kalcal_cli.likelihood.kernels.moments import frequency_moments
from kalcal_cli.likelihood.leakage_sums import LeakageSums
from kalcal_cli.likelihood.noise.thermal import CUT, Noise
from kalcal_cli.rime.jones import ENDS, products
from kalcal_cli.rime.kernels import baselines as kernels
from kalcal_cli.rime.kernels import margins, outliers, stations
from kalcal_cli.rime.kernels.packing import aligned_zeros, pack, padded, unpack
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.rime.operator import Operator, Samples
from kalcal_cli.rime.stationwise import Slopes, StationSums
from kalcal_cli.rime.summed import make_operator
from kalcal_cli.terms.leakage_spectrum import Channelwise, Receptors
from kalcal_cli.threads import Threads

_WORTH_A_THREAD = 2_000_000  # products; below that, the reader makes better use of a core
ENOUGH = 1 << 20  # samples of the whole band, for a first noise or a snapshot: more would only cost time
_NOISE_STATE = ("variance", "thermal", "total", "count", "floor")


class Band:
    """It keeps the current step, and the `predicted` data and `used` weights of its latest `measure`.

    One that holds a `subset` of the sub-bands is given `over_band`, which sums an array over all Bands and
    waits for them to do so. Every Band must therefore call it alike, whatever its own data are.
    """

    def __init__(
        self,
        source: Source,
        subset: Sequence[int] | None = None,
        threads: int = 1,
        over_band: Callable[[Array], Array] | None = None,
    ) -> None:
        self.over_band = over_band
        self.frames = Frames(source, subset, threads)
        self.index, self.channels = self.frames.reader.channel_index, self.frames.channels
        self.noise = Noise(self.channels, source.noise)
        self.threads = Threads(threads)
        self.count, self.width = (
            len(self.index),
            len(source.observation.channels.freq),
        )  # its channels, and all
        self._loaded = -1
        self.sums: BandpassSums | None = None
        self._leakage: LeakageSums | None = None
        self._operator: Operator | None = None
        self._interference = np.zeros((2, len(source.observation.ant1) * source.flag, self.count), "f4")

    def close(self) -> None:
        self.frames.close()
        self.threads.close()

    def dropped(self, first: int, end: int) -> dict[str, int]:
        """Samples that the reader left out, by cause."""
        return self.frames.reader.dropped_in(slice(first, end))

    def leave_out(self, stations: Array) -> None:
        """(time, ant) bool. It holds from the next `use` on."""
        self.frames.left_out = stations

    def grow(self, growth: Growth) -> None:
        """Takes the further steps of an observation that is being written."""
        self.frames.grow(growth)
        grow(self.model.setting, growth)

    def interference(self) -> Array:
        """(2, baseline, chan) the samples that were learned from, and those of them with interference."""
        return self._interference

    def by_hand(self, baselines: Array) -> Array:
        """The latest measure's `sums_by_hand`."""
        samples = self.frame.vis, self.predicted, self.used
        return faults.sums_by_hand(self.model, self.index, self.noise, samples, baselines)

    def samples(self, frame: Frame, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """(plane, baseline, chan) a frame's complex data, and their weights."""
        return unpack(frame.vis[:, rows], self.count), frame.weight[:, rows, : self.count]

    def coverage(self, steps: Sequence[int]) -> Array:
        """(step, baseline) unflagged samples."""
        return np.array([np.count_nonzero(self.frames.get(step).weight, axis=(0, 2)) for step in steps])

    def use(self, model: Model) -> None:
        """Sets the terms."""
        self.model, self._loaded = model, -1
        self.operator = self._operator = make_operator(model, self.channels, self.threads, self._operator)
        self.chain, self.plan = self.operator.chain, self.operator.plan
        self.frames.predict_with(self.operator.sky)
        if model.bandpass:
            self.frames.unused = np.flatnonzero(model.bandpass.left_out[self.index])
        self.sums = BandpassSums(model, self.count) if model.bandpass else None
        self._leakage = LeakageSums(self.chain) if self.chain.leaks else None
        planes, width = len(ENDS[model.planes]), padded(self.count)
        shape, columns, tile = (planes, len(model.ends)), len(self.plan.slots), self.plan.tile
        self.predicted = aligned_zeros((*shape, 2, width), np.float32)
        self.used, self._power = aligned_zeros((2, *shape, width), np.float32)
        self._slopes = Slopes(self.chain) if model.layout else None  # blocks need no Gram matrices
        self._gram = np.zeros((0, 0, 0) if model.layout else (shape[1], columns + 1, columns + 1))
        self.scratch = [
            (
                aligned_zeros((len(self.chain.lead) + 1, planes, 2, width), np.float32),
                aligned_zeros((columns, planes, 2, tile), np.float32),
                aligned_zeros((tile,), np.float32),
                aligned_zeros((columns + 4, planes * 2 * tile), float),
            )
            for _ in range(self.threads.count)
        ]

    def load(self, index: int) -> Array:
        """Moves to a step. Returns (baseline,) 1 where there are data."""
        if index != self._loaded:
            self.frame, self._loaded = self.frames.get(index, in_order=True), index
            if self._leakage and not self.chain.receptors:  # the model cannot describe the cross hands yet
                self.frame.weight[1:3] = 0
        return self.frame.present.astype(np.int32)

    def frame_at(self, index: int) -> Frame:
        """Any step, without moving to it."""
        return self.frame if index == self._loaded else self.frames.get(index)

    def split(self, work: Callable[[int, int, int], Any], cost: int) -> list[Any]:
        """work(thread, first baseline, last), on as many threads as the cost of a sample warrants."""
        threads = max(1, min(cost * self.used.size // _WORTH_A_THREAD, self.threads.count))
        spans = list(pairwise(len(self.model.ends) * part // threads for part in range(threads + 1)))
        return self.threads.map(lambda thread: work(thread, *spans[thread]), threads)

    def measure(
        self,
        point: Point,
        baselines: Array,
        slopes: bool = False,
        turn: Array | None = None,
        left: Array | None = None,
    ) -> Array:
        """(baseline, 5) totals, as `reduce_baselines` gives them.

        `turn` multiplies each one's model, and (ant, 2, 2, chan) `left` each station's Jones matrices.
        """
        self._point = point
        return self.reduce(self.frame, point, baselines, slopes and not self._slopes, turn, left=left)

    def station_sums(self, baseline_weight: Array) -> StationSums:
        """Of the latest measure."""
        tiles = -(-self.count // stations.TILE)
        shape = (self.model.stations, self.chain.pols, tiles, stations.SUMS * stations.TILE)

        def work(thread: int, first: int, last: int) -> Array:
            sums, samples = aligned_zeros(shape, np.float32), (self.frame.vis, self.predicted, self.used)
            stations.station_sums(samples, self.model.ends, baseline_weight, first, last, sums)
            by_sum = sums.reshape(*shape[:3], stations.SUMS, -1).swapaxes(2, 3)
            return by_sum.reshape(*shape[:2], stations.SUMS, -1)[..., : self.count]

        return StationSums(np.sum(self.split(work, 4), axis=0, dtype=float))

    def residuals(self) -> Samples:
        """Of the latest measure."""
        return Samples(self.frame.vis - self.predicted, self.used)

    def gradient(self, baseline_weight: Array) -> Array:
        """Over the values and the free phases, from the latest slopes."""
        return self.operator.gradient(self._gram, baseline_weight * self.counted, self.residuals)

    def reduce(
        self,
        frame: Frame,
        point: Point,
        baselines: Array,
        slopes: bool = False,
        turn: Array | None = None,
        quarter_turn: Array | None = None,
        left: Array | None = None,
    ) -> Array:
        """`measure` for any frame. (ant,) bool stations may get a `quarter_turn` of Faraday rotation."""
        if frame is self.frame:
            self.frames.read_ahead()
        coherency, jones = self.operator.predict(frame.sky, point, frame.time, slopes, quarter_turn, left)
        plan, totals = self.plan, np.zeros((len(baselines), 5))
        tables = products(self.model.planes, coherency.shape[1])
        turn = np.ones(len(baselines), complex) if turn is None else turn
        arguments = (
            (coherency, frame.vis, frame.weight),
            jones,
            (tables, plan.recipes, plan.coefficients, plan.slopes, plan.spans),
            (self.model.ends, turn, baselines.astype(np.float32)),
            pack(1 / self.noise.variance),
        )
        samples, gram = (
            (self.predicted, self.used, self._power),
            self._gram if slopes else np.zeros((0, 0, 0)),
        )
        caps, again = np.full(len(baselines), outliers.OUTLIER), False

        def work(thread: int, first: int, last: int) -> None:
            scratch = self.scratch[thread]
            kernels.reduce_baselines(*arguments, first, last, scratch, samples, totals, gram, caps, again)

        cost = len(coherency) + 4 + slopes * len(plan.slots) ** 2 // 4
        self.split(work, cost)
        if self.over_band:
            wanted = outliers.shared_caps(self._power, totals[:, 4], self.over_band)
            caps, again = outliers.corrections(self._power, caps, wanted), True
            self.split(work, int(cost * np.mean(caps > 0)))
        self.counted = totals[:, 4] > 0
        return totals

    def free_phase_rows(self) -> Array:
        """(baseline, column + 1): the Gram matrices' entries for the free phase, with the residual last."""
        rows = np.column_stack([self._gram[:, -2, :-1], self._gram[:, -1, -2]])
        return rows * self.counted[:, None]

    def inform(self, baseline_weight: Array, free_rows: Array | None = None) -> tuple[Array, Array]:
        """The gradient and the matrix over the values and the free phases, from the latest slopes.

        With `free_rows`, of the whole band or a share of it, each baseline's own phase is projected out.
        In blocks, they are as `Slopes.information` gives them.
        """
        if self._slopes:
            return self._slopes.information(self.station_sums(baseline_weight), self._point, self.frame.time)
        gram = self._gram
        if free_rows is None:
            baseline_weight = baseline_weight * self.counted
        else:
            gram = gram * self.counted[:, None, None]
            gram -= (
                free_rows[:, :, None] * free_rows[:, None] / np.maximum(free_rows[:, -2, None, None], 1e-300)
            )
        return self.operator.information(gram, baseline_weight, self.residuals)

    def learn(self, baselines: Array, baseline_weight: Array, level: float, boost: float) -> Array:
        """Learns the noise and the bandpass from the latest residuals, on some baselines.

        Returns their summed weight, and their summed weight x variance of the thermal noise.
        """
        if self._interference.size:
            self.used[:, baselines == 0] = 0
            samples, window = (self.frame.vis, self.predicted, self.used, self._power), self.channels.window
            faults.flag_interference(
                samples, self.model.ends, window, self.noise.variance, self._interference
            )
        if self.sums is not None:
            self.add_to_bandpass(baseline_weight * baselines)
        if self._leakage:
            self._leakage.add(self.frame, self.predicted, self.used, baseline_weight * baselines)
        totals = margins.by_channel(self._power, self.used, baselines != 0, np.float32(CUT * level))
        weight, *powers = totals[:, : self.count].astype(float)
        sums = np.array([weight.sum(), powers[0] @ self.noise.thermal_share()])
        self.noise.learn(np.array(powers[:2]), np.array(powers[2:]), boost)
        return sums

    def moments(self) -> Array:
        """The `frequency_moments` of the latest measure, with offsets in units of the whole band's width."""
        whole = self.model.observation.channels.freq
        offset = (self.channels.freq - whole.mean()) / (np.ptp(whole) or 1.0)
        return frequency_moments(self.frame.vis, self.predicted, self.used, pack(offset))

    def powers(self, point: Point) -> Array:
        """(3, baseline) weighted sums of |data|^2 and |model|^2 over the noise's 2 sigma^2, and the count."""
        self.measure(point, self.frame.present)
        weight = self.frame.weight * pack(0.5 / self.noise.variance)
        sums = [
            np.vecdot(part, part * weight[:, :, None]).sum(axis=(0, 2))
            for part in (self.frame.vis, self.predicted)
        ]
        return np.array([*sums, np.count_nonzero(weight, axis=(0, 2))], float)

    def grid(self, baselines: Array, half_width: float) -> tuple[Array, float]:
        """The latest residuals of the parallel hands, gridded."""
        parallel = [plane for plane, (i, j) in enumerate(ENDS[self.model.planes]) if i == j]
        # Channels are left out, since each baseline has a place of its own in the uv plane.
        kept = np.flatnonzero(self.index % max(1, len(baselines) * self.width // ENOUGH) == 0)
        vis, predicted, weight = (
            part.take(kept, axis=-1)[parallel] for part in (self.frame.vis, self.predicted, self.used)
        )
        weight *= baselines[:, None]
        residual = (unpack(vis - predicted, len(kept)) * weight).sum(axis=0)
        weight, freq = weight.sum(axis=0), self.channels.freq[kept]
        return image.grid(self.frame.uvw, freq, residual / np.maximum(weight, 1e-30), weight, half_width)

    def add_to_bandpass(self, baseline_weight: Array) -> None:
        """Adds the latest measure to the bandpass's sums, with a (baseline,) factor on its weights."""
        assert self.sums is not None
        self.sums.add(self.frame.vis, self.predicted, self.used, baseline_weight)

    def solve_bandpass(self) -> tuple[Array, Array]:
        """(ant, pol, chan) free gains, and the inverse variance of their logarithms."""
        assert self.sums is not None
        factor, information = self.sums.solve()
        return factor * self.chain.bandpass, information

    def set_bandpass(self, gain: Array, forget: bool) -> None:
        """Takes its share of (ant, pol, chan) gains over the whole band."""
        assert self.sums is not None
        gain = gain[..., self.index].astype(np.complex64)
        self.sums.rescale(np.zeros_like(gain) if forget else gain / self.chain.bandpass)
        self.chain.bandpass = gain

    def solve_receptors(self) -> Channelwise:
        """Each channel's leakages and cross-hand phase, from all steps since `set_receptors`."""
        assert self._leakage is not None
        return self._leakage.solve()

    def set_receptors(self, whole: Receptors | None) -> None:
        """Takes its share of those of the whole band. Until it has any, the cross hands are not fitted."""
        assert self._leakage is not None
        self._leakage.restart(whole and Receptors(*(part[..., self.index] for part in whole)))
        self._loaded = -1

    def forget_residuals(self) -> None:
        """Keeps the noise, but lets the next residuals replace it."""
        self.noise.total, self.noise.count = np.zeros((2, self.count))
        self._interference[:] = 0

    def variance(self) -> Array:
        """(chan,) the noise's."""
        return self.noise.variance

    def known_variance(self) -> Array:
        """The same, but NaN for a channel that has had no data."""
        return np.where((self.noise.count > 0) | (not self.noise.measured), self.noise.variance, np.nan)

    def state(self) -> dict[str, Array]:
        """All that it has learned, each with the channels last."""
        state = {name: getattr(self.noise, name) for name in _NOISE_STATE}
        state["interference"] = self._interference
        if self.sums is not None:
            state |= {"cross": self.sums.cross, "energy": self.sums.energy, "bandpass": self.chain.bandpass}
        return state | (self._leakage.state() if self._leakage else {})

    def restore(self, state: dict[str, Array]) -> None:
        """Takes its share of a state of the whole band."""
        own = {name: np.ascontiguousarray(value[..., self.index]) for name, value in state.items()}
        for name in _NOISE_STATE:
            setattr(self.noise, name, own[name])
        self._interference = own.get("interference", self._interference)
        if self._leakage:
            self._leakage.restore(own)
            self._loaded = -1
        if self.sums is not None:
            self.sums.cross, self.sums.energy, self.chain.bandpass = (
                own["cross"],
                own["energy"],
                own["bandpass"],
            )
