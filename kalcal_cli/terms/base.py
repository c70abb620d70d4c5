"""What a term is.

A term maps its parameters, linearly, to a few *quantities* on each station's line of sight (a delay,
the TEC towards each direction, a beam offset), and those to a Jones factor.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.observation import Channels, Feeds, Observation
from kalcal_cli.sky.islands import Islands
from kalcal_cli.terms.modes import Separable
from kalcal_cli.terms.options import BaseOptions, TermOptions
from kalcal_cli.terms.traits import Traits

if TYPE_CHECKING:
    from kalcal_cli.beams.load import Beam
    from kalcal_cli.beams.response import Response
    from kalcal_cli.sky.model import Sky

ALL = -1


@dataclass(frozen=True)
class Setting:
    """All that terms and the operator may know. The beam and the response are toward the islands."""

    observation: Observation
    process: dict[str, Any]  # the options of all terms, by name
    direction_names: tuple[str, ...]
    direction_radec: Array  # (dir, 2) rad
    islands: Islands
    sky: "Sky | None" = None  # None for model columns alone
    smearing: bool = False
    beam: "Beam | None" = None
    response: "Response | None" = None  # feed rotation, or a full beam
    # Of a run on several fields, by index in its schedule: the skies, and the beams of those that are wide.
    field_skies: "Mapping[int, Sky]" = field(default_factory=dict)
    field_beams: "Mapping[int, tuple[Islands, Beam]]" = field(default_factory=dict)
    reference: int = 0  # ant
    best_window: int = 0
    paths: Array = field(default_factory=lambda: np.zeros(0))  # (ant, hand, window) samples, where known
    # The model has cross hands before any leakage, which brings the reference's X-Y phase into view.
    mixes_hands: bool = False
    sees_common_leakage: bool = False  # the source is polarised, or the feeds turn against each other
    modes: Mapping[str, Separable] = field(default_factory=dict)  # by term: those with which a run began


@dataclass(frozen=True)
class Support:
    """The part of the data that one quantity acts on."""

    window: int = ALL
    dir: int = ALL
    pol: int = ALL
    island: int = ALL

    def islands(self, setting: Setting) -> Array:
        """(island,) bool."""
        direction = setting.islands.direction
        if self.island != ALL:
            return np.arange(len(direction)) == self.island
        return (direction == self.dir) | (self.dir == ALL)

    def channels(self, channels: Channels) -> Array:
        """(chan,) bool."""
        return (channels.window == self.window) | (self.window == ALL)


@dataclass(frozen=True)
class Defaults:
    """What is assumed of a term before data arrive, in the term's unit."""

    sigma: float  # rms of the value
    rate: float  # rms of its rate, per second
    process_noise: float  # rms departure from its extrapolation after a minute
    order: int = 1
    constant: bool = False


@dataclass(frozen=True)
class Table:
    """The layout of one soltab."""

    name: str
    title: str
    unit: str
    axes: dict[str, Any]  # those after time; `ant` lists the stations that have data
    attrs: dict[str, Any] = field(default_factory=dict)


class Effect:
    """Anything that the config's `process` can name."""

    unit: ClassVar[str]  # of the parameters, and the kind of unit that its options take
    title: ClassVar[str] = ""  # the soltab's TITLE
    Options: ClassVar[type[BaseOptions]] = TermOptions
    traits = Traits()

    @classmethod
    def soltab_jones(cls, values: Array, freq: Array, feeds: Feeds) -> Array | None:
        """The Jones factor of soltab values (..., pol, chan), or None if they are none by themselves."""
        return None

    @classmethod
    def soltab_traits(cls) -> Traits:
        """Those of its soltabs, per unit of the file."""
        return cls.traits

    @classmethod
    def resolved(cls, name: str, options: Any) -> dict[str, Any]:
        """The options, by name, of the terms that this entry of the config stands for."""
        return {name: options}

    @classmethod
    def follows_islands(cls, options: Any) -> bool:
        """Whether it can act on islands that are smaller than their directions."""
        return True

    @classmethod
    def needs_directions(cls, options: Any) -> bool:
        """Whether the sky must be kept in separate directions."""
        return False


