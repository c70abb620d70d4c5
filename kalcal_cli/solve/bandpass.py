"""The bandpass through a run: when it is solved, and which estimate the bands hold."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood import first_noise
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.terms.bandpass import Bandpass, Estimate

_FIRST_COUNT = 4  # steps: fewer say no more than the rehearsal did
_RECEIVERS = 8  # scans that are asked for the windows which the first look lacks, as when receivers alternate


class BandpassSolver:
    """It starts from a guess. `estimate` is what the bands predict with."""

    def __init__(self, bandpass: Bandpass, model: Model, bands: Bands, step: int) -> None:
        """The guess comes from the data of a `step`."""
        self.bandpass, self.model, self.bands = bandpass, model, bands
        self._power = bands.join(first_noise.data_power, step)
        schedule = model.observation.schedule
        scans, window = model.observation.scans, model.observation.channels.window
        for scan in np.unique(scans[schedule.steps_of("standard", "given")])[:_RECEIVERS] if schedule else ():
            if (unseen := np.bincount(window, self._power > 0)[window] == 0).any():
                middle = int(np.median(np.flatnonzero(scans == scan)))
                self._power = np.where(unseen, bands.join(first_noise.data_power, middle), self._power)
        self.restart_from_guess()

    def _due(self, index: int) -> bool:
        """It gains from new data only as their square root, so it is solved ever more rarely, and after each
        scan of a field whose spectrum is known."""
        count = index + 1
        if schedule := self.model.observation.schedule:
            known = schedule.steps_of("standard", "given")[index : index + 2]
            if known[0] and not known[1:].any():
                return True
            has_data = ~schedule.steps_of("target")[:count]
            count = int(has_data.sum() * has_data[-1])
        return count >= _FIRST_COUNT and count & (count - 1) == 0

    @property
    def solved(self) -> bool:
        """Whether any data have borne on the estimate."""
        return bool(np.isfinite(self.estimate.sigma).any())

    def restart(self, estimate: Estimate) -> None:
        """Takes an estimate, and forgets the data so far."""
        self.estimate = estimate
        self.bands.each(Band.set_bandpass, estimate.gain, True)

    def restart_from_guess(self) -> None:
        self.restart(self.bandpass.guess(self._power))

    def restart_directly(self, step: int, point: Point) -> None:
        """From one step's data, before any station is locked."""
        present = self.bands.sum(Band.load, step) > 0
        self.bands.each(Band.measure, point, present)
        self.bands.each(Band.add_to_bandpass, present * 1.0)
        free = self.bands.join(Band.solve_bandpass)
        self.restart(self.bandpass.direct_estimate(self.estimate, *free, self.model.terms))

    def restart_from_rehearsal(self, overrated: Array | float = 1.0) -> None:
        """The filter starts anew after this, so the gauge is free to change.

        The data were weighted with (chan,) variances that have proved `overrated` by this factor.
        """
        gain, information = self.bands.join(Band.solve_bandpass)
        free = gain, information * overrated
        self.restart(self.bandpass.first_estimate(self.estimate, *free, self.model.terms))

    def after_step(self, index: int, newcomers: Array) -> None:
        """Solves if it is due, or if one of the (ant,) bool stations that have just locked has none yet."""
        last = not self.model.observation.lasts(index + 2)
        if last or self._due(index) or np.isnan(self.estimate.sigma[newcomers]).all(axis=(1, 2)).any():
            self.solve(last)

    def solve(self, last: bool) -> None:
        """From all data so far. No step follows the `last` time."""
        free = self.bands.join(Band.solve_bandpass)
        self.estimate = self.bandpass.next_estimate(self.estimate, *free, self.model.terms, last)
        self.bands.each(Band.set_bandpass, self.estimate.gain, False)
