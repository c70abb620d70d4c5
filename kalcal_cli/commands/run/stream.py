"""An observation that is still being written: the data that a run opens with, and those that come later."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.sampler import SAME_TIME
from kalcal_cli.io.ms.arrivals import Arrivals, Following
from kalcal_cli.io.ms.records import Growth, Scan
from kalcal_cli.io.ms.scan import scan
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.ms.subbands import WindowKey, antenna_index, check_alike, keyed_windows, step_indices
from kalcal_cli.io.ms.timeline import mean_by_step
from kalcal_cli.observation import Observation
from kalcal_cli.solve.workspace import ANEW, Workspace, section

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Opening:
    """The data that were there when the run began. It rests on them, so a resumed run opens with the same."""

    paths: Sequence[str]
    ends: Sequence[int]  # of each MS's rows
    until: float  # MJD s

    @classmethod
    def of(cls, pieces: Sequence[Scan]) -> "Opening":
        ends: dict[str, int] = {}
        for piece in pieces:
            line = piece.timeline
            ends[piece.path] = max(ends.get(piece.path, 0), int((line.run_start + line.run_length).max()))
        return cls([*ends], [*ends.values()], max(float(piece.timeline.times[-1]) for piece in pieces))

    @classmethod
    def saved_in(cls, checkpoint: dict[str, Array]) -> "Opening | None":
        """None if its run did not follow its data."""
        own = section(checkpoint, "opening")
        return cls(own["paths"].tolist(), own["ends"].tolist(), own["until"]) if own else None

    def arrays(self) -> dict[str, Any]:
        """For a checkpoint."""
        return {f"opening.{name}": np.asarray(value) for name, value in vars(self).items()}

    @property
    def rows(self) -> dict[str, range]:
        """As `scan` takes them."""
        return {
            str(Path(path).resolve()): range(end) for path, end in zip(self.paths, self.ends, strict=True)
        }

    def holds(self, one: Scan) -> Array:
        """(time,) bool: which of a scan's steps belong to it."""
        return one.timeline.times <= self.until + one.timeline.tolerance


def check_following(config: Config, follows: bool, saved: dict[str, Array], workspace: Workspace) -> None:
    """Refuses a checkpoint of the other kind of run, and the settings that need the whole observation."""
    if saved and follows == (Opening.saved_in(saved) is None):
        begun = "without" if follows else "with"
        raise InputError(f"{workspace.folder}: this run began {begun} --follow, and must go on so. {ANEW}")
    if follows and config.sky.fields:
        raise InputError(
            "sky.fields: --follow calibrates one field, since a target's gains need the next calibrator "
            "scan. Choose one with data.field, or run when the observation has ended."
        )
    for key in ("scan", "timerange"):
        if follows and getattr(config.data, key):
            raise InputError(f"data.{key}: --follow takes every step as it comes. Remove that key.")


def _as_before(piece: Scan, times: Array) -> Array:
    """(time,) bool: its steps that are among the `times` of a checkpoint, or later than all of those."""
    own, tolerance = piece.timeline.times, piece.timeline.tolerance
    return np.append(times, -np.inf)[times.searchsorted(own - tolerance)] <= own + tolerance


