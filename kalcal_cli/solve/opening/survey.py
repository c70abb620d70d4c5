"""A first look at the data: where they begin, who could be the reference, and on what scale they are."""

from dataclasses import dataclass, field

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.first_noise import prime
from kalcal_cli.observation import Observation
from kalcal_cli.options.base import suggestion
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.solve.opening.quiet import quiet_step

_LOOKS = 3  # steps that are looked at: the first, the middle and the last
_POOR = 0.5  # of the fullest step's samples: a first step with fewer is a poor start
_AMPLE = 2_000_000  # samples in a step, from which one tells as much as two would
_FULL = 0.9  # of the fullest step's samples: a step with so many is as good
# Of the best station's samples: among stations with so many, the most central is the reference.
_COVERED = 0.85
_INTERFERENCE = 10  # times the median baseline's power
_NOISE_ERROR = 0.1  # the relative error of the first estimate of the noise power
_CLEARLY = 5  # sigma of the noise power, beyond which the data's excess is signal
_SAME_SCALE = 0.2  # of the model's power: the filter takes up a smaller mismatch by itself


@dataclass(frozen=True)
class Survey:
    first: int  # the first step with data
    ranking: Array  # (ant,) stations, from the best reference down
    best_window: int
    heard: Array  # (ant,) bool: it has data at one of the steps looked at
    best: int = 0  # the step to rehearse on: a full one, of a field whose flux is known
    opens_well: bool = True  # the first step is as good
    paths: Array = field(default_factory=lambda: np.zeros(0))  # (ant, hand, window) samples in those steps
    # (path, 3) the station, hand and window of those that a rehearsal found dead, and that are left out.
    dead: Array = field(default_factory=lambda: np.zeros((0, 3), int))


def leave_out_dead(band: Band, survey: Survey) -> None:
    """It runs where the data are, and holds from the next `use` on."""
    band.frames.dead = survey.dead


def named_reference(name: str | None, observation: Observation) -> int | None:
    """The station that the config names."""
    names, name = observation.antennas.names, name and observation.all_antennas.name_of(name)
    if name is not None and name not in names:
        cause = "has no data" if name in observation.all_antennas.names else "is no station of this MS"
        raise InputError(f"reference: `{name}` {cause}; {suggestion(name, observation.antennas.labels)}")
    return None if name is None else names.index(name)


def survey(bands: Bands, observation: Observation, origin: str) -> Survey:
    """Also gives the bands their first noise."""
    steps = len(observation.times)
    first = next((step for step in range(steps) if bands.sum(Band.coverage, [step]).any()), None)
    if first is None:
        raise InputError(
            f"{origin}: every sample is flagged, zero or without weight. Check the flags and weights."
        )
    looks = _looks(bands, observation, first, origin)
    paths = bands.sum(_path_samples, looks, observation.ant1, observation.ant2, len(observation.windows))
    covered = paths.sum(axis=(2, 3))
    samples = covered.sum(axis=1)
    # Among full steps the middle one is best, since dishes often start a scan before they are on source.
    full = np.flatnonzero(samples >= _FULL * samples.max())
    best = int(full[np.argmin(np.abs(full - (len(looks) - 1) / 2))])
    opens_well = observation.schedule is None and bool(samples[0] >= _POOR * samples.max())
    share = (
        covered.sum(axis=0)
        / covered.sum(axis=0).max()
        * (covered[[0, best] if opens_well else [best]] > 0).all(axis=0)
    )
    positions = observation.antennas.positions
    distance = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    ranking = np.lexsort((distance, -np.minimum(share, _COVERED)))
    chosen = quiet_step(bands, observation, looks[best]) if observation.schedule else looks[best]
    weight = first_noise(bands, observation, first if opens_well else chosen)
    return Survey(
        first,
        ranking,
        int(np.bincount(observation.channels.window, weight).argmax()),
        covered.sum(axis=0) > 0,
        chosen,
        opens_well,
        paths.sum(axis=0),
    )


