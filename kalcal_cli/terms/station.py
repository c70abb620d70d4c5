"""Terms with one value for each station, and maybe for each window, direction or polarization."""

import re
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import translate
from itertools import product
from typing import Any, ClassVar

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.observation import Channels, Feeds
from kalcal_cli.terms.base import ALL, Setting, Support, Table, Term
from kalcal_cli.terms.options import StationOptions
from kalcal_cli.terms.traits import Traits, station_traits

_AXES = ("window", "direction", "polarization")
# Of a term's sigma: the prior of the reference's Y against its X, which few data bear on. Leakage can take
# the place of that phase in any one step, so then the prior must not favour one part of the circle.
_CROSS_HAND, _CROSS_HAND_WITH_LEAKAGE = 0.03, 0.1


def matching(names: tuple[str, ...], patterns: tuple[str, ...], where: str) -> Array:
    """(name,) bool: which names match any of the shell patterns, each of which must match one."""
    tests = [re.compile(f"{re.escape(pattern)}\\Z|{translate(pattern)}").match for pattern in patterns]
    hits = np.array([[bool(test(name)) for name in names] for test in tests], bool)
    for pattern, hit in zip(patterns, hits, strict=True):
        if not hit.any():
            raise InputError(f"{where}: `{pattern}` matches nothing; the names begin {', '.join(names[:8])}")
    return hits.reshape(-1, len(names)).sum(axis=0) > 0


