"""Groups of dishes that observe different fields at the same time."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.fields import ObservedField, field_key
from kalcal_cli.io.ms.scan import combine, scan

_WITHIN = 0.75  # of the usual step: rows of two fields that lie closer in time were taken at once


def subarrays(fields: list[ObservedField], column: str) -> list[list[ObservedField]]:
    """The fields of each. Those that share a dish stay together."""
    if not _simultaneous(fields):
        return [fields]
    stations = [_stations(fields, index, column) for index in range(len(fields))]
    seen = [index for index, own in enumerate(stations) if own]
    shared = [[bool(stations[one] & stations[other]) for one in seen] for other in seen]
    count, group = connected_components(np.array(shared)) if seen else (0, np.zeros(0))
    return [[fields[seen[k]] for k in np.flatnonzero(group == one)] for one in range(count)] or [fields]


def _simultaneous(fields: Sequence[ObservedField]) -> bool:
    steps = np.concatenate([np.diff(field.times) for field in fields])
    times = np.concatenate([field.times for field in fields])
    order = np.argsort(times)
    owner = np.repeat(np.arange(len(fields)), [len(field.times) for field in fields])[order]
    return bool(
        steps.size and (np.diff(times[order])[np.diff(owner) != 0] < _WITHIN * np.median(steps)).any()
    )


def _stations(fields: list[ObservedField], index: int, column: str) -> set[str]:
    try:
        scans = [scan(path, column=column, field=field_key(fields, index)) for path in fields[index].ids]
        return set(combine(scans).antennas.names)
    except InputError:  # such as a field with autocorrelations alone
        return set()
