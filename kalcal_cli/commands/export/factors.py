"""Splits the product of all soltabs into the factors that CASA has tables for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.casa.table import BY_CHANNEL, Kind, Template, middle
from kalcal_cli.io.h5parm.reader import Soltab, Solutions
from kalcal_cli.io.h5parm.sampler import Sampler
from kalcal_cli.io.h5parm.windows import rival_frequencies, without
from kalcal_cli.io.ms.records import Window
from kalcal_cli.observation import Feeds
from kalcal_cli.solutions.gains import Gains, is_full, mixes_hands
from kalcal_cli.terms.registry import soltab_traits

NAMES = "delay.K", "gain.G", "bandpass.B", "varying.B", "leakage.D", "jones.J"
DELAYS, GAINS, BANDPASS, VARYING, LEAKAGE, FULL = NAMES
SAME_VALUE = 1e-7  # relative: what the tables' single precision cannot tell apart


@dataclass(frozen=True)
class Factor:
    """The content of one table."""

    name: str
    kind: Kind
    steps: Array  # those of the MS at which it has rows
    at: Callable[[int, float], Array]  # a window's number and MJD seconds to (ant, pol, chan)


@dataclass(frozen=True)
class _Shape:
    """What a soltab's values do."""

    flat: bool  # they are the same across each window
    constant: bool
    unit_diagonal: bool  # as half of a full Jones matrix, they leave both hands as they are


class _Window:
    """The soltabs of each table, as one window looks them up."""

    def __init__(
        self, soltabs: Sequence[tuple[str, Soltab]], template: Template, freq: Array, toward: Sequence[str]
    ) -> None:
        def of(*tables: str) -> list[Soltab]:
            return [soltab for table, soltab in soltabs if table in tables]

        antennas, feeds = template.observation.all_antennas.names, template.observation.feeds
        self._freq = freq
        self._delays = {
            Sampler(soltab, antennas, toward): soltab_traits(soltab.title).delay for soltab in of(DELAYS)
        }
        # Between solutions a phase takes its whole turns from the delays and TEC, so they go together.
        groups = {name: of(name) for name in (BANDPASS, LEAKAGE, FULL)}
        groups |= {GAINS: of(DELAYS, GAINS), VARYING: of(DELAYS, GAINS, VARYING)}
        self._gains = {name: Gains(group, antennas, toward, feeds) for name, group in groups.items()}

    def at(self, name: str, time: float) -> Array:
        """(ant, entry, chan): a table's values."""
        if name == DELAYS:
            return 1e9 * self._delay(time)
        if name in (LEAKAGE, FULL):
            matrix = self._gains[name].at(time, self._freq).matrix
            assert matrix is not None
            return matrix[:, 0].reshape(len(matrix), 4, -1)[:, slice(1, 3) if name == LEAKAGE else slice(4)]
        if name == BANDPASS:
            return self._diagonal(BANDPASS, time)
        # CASA's delays give no phase in the middle of a window, so ours leave that phase to the gains.
        slope = np.exp(2j * np.pi * (self._freq - middle(self._freq)) * self._delay(time))
        with np.errstate(all="ignore"):
            gain = (self._diagonal(GAINS, time) / slope)[..., [len(self._freq) // 2]]
            return gain if name == GAINS else self._diagonal(VARYING, time) / (gain * slope)

    def _diagonal(self, name: str, time: float) -> Array:
        jones = self._gains[name].at(time, self._freq)
        return jones.diagonal[:, 0] * (1 if jones.matrix is None else jones.matrix[:, 0, [0, 1], [0, 1]])

    def _delay(self, time: float) -> Array:
        delays = (seconds * one.at(time, self._freq)[:, 0, :, :1] for one, seconds in self._delays.items())
        return sum(delays, np.zeros(1))


def split(
    solutions: Solutions, soltabs: Sequence[Soltab], template: Template, toward: Sequence[str]
) -> list[Factor]:
    """The tables for these soltabs. One that varies has a row at every step, so CASA interpolates nothing."""
    windows = [Window(setup, np.arange(len(setup.freq))) for setup in template.windows]
    rivals = rival_frequencies(solutions, windows, str(template.path))
    seen = [[without(soltab, barred) for barred in rivals] for soltab in soltabs]  # (soltab, window)
    shapes = [_shape(views, template, toward) for views in seen]
    full = [shape for soltab, shape in zip(soltabs, shapes, strict=True) if is_full(soltab)]
    matrices = LEAKAGE if all(shape.unit_diagonal for shape in full) else FULL
    names = [
        matrices if is_full(soltab) else _table_for(soltab, shape, template.observation.feeds, bool(full))
        for soltab, shape in zip(soltabs, shapes, strict=True)
    ]

    @lru_cache(1)
    def window(number: int) -> _Window:
        index = [setup.spw for setup in template.windows].index(number)
        own = [(name, views[index]) for name, views in zip(names, seen, strict=True)]
        return _Window(own, template, template.windows[index].freq, toward)

    def factor(name: str, kind: Kind, steps: Array) -> Factor:
        channels = slice(None if kind in BY_CHANNEL else 1)
        return Factor(name, kind, steps, lambda number, time: window(number).at(name, time)[..., channels])

    steps = np.arange(len(template.observation.times))
    flat, own = (
        all(shape.flat for shape in full),
        steps[: 1 if all(shape.constant for shape in full) else None],
    )
    factors = (
        factor(DELAYS, "K", steps),
        factor(GAINS, "G", steps),
        factor(BANDPASS, "B", steps[:1]),
        factor(VARYING, "B", steps),
        factor(LEAKAGE, "Dgen" if flat else "Dfgen", own),
        factor(FULL, "J" if flat else "Jf", own),
    )
    return [one for one in factors if one.name in names or (one.name == GAINS and DELAYS in names)]


def _shape(views: Sequence[Soltab], template: Template, toward: Sequence[str]) -> _Shape:
    """Of one soltab, given as each window sees it."""
    observation, neutral = template.observation, float(bool(soltab_traits(views[0].title).amplitude))
    times = views[0].axes.get("time", observation.times[:1])
    flat, constant, unit = True, True, is_full(views[0])
    for view, window in zip(views, template.windows, strict=True):
        sampler = Sampler(view, observation.all_antennas.names, toward)
        first = sampler.at(times[0], window.freq)
        for values in (sampler.at(time, window.freq) for time in times):
            flat, constant = flat and _same(values, values[..., :1]), constant and _same(values, first)
            unit = unit and not (np.abs(values[:, :, ::3] - neutral) > SAME_VALUE).any()
    return _Shape(flat, constant, unit)


def _table_for(soltab: Soltab, shape: _Shape, feeds: Feeds, leaks: bool) -> str:
    """The smallest table that can hold a gain of each hand. CASA puts all of those before any leakage."""
    traits = soltab_traits(soltab.title)
    if traits.steers_beam or mixes_hands(soltab, feeds) or (leaks and traits.rotation):
        raise InputError(
            f"CASA's tables cannot hold {soltab.name}, which is no gain of each receptor, and no leakage."
            " Name the other terms with --soltab, or correct the data with `kalcal apply`."
        )
    if shape.flat and traits.delay:
        return DELAYS
    if shape.flat and (traits.amplitude or traits.period):
        return GAINS
    return BANDPASS if shape.constant else VARYING


def _same(one: Array, other: Array) -> bool:
    return np.allclose(one, other, rtol=SAME_VALUE, atol=0, equal_nan=True)
