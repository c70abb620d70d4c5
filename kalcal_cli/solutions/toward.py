"""Soltabs toward directions that were not solved for."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import separation
from kalcal_cli.io.h5parm.reader import Soltab
from kalcal_cli.io.h5parm.sampler import is_directional
from kalcal_cli.solutions.between import Between, has_modes
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)

_SIGHT_LINES = 2000  # the most that are kriged at every step


@dataclass(frozen=True)
class _Computed:
    """Stands in for a dataset, and works its values out as it is sliced."""

    values: Callable[[tuple[slice, ...]], Any]

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        return self.values(index)


def soltab_toward(run: StoredRun, soltab: Soltab, names: Sequence[str], radec: Array) -> Soltab:
    """A soltab in new directions: a screen is evaluated there, and other terms take their nearest."""
    axes = soltab.axes | {"dir": tuple(names)}
    # Toward a few patches, the other stations' lines of sight fill the gaps, which a station's modes cannot.
    sparse = "screen" in soltab.attrs and len(axes["ant"]) * len(run.solutions.directions) <= _SIGHT_LINES
    if has_modes(run.solutions, soltab) and (run.solutions.has("component") or not sparse):
        nearest = separation(radec[:, None], run.solutions.direction_radec).argmin(axis=1)
        field = Between(run.solutions, soltab, axes["ant"], radec, nearest)
        val = _Computed(lambda index: field.values(soltab.axes["time"][index[0]]))
        return replace(soltab, axes=axes, attrs={}, val=val, weight=_Computed(lambda index: 1))
    if "screen" in soltab.attrs:
        from kalcal_cli.solutions.screens import evaluate_screen

        steps = np.arange(len(axes["time"]))
        val = _Computed(lambda index: evaluate_screen(run.solutions, soltab.name, radec, steps[index[0]])[0])
        return replace(soltab, axes=axes, attrs={}, val=val, weight=_Computed(lambda index: 1))
    if not is_directional(soltab):
        return soltab
    log.warning("%s is no screen: each new direction takes the nearest solved one's values.", soltab.name)
    nearest = separation(radec[:, None], run.radec(soltab.axes["dir"])).argmin(axis=1)
    place = list(axes).index("dir")
    return replace(
        soltab,
        axes=axes,
        val=_Computed(lambda index: soltab.val[index].take(nearest, place)),
        weight=_Computed(lambda index: soltab.weight[index].take(nearest, place)),
    )
