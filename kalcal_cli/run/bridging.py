"""The steps without data at which the smoother's gains still count as solutions."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.observation import Observation
from kalcal_cli.tracking.lock import FLOATING, NO_DATA

_REACH = 3  # steps from a station's own data, within a scan: a dropout, and not an absence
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
    near = np.zeros_like(tracked)
    for shift in range(1, _REACH + 1):
        same = (scan[shift:] == scan[:-shift])[:, None]
        near[shift:] |= tracked[:-shift] & same
        near[:-shift] |= tracked[shift:] & same
    seen = np.pad(np.logical_or.reduceat(tracked, np.flatnonzero(np.append(True, ends))), ((1, 1), (0, 0)))
    return (status == NO_DATA) & np.where(target[:, None], seen[scan] | seen[scan + 2], near)