class StationTerm(Term):
    """A gain exp(value x spectrum). Subclass it, and give `title`, `unit`, `defaults` and `spectrum`."""

    Options: ClassVar[Any] = StationOptions
    relative: ClassVar[bool] = True  # only differences between stations can be seen
    always_has_dir: ClassVar[bool] = False

    @staticmethod
    def spectrum(freq: Array) -> Array:
        """(chan,) log gain per unit at frequencies in Hz: imaginary for a phase, real for an amplitude."""
        raise TypeError("a StationTerm must define `spectrum`")

    @classmethod
    def soltab_jones(cls, values: Array, freq: Array, feeds: Feeds) -> Array | None:
        return np.exp(values / cls.to_file * cls.spectrum(freq))

    @classmethod
    def soltab_traits(cls) -> Traits:
        if cls.spectrum is StationTerm.spectrum:
            return replace(cls.traits, relative=cls.relative)
        return replace(station_traits(lambda freq: cls.spectrum(freq) / cls.to_file), relative=cls.relative)

    @classmethod
    def needs_directions(cls, options: Any) -> bool:
        return "direction" in options.per

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        super().__init__(name, options, setting)
        observation = setting.observation
        self.traits, self._channels = self._traits(), observation.channels
        names = (observation.windows, setting.direction_names, observation.polarizations)
        ranges = [
            range(len(n)) if axis in options.per else [ALL] for axis, n in zip(_AXES, names, strict=True)
        ]
        self.supports = [Support(*index) for index in product(*ranges)]
        self.shape = tuple(map(len, ranges))
        self.leader = self._leaders()
        free = (self.leader == np.arange(len(self.leader)))[:, None] & ~self._pinned()
        if self.relative:
            free[self.leader[setting.reference]] &= [
                setting.mixes_hands and s.pol == 1 for s in self.supports
            ]
        self.slots = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)[self.leader]
        parts = [[n[i] for n, i in zip(names, index, strict=True) if i != ALL] for index in product(*ranges)]
        self.labels = [", ".join([observation.antennas.names[a], *parts[k]]) for a, k in np.argwhere(free)]

    def _traits(self) -> Traits:
        return station_traits(self.spectrum, self.setting.observation.channels.freq)

    def _leaders(self) -> Array:
        """(ant,) the first station of each one's tied group."""
        antennas = self.setting.observation.antennas
        names, leader = antennas.names, np.arange(len(antennas.names))
        for group in self.options.tie:
            patterns = tuple(map(antennas.name_of, group))
            tied = np.isin(leader, leader[matching(names, patterns, f"process.{self.name}.tie")])
            leader[tied] = np.argmax(tied)
        return leader

    def _pinned(self) -> Array:
        """Bools that broadcast to (ant, quantity): held at zero, as a coarser term takes their place.

        A term that peels is zero toward all other directions.
        """
        if self.options.directions:
            peeled = matching(
                self.setting.direction_names, self.options.directions, f"process.{self.name}.directions"
            )
            return ~peeled[[support.dir for support in self.supports]]
        hand, window = self._first_paths()
        first = dict(zip(_AXES, (window, 0 * window, hand), strict=True))
        pinned = np.zeros((len(self.leader), len(self.supports)), bool)
        for other in self.setting.process.values():
            if other.type != self.options.type or getattr(other, "screen", "none") != "none" or other.tie:
                continue
            if set(other.per) < set(self.options.per) and (self.constant or not other.constant):
                extra = set(self.options.per) - set(other.per)
                for k, support in enumerate(self.supports):
                    index = dict(zip(_AXES, (support.window, support.dir, support.pol), strict=True))
                    pinned[:, k] |= np.all([index[axis] == first[axis] for axis in extra], axis=0)
        return pinned

    def _first_paths(self) -> Array:
        """(2, ant) the hand and the window to which each station's coarser terms belong.

        One that lacks the array's takes its own fullest. Otherwise only the priors would part its terms, and
        those are too wide beside the data for double precision.
        """
        setting, usual = (
            self.setting,
            (0 if self.setting.observation.hands[0] else 1, self.setting.best_window),
        )
        first = np.tile(usual, (len(self.leader), 1))
        for station, own in enumerate(() if self.options.tie or self.options.start else setting.paths):
            if own.any() and not own[usual]:
                first[station] = np.unravel_index(own.argmax(), own.shape)
        return first.T

    @property
    def links_stations(self) -> bool:
        options, others = self.options, np.delete(self.slots[:, self.solved], self.setting.reference, axis=0)
        directional = "direction" in options.per or options.directions
        return bool(self.mapped or options.tie or options.prior or directional or (others < 0).any())

    def spread(self) -> Array:
        own = np.eye(self.size)
        if not self.relative:
            return own
        leaks = any(options.type == "leakage" for options in self.setting.process.values())
        # What happens at the reference shows, negated, at all the others.
        common = [-np.isin(np.arange(self.size), slots).astype(float) for slots in self.slots.T]
        for slot in self.slots[self.setting.reference][self.slots[self.setting.reference] >= 0]:
            own[slot] *= _CROSS_HAND_WITH_LEAKAGE if leaks else _CROSS_HAND
            for pattern in common:
                pattern[slot] = 0
        return np.column_stack([own, *filter(np.any, common)])

    def spectra(self, channels: Channels) -> Array | None:
        return np.tile(self.spectrum(channels.freq), (len(self.supports), 1))

    def tables(self) -> list[Table]:
        observation, per = self.setting.observation, self.options.per
        axes: dict[str, Any] = {}
        if "window" in per:
            axes["freq"] = np.unique(observation.channels.freq)
        axes["ant"] = observation.antennas.names
        if "direction" in per or self.always_has_dir:
            axes["dir"] = self.setting.direction_names
        if "polarization" in per:
            axes["pol"] = observation.polarizations
        attrs = {"direction_dependent": "direction" in per}
        return [Table(f"{self.name}000", self.title, self.file_unit, axes, attrs)]

    def table_values(self, value: Array, sigma: Array) -> Iterator[tuple[Array, Array]]:
        yield self._on_axes(value * self.to_file), self._on_axes(sigma * self.to_file)

    def _by_frequency(self, values: Array) -> Array:
        """(time, ant, window, dir, pol) -> (time, freq, ant, dir, pol)."""
        channels, values = self._channels, values.swapaxes(1, 2)
        if "window" not in self.options.per:
            return values
        return values[:, channels.window[np.unique(channels.freq, return_index=True)[1]]]

    def _on_axes(self, values: Array) -> Array:
        """(time, ant, quantity) -> the soltab's axes."""
        values = self._by_frequency(values.reshape(*values.shape[:2], *self.shape))
        if self.always_has_dir and "direction" not in self.options.per:
            values = values.repeat(len(self.setting.direction_names), axis=3)
        return values.reshape(len(values), *map(len, self.tables()[0].axes.values()))
