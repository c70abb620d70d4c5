"""Waiting for an observation's next steps, in Measurement Sets that grow or in folders that gain chunks."""

import logging
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

import numpy as np

from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import storage
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.ms.subbands import WindowKey, keyed_windows
from kalcal_cli.io.ms.tables import PathLike
from kalcal_cli.io.ms.tail import Size, Tail
from kalcal_cli.io.ms.timeline import NoRows

log = logging.getLogger(__name__)

POLL = 0.1  # s
_RETRY = 1.0  # s between looks at an MS that cannot be used, whose subtables may still be coming
_PATIENCE = 0.1  # of the silence: so long do data wait for a sub-band or a chunk that is late
_GATHER = 1.0  # s in which the other sub-bands of a folder's first chunk may still appear
_REFUSE = 5.0  # s: at the start, an MS that can be read and is refused for so long is bad input
_GAP = 1.5  # integrations between two steps, from which a chunk may be missing between them
_DRAFTS = (".tmp", ".part", ".partial")  # the endings of a chunk that will be renamed when it is whole

Scanner = Callable[[str, Mapping[str, range]], Sequence[Scan]]  # takes a path, and `rows` as `scan` does


@dataclass(frozen=True)
class Following:
    """When to stop waiting for data."""

    silence: float = 600.0  # s without a new step
    stop: Event = field(default_factory=Event)


def measurement_sets(source: PathLike, known: Iterable[str] = ()) -> list[Path]:
    """The source itself, unless it is a folder of chunks. Those whose names are `known` are left out."""
    folder = Path(source).expanduser()
    names = set(os.listdir(folder)) if folder.is_dir() else None
    if names is None or names & {"table.dat", "table.info", "ANTENNA"}:
        return [folder]
    new = (name for name in sorted(names.difference(known)) if name[0] != "." and not name.endswith(_DRAFTS))
    return [folder / name for name in new if (folder / name / "table.dat").is_file()]


def parted(pieces: Sequence[Scan], end: float) -> tuple[list[Scan], list[Scan]]:
    """Their steps up to a time, and those after it. No piece is empty."""
    pairs = [(piece, piece.timeline.times <= end + piece.timeline.tolerance) for piece in pieces]
    return (
        [piece.with_steps(due) for piece, due in pairs if due.any()],
        [piece.with_steps(~due) for piece, due in pairs if not due.all()],
    )


@dataclass
class _Watch:
    """An MS that may yet bring steps."""

    tail: Tail
    seen: object = None  # what the last look at it depended on
    fault: str = ""
    failing_since: float = np.inf
    retry: float = np.inf  # when to look again though nothing has changed
    given_up: bool = False  # nothing waits for it

    @property
    def awaited(self) -> float:
        """The earliest time of which it may still bring a step, though it has none ready."""
        if self.given_up:
            return np.inf
        return -np.inf if self.fault or self.tail.until == -np.inf else self.tail.held