def first_noise(bands: Bands, observation: Observation, step: int) -> Array:
    """Has the bands take it from a step's data alone. Returns (chan,) weight / variance there."""
    following = stretch(observation, step)[1:]
    return bands.join(prime, step, following[0] if following else None)


def _path_samples(band: Band, steps: list[int], ant1: Array, ant2: Array, windows: int) -> Array:
    """(step, ant, hand, window) unflagged samples. It runs where the data are."""
    counts = np.zeros((len(steps), ant2.max() + 1, 2, windows))
    own, starts = np.unique(band.channels.window, return_index=True)
    for count, step in zip(counts, steps, strict=True):
        used = band.frames.get(step).weight[[0, -1], :, : len(band.index)] > 0
        by_window = np.zeros((len(ant1), 2, windows))
        by_window[..., own] = np.add.reduceat(used, starts, axis=-1, dtype=np.int32).swapaxes(0, 1)
        for end in (ant1, ant2):
            np.add.at(count, end, by_window)
    return counts


def _looks(bands: Bands, observation: Observation, first: int, origin: str) -> list[int]:
    """A few steps across the fields whose flux is known. The first of them has data."""
    steps = np.arange(first, len(observation.times))
    if schedule := observation.schedule:
        steps = steps[schedule.steps_of("standard", "given")[steps]]
        start = next((s for s in steps.tolist() if s == first or bands.sum(Band.coverage, [s]).any()), None)
        if start is None:
            raise InputError(
                f"{origin}: the fields that set the flux scale are wholly flagged. Check the flags, or give "
                "another field a flux in sky.fields."
            )
        steps = steps[steps >= start]
    return steps[np.unique(np.linspace(0, len(steps) - 1, _LOOKS).astype(int))].tolist()


def stretch(observation: Observation, step: int) -> list[int]:
    """A step, and the next if that adds anything and is of the same field."""
    ample = len(observation.ant1) * len(observation.channels.freq) >= _AMPLE
    if ample or step + 1 == len(observation.times):
        return [step]
    schedule = observation.schedule
    return [step] if schedule and schedule.field[step] != schedule.field[step + 1] else [step, step + 1]


def on_scale(model: Model, start: Array, scale: float) -> Array:
    """(value,) starting values, moved by the data's `scale` in the one term that is free to take it.

    Amplitudes that the config ties to a file keep their values, and then the sources' fluxes take it.
    """
    level, start = 0.5 * np.log(scale), start.copy()
    amplitudes = [term for term in model.terms if term.traits.amplitude]
    free = [term for term in amplitudes if not (term.options.start and term.options.sigma)]
    fluxes = [term for term in model.terms if term.traits.sky and term.traits.flux_scale]
    if free:
        start[model.parts[free[0]]] += level / free[0].traits.amplitude
    elif fluxes:
        start[model.parts[fluxes[0]]] += 2 * level * (not fluxes[0].options.start)
    elif model.bandpass and not amplitudes:
        model.bandpass.start += level
    return start


def flux_scale(bands: Bands, model: Model, values: Array, step: int) -> float:
    """The data's amplitude over the model's, from their powers. It is 1 unless clearly not."""
    bands.each(Band.load, step)
    data, sky, count = bands.sum(Band.powers, Point(values, *np.zeros((2, model.stations))))
    used = (count > 0) & (sky > 0)
    if not used.any():
        return 1.0
    # A few baselines with interference must not count.
    power = data[used] / count[used]
    used[used] = power < _INTERFERENCE * np.median(power)
    data, sky, count = data[used].sum(), sky[used].sum(), count[used].sum()
    doubt = _NOISE_ERROR * count + _CLEARLY * np.sqrt(count)
    if abs(data - count - sky) < _SAME_SCALE * sky + doubt:
        return 1.0
    return float(np.sqrt(max(data - count, doubt) / sky))
