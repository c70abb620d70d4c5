"""The bandpass through a run: when it is solved, and which estimate the bands hold."""

import numpy as np

from kalcal_cli.arrays import Array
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
        self._power = bands.join(Band.data_power, step)
        schedule, steps = model.observation.schedule, len(model.observation.times)
        has_data = np.ones(steps, bool) if schedule is None else ~schedule.steps_of("target")
        known = has_data if schedule is None else schedule.steps_of("standard", "given")
        scans, window = model.observation.scans, model.observation.channels.window
        for scan in np.unique(scans[known])[:_RECEIVERS] if schedule else ():
            if (unseen := np.bincount(window, self._power > 0)[window] == 0).any():
                middle = int(np.median(np.flatnonzero(scans == scan)))
                self._power = np.where(unseen, bands.join(Band.data_power, middle), self._power)
        self.restart_from_guess()
        # It gains from new data only as their square root, so it is solved ever more rarely, and after each
        # scan of a field whose spectrum is known.
        count = np.cumsum(has_data)
        self._due = has_data & (count >= _FIRST_COUNT) & (count & (count - 1) == 0)
        self._due |= known & ~np.append(known[1:], False)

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
        last = index == len(self._due) - 1
        if last or self._due[index] or np.isnan(self.estimate.sigma[newcomers]).all(axis=(1, 2)).any():
            free = self.bands.join(Band.solve_bandpass)
            self.estimate = self.bandpass.next_estimate(self.estimate, *free, self.model.terms, last)
            self.bands.each(Band.set_bandpass, self.estimate.gain, False)