class Arrivals:
    """Gives each whole step once, in the order of time, when all sub-bands have it."""

    def __init__(self, sources: Sequence[PathLike], scan: Scanner, following: Following) -> None:
        self._scan, self._following = scan, following
        self._patience = _PATIENCE * following.silence
        self._sources: dict[Path, set[str]] = {Path(source).expanduser(): set() for source in sources}
        self._watches: dict[Path, _Watch] = {}
        self._pending: list[Scan] = []
        self._reached: dict[WindowKey, tuple[float, Path]] = {}  # each window's latest time, and its MS
        self._absent: set[WindowKey] = set()  # those for which nothing waits until they have caught up
        self._usual: Size | None = None
        self._heard, self._blocked = time.monotonic(), np.inf  # since when it is silent, and steps are held
        self._late: set[str] = set()
        self._began = -np.inf  # the latest time at which an MS began
        self.time = -np.inf  # of the last step given
        self.written = 0.0  # Unix time at which the newest steps were written

    def wait(self, idle: Callable[[], None] = lambda: None) -> list[Scan]:
        """The next steps. There are none after the silence, or once it is told to stop."""
        following = self._following
        while not following.stop.is_set():
            if pieces := self.poll():
                return pieces
            if not self._pending and time.monotonic() - self._heard > following.silence:
                self._tell_of_the_end()
                break
            idle()
            time.sleep(POLL)
        return []

    def poll(self) -> list[Scan]:
        """The next steps, if there are any now."""
        self._discover()
        for watch in self._watches.values():
            self._look(watch)
        if not self._pending:
            return []
        pieces, self._pending = parted(self._pending, self._horizon())
        if pieces:
            self.time, self._blocked = max(piece.timeline.times[-1] for piece in pieces), np.inf
            self._retire()
        return sorted(pieces, key=lambda piece: piece.timeline.times[0])

    def _discover(self) -> None:
        for source, known in self._sources.items():
            found = measurement_sets(source, known)
            if found != [source]:  # it may have been taken for an MS before it existed
                self._watches.pop(source, None)
                known.update(path.name for path in found)
            for path in found:
                self._watches.setdefault(path, _Watch(Tail(path)))

    def _retire(self) -> None:
        """A folder's chunk is looked at no more once a later one of its sub-band has been given."""
        latest = {path for _, path in self._reached.values()}
        for path, watch in list(self._watches.items()):
            done = watch.awaited == np.inf and -np.inf < watch.tail.until < self.time
            if done and path not in latest and path not in self._sources:
                del self._watches[path]

    def _look(self, watch: _Watch) -> None:
        tail, now, readable = watch.tail, time.monotonic(), False
        stamp = storage.stamp(tail.path)
        seen = stamp, tail.held < self._began, tail.held < np.inf and self._usual is None
        if seen == watch.seen and now < watch.retry:
            return
        watch.seen, watch.retry = seen, np.inf
        try:
            rows, after = tail.advanced(self._usual, self._began)
            readable = True
            pieces = self._scanned(tail.path, rows)
        except InputError as error:
            self._failed(watch, error, readable)
            return
        watch.tail, watch.fault, watch.failing_since = after, "", np.inf
        for piece in pieces:
            times, tolerance = piece.timeline.times, piece.timeline.tolerance
            self._add(piece.with_steps((times > tail.until + tolerance) & (times <= after.until + tolerance)))
        if pieces:
            watch.given_up, self._usual, self._began = False, after.size, max(self._began, after.began)
            self.written = max(self.written, max((age for *_, age in stamp), default=0) / 1e9)

    def _scanned(self, path: Path, rows: range) -> Sequence[Scan]:
        try:
            return self._scan(str(path), {str(path.resolve()): rows}) if rows else ()
        except NoRows:  # they are of another field or window
            return ()

    def _failed(self, watch: _Watch, error: InputError, readable: bool) -> None:
        now = time.monotonic()
        watch.fault, watch.failing_since, watch.retry = (
            str(error),
            min(watch.failing_since, now),
            now + _RETRY,
        )
        if readable and not self._reached and now - watch.failing_since > min(_REFUSE, self._patience):
            raise error
        if now - watch.failing_since > self._patience:
            watch.retry = now + self._patience
            if self._reached and not watch.given_up:
                log.warning("Going on without this, for as long as it stays so: %s", error)
                watch.given_up = True

    def _add(self, piece: Scan) -> None:
        line = piece.timeline
        fresh = line.times > self.time + line.tolerance
        if not fresh.all() and piece.path not in self._late:
            self._late.add(piece.path)
            log.warning("%s: some steps came after later ones had been taken, and are left out.", piece.path)
        if not fresh.any():
            return
        self._heard = time.monotonic()
        self._pending.append(piece.with_steps(fresh))
        for key in keyed_windows(piece):
            newest = float(line.times[-1]), Path(piece.path)
            self._reached[key] = max(self._reached.get(key, newest), newest)
            self._absent.discard(key)

    def _horizon(self) -> float:
        """The time up to which steps can be given."""
        now = time.monotonic()
        self._blocked = min(self._blocked, now)
        lines = [piece.timeline for piece in self._pending]
        times = np.unique(np.concatenate([[self.time], *(line.times for line in lines)]))
        present = {key: reached for key, reached in self._reached.items() if key not in self._absent}
        horizon = min((reached for reached, _ in present.values()), default=np.inf)
        if now - self._blocked > self._patience:
            if behind := {key: path for key, (reached, path) in present.items() if reached <= self.time}:
                log.warning(
                    "Going on without %s, which fell behind.", listing(sorted({*map(str, behind.values())}))
                )
                self._absent.update(behind)
            for watch in self._watches.values():
                watch.given_up |= watch.awaited < np.inf and not watch.fault
            return min(
                (reached for key, (reached, _) in present.items() if key not in behind), default=np.inf
            )
        if self.time == -np.inf and any(self._sources.values()) and now - self._blocked < _GATHER:
            return -np.inf
        awaited = min((watch.awaited for watch in self._watches.values()), default=np.inf)
        gaps = (np.diff(times) > _GAP * max(line.intervals.max() for line in lines)) & (times[1:] > awaited)
        return float(times[:-1][gaps].min(initial=horizon))

    def _tell_of_the_end(self) -> None:
        watches = self._watches.values()
        if self.time == -np.inf:
            cause = next((watch.fault for watch in watches if watch.fault), "Check the path and the writer.")
            sources, silence = listing([*map(str, self._sources)]), self._following.silence
            raise InputError(
                f"{sources}: no whole step came in {silence:g} s, which is the --silence. {cause}"
            )
        log.info(
            "No new step came in %g s, so the observation is taken to have ended.", self._following.silence
        )
        if halves := [str(watch.tail.path) for watch in watches if watch.tail.held < np.inf]:
            log.warning("The last step of %s was never completed, and is left out.", listing(halves))
