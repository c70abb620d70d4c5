"""What is remembered of each station from step to step."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.model.layout import Model
from kalcal_cli.tracking.fit import Fit

NO_DATA, UNLOCKED, FLOATING, LOCKED = range(4)
_FADED = 1.8  # running S/N below which a lock means nothing
_LEVEL_STEPS = 10  # over which a station's level is averaged


@dataclass
class Memory:
    """What the tracker carries from step to step. Arrays are (ant,), but `chi2`."""

    status: Array
    was_locked: Array  # its wrap was known when it last took part
    failures: Array  # searches in vain since then
    strength: Array  # running S/N
    level: Array
    age: Array  # steps in its level
    misfits: Array  # steps at which its free phase was clearly no whole number of turns
    chi2: Array  # (baseline,)

    @classmethod
    def blank(cls, model: Model, level: float) -> "Memory":
        zeros = np.zeros((5, model.stations))
        status, was_locked = np.zeros(model.stations, np.int8), np.zeros(model.stations, bool)
        return cls(
            status,
            was_locked,
            zeros[0],
            zeros[1],
            zeros[2] + level,
            zeros[3],
            zeros[4],
            np.zeros(len(model.ends)),
        )

    def judge(self, fit: Fit, fitted: Totals, heard: Array, known: Array, searched: bool) -> None:
        """Takes in a step. `known` marks known wraps; unless `searched`, only the fit tells of a lock."""
        seen, expected = fit.model.of_stations(fitted.cross.real), fit.model.of_stations(fitted.energy)
        strength = seen / np.sqrt(np.maximum(expected, 1e-300))
        running = 0.8 * self.strength + 0.2 * strength
        self.strength = np.where(self.status < FLOATING, np.maximum(strength, 2 * _FADED), running)
        sound = self.strength > _FADED if searched else (seen > 0.5 * expected) & (strength > _FADED)
        locked = fit.active & sound
        known = known & (np.count_nonzero(known & locked) > 1)  # the anchor alone has a wrap against nothing
        self.status = np.where(locked, np.where(known, LOCKED, FLOATING), heard).astype(np.int8)
        self.was_locked = np.where(locked, known, self.was_locked)
        self.age, self.chi2 = self.age + locked, fitted.chi2

    def follow_levels(self, fit: Fit, fitted: Totals) -> None:
        """Moves the locked stations' free amplitudes towards the data."""
        locked = self.status >= FLOATING
        if not locked.any():
            return
        seen, expected = fit.model.of_stations(fitted.cross.real), fit.model.of_stations(fitted.energy)
        error = np.clip((seen - expected) / (expected + 1), -0.5, 0.5)
        error -= 0.5 * error[locked].mean()  # each baseline's error is shared by two stations
        level = fit.point.level + locked * error / np.clip(self.age, 1, _LEVEL_STEPS)
        self.level = level if self.age.all() else np.where(self.age > 0, level, np.median(level[locked]))
