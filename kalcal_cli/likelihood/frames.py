"""Time steps with their predicted sky, packed for the kernels and made ready ahead of their use."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array, with_length
from kalcal_cli.beams.station import StationBeam
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.records import Growth, Scan
from kalcal_cli.observation import Observation, Planes, TimeStep
from kalcal_cli.rime.jones import ENDS
from kalcal_cli.rime.kernels.packing import pack, padded
from kalcal_cli.terms.base import Setting

_RECENT = 4  # reads, within which a step that is asked for again is kept


@dataclass(frozen=True)
class Source:
    """All that it takes to read any sub-band of a run. Picklable."""

    observation: Observation
    scans: Sequence[Scan]
    planes: Planes
    flip_uvw: bool
    noise: float | str
    flag: bool = False  # interference is looked for
    hold_out: bool = False  # whether the solve is to do without the samples that are `held_out`


def grow(setting: Setting, growth: Growth) -> None:
    """Gives a setting the further steps. All else in it follows the sky to any time by itself."""
    setting.observation.grow_to(growth.times, growth.intervals)
    if isinstance(setting.response, StationBeam) and growth.pieces:
        setting.response.reach(np.concatenate([piece.timeline.times for piece in growth.pieces]))


def held_out(step: int, baselines: int, chans: Array) -> Array:
    """(baseline, chan) bool: a tenth of the samples, spread over all axes, on which a fit is judged."""
    return (step + 3 * np.arange(baselines)[:, None] + 7 * chans) % 10 == 0


@dataclass(frozen=True)
class Frame:
    """One time step. Spectra are packed."""

    time: float
    sky: Any  # as the operator takes it
    vis: Array  # (plane, baseline, chan)
    weight: Array  # (plane, baseline, chan)
    uvw: Array  # (baseline, 3) m
    present: Array  # (baseline,) bool


class Frames:
    """Any step on demand. Given a second thread, the next is prepared while this one is solved."""

    def __init__(self, source: Source, subset: Sequence[int] | None, threads: int) -> None:
        self._observation = observation = source.observation
        self._hold_out, self._hands = source.hold_out, ENDS[source.planes]
        self.reader = StepReader(
            observation,
            source.scans,
            planes=source.planes,
            subset=subset,
            raw_weights=source.noise == "weights",
            flip_uvw=source.flip_uvw,
        )
        self.channels = observation.channels.select(self.reader.channel_index)
        self._sky: Callable[[TimeStep], Any] = lambda step: None
        self.left_out = np.zeros((len(observation.times), len(observation.antennas.names)), bool)
        self.unused = np.zeros(0, int)  # channels that are left out at every step
        self.dead = np.zeros((0, 3), int)  # the station, hand and window of paths that are, too
        self._pool = ThreadPoolExecutor(1) if threads > 1 else None
        self._next = len(observation.times)  # the step that `read_ahead` would begin
        self._ahead: tuple[int, Future[TimeStep], Future[Frame]] | None = None
        # The opening of a run comes back to one step again and again.
        self._asked: deque[int] = deque(maxlen=_RECENT)
        self._kept: TimeStep | None = None

    def predict_with(self, sky: Callable[[TimeStep], Any]) -> None:
        """From now on, frames hold what this gives."""
        if self._ahead:
            wait([self._ahead[2]])
        self._sky, self._ahead = sky, None

    def grow(self, growth: Growth) -> None:
        """Takes another time axis."""
        if self._ahead:
            wait([self._ahead[2]])
        self._observation.grow_to(growth.times, growth.intervals)
        self.reader.grow(growth)
        self._kept = None
        self.left_out = with_length(self.left_out, len(growth.times))

    def _as_stored(self, index: int) -> TimeStep:
        if self._kept is not None and self._kept.index == index:
            step = deepcopy(self._kept)
        else:
            step = self.reader.read(index)
            if index in self._asked:
                self._kept = deepcopy(step)
        self._asked.append(index)
        if self._kept is not None and self._kept.index not in self._asked:
            self._kept = None
        return step

    def read(self, index: int) -> TimeStep:
        """Without the stations that are `left_out`."""
        step, out = self._as_stored(index), self.left_out[index]
        baselines = np.flatnonzero(out[self._observation.ant1] | out[self._observation.ant2])
        step.vis[:, baselines] = step.weight[:, baselines] = 0
        step.vis[..., self.unused] = step.weight[..., self.unused] = 0
        for station, hand, window in self.dead:
            for plane, (first, second) in enumerate(self._hands):
                own = (self._observation.ant1 == station) & (first == hand)
                own |= (self._observation.ant2 == station) & (second == hand)
                samples = np.ix_(own, self.channels.window == window)
                step.vis[plane][samples] = step.weight[plane][samples] = 0
        return step

    def _make(self, step: TimeStep) -> Frame:
        if self._hold_out:
            hidden = held_out(step.index, len(step.uvw), self.reader.channel_index)
            step.vis[:, hidden] = step.weight[:, hidden] = 0
        time, present = float(self._observation.times[step.index]), np.einsum("pbc->b", step.weight) > 0
        schedule = self._observation.schedule
        if schedule and schedule.roles[schedule.field[step.index]] == "target":  # zeros cost no memory
            blank = np.zeros((*step.vis.shape[:2], 2, padded(step.vis.shape[2])), np.float32)
            return Frame(
                time, blank[None, :1], blank, np.zeros(blank[..., 0, :].shape, np.float32), step.uvw, present
            )
        return Frame(time, self._sky(step), pack(step.vis), pack(step.weight), step.uvw, present)

    def get(self, index: int, in_order: bool = False) -> Frame:
        """A step. `in_order` says that the one after it is wanted next."""
        ahead = self._ahead
        if in_order:
            self._next, self._ahead = index + 1, None
        if ahead:
            wanted, step, frame = ahead
            if in_order and wanted == index and frame.cancel():
                # Reading is what takes longest: its thread goes straight on, and this one predicts.
                read = step.result()
                self.read_ahead()
                return self._make(read)
            made = frame.result()  # the reader serves one thread at a time
            if wanted == index:
                return made
        return self._make(self.read(index))

    def read_ahead(self) -> None:
        """Begins the next step, if that is still to do.

        Casacore holds Python's global lock while it reads, so the time for this is just before a kernel.
        """
        if self._pool is not None and self._ahead is None and self._next < len(self._observation.times):
            step = self._pool.submit(self.read, self._next)
            self._ahead = self._next, step, self._pool.submit(lambda: self._make(step.result()))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self.reader.close()
