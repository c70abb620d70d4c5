"""Going on after the loss of a worker."""

import logging
from collections.abc import Callable
from typing import TypeVar

from kalcal_cli.errors import InputError

T = TypeVar("T")
Progress = Callable[[int, int], None]

log = logging.getLogger(__name__)

# Losses in a row that came no further: by then the work itself kills its workers, as by its memory.
_FRUITLESS = 3


class WorkerLost(Exception):
    """The worker at `address`, one of so many `workers`, is gone. The text says how."""

    def __init__(self, text: str, address: str, workers: int) -> None:
        super().__init__(text)
        self.address, self.workers = address, workers


def surviving(attempt: Callable[[WorkerLost | None, Progress], T], progress: Progress, remedy: str) -> T:
    """Calls `attempt` again after each loss, which it is told of. `remedy` ends the message of giving up."""
    lost, furthest, fruitless = None, 0, 0

    def watched(done: int, total: int) -> None:
        nonlocal furthest, fruitless
        if done > furthest:
            furthest, fruitless = done, 0
        progress(done, total)

    while True:
        try:
            return attempt(lost, watched)
        except WorkerLost as error:
            # Without its traceback, which holds all that the attempt had in memory.
            lost, fruitless = WorkerLost(str(error), error.address, error.workers), fruitless + 1
        except InputError as error:
            if lost is None:
                raise
            raise InputError(f"{lost}. {error} {remedy}") from None
        if fruitless == _FRUITLESS:
            raise InputError(
                f"{lost}, and the work has come no further in {_FRUITLESS} losses. Check the workers' "
                f"memory, or raise DASK_KALCAL__TIMEOUT if they are merely slow. {remedy}"
            )
        log.warning("%s. Its work is being placed anew.", lost)
