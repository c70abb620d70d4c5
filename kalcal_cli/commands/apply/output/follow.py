"""Keeps up with a run that follows its data: each stretch is written as soon as its solutions are final."""

import logging
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from kalcal_cli.commands.apply.output.averager import Reduction
from kalcal_cli.commands.apply.output.batch import Batch, check_together, make_batch
from kalcal_cli.commands.apply.output.run import Destination, write_batches
from kalcal_cli.commands.apply.request import Request
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.live import LiveSolutions
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.arrivals import POLL, Arrivals, Following, parted
from kalcal_cli.io.ms.columns import Rewritten
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.staging import check_output, staged
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)


def follow_output(
    solutions: str | Path,
    sources: Sequence[str | Path],
    request: Request,
    destination: Destination,
    following: Following,
    progress: Callable[[int, int], None],
) -> dict[str, Rewritten]:
    """`solutions` is the output of the run, which need not have begun. Finished solutions serve too."""
    live = LiveSolutions(Path(solutions))
    check_output(destination.path, [solutions, live.folder, *sources], overwrite=destination.overwrite)
    follower = _Follower(sources, request, destination, following)
    files = _final_files(Path(solutions), live, following, progress)
    with (
        staged(destination.path, overwrite=destination.overwrite, keep=True) as folder,
        closing(follower.batches(files)) as batches,
    ):
        if (first := next(batches, None)) is None:
            raise InputError(
                f"{destination.path} is not written: no step came with its solutions in {solutions}. "
                "Check that `kalcal run --follow` writes there, and takes the same data."
            )
        check_together(first.scans)
        log.info("Until it ends, %s grows as %s.", destination.path, folder)
        written = write_batches(destination.path, folder, follower.reduction, first, batches, lambda *_: None)
    if follower.waiting:
        log.warning("%s ends with the solutions, and later steps of the data are left out.", destination.path)
    return {str(destination.path): written}


def _final_files(
    solutions: Path, live: LiveSolutions, following: Following, progress: Callable[[int, int], None]
) -> Iterator[tuple[Path, bool]]:
    """The run's files in turn, each once it will change no more, and whether it is all of the solutions."""
    status = live.status()
    if solutions.is_file() and (status is None or status.state == "ended"):
        log.info("%s is finished, so only the data are followed.", solutions)
        yield solutions, True
        return
    heard, number = time.monotonic(), 0
    while not following.stop.is_set():
        if (latest := live.status()) != status:
            status, heard = latest, time.monotonic()
        silent = time.monotonic() - heard > following.silence
        over = silent or (status is not None and status.state == "ended")
        start = number * status.block_steps if status else 0
        if status and start < (status.steps if over else status.final_steps):
            if start >= status.final_steps and start - status.block_steps < status.final_steps:
                log.warning("The run has fallen silent, so its last solutions are used unsmoothed.")
            yield live.block(number), False
            number += 1
            progress(min(number * status.block_steps, status.steps), status.steps)
        elif over:
            return
        else:
            time.sleep(POLL)


class _Follower:
    """Pairs the steps that arrive with the file that holds their solutions."""

    reduction: Reduction  # from the first file

    def __init__(
        self, sources: Sequence[str | Path], request: Request, destination: Destination, following: Following
    ) -> None:
        self._request, self._destination = request, destination
        self._arrivals = Arrivals(sources, self._scan, following)
        self._run: StoredRun
        self.waiting: list[Scan] = []  # for their solutions

    def _scan(self, path: str, rows: Mapping[str, range]) -> list[Scan]:
        return self._request.scans(self._run, [path], rows)[0]

    def batches(self, files: Iterator[tuple[Path, bool]]) -> Generator[Batch, None, None]:
        """A batch can be read until the next is asked for."""
        for number, (path, whole) in enumerate(files):
            with open_solutions(path) as file:
                with _said_before(number > 0):
                    self._run, plan = self._request.planned(file)
                    self.reduction = self._destination.reduction(self._run)
                for scans in self._until(np.inf if whole else self._run.times[-1]):
                    yield make_batch(self._run, plan, scans, again=self._request.again)

    def _until(self, end: float) -> Iterator[list[Scan]]:
        """The steps up to a time, as they come."""
        while True:
            reached = any(one.timeline.times[-1] >= end - one.timeline.tolerance for one in self.waiting)
            scans, self.waiting = parted(self.waiting, end)
            if scans:
                yield scans
            if reached or not (arrived := self._arrivals.wait()):
                return
            self.waiting += arrived


@contextmanager
def _said_before(said: bool) -> Iterator[None]:
    """Every file of a run gives the same remarks on the plan."""
    logger = logging.getLogger("kalcal_cli")
    level = logger.level
    logger.setLevel(logging.ERROR if said else level)
    try:
        yield
    finally:
        logger.setLevel(level)
