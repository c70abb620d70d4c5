"""Splits the product of all soltabs into the factors that CASA has tables for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.ms.caltable import Kind, Template, middle
from kalcal_cli.ms.metadata import Setup
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.solutions.reader import Soltab
from kalcal_cli.solutions.sampler import Sampler
from kalcal_cli.terms.registry import soltab_jones

DELAYS, GAINS, BANDPASS, VARYING = NAMES = "delay.K", "gain.G", "bandpass.B", "varying.B"
SAME_VALUE = 1e-7  # relative: what the tables' single precision cannot tell apart


@dataclass(frozen=True)
class Factor:
    """The content of one table."""

    name: str
    kind: Kind
    steps: Array  # those of the MS at which it has rows
    at: Callable[[float, Setup], Array]  # MJD seconds and a window to (ant, pol, chan)


def split(soltabs: Sequence[Soltab], template: Template, toward: Sequence[str]) -> list[Factor]:
    """The tables for these soltabs. One that varies has a row at every step, so CASA interpolates nothing."""
    antennas, feeds = template.observation.all_antennas.names, template.observation.feeds
    groups: dict[str, list[Soltab]] = {name: [] for name in NAMES}
    for soltab in soltabs:
        groups[_table_for(Sampler(soltab, antennas, toward), template)].append(soltab)
    delays = [Sampler(soltab, antennas, toward) for soltab in groups[DELAYS]]

    def delay(time: float, window: Setup) -> Array:
        return sum((sampler.at(time, window.freq)[:, 0, :, :1] for sampler in delays), np.zeros(1))

    def product(name: str) -> Callable[[float, Setup], Array]:
        gains = Gains(groups[name], antennas, toward, feeds)

        def at(time: float, window: Setup) -> Array:
            jones = gains.at(time, window.freq)
            turn = 1 if jones.rotation is None else jones.rotation[:, 0, [0, 1], [0, 1]]
            return jones.diagonal[:, 0] * turn

        return at

    flat = product(GAINS)

    def gain(time: float, window: Setup) -> Array:
        """CASA's delays give no phase in the middle of a window, so ours leave that phase to the gains."""
        return flat(time, window)[..., :1] * np.exp(2j * np.pi * middle(window.freq) * delay(time, window))

    steps = np.arange(len(template.observation.times))
    factors = [
        Factor(DELAYS, "K", steps, lambda time, window: 1e9 * delay(time, window)),
        Factor(GAINS, "G", steps, gain),
        Factor(BANDPASS, "B", steps[:1], product(BANDPASS)),
        Factor(VARYING, "B", steps, product(VARYING)),
    ]
    return [factor for factor in factors if groups[factor.name] or (factor.name == GAINS and delays)]


def _table_for(sampler: Sampler, template: Template) -> str:
    """The smallest table that can hold a soltab, judged by its values."""
    soltab, observation = sampler.soltab, template.observation
    probe = soltab_jones(soltab.title, np.ones((1, 2)), np.array([1e8, 1.37e8]), observation.feeds)
    if probe is None or (probe.ndim > 2 and probe[0, 1].any()):
        raise InputError(
            f"CASA's delay, gain and bandpass tables cannot hold {soltab.name}: it is no plain gain."
            " Name the other terms with --soltab, or correct the data with `kalcal apply`."
        )
    flat = constant = True
    for window in template.windows.values():
        times = soltab.axes.get("time", observation.times[:1])
        first = sampler.at(times[0], window.freq)
        for values in (sampler.at(time, window.freq) for time in times):
            flat, constant = flat and _same(values, values[..., :1]), constant and _same(values, first)
    if flat and soltab.title == "clock":
        return DELAYS
    return GAINS if flat and _same(probe, probe[..., :1]) else BANDPASS if constant else VARYING


def _same(one: Array, other: Array) -> bool:
    return np.allclose(one, other, rtol=SAME_VALUE, atol=0, equal_nan=True)
