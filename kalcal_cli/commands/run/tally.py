"""The counts behind a run's closing summary."""

from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import Matrix
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.journal import Record
from kalcal_cli.solve.lock.state import FLOATING, LOCKED, NO_DATA, UNLOCKED

_POOR_FIT = 1.6  # times the usual chi-square
_FULLER = 1.2  # times the information of the best step so far, with which a step takes its place


class Tally:
    """What the closing summary needs from the records, gathered as they pass."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.counts = np.zeros((4, model.stations), int)  # steps at each status
        self.latest = np.zeros(model.stations, int)  # the status when last heard
        self.levels = np.full((len(model.observation.times), 2), np.nan)  # chi2, residual over noise
        self.covariance, self._told = model.zeros(), 0.0  # at the most telling step
        self.seen = np.zeros(model.size, bool)  # the values on which that step bore
        self.misfit = np.zeros(model.stations)  # steps at which a station fitted far worse than the rest

    def add(self, index: int, record: Record, covariance: Matrix) -> None:
        """Records come from the last back."""
        self.counts[record["lock"], np.arange(self.model.stations)] += 1
        self.latest = np.where(self.latest == NO_DATA, record["lock"], self.latest)
        self.levels[index] = record["chi2_total"], record["residual_rms"] / record["noise_rms"]
        if (tracked := record["lock"] >= FLOATING).any():
            allowed = _POOR_FIT * record["chi2_total"].clip(1) * self._louder(record["mean"], tracked)
            self.misfit += tracked & (record["chi2"] > allowed)
        if (told := record["matrix"].diagonal().sum()) > _FULLER * self._told:
            self.covariance, self._told, self.seen = covariance, told, record["matrix"].diagonal() > 0

    def _louder(self, values: Array, tracked: Array) -> Array | float:
        """(ant,) its gain's power over the usual one, if above. Raw data's noise may grow with the gain."""
        if (term := self.model.amplitude) is None:
            return 1.0
        level = term.quantities(values[self.model.parts[term]], self.model.observation.times[0]).max(axis=1)
        return np.exp(2 * term.traits.amplitude * np.clip(level - np.median(level[tracked]), 0, None))

    def _names(self, stations: Array) -> list[str]:
        return [self.model.observation.antennas.names[a] for a in np.flatnonzero(stations)]

    def summary(self) -> dict[str, Any]:
        solved, heard = (self.counts[least:].sum(axis=0) > 0 for least in (FLOATING, UNLOCKED))
        known = self.levels[np.isfinite(self.levels).all(axis=1)]
        chi2, excess = np.median(known, axis=0).tolist() if len(known) else (None, None)
        return {
            "solved": int(solved.sum()),
            "chi2": chi2,
            "residual_over_noise": excess,
            "dead": self._names(~heard),
            "unlocked": self._names(heard & ~solved),
            "lapsed": self._names(solved & (self.counts[UNLOCKED] > 0)),
            "floating": self._names(self.latest == FLOATING),
            "poor": self._names(self.misfit > 0.5 * self.counts[FLOATING:].sum(axis=0)),
            "locked": int((self.latest == LOCKED).sum()),
        }