class Stream:
    """Call `open`, and then ask for the `growth` of the observation that was made of the opening."""

    def __init__(self, config: Config, sources: Sequence[str], following: Following) -> None:
        self._config, self._sources, self.following = config, sources, following
        self._arrivals = Arrivals(sources, self._scan, following)
        self._pieces: list[Scan] = []  # that have come, and that the observation lacks
        self._first: Scan | None = None
        self._windows: set[WindowKey] = set()  # those of the opening
        self._strangers = False  # whether stations that the opening lacks have been told of
        self._written: deque[tuple[float, float]] = deque()  # each batch's last time, and when it was written

    def _scan(self, path: str, rows: Mapping[str, range]) -> list[Scan]:
        data, columns = self._config.data, self._config.sky.model_columns
        piece = scan(
            path, column=data.column, model_columns=columns, field=data.field, spw=data.spw, rows=rows
        )
        first = self._first = self._first or piece
        check_alike(first, piece)
        if self._windows and self._windows.isdisjoint(keyed_windows(piece)):
            raise InputError(f"{path}: its channels were absent when the run began. Start anew to use them.")
        if piece.set_up:
            piece = piece.with_steps(~piece.set_up[0])
        # A night may have thousands of chunks, which must not each keep these.
        line, antennas = piece.timeline, piece.antennas
        if np.array_equal(line.baselines, first.timeline.baselines):
            line = replace(line, baselines=first.timeline.baselines)
        antennas = first.antennas if antennas.names == first.antennas.names else antennas
        return [replace(piece, timeline=line, antennas=antennas, notes=())]

    def _take(self, pieces: list[Scan]) -> bool:
        if pieces:
            self._pieces += pieces
            self._written.append((self._arrivals.time, self._arrivals.written))
        return bool(pieces)

    def _await(self, enough: Callable[[Scan], bool]) -> bool:
        """Whether such a piece came before the silence."""
        if not (self._pieces or self._take(self._arrivals.poll())):
            log.info("Waiting for the data of %s.", listing(self._sources))
        while not any(map(enough, self._pieces)):
            if not self._take(self._arrivals.wait()):
                if self.following.stop.is_set():
                    raise KeyboardInterrupt
                return False
        return True

    def open(self, saved: dict[str, Array]) -> Opening:
        """Waits for the first usable step, or for all that a `saved` checkpoint has seen."""
        if (opening := Opening.saved_in(saved)) is None:
            self._await(lambda piece: not piece.weighting.unusable)  # or else the opening's scan will say why
            opening = Opening.of(self._pieces)
        times = saved.get("times", np.array([opening.until]))
        if not self._await(lambda piece: piece.timeline.times[-1] >= times[-1] - piece.timeline.tolerance):
            raise InputError(f"{listing(self._sources)}: steps that the run had seen are gone. {ANEW}")
        pieces, self._pieces = self._pieces, []
        for piece in pieces:
            if (first := opening.holds(piece)).any():
                self._windows.update(keyed_windows(piece))
            if (later := ~first & _as_before(piece, times)).any():
                self._pieces.append(piece.with_steps(later))
        return opening

    def growth(self, observation: Observation, idle: Callable[[], None] | None = None) -> Growth | None:
        """The steps that have come. Given something to do while `idle`, it waits for them."""
        if not self._pieces:
            self._take(self._arrivals.wait(idle) if idle else self._arrivals.poll())
        pieces, self._pieces = self._pieces, []
        if not pieces:
            return None
        self._tell_of_strangers(observation, pieces)
        step, lines = np.concatenate(step_indices(pieces)), [piece.timeline for piece in pieces]
        times = mean_by_step(step, np.concatenate([line.times for line in lines]))
        intervals = mean_by_step(step, np.concatenate([line.intervals for line in lines]))
        return Growth(
            np.append(observation.times, times), np.append(observation.intervals, intervals), tuple(pieces)
        )

    def _tell_of_strangers(self, observation: Observation, pieces: Sequence[Scan]) -> None:
        for piece in () if self._strangers or self._config.data.antenna else pieces:
            heard = np.unique(piece.timeline.baselines)
            if (new := heard[antenna_index(piece.antennas, observation.antennas)[heard] < 0]).size:
                names, self._strangers = listing([piece.antennas.labels[row] for row in new]), True
                log.warning("No solutions for %s, which had no rows when the run began.", names)
                return

    def delay(self, step_time: float) -> float:
        """Seconds since a step's data were written. Those that came in one batch count at their own pace."""
        while len(self._written) > 1 and self._written[0][0] < step_time - SAME_TIME:
            self._written.popleft()
        last, written = self._written[0]
        return max(time.time() - written, 0.0) + max(last - step_time, 0.0)
