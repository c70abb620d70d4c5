"""The steps without data at which the smoother's gains still count as solutions."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.observation import Observation
from kalcal_cli.tracking.lock import FLOATING, NO_DATA

_REACH = 2  # steps without data beside a lock in the same scan: a dropout, and not an absence
_GAP = 3.0  # integrations without a step, which end a scan


def bridged(observation: Observation, status: Array) -> Array:
    """(time, ant) bool, from each step's lock status.

    A target takes the stations that were tracked in the calibrator scan before it or after it.
    """
    schedule, tracked = observation.schedule, status >= FLOATING
    field = np.zeros(len(status), int) if schedule is None else schedule.field
    target = np.zeros(len(status), bool) if schedule is None else schedule.steps_of("target")
    gap = np.diff(observation.times) > _GAP * observation.intervals[1:]
    # All targets between two calibrator scans count as one scan.
    ends = (gap | (np.diff(field) != 0)) & ~(target[1:] & target[:-1])
    scan = np.append(0, np.cumsum(ends))
    step, far = np.arange(len(status))[:, None], 2 * len(status) + _REACH
    earlier = np.maximum.accumulate(np.where(tracked, step, -far))
    later = np.minimum.accumulate(np.where(tracked, step, far)[::-1])[::-1]
    first, last = (np.searchsorted(scan, scan, side)[:, None] for side in ("left", "right"))
    # A station that has yet to arrive in its scan is bridged for its last steps, and any other only wholly.
    begins, ends_at = np.where(earlier >= first, earlier + 1, step), np.minimum(later, last)
    near = ((earlier >= first) | (later < last)) & (ends_at - begins <= _REACH)
    seen = np.pad(np.logical_or.reduceat(tracked, np.flatnonzero(np.append(True, ends))), ((1, 1), (0, 0)))
    return (status == NO_DATA) & np.where(target[:, None], seen[scan] | seen[scan + 2], near)
