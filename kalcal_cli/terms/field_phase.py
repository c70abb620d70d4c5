"""The phases that only some calibrators see."""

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


class FieldPhaseOptions(StationOptions):
    """What `field_phase` takes."""

    fields: Names = Field(description="Names or patterns of the calibrators whose phases no target gets.")


class FieldPhase(Phase):
    """A further phase in the scans of calibrators that lie far from the targets, behind other air."""

    Options: ClassVar[Any] = FieldPhaseOptions

    @classmethod
    def resolved(cls, name: str, options: Any) -> dict[str, Any]:
        """A noise that was learned within scans would tie one visit to the next."""
        noise = options.process_noise or cls.defaults.process_noise
        return {name: options.model_copy(update={"process_noise": noise})}

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        if (schedule := setting.observation.schedule) is None:
            raise InputError(
                f"process.{name} needs several fields. Name them in sky.fields, or leave it out."
            )
        super().__init__(name, options, setting)
        self._schedule, self._own = (
            schedule,
            matching(schedule.names, options.fields, f"process.{name}.fields"),
        )

    def basis(self, time: float) -> Array:
        return np.eye(self.size) * self._own[self._schedule.field_at(time)]

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        return super().solution(mean, covariance * self.basis(time), time)
