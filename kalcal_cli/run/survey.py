"""A first look at the data: where they begin, who could be the reference, and on what scale they are."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.model.layout import Model, Point
from kalcal_cli.observation import Observation
from kalcal_cli.options.base import suggestion

_LOOKS = 3


@dataclass(frozen=True)
class Survey:
    first: int  # the first step with data
    ranking: Array  # (ant,) stations, from the best reference down
    best_window: int
    heard: Array  # (ant,) bool: it has data at one of the steps looked at


def named_reference(name: str | None, observation: Observation) -> int | None:
    """The station that the config names."""
    names = observation.antennas.names
    if name is not None and name not in names:
        cause = "has no data" if name in observation.all_antennas.names else "is no station of this MS"
        raise InputError(f"reference: `{name}` {cause}; {suggestion(name, names)}")
    return None if name is None else names.index(name)


def survey(bands: Bands, observation: Observation, origin: str) -> Survey:
    """Also gives the bands their first noise."""
    steps = len(observation.times)
    first = next((step for step in range(steps) if bands.sum(Band.coverage, [step]).any()), None)
    if first is None:
        raise InputError(
            f"{origin}: every sample is flagged, zero or without weight. Check the flags and weights."
        )
    counts = bands.sum(Band.coverage, np.unique(np.linspace(first, steps - 1, _LOOKS).astype(int)).tolist())
    stations = len(observation.antennas.names)
    covered = np.array(
        [
            sum(np.bincount(end, row, stations) for end in (observation.ant1, observation.ant2))
            for row in counts
        ]
    )
    share = covered.sum(axis=0) / covered.sum(axis=0).max() * (covered[0] > 0)
    positions = observation.antennas.positions
    distance = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    ranking = np.lexsort((distance, -np.minimum(share, 0.85)))
    weight = bands.join(Band.prime, first, first + 1 if first + 1 < steps else None)
    return Survey(
        first,
        ranking,
        int(np.bincount(observation.channels.window, weight).argmax()),
        covered.sum(axis=0) > 0,
    )


def flux_scale(bands: Bands, model: Model, values: Array, step: int) -> float:
    """The data's amplitude over the model's, from their powers. It is 1 unless clearly not."""
    bands.each(Band.load, step)
    data, sky, count = bands.sum(Band.powers, Point(values, *np.zeros((2, model.stations))))
    used = (count > 0) & (sky > 0)
    if not used.any():
        return 1.0
    # A few baselines with interference must not count.
    power = data[used] / count[used]
    used[used] = power < 10 * np.median(power)
    data, sky, count = data[used].sum(), sky[used].sum(), count[used].sum()
    doubt = 0.1 * count + 5 * np.sqrt(count)
    if abs(data - count - sky) < 0.2 * sky + doubt:
        return 1.0
    return float(np.sqrt(max(data - count, doubt) / sky))
