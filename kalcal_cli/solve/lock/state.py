"""Each station's lock, as a state machine.

    NO_DATA --data--> UNLOCKED --fringes found--> FLOATING --wrap fixed--> LOCKED
                         ^                          |  ^                     |
                         +------fringes fade--------+  +-----phase slips-----+

Any state goes to NO_DATA without data, and to UNLOCKED when the fringes fade or after a gap.
"""

from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, Self

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.noise.coherence import Coherence
from kalcal_cli.likelihood.noise.persistence import Persistence
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.rime.model import Model

NO_DATA, UNLOCKED, FLOATING, LOCKED = range(4)
_FADED = 1.8  # running S/N below which a lock means nothing
_FADING = 0.2  # a step's share in the running S/N, so that one bad step does not end a lock
_LEAST_GAIN = 0.05  # of a phase: a station that needs more than 20 steps is no use
_LEVEL_STEPS = 10  # over which a station's free amplitude is averaged


def next_status(heard: Array, coherent: Array, wrap_fixed: Array) -> Array:
    """The transition, from (ant,) bools. The anchor alone has its wrap fixed against nothing."""
    locked = coherent & wrap_fixed & (np.count_nonzero(coherent & wrap_fixed) > 1)
    return np.select([locked, coherent, heard], [LOCKED, FLOATING, UNLOCKED], NO_DATA).astype(np.int8)


def _arrays(state: Any, name: str) -> dict[str, Array]:
    if not is_dataclass(state):
        return {name: state}
    parts = (_arrays(part, f"{name}.{key}") for key, part in vars(state).items())
    return {key: value for part in parts for key, value in part.items()}


def _restored(state: Any, name: str, saved: dict[str, Array]) -> Any:
    if not is_dataclass(state):
        return saved.get(name, state)
    kind: Any = type(state)
    return kind(*(_restored(part, f"{name}.{key}", saved) for key, part in vars(state).items()))


@dataclass(frozen=True)
class LockState:
    """What one step hands to the next. Arrays are (ant,), unless marked."""

    status: Array
    was_locked: Array  # its wrap was fixed when it last took part
    failures: Array  # steps with data since then
    strength: Array  # running S/N
    level: Array  # the log of its free amplitude
    age: Array  # steps for which it has taken part
    misfits: Array  # steps at which its free phase was clearly no whole number of turns
    chi2: Array  # (baseline,)
    coherence: Coherence  # of the residuals across channels
    persistence: Persistence  # and over steps
    debt: Array = field(default_factory=lambda: np.zeros(()))  # () passes that searches have drawn

    @classmethod
    def blank(cls, model: Model, level: float) -> Self:
        zeros, chi2 = np.zeros(model.stations), np.zeros(len(model.ends))
        noise = Coherence.blank(model), Persistence.blank(len(chi2))
        return cls(zeros.astype(np.int8), zeros > 0, zeros, zeros, zeros + level, zeros, zeros, chi2, *noise)

    def arrays(self) -> dict[str, Array]:
        """Its parts by name, for a checkpoint."""
        return _arrays(self, "memory")

    def restored(self, saved: dict[str, Array]) -> Self:
        """With the parts that a checkpoint holds. An older one lacks some."""
        return _restored(self, "memory", saved)

    @property
    def tracked(self) -> Array:
        return self.status >= FLOATING

    @property
    def interrupted(self) -> Array:
        """It was locked when it last had data."""
        return self.was_locked & (self.failures == 0) & (self.status != UNLOCKED)

    @property
    def faint(self) -> Array:
        return self.tracked & (self.strength < 2 * _FADED)

    def after(
        self,
        model: Model,
        fitted: Totals,
        heard: Array,
        wrap_fixed: Array,
        searched: bool,
        gain: Array | float = 1.0,
    ) -> Self:
        """After a step. Unless stations were `searched` for, only the fit tells of a lock.

        A phase that the filter averages over many steps has a small `gain`. It can then follow little of the
        noise, so a lower S/N, over more steps, proves its fringes.
        """
        ease = np.sqrt(np.maximum(gain, _LEAST_GAIN))
        seen, expected = model.of_stations(fitted.cross.real), model.of_stations(fitted.energy)
        now = seen / np.sqrt(np.maximum(expected, 1e-300))
        running = self.strength + _FADING * ease * (now - self.strength)
        strength = np.where(self.tracked, running, np.maximum(now, 2 * _FADED))
        sound = strength > _FADED * ease if searched else (seen > 0.5 * expected) & (now > _FADED)
        coherent = sound & (model.of_stations(fitted.count) > 0)
        status = next_status(heard, coherent, wrap_fixed)
        was_locked = np.where(coherent, status == LOCKED, self.was_locked)
        age = self.age + coherent
        return replace(
            self, status=status, was_locked=was_locked, strength=strength, age=age, chi2=fitted.chi2
        )

    def levelled(self, model: Model, fitted: Totals, level: Array) -> Self:
        """With the tracked stations' free amplitudes moved from `level` towards the data."""
        if not self.tracked.any():
            return self
        seen, expected = model.of_stations(fitted.cross.real), model.of_stations(fitted.energy)
        error = np.clip((seen - expected) / (expected + 1), -0.5, 0.5)
        error -= 0.5 * error[self.tracked].mean()  # each baseline's error is shared by two stations
        level = level + self.tracked * error / np.clip(self.age, 1, _LEVEL_STEPS)
        return replace(self, level=np.where(self.age > 0, level, np.median(level[self.tracked])))
