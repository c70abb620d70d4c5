"""Leakage of each hand into the other."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.matrices import IDENTITY, Place, inverse, multiply
from kalcal_cli.observation import Channels
from kalcal_cli.terms.bandpass import parse_block
from kalcal_cli.terms.base import ALL, Defaults, Setting, Table
from kalcal_cli.terms.options import StationOptions
from kalcal_cli.terms.station import StationTerm
from kalcal_cli.terms.traits import Traits

_HELD = 1e-3  # of sigma: the prior of a shift that no data can tell. Zero would make the covariance singular.
_PARTS = {"real": 1, "imaginary": 1j}


class LeakageOptions(StationOptions):
    """What `leakage` takes."""

    block: Annotated[int | Literal["auto"], BeforeValidator(parse_block)] | None = Field(
        None,
        description="Channels that share one leakage, or `auto` for as much detail as the data support. "
        "It is then solved beside the filter, with the cross-hand phase of each channel.",
    )

    @model_validator(mode="after")
    def _plain_spectrum(self) -> "LeakageOptions":
        given = self.constant is False or self.sigma or self.start or self.prior or self.tie
        if self.block and (given or "direction" in self.per):
            raise ValueError(
                "with `block`, each station has one constant spectrum; leave out `block` or the other options"
            )
        return self


def check_four_hands(name: str, setting: Setting) -> None:
    """Refuses data in which no leakage shows."""
    if not all(setting.observation.hands):
        raise InputError(
            f"process.{name}: leakage shows in the cross hands, and the data lack some of the four "
            "correlations; remove the term, or use `phase` and `amplitude` with `per: [polarization]`"
        )


def jones_tables(name: str, table: Table) -> list[Table]:
    """A full-Jones pair of soltabs, as DP3 reads them, on the axes of one with two polarizations."""
    x, y = (hand[0] for hand in table.axes["pol"])
    axes, attrs = table.axes | {"pol": (x + x, x + y, y + x, y + y)}, table.attrs | {"leakage": name}
    return [
        Table(f"{name}_{title}000", title, unit, axes, attrs)
        for title, unit in (("amplitude", ""), ("phase", "rad"))
    ]


def jones_entries(leakage: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
    """For that pair, (..., 4) val and sigma, from (..., 2) dx and dy and the sigma of each of their parts."""

    def entries(cross: Array, diagonal: float) -> Array:
        parallel = np.where(np.isnan(cross), np.nan, diagonal)
        return np.concatenate([parallel[..., :1], cross, parallel[..., 1:]], axis=-1)

    yield entries(abs(leakage), 1), entries(sigma, 0)
    yield entries(np.angle(leakage), 0), entries(np.arctan2(sigma, abs(leakage)), 0)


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
        check_four_hands(name, setting)
        super().__init__(name, options, setting)
        # Each hand's value becomes a real and an imaginary part.
        self.supports = [support for support in self.supports for _ in _PARTS]
        self.labels = [f"{label}, {part}" for label in self.labels for part in _PARTS]
        both = 2 * self.slots[..., None] + np.arange(2)
        self.slots = np.where(both < 0, -1, both).reshape(len(both), -1)

    @classmethod
    def resolved(cls, name: str, options: Any) -> dict[str, Any]:
        return {name: options.model_copy(update={"per": tuple({*options.per, "polarization"})})}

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
        return jones_tables(self.name, *super().tables())

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        shape, cells = (
            (len(value), *map(len, self.tables()[0].axes.values())),
            (*value.shape[:2], *self.shape),
        )
        leakage = value[..., ::2] + 1j * value[..., 1::2]
        error = np.sqrt((sigma[..., ::2] ** 2 + sigma[..., 1::2] ** 2) / 2)
        for val, spread in jones_entries(leakage.reshape(cells), error.reshape(cells)):
            yield self._by_frequency(val).reshape(shape), self._by_frequency(spread).reshape(shape)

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
