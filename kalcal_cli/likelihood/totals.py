"""What each baseline's sums over the band say of the stations, with no linearisation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from kalcal_cli.arrays import Array
from kalcal_cli.rime.model import Model

_ROUNDS = 30  # of the amplitudes' fixed point, each of which halves their error
_SCATTER = 4.0  # sigma: by so much a baseline's chi-square may exceed 1 before it loses weight
_LOST, _SURELY = 0.3, 10.0  # of the expected power, and sigma below it: a station that has lost its fringes
# A gain's relative error, and sigma beyond it, that a linear step cannot mend.
_NONLINEAR, _CLEARLY = 0.4, 3.0
_MAX_STRIDE = 4  # the factor on a station's power in one round, which keeps the rounds stable


@dataclass(frozen=True)
class Totals:
    """(baseline,) weighted sums over planes and channels."""

    cross: Array  # data x conj(model)
    energy: Array  # |model|^2
    misfit: Array  # |residual|^2 / 2
    count: Array

    @classmethod
    def of(cls, table: Array) -> "Totals":
        """From the kernel's (baseline, 5) table."""
        return cls(table[:, 0] + 1j * table[:, 1], table[:, 2], table[:, 3], table[:, 4])

    def only(self, baselines: Array) -> "Totals":
        """With zeros on the other baselines."""
        if baselines.all():
            return self
        return Totals(*(part * baselines for part in (self.cross, self.energy, self.misfit, self.count)))

    @cached_property
    def chi2(self) -> Array:
        """Reduced."""
        return self.misfit / np.maximum(self.count, 1)

    @property
    def turn(self) -> Array:
        """The phasor that takes the model to the data."""
        return np.exp(1j * np.angle(self.cross))

    def weight(self, earlier_chi2: Array) -> Array:
        """The weight of each baseline: under 1 if it fitted ill earlier, or no gain of its own mends it."""
        mended = self.misfit - np.abs(self.cross - self.energy) ** 2 / np.maximum(2 * self.energy, 1e-300)
        chi2 = np.maximum(mended / np.maximum(self.count - 1, 1), earlier_chi2)
        return (self.count > 0) / np.maximum(1, chi2 / (1 + _SCATTER / np.sqrt(np.maximum(self.count, 1))))


def lost_stations(model: Model, totals: Totals) -> Array:
    """(ant,) bool: those whose data clearly no longer follow the model across the band."""
    lost = np.zeros(model.stations, bool)
    found = np.abs(totals.cross) ** 2 / np.maximum(totals.energy, 1e-300) - 2
    while True:  # one at a time, since a lost station spoils a baseline of each of the others
        used = model.among(~lost) & (totals.energy > 0)
        seen, expected, count = (model.of_stations(part * used) for part in (found, totals.energy, 1.0))
        clear = (seen < _LOST * expected) & (expected - seen > _SURELY * np.sqrt(count + expected))
        if not clear.any():
            return lost
        lost[np.argmin(np.where(clear, seen / np.maximum(expected, 1e-300), np.inf))] = True


def far_off(model: Model, totals: Totals) -> bool:
    """Whether any station's gain is clearly too wrong for a linear step."""
    cross, energy = model.of_stations(totals.cross), model.of_stations(totals.energy)
    return bool((np.abs(cross - energy) > _NONLINEAR * energy + _CLEARLY * np.sqrt(energy)).any())


def coupling(model: Model, energy: Array) -> float:
    """The rms share of a move that reaches other stations, beyond the common one, from (baseline,) energies.

    It is the error of a covariance in blocks: 1 / stations where all baselines weigh alike.
    """
    own = model.of_stations(energy)
    scaled, used = np.divide(1, own, out=np.zeros_like(own), where=own > 0), int(np.count_nonzero(own))
    squared = 2 * (energy**2 * scaled[model.ends[:, 0]]) @ scaled[model.ends[:, 1]]
    return float(np.sqrt(max(squared - 1, 0) / max(used, 1)))


def direct_gains(model: Model, totals: Totals) -> tuple[Array, Array]:
    """(ant,) phases and log amplitudes that take the model to the data, from anywhere."""
    first, second = model.ends.T
    matrix = np.zeros((model.stations,) * 2, complex)
    matrix[second, first] = totals.cross.conj()
    scale = 1 / np.sqrt(np.maximum(model.of_stations(np.abs(totals.cross)), 1e-300))
    phasor = eigh(scale[:, None] * matrix * scale, subset_by_index=[model.stations - 1] * 2)[1][:, 0]
    phase = np.angle(phasor)
    aligned = (totals.cross * np.exp(-1j * (phase[first] - phase[second]))).real
    amplitude = np.ones(model.stations)
    for _ in range(_ROUNDS):
        both = amplitude[first] * amplitude[second]
        seen, expected = model.of_stations(aligned * both), model.of_stations(totals.energy * both**2)
        # The added one keeps a station with next to no signal where it is.
        amplitude *= np.clip((seen + 1) / (expected + 1), 1 / _MAX_STRIDE, _MAX_STRIDE) ** 0.5
    return phase, np.log(amplitude)
