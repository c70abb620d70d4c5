"""`apply` on the workers, each of which writes the Measurement Sets that it holds."""

import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from kalcal_cli.cluster import Resources
from kalcal_cli.cluster.crew import Crew
from kalcal_cli.cluster.recovery import Progress, WorkerLost, surviving
from kalcal_cli.cluster.share import Share, renamed
from kalcal_cli.cluster.tree import request
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.columns import Rewritten
from kalcal_cli.io.ms.tables import open_table
from kalcal_cli.terms.base import Effect
from kalcal_cli.terms.registry import TYPES

log = logging.getLogger(__name__)

_PIECE = 1 << 24  # bytes of the solution file in one message
_DRIVERS = ("solutions", "ms", "dry_run", "workers", "scheduler", "progress")  # options that stay here


@dataclass(frozen=True)
class Task:
    """What every worker does. `apply` is the one-process function, with the user's options bound."""

    apply: Callable[..., dict[str, Rewritten]]
    name: str  # of the solution file, as the user gave it
    path: str  # absolute
    mark: tuple[int, int]  # its size and time of change, which tell it from another at the same path
    types: dict[str, type[Effect]]  # of its terms, since a script may have registered them


def apply_on_workers(
    apply: Callable[..., dict[str, Rewritten]],
    options: Mapping[str, Any],
    paths: Sequence[str],
    resources: Resources,
) -> dict[str, Rewritten]:
    """`options` are all arguments of `apply`. Every MS is checked before any is written, and none is written
    twice, whichever worker is lost.
    """
    solutions = str(options["solutions"])
    apply = partial(apply, **{name: value for name, value in options.items() if name not in _DRIVERS})
    with open_solutions(solutions) as file:
        titles = {soltab.title for soltab in file.soltabs.values()}
    types = {name: kind for name, kind in TYPES.items() if kind.title in titles}
    task = Task(apply, solutions, os.path.abspath(solutions), _mark(solutions), types)
    paths = list({os.path.realpath(path): path for path in paths}.values())
    done: dict[str, Rewritten | None] = {}
    stamps: dict[str, str] = {}  # of each MS whose writing has begun, from before that
    said: set[str] = set()

    def say(notes: Sequence[str]) -> None:
        for note in notes:
            if note not in said:
                said.add(note)
                log.warning("%s", note)

    def attempt(lost: WorkerLost | None, progress: Progress) -> None:
        if not (left := [path for path in paths if path not in done]):
            return
        with closing(Crew(resources, lost)) as crew:
            crew.recruit(left)
            crew.share_out([[ms] for ms in range(len(left))])
            crew.muster()
            _send(crew, task)
            queues = {member: [*member.holds.values()] for member in crew.members}
            found: dict[str, str] = {}
            for own, notes in crew.ask([request(_check, task, queue, stamps) for queue in queues.values()]):
                found |= own
                say(notes)
            if options["dry_run"]:
                return
            while turn := {member: queue.pop(0) for member, queue in queues.items() if queue}:
                calls = {
                    member: request(_write, task, name, path, stamps.setdefault(name, found[name]))
                    for member, (name, path) in turn.items()
                }
                outcomes = crew.ask_apart(calls)
                for (name, _), outcome in zip(turn.values(), outcomes, strict=True):
                    if not isinstance(outcome, BaseException):
                        done[name], notes = outcome
                        say(notes)
                progress(100 * len(done), 100 * len(paths))
                if failure := next((one for one in outcomes if isinstance(one, BaseException)), None):
                    raise failure

    try:
        surviving(
            attempt, options["progress"], "Then apply to the Measurement Sets that are not yet written."
        )
    except InputError:
        for path in done:
            log.warning("%s is written already.", path)
        raise
    return {path: written for path in paths if (written := done.get(path))}


def _mark(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _send(crew: Crew, task: Task) -> None:
    """Copies the solution file to the workers that do not see it."""
    if not all(crew.ask_all(request(_find, task), summed=False)):
        with open(task.path, "rb") as file:
            while piece := file.read(_PIECE):
                crew.ask_all(request(_receive, task, piece), summed=False)


# All below runs on a worker.


def _find(share: Share, task: Task) -> bool:
    share.settle()
    for name in task.types.keys() - TYPES.keys():
        TYPES[name] = task.types[name]
        share.stack.callback(TYPES.pop, name, None)
    with suppress(OSError):
        if _mark(task.path) == task.mark:
            share.solutions = task.path
            return True
    folder = share.stack.enter_context(tempfile.TemporaryDirectory(prefix="kalcal-"))
    share.solutions = os.path.join(folder, os.path.basename(task.path))
    return False


def _receive(share: Share, task: Task, piece: bytes) -> None:
    if share.solutions != task.path:
        try:
            with open(share.solutions, "ab") as file:
                file.write(piece)
        except OSError as error:
            raise InputError(
                f"{task.name}: a worker cannot keep its copy in {share.solutions} ({error.strerror}). "
                "Give the workers a TMPDIR with room, or put the file where they see it."
            ) from None


def _headers(path: str) -> list[Path]:
    """The files that describe the columns of an MS or of its parts. A rewrite replaces each in one move."""
    with suppress(InputError), open_table(path) as main:  # else `apply` says what is wrong with the MS
        return [Path(part, "table.dat") for part in main.partnames()]
    return []


def _stamp(headers: Sequence[Path]) -> str:
    return hashlib.sha256(b"".join(header.read_bytes() for header in headers)).hexdigest()


def _check(
    share: Share, task: Task, own: Sequence[tuple[str, str]], begun: dict[str, str]
) -> tuple[dict[str, str], list[str]]:
    """The stamp of each (name, path), and the warnings."""
    stamps = {name: _stamp(_headers(path)) for name, path in own}
    unwritten = [path for name, path in own if begun.get(name, stamps[name]) == stamps[name]]
    with _reported([(task.name, share.solutions), *own]) as notes:
        if unwritten:
            task.apply(share.solutions, unwritten, dry_run=True)
    return stamps, notes


def _write(share: Share, task: Task, name: str, path: str, stamp: str) -> tuple[Rewritten | None, list[str]]:
    """What was written, and the warnings. An MS that no longer has its `stamp` is left alone."""
    if _stamp(headers := _headers(path)) != stamp:
        return None, [f"{name} was written by a worker that was then lost, so it is not written again."]
    begun = False

    def guard(done: int, total: int) -> None:
        """By now the MS is locked. Had this worker been frozen until here, another would have written it."""
        nonlocal begun
        if not begun and _stamp(headers) != stamp:
            raise InputError(f"{name}: another program changed it meanwhile. Apply to it again if need be.")
        begun = True

    with _reported([(task.name, share.solutions), (name, path)]) as notes:
        [written] = task.apply(share.solutions, [path], progress=guard).values()
    return written, notes


@contextmanager
def _reported(names: Sequence[tuple[str, str]]) -> Iterator[list[str]]:
    """Collects this thread's warnings. In them and in errors, each (name, path) goes by its name."""
    notes, thread, logger = [], threading.get_ident(), logging.getLogger("kalcal_cli")

    def named(message: str) -> str:
        for name, path in names:
            message = renamed(message, path, name)
        return message

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                notes.append(named(record.getMessage()))

    handler = Collector(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield notes
    except InputError as error:
        raise InputError(named(str(error))) from None
    finally:
        logger.removeHandler(handler)
