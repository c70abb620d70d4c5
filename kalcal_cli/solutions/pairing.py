"""Interpolating a phase together with the delays and TEC that were solved beside it.

On a narrow band the data fix only their sum: a clock that is a little off is made up for by whole turns of
the phase. Taking the phase alone along the shorter arc then winds the sum by those turns. So each soltab is
interpolated by itself, and whole turns are added to the phase until the sum changes as expected.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.io.h5parm.reader import Soltab
from kalcal_cli.io.h5parm.sampler import Interpolation, Sampler
from kalcal_cli.terms.registry import soltab_jones, soltab_traits
from kalcal_cli.terms.traits import Traits

_MOST_PAIRS = 200  # of samples on which the expectations are tried
_POOLED = 3.0  # the whole array's evidence counts as so many pairs of an antenna's own
_STEADY_PHASE, _STEADY_SUM, _STEADY_RATE = range(3)


def make_samplers(
    soltabs: Iterable[Soltab],
    antennas: Sequence[str],
    directions: Sequence[str],
    interpolation: Interpolation,
) -> list[Sampler]:
    """One for each soltab. The first phase that has a time axis carries the whole turns."""
    traits = {
        Sampler(soltab, antennas, directions, interpolation, period=own.period): own
        for soltab in soltabs
        for own in [soltab_traits(soltab.title)]
    }
    # The phases of full matrices belong to their entries, and make up for no delay.
    turning = {
        one: own
        for one, own in traits.items()
        if _only_turns(own) and len(one.soltab.axes.get("pol", ())) < 4
    }
    carrier = next((one for one, own in turning.items() if own.phase and len(one.times) > 1), None)
    if carrier is None or interpolation != "linear":
        return list(traits)
    others = {
        one: own
        for one, own in turning.items()
        if one is not carrier and np.array_equal(one.times, carrier.times)
    }
    paired = PairedPhase(carrier.soltab, antennas, directions, others)
    return [paired if one is carrier else one for one in traits]


def _only_turns(traits: Traits) -> bool:
    """Whether its gain is a phase in proportion to its value: a plain one, or by a law such as a delay's."""
    return traits.per_station and not (traits.logarithmic or traits.rotation)


def _per_unit(title: str, freq: Array) -> Array:
    """(chan,) rad for a unit of a law's value."""
    tiny = 1e-16
    gain = soltab_jones(title, np.full((1, 1), tiny), freq, "linear")
    assert gain is not None
    return np.angle(gain[0]) / tiny


class PairedPhase(Sampler):
    """A phase soltab, interpolated so that its sum with `others` takes the likeliest way between samples.

    There are three expectations: that the phase stays, as where the band tells it from the delay; that the
    sum stays; or that the sum goes on at its rate within the scans on both sides. Each antenna takes the one
    that best predicts the sum, modulo whole turns, across the gaps of the file.
    """

    def __init__(
        self,
        soltab: Soltab,
        antennas: Sequence[str],
        directions: Sequence[str],
        others: dict[Sampler, Traits],
    ) -> None:
        self._traits = soltab_traits(soltab.title)
        super().__init__(soltab, antennas, directions, period=self._traits.period)
        self._members = {self: self._traits, **others}
        self._centre = np.array([soltab.band_centre or np.nan])

    def at(self, time: float, freq: Array) -> Array:
        values, index = super().at(time, freq), self.between(time)
        if index is None:
            return values
        if np.isnan(self._centre[0]):  # a peer's file need not tell its band
            self._centre = np.array([freq.mean()])
        # Phases that move window by window make up for the laws in their own window.
        by_window = any(
            own.phase and (np.abs(wrap(own.phase * np.diff(one.span(index).change))) > 1e-3).any()
            for one, own in self._members.items()
        )
        pivot = freq if by_window else self._centre
        phases, laws, start, end = self._changes(index, pivot)
        drift = self._rate(index) * (end - start) * (pivot / self._centre)
        choice = self._choice[:, None, None, None]
        expected = np.where(choice == _STEADY_PHASE, laws, np.where(choice == _STEADY_SUM, 0, drift))
        turns = np.nan_to_num(np.round((expected - phases - laws) / (2 * np.pi)))
        whole = 2 * np.pi * turns / self._traits.phase
        return values + whole * (time - start) / (end - start) if turns.any() else values

    def _changes(self, index: int, freq: Array) -> tuple[Array, Array, Array, Array]:
        """From sample `index` to the next: the change of the phases and of the laws (rad), and its times.

        Each broadcasts to (ant, dir, pol, chan). The laws are averaged over the directions.
        """
        phases = laws = np.zeros((1, 1, 1, 1))
        start, end = np.full((1, 1, 1, 1), np.inf), np.full((1, 1, 1, 1), -np.inf)
        for one, own in self._members.items():
            span = one.span(index)
            change = one.on_channels(span.change, freq)
            if own.phase:
                phases = phases + own.phase * change
            else:
                laws = laws + _mean(change, axis=1)[:, None] * _per_unit(one.soltab.title, freq)
            start = np.minimum(start, one.on_channels(span.start, freq))
            end = np.maximum(end, one.on_channels(span.end, freq))
        return phases, laws, start, end

    @cached_property
    def _scan_rates(self) -> tuple[Array, Array]:
        """The middle of each scan of several samples, and (scan, ant) rad/s of the sum within it."""
        middles, rates = [], []
        for scan in np.split(np.arange(len(self.times)), np.flatnonzero(self.gaps) + 1):
            if len(scan) > 1:
                slopes = [self._slope(index) for index in _spread(scan[:-1])]
                middles.append(self.times[scan].mean())
                rates.append(_mean(np.array(slopes), axis=0))
        return np.array(middles), np.array(rates)

    def _slope(self, index: int) -> Array:
        """(ant,) rad/s of the sum from this sample to the next; NaN unless both were measured."""
        phases, laws, start, end = self._changes(index, self._centre)
        measured = self.measured(index) & self.measured(index + 1)
        return _by_antenna(np.where(measured, wrap(phases + laws) / (end - start), np.nan))

    def _rate(self, index: int) -> Array:
        """(ant, 1, 1, 1) rad/s between this sample and the next; 0 where it is unknown."""
        middles, rates = self._scan_rates
        time = self.times[index : index + 2].mean()
        known = [(middles[np.isfinite(own)], own[np.isfinite(own)]) for own in rates.T]
        return np.reshape(
            [np.interp(time, *own) if len(own[0]) else 0.0 for own in known] or 0.0, (-1, 1, 1, 1)
        )

    @cached_property
    def _choice(self) -> Array:
        """(ant,) which expectation holds."""
        scores = []
        for index in _spread(np.flatnonzero(self.gaps if self.gaps.any() else ~self.gaps)):
            phases, laws, start, end = self._changes(index, self._centre)
            misses = phases, phases + laws, phases + laws - self._rate(index) * (end - start)
            scores.append([_by_antenna(np.cos(miss)) for miss in misses])
        own = np.nansum(scores, axis=0)
        pooled = own.sum(axis=1, keepdims=True) / max(np.isfinite(scores)[:, 0].sum(), 1)
        return np.argmax(own + _POOLED * pooled, axis=0)


def _spread(indices: Array) -> list[int]:
    return indices[:: 1 + len(indices) // _MOST_PAIRS].tolist()


def _mean(values: Array, axis: int) -> Array:
    """Over the values that are known; NaN, and no warning, if none is."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=axis) / np.isfinite(values).sum(axis=axis)


def _by_antenna(values: Array) -> Array:
    return _mean(values.reshape(len(values), -1), axis=1)
