"""The steps without data at which the smoother's gains still count as solutions."""

from collections.abc import Iterable, Iterator
from copy import deepcopy

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import widened
from kalcal_cli.filter.update import Belief
from kalcal_cli.observation import Observation
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.journal import Record
from kalcal_cli.solve.lock.state import FLOATING, NO_DATA

_REACH = 2  # steps without data beside a lock in the same scan: a dropout, and not an absence
_LONGEST_SPAN = 8  # steps without data that are held in memory: more than a stretch of targets has
_CYCLE = 1200.0  # s: a slow dish may skip calibrator scans for so long, and a longer absence is a fault

Smoothed = tuple[int, Record, Belief]  # a step's index, its record and its values


def bridged(observation: Observation, status: Array) -> Array:
    """(time, ant) bool, from each step's lock status.

    A target takes the stations that were tracked in the calibrator scan before it or after it, and those
    that merely skipped these scans.
    """
    schedule, tracked = observation.schedule, status >= FLOATING
    target = np.zeros(len(status), bool) if schedule is None else schedule.steps_of("target")
    scan = observation.scans
    step, far = np.arange(len(status))[:, None], 2 * len(status) + _REACH
    earlier = np.maximum.accumulate(np.where(tracked, step, -far))
    later = np.minimum.accumulate(np.where(tracked, step, far)[::-1])[::-1]
    first, last = (np.searchsorted(scan, scan, side)[:, None] for side in ("left", "right"))
    # A station that has yet to arrive in its scan is bridged for its last steps, and any other only wholly.
    begins, ends_at = np.where(earlier >= first, earlier + 1, step), np.minimum(later, last)
    near = ((earlier >= first) | (later < last)) & (ends_at - begins <= _REACH)
    best = np.pad(np.maximum.reduceat(status, np.flatnonzero(np.diff(scan, prepend=-1))), ((1, 1), (0, 0)))
    beside, times = np.maximum(best[scan], best[scan + 2]), np.r_[-np.inf, observation.times, np.inf]
    absence = times[np.minimum(later, len(status)) + 1] - times[np.maximum(earlier, -1) + 1]
    carried = (beside >= FLOATING) | ((beside == NO_DATA) & (absence < _CYCLE))
    return (status == NO_DATA) & np.where(target[:, None], carried, near)


def with_jumps_spread(model: Model, steps: Iterable[Smoothed]) -> Iterator[Smoothed]:
    """The smoothed steps, from the last back, with a surprise after steps without data shared among those.

    The filter books a surprise on the step that shows it. The change may have come at any time since the last
    data, so it is taken as a random walk over that whole span.
    """
    times, empty = model.observation.times, list[Smoothed]()
    after: tuple[int, Array, Array] | None = None  # the next step with data: its index, values and inflation
    for index, record, belief in steps:
        has_data = bool(record["lock"].any())
        if not has_data and after is not None and len(empty) < _LONGEST_SPAN:
            empty.append((index, deepcopy(record), belief))
            continue
        if empty and after is not None:
            (last, _, near), (before, _, far) = [*empty, (index, record, belief)][:2]
            reach = (times[after[0]] - times[last]) / (times[last] - times[before])
            jump = after[1] - near.mean - (near.mean - far.mean) * reach
            # A station that was searched for anew may have turned any number of times, so its phase holds.
            rows = model.mean_phase_rows(times[last])
            anew = np.ones(len(rows), bool) if after[2][model.setting.reference] else after[2] > 0
            moved = np.where(rows[anew].any(axis=0), 0, jump)
            for own, own_record, smoothed in empty:
                share = (times[own] - times[index]) / (times[after[0]] - times[index])
                wider = widened(smoothed.covariance, share * (1 - share) * jump**2)
                yield own, own_record, Belief(smoothed.mean + share * moved, wider)
            empty = []
        after = (index, belief.mean.copy(), record["inflation"].copy()) if has_data else None
        yield index, record, belief
    yield from empty
