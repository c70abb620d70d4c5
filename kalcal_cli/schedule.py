"""Which field the array looks at in each step of a run on several fields."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kalcal_cli.arrays import Array

# A calibrator's sky is a flux standard's, or is given in the config, or has its flux solved.
Role = Literal["standard", "given", "solved", "target"]


@dataclass(frozen=True)
class Schedule:
    """The steps of targets hold no data: they are the times at which the smoother gives their gains."""

    names: tuple[str, ...]  # (field,) distinct
    radec: Array  # (field, 2) J2000, rad
    roles: tuple[Role, ...]
    times: Array  # (time,) MJD seconds, the observation's
    field: Array  # (time,) index of the field
    polarised: tuple[int, ...] = ()  # the fields whose polarization is solved
    # A run's times and fields through every visit of the data, of which the steps pass over some.
    timetable: tuple[Array, Array] = (np.zeros(0), np.zeros(0, int))
    gain_curves: Array | None = None  # as `read_gain_curves` gives them, if a term asks for them

    def step_at(self, time: float) -> int:
        """The first step that is not before this time."""
        return min(int(np.searchsorted(self.times, time)), len(self.times) - 1)

    def field_at(self, time: float) -> int:
        """The field of that step."""
        return int(self.field[self.step_at(time)])

    def steps_of(self, *roles: Role) -> Array:
        """(time,) bool."""
        return np.isin(self.roles, roles)[self.field]

    def fields_of(self, *roles: Role) -> list[int]:
        return [index for index, role in enumerate(self.roles) if role in roles]
