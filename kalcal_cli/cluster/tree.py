"""How calls fan out over the workers, and how their replies merge on the way back."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntFlag
from itertools import pairwise
from typing import Any

import cloudpickle

from kalcal_cli.likelihood.bands import added


class Route(IntFlag):
    """What a worker does with a message, beside answering it."""

    ALONE = 0
    RELAYED = 1  # passes it to the workers below
    SUMMED = 2  # adds up the results, which it would otherwise list
    RESUMED = 4  # the message is the total that the call under way waits for


@dataclass(frozen=True)
class Reply:
    """From one worker, or from one and all below it."""

    values: list[Any]  # one for each worker, or their sum alone
    busy: float = 0.0  # s of work, on the slowest
    waiting: bool = False  # the call has not ended: it needs the total of these values over all workers
    error: BaseException | None = None


def request(function: Callable[..., Any], *args: Any, **kwargs: Any) -> bytes:
    """The message for `function(share, ...)`. Terms that a script defines travel with it."""
    return bytes(cloudpickle.dumps((function, args, kwargs), pickle.HIGHEST_PROTOCOL))


def merged(replies: Sequence[Reply], route: Route) -> Reply:
    """One reply for all. They are added in their order, so that a run repeats to the last bit."""
    if failed := next((reply for reply in replies if reply.error), None):
        return failed
    waiting = replies[0].waiting
    if any(reply.waiting != waiting for reply in replies):
        return Reply([], error=RuntimeError("Only some workers asked for a sum over the whole band."))
    values = [value for reply in replies for value in reply.values]
    summed = waiting or Route.SUMMED in route
    return Reply([added(values)] if summed else values, max(reply.busy for reply in replies), waiting)


def branches(count: int, fanout: int) -> dict[int | None, list[int]]:
    """The workers right below each worker, and below the driver (None). Depth first, they are in order."""
    below: dict[int | None, list[int]] = {}
    spans: list[tuple[int | None, int, int]] = [(None, 0, count)]
    for parent, first, end in spans:
        parts = min(fanout, end - first)
        edges = [first + (end - first) * part // max(parts, 1) for part in range(parts + 1)]
        below[parent] = edges[:-1]
        spans += [(head, head + 1, stop) for head, stop in pairwise(edges)]
    return below