class Term(Effect):
    """An effect whose parameters are in the filter's state."""

    file_unit: ClassVar[str] = ""
    to_file: ClassVar[float] = 1.0  # one unit, in the file's unit
    defaults: Defaults

    labels: list[str]  # (parameter,)
    supports: list[Support]  # (quantity,)
    slots: Array  # (ant, quantity) index into basis(time) @ parameters; -1 for one pinned at zero
    strengths: Array  # of the `prior_shapes`, once the filter has learned them

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        self.name, self.options, self.setting = name, options, setting

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.labels)

    @property
    def sigma(self) -> float:
        """The prior rms."""
        return self.options.sigma or self.defaults.sigma

    @property
    def constant(self) -> bool:
        """Whether it never changes."""
        return self.defaults.constant if self.options.constant is None else self.options.constant

    @property
    def jumps(self) -> bool:
        """Whether it is `constant` only from one jump to the next."""
        return self.constant and getattr(self.options, "jumps", False)

    def basis(self, time: float) -> Array | None:
        """(slot, parameter), or None if the slots are the parameters."""
        return None

    @property
    def mapped(self) -> bool:
        """Whether it has a basis."""
        return type(self).basis is not Term.basis

    def quantities(self, parameters: Array, time: float) -> Array:
        """(..., parameter) -> (..., ant, quantity)."""
        basis = self.basis(time)
        values = parameters if basis is None else parameters @ basis.T
        return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)[..., self.slots]

    def rows(self, weights: Array, time: float) -> Array:
        """The gradient (ant, ..., parameter) of quantities summed with weights (..., quantity)."""
        basis = self.basis(time)
        if basis is not None:
            return weights @ np.vstack([basis, np.zeros(self.size)])[self.slots]
        rows = np.zeros((len(self.slots), *weights.shape[:-1], self.size + 1))
        for slots, weight in zip(self.slots.T, np.moveaxis(weights, -1, 0), strict=True):
            rows[np.arange(len(slots)), ..., slots] += weight
        return rows[..., :-1]

    def spread(self) -> Array:
        """(parameter, cause): the effect of independent causes of unit size, such as one station's clock."""
        return np.eye(self.size)

    def spread_at(self, time: float) -> Array | None:
        """For a relaxing term whose `spread` follows the sky: that of a time. Otherwise None."""
        return None

    def drivers(self, time: float) -> Array:
        """(parameter, driver): the patterns whose process noise is learned separately."""
        return self.spread()

    @property
    def unmodelled(self) -> Array | float:
        """The variance of its quantities that its parameters leave out."""
        return 0.0

    def stationary(self, order: int) -> Array | None:
        """(parameter,) rates in 1/s at which it forgets its values and returns to its prior, if it does.

        `order` is the number of derivatives that the state holds.
        """
        return None

    def separable(self, time: float) -> Separable:
        """Its parameters as (a station mode) x (an island mode). `toward` may be more exact."""
        return self._separable

    @cached_property
    def _separable(self) -> Separable:
        station, quantity = np.nonzero(self.slots >= 0)
        member, pairs = np.zeros((len(self.slots), self.size)), np.zeros((self.size, 2), int)
        member[station, self.slots[station, quantity]], pairs[self.slots[station, quantity], 1] = 1, quantity
        stations, pairs[:, 0] = np.unique(member, axis=1, return_inverse=True)
        return Separable(
            stations, np.array([one.islands(self.setting) for one in self.supports], float).T, pairs
        )

    @property
    def solved(self) -> Array:
        """The quantities that some station has a value for."""
        return np.flatnonzero((self.slots >= 0).any(axis=0))

    @property
    def links_stations(self) -> bool:
        """Whether it is anything but the same few values for each station by itself."""
        return True

    def stands_for_all(self, station: int) -> bool:
        """Whether it is the reference or tied to it, so that what happens there shows at all the others."""
        return bool((self.slots[station] == self.slots[self.setting.reference]).all())

    def toward(self, parameters: Array, time: float) -> Array:
        """(ant, island) the sum of the quantities that act on each island."""
        return self.separable(time).field(parameters)

    def adjoint(self, slopes: Array, time: float) -> Array:
        """(parameter,) the gradient, from that over the (ant, island) result of `toward`."""
        return self.separable(time).adjoint(slopes)

    def datasets(self) -> dict[str, Array]:
        """What the file must hold beside its soltabs, by path."""
        return {}

    def prior_shapes(self) -> list[Array]:
        """Covariances (parameter, parameter) whose strengths are learned; none if the prior is fixed."""
        return []

    def tikhonov_sigma(self) -> Array:
        """(parameter,) the sigma of the Tikhonov prior, before gamma."""
        return np.full(self.size, self.options.prior.sigma)

    def spectra(self, channels: Channels) -> Array | None:
        """(quantity, chan) log gain per unit, all real or all imaginary; None if it is not linear."""
        return None

    def hands(self) -> Array:
        """(quantity, 2) the factor with which each quantity's spectrum acts on each polarization."""
        return np.array([(np.arange(2) == one.pol) | (one.pol == ALL) for one in self.supports], float)

    def refined(self, sky: "Sky", parameters: Array) -> "Sky":
        """The sky model with these parameters folded in. Only a term of the sky changes it."""
        return sky

    def gain(self, quantities: Array, time: float, channels: Channels) -> Array:
        """A term without `spectra`: (..., ant, quantity) -> its gain (..., ant, island, 1, chan)."""
        raise TypeError(f"the term {self.name} must define `spectra` or `gain`")

    def matrix(self, quantities: Array, channels: Channels) -> Array:
        """A term with its own place in the chain: (..., ant, quantity) -> (..., ant, dir, 2, 2, chan)."""
        raise TypeError(f"the term {self.name} must define `matrix`")

    def generators(self, quantities: Array, channels: Channels) -> Array:
        """(quantity, ant, 2, 2, chan) d(matrix) / d(quantity) x matrix^-1, in the quantity's direction."""
        raise TypeError(f"the term {self.name} must define `generators`")

    def solution(self, mean: Array, covariance: Array, time: float) -> tuple[Array, Array]:
        """Value and sigma (ant, quantity) to report, in the term's unit."""
        variance = np.append(covariance.diagonal(), 0.0)[self.slots]
        return self.quantities(mean, time), np.sqrt(np.maximum(variance, 0))

    def tables(self) -> list[Table]:
        """Its soltabs."""
        raise TypeError(f"the term {self.name} must define `tables`")

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        """For each soltab, val and sigma on its axes, from those on (time, ant, quantity)."""
        raise TypeError(f"the term {self.name} must define `table_values`")

    def from_tables(self, tables: list[Array]) -> list[Array]:
        """Its soltabs' (ant, dir, pol, chan) values, as the values that its quantities take in turn."""
        return [self.from_file(values) for values in tables]

    def from_file(self, values: Array) -> Array:
        """Soltab values in the term's unit."""
        return values / self.to_file
