"""Leakage of each hand into the other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.matrices import IDENTITY, Place, inverse, multiply
from kalcal_cli.observation import Channels
from kalcal_cli.terms.bandpass import parse_block
from kalcal_cli.terms.base import ALL, Defaults, Setting, Support, Table
from kalcal_cli.terms.options import StationOptions
from kalcal_cli.terms.station import StationTerm
from kalcal_cli.terms.traits import Traits

_HELD = 1e-3  # of sigma: the prior of a shift that no data can tell. Zero would make the covariance singular.
_PARTS = {"real": 1, "imaginary": 1j}
_ROOM = 800  # parameters that `block: auto` may take: a larger state makes every step slow


class LeakageOptions(StationOptions):
    """What `leakage` takes."""

    block: Annotated[int | Literal["auto"], BeforeValidator(parse_block)] | None = Field(
        None, description="Channels that share one leakage. `auto` takes as few as 800 parameters allow."
    )


@dataclass(frozen=True)
class _Block(Support):
    """Only some channels of its window."""

    span: tuple[float, float] = (0.0, np.inf)  # Hz

    def channels(self, channels: Channels) -> Array:
        return super().channels(channels) & (self.span[0] <= channels.freq) & (channels.freq <= self.span[1])


def _blocks(setting: Setting, size: int | str) -> Array:
    """(chan,) each one's block. None reaches into two windows, and `auto` gives one if they are too many."""
    observation = setting.observation
    window = observation.channels.window
    rank = np.arange(len(window)) - np.searchsorted(window, window)
    if isinstance(size, int):
        return np.cumsum(rank % size == 0) - 1
    each = _ROOM // (4 * len(observation.antennas.names) * len(observation.windows))
    return np.cumsum(rank % -(-np.bincount(window)[window] // each) == 0) - 1 if each else 0 * window


class Leakage(StationTerm):
    """The matrix [[1, dx], [dy, 1]], in which dx is the share of Y (or L) that reaches X (or R).

    An unpolarised source cannot tell a complex number added to every dx and taken, conjugated, from every
    dy. Then the mean of dx - conj(dy) over the stations is held where it starts, which at zero gives the
    smallest leakages that fit.
    """

    unit, relative = "", False
    Options: ClassVar[Any] = LeakageOptions
    defaults = Defaults(sigma=0.1, rate=1e-5, process_noise=1e-3, order=0, constant=True)
    traits = Traits(place=Place.LEAKAGE)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        if not all(setting.observation.hands):
            raise InputError(
                f"process.{name}: leakage shows in the cross hands, and the data lack some of the four "
                "correlations; remove the term, or use `phase` and `amplitude` with `per: [polarization]`"
            )
        observation, size = setting.observation, getattr(options, "block", None)
        if size is None:
            super().__init__(name, options, setting)
        else:  # the blocks take the place of windows, in the state and in the soltabs
            block = _blocks(setting, size)
            parts = [observation.channels.select(block == index) for index in range(block[-1] + 1)]
            labels = tuple(f"{one.freq.mean() / 1e6:.9g} MHz" for one in parts)
            divided = replace(
                observation, windows=labels, channels=replace(observation.channels, window=block)
            )
            super().__init__(name, options, replace(setting, observation=divided))
            self.setting = setting
            windows = [ALL if np.ptp(one.window) else int(one.window[0]) for one in parts]
            spans = [(float(one.freq.min()), float(one.freq.max())) for one in parts]
            self.supports = [
                _Block(windows[one.window], one.dir, one.pol, span=spans[one.window]) for one in self.supports
            ]
        # Each hand's value becomes a real and an imaginary part.
        self.supports = [support for support in self.supports for _ in _PARTS]
        self.labels = [f"{label}, {part}" for label in self.labels for part in _PARTS]
        both = 2 * self.slots[..., None] + np.arange(2)
        self.slots = np.where(both < 0, -1, both).reshape(len(both), -1)

    @classmethod
    def resolved(cls, name: str, options: Any) -> dict[str, Any]:
        per = {*options.per, "polarization", *["window"] * bool(options.block)}
        return {name: options.model_copy(update={"per": tuple(per)})}

    def _traits(self) -> Traits:
        return Leakage.traits

    def spread(self) -> Array:
        own = np.eye(self.size)
        if self.setting.sees_common_leakage:
            return own
        # For each window and direction, the (ant, hand, part) slots.
        for cell in self.slots.reshape(len(self.slots), -1, 2, 2).swapaxes(0, 1):
            for part, signs in enumerate(([1, -1], [1, 1])):
                shift = np.zeros(self.size + 1)
                shift[cell[..., part]] = signs
                own -= (1 - _HELD) * np.outer(shift[:-1], shift[:-1]) / max(np.abs(shift[:-1]).sum(), 1)
        return own

    def spectra(self, channels: Channels) -> None:
        return None

    def _units(self, channels: Channels) -> Array:
        """(quantity, dir, 2, 2, chan) what one unit of each quantity adds to the matrix."""
        units = np.zeros((len(self.supports), self.shape[1], 2, 2, len(channels.freq)), np.complex64)
        for unit, one, part in zip(units, self.supports, [*_PARTS.values()] * len(units), strict=False):
            unit[0 if one.dir == ALL else one.dir, one.pol, 1 - one.pol] = part * one.channels(channels)
        return units

    def matrix(self, quantities: Array, channels: Channels) -> Array:
        return IDENTITY + np.tensordot(quantities.astype(np.float32), self._units(channels), 1)

    def generators(self, quantities: Array, channels: Channels) -> Array:
        own = [max(one.dir, 0) for one in self.supports]
        undone = inverse(self.matrix(quantities, channels))[:, own].swapaxes(0, 1)
        return multiply(self._units(channels).sum(axis=1)[:, None], undone)

    def tables(self) -> list[Table]:
        (table,), (x, y) = super().tables(), (hand[0] for hand in self.setting.observation.polarizations)
        axes = table.axes | {"pol": (x + x, x + y, y + x, y + y)}
        attrs = table.attrs | {"leakage": self.name}
        return [
            replace(table, name=f"{self.name}_{title}000", title=title, unit=unit, axes=axes, attrs=attrs)
            for title, unit in (("amplitude", ""), ("phase", "rad"))
        ]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        """A full-Jones pair of soltabs, as DP3 reads them."""
        shape = (len(value), *map(len, self.tables()[0].axes.values()))

        def entries(cross: Array, diagonal: float) -> Array:
            cross = cross.reshape(*cross.shape[:2], -1, 2)
            parallel = np.where(np.isnan(cross), np.nan, diagonal)
            four = np.concatenate([parallel[..., :1], cross, parallel[..., 1:]], axis=-1)
            return self._by_frequency(four.reshape(*four.shape[:2], *self.shape[:2], 4)).reshape(shape)

        leakage = value[..., ::2] + 1j * value[..., 1::2]
        error = np.sqrt((sigma[..., ::2] ** 2 + sigma[..., 1::2] ** 2) / 2)
        yield entries(abs(leakage), 1), entries(error, 0)
        yield entries(np.angle(leakage), 0), entries(np.arctan2(error, abs(leakage)), 0)

    def from_tables(self, tables: list[Array]) -> list[Array]:
        amplitude, phase = tables
        if amplitude.shape[2] != 4 or phase.shape[2] != 4:
            raise InputError(
                f"process.{self.name}.start: its soltabs are no full Jones matrices; give others"
            )
        jones = amplitude * np.exp(1j * phase)
        with np.errstate(all="ignore"):
            leakage = jones[:, :, [1, 2]] / jones[:, :, [0, 3]]
        return [leakage.real, leakage.imag]
