"""Splits the product of all soltabs into the factors that CASA has tables for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.ms.caltable import Kind, Template, middle
from kalcal_cli.ms.records import Window
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.solutions.reader import Soltab, Solutions
from kalcal_cli.solutions.sampler import Sampler
from kalcal_cli.solutions.windows import rival_frequencies, without
from kalcal_cli.terms.registry import soltab_jones

DELAYS, GAINS, BANDPASS, VARYING = NAMES = "delay.K", "gain.G", "bandpass.B", "varying.B"
SAME_VALUE = 1e-7  # relative: what the tables' single precision cannot tell apart


@dataclass(frozen=True)
class Factor:
    """The content of one table."""

    name: str
    kind: Kind
    steps: Array  # those of the MS at which it has rows
    at: Callable[[int, float], Array]  # a window's number and MJD seconds to (ant, pol, chan)


class _Window:
    """The soltabs of each table, as one window looks them up."""

    def __init__(
        self, groups: dict[str, list[Soltab]], template: Template, freq: Array, toward: Sequence[str]
    ) -> None:
        antennas, feeds = template.observation.all_antennas.names, template.observation.feeds
        self._freq = freq
        self._delays = [Sampler(soltab, antennas, toward) for soltab in groups[DELAYS]]
        self._gains = {name: Gains(groups[name], antennas, toward, feeds) for name in NAMES[1:]}

    def at(self, name: str, time: float) -> Array:
        """(ant, pol, chan): a table's values."""
        if name == DELAYS:
            return 1e9 * self._delay(time)
        jones = self._gains[name].at(time, self._freq)
        gain = jones.diagonal[:, 0] * (1 if jones.rotation is None else jones.rotation[:, 0, [0, 1], [0, 1]])
        if name != GAINS:
            return gain
        # CASA's delays give no phase in the middle of a window, so ours leave that phase to the gains.
        return gain[..., :1] * np.exp(2j * np.pi * middle(self._freq) * self._delay(time))

    def _delay(self, time: float) -> Array:
        return sum((sampler.at(time, self._freq)[:, 0, :, :1] for sampler in self._delays), np.zeros(1))


def split(
    solutions: Solutions, soltabs: Sequence[Soltab], template: Template, toward: Sequence[str]
) -> list[Factor]:
    """The tables for these soltabs. One that varies has a row at every step, so CASA interpolates nothing."""
    windows = [Window(setup, np.arange(len(setup.freq))) for setup in template.windows]
    rivals = rival_frequencies(solutions, windows, str(template.path))
    seen = [[without(soltab, barred) for barred in rivals] for soltab in soltabs]  # (soltab, window)
    names = [_table_for(views, template, toward) for views in seen]

    @lru_cache(1)
    def window(number: int) -> _Window:
        index = [setup.spw for setup in template.windows].index(number)
        groups: dict[str, list[Soltab]] = {name: [] for name in NAMES}
        for name, views in zip(names, seen, strict=True):
            groups[name].append(views[index])
        return _Window(groups, template, template.windows[index].freq, toward)

    def factor(name: str, kind: Kind, steps: Array) -> Factor:
        return Factor(name, kind, steps, lambda number, time: window(number).at(name, time))

    steps = np.arange(len(template.observation.times))
    factors = (
        factor(DELAYS, "K", steps),
        factor(GAINS, "G", steps),
        factor(BANDPASS, "B", steps[:1]),
        factor(VARYING, "B", steps),
    )
    return [one for one in factors if one.name in names or (one.name == GAINS and DELAYS in names)]


def _table_for(views: Sequence[Soltab], template: Template, toward: Sequence[str]) -> str:
    """The smallest table that can hold a soltab, judged by its values as each window sees them."""
    soltab, observation = views[0], template.observation
    probe = soltab_jones(soltab.title, np.ones((1, 2)), np.array([1e8, 1.37e8]), observation.feeds)
    if probe is None or len(soltab.axes.get("pol", ())) > 2 or (probe.ndim > 2 and probe[0, 1].any()):
        raise InputError(
            f"CASA's delay, gain and bandpass tables cannot hold {soltab.name}: it is no plain gain."
            " Name the other terms with --soltab, or correct the data with `kalcal apply`."
        )
    flat = constant = True
    times = soltab.axes.get("time", observation.times[:1])
    for view, window in zip(views, template.windows, strict=True):
        sampler = Sampler(view, observation.all_antennas.names, toward)
        first = sampler.at(times[0], window.freq)
        for values in (sampler.at(time, window.freq) for time in times):
            flat, constant = flat and _same(values, values[..., :1]), constant and _same(values, first)
    if flat and soltab.title == "clock":
        return DELAYS
    return GAINS if flat and _same(probe, probe[..., :1]) else BANDPASS if constant else VARYING


def _same(one: Array, other: Array) -> bool:
    return np.allclose(one, other, rtol=SAME_VALUE, atol=0, equal_nan=True)
