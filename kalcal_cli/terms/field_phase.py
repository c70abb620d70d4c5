"""The phases that only some calibrators see."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.options.base import Names
from kalcal_cli.terms.base import Setting
from kalcal_cli.terms.options import StationOptions
from kalcal_cli.terms.phase import Phase
from kalcal_cli.terms.station import matching

_ROOM = 400  # parameters: with more, the scans of a field share one phase


class FieldPhaseOptions(StationOptions):
    """What `field_phase` takes."""

    fields: Names = Field((), description="Names or patterns of the calibrators whose phases no target gets.")


class FieldPhase(Phase):
    """A further phase for each scan of calibrators that lie far from the targets, behind other air."""

    Options: ClassVar[Any] = FieldPhaseOptions
    # About the rms of a phase that lies anywhere. Only this prior parts a first scan's from the stations'
    # own, and a wider one would cost the smoother its precision.
    defaults = replace(Phase.defaults, sigma=2.0, constant=True)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        if (schedule := setting.observation.schedule) is None or not options.fields:
            raise InputError(f"process.{name} needs `fields` out of sky.fields. Name some, or leave it out.")
        super().__init__(name, options, setting)
        own = matching(schedule.names, options.fields, f"process.{name}.fields")[schedule.field]
        scans, self._spread = setting.observation.scans, super().spread()
        visit = scans if len(np.unique(scans[own])) * self.size <= _ROOM else schedule.field
        self._seen = own[:, None] & (visit[:, None] == np.unique(visit[own]))  # (time, visit)
        self.labels = [f"{label}, visit {k + 1}" for k in range(self._seen.shape[1]) for label in self.labels]

    def spread(self) -> Array:
        return np.kron(np.eye(self._seen.shape[1]), self._spread)

    def basis(self, time: float) -> Array:
        step = np.abs(self.setting.observation.times - time).argmin()
        return np.kron(self._seen[step], np.eye(len(self._spread)))

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        variance = np.append(self.basis(time) @ np.diag(covariance), 0.0)[self.slots]
        return self.quantities(mean, time), np.sqrt(np.maximum(variance, 0))
