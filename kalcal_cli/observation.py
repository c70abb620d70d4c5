"""What the rest of kalcal knows of an observation: plain, picklable records."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.schedule import Schedule

Feeds = Literal["linear", "circular"]

# How correlations are laid out on the `plane` axis.
#   scalar:   1 plane, the weighted mean of the parallel hands (their weights add)
#   diagonal: 2 planes, XX and YY (RR and LL); a hand that the MS lacks has weight 0
#   full:     4 planes, XX, XY, YX, YY (RR, RL, LR, LL)
Planes = Literal["scalar", "diagonal", "full"]
PLANE_COUNT: dict[Planes, int] = {"scalar": 1, "diagonal": 2, "full": 4}

SUB_BAND = 195312.5  # Hz: the width for which a LOFAR station forms one beam

_APERTURE_ARRAYS = re.compile(
    r"LOFAR|AARTFAAC|NENUFAR|MWA|LWA|OVRO_MMA|SKA.{0,3}LOW|HERA|PAPER|OSKAR|AAVS|\bEDA|21CMA|CHIME",
    re.IGNORECASE,
)
_DISHES_ONLY = 3e8  # Hz: above this, an unknown telescope has dishes
_SMALLEST_DISH = 5.0  # m, at lower frequencies
_GAP = 3.0  # integrations without a step, which end a scan


def scan_numbers(times: Array, intervals: Array) -> Array:
    """(time,) counted from 0, by the gaps alone."""
    return np.append(0, np.cumsum(np.diff(times) > _GAP * intervals[1:]))


def are_dishes(telescope: str) -> bool:
    """False for a known aperture array: its dipoles lie fixed, and it digitises its band in one piece."""
    return not _APERTURE_ARRAYS.search(telescope)


def station_label(name: str, station: str) -> str:
    """For people: a name that is a mere number has its station beside it, as in `3 (EF)`."""
    return f"{name} ({station})" if name.isdecimal() and station not in ("", name) else name


@dataclass(frozen=True)
class Antennas:
    """A list of stations."""

    names: tuple[str, ...]  # unique and not empty
    positions: Array  # (ant, 3) ITRF, m
    diameters: Array  # (ant,) m; 0 where unknown
    mounts: tuple[str, ...]  # lower case, as in the MS: "alt-az", "equatorial", ...
    stations: tuple[str, ...] = ()  # the STATION column, if it is known

    @property
    def labels(self) -> tuple[str, ...]:
        """What messages call them."""
        return tuple(map(station_label, self.names, self.stations or self.names))

    def take(self, rows: Sequence[int] | Array) -> "Antennas":
        """These antennas only."""
        names, mounts, stations = (
            tuple(texts[row] for row in rows) for texts in (self.names, self.mounts, self.stations)
        )
        return Antennas(names, self.positions[rows], self.diameters[rows], mounts, stations)

    def name_of(self, word: str) -> str:
        """The name of the one antenna that has this station or label; any other word comes back as it is."""
        for aliases in (self.names, self.labels, self.stations):
            if aliases.count(word) == 1:
                return self.names[aliases.index(word)]
        return word


@dataclass(frozen=True)
class AppliedBeam:
    """A station beam that was divided out of the data."""

    mode: str  # "array_factor", "element" or "full"
    direction: tuple[float, float]  # J2000 RA and Dec, rad


@dataclass(frozen=True)
class Channels:
    """A list of frequencies. Each window is contiguous; within one, the order is the file's."""

    freq: Array  # (chan,) Hz
    width: Array  # (chan,) Hz, positive
    window: Array  # (chan,) index into Observation.windows, never decreasing

    def select(self, index: Array | slice) -> "Channels":
        """These channels only."""
        return Channels(self.freq[index], self.width[index], self.window[index])


@dataclass(frozen=True)
class Observation:
    """The axes that all time steps share, over all windows and sub-band MSs.

    While it is `growing`, steps are added to this very record, so keep no copy of its time axis.
    """

    telescope: str
    field: str
    phase_centre: tuple[float, float]  # J2000 RA and Dec, rad
    antennas: Antennas  # those with cross-correlation rows in the selection: the `ant` axis
    all_antennas: Antennas  # every row of the ANTENNA tables
    ant1: Array  # (baseline,) int64 index into antennas; ant1 < ant2, sorted
    ant2: Array  # (baseline,)
    times: Array  # (time,) MJD seconds, ascending
    intervals: Array  # (time,) s
    channels: Channels
    windows: tuple[str, ...]  # labels for messages, by ascending frequency
    feeds: Feeds
    hands: tuple[bool, bool, bool, bool]  # which of XX, XY, YX, YY the data hold
    pointing: tuple[float, float] | None = None  # J2000, rad, where dishes point away from the phase centre
    applied_beam: AppliedBeam | None = None
    schedule: Schedule | None = None  # of a run on several fields, whose `phase_centre` is one of theirs
    receptor_angles: Array | None = None  # (ant, window) rad, of the first receptors; None for zeros
    sub_bands: tuple[float, ...] = ()  # Hz: REF_FREQUENCY of each window that is one sub-band in channels
    growing: bool = False  # it is still being written, so its last step is not the end

    def grow_to(self, times: Array, intervals: Array) -> None:
        """Takes a time axis that continues its own."""
        assert self.growing
        vars(self).update(times=times, intervals=intervals)
        vars(self).pop("scans", None)

    def lasts(self, steps: int) -> bool:
        """Whether it has so many steps, or may yet get them."""
        return self.growing or len(self.times) >= steps

    def of_step(self, step: int) -> "Observation":
        """As if only the field of this step had been observed."""
        if self.schedule is None:
            return self
        name, centre = self.schedule.names[self.schedule.field[step]], self.centre_at(self.times[step])
        return replace(self, field=name, phase_centre=centre, schedule=None)

    def centre_at(self, time: float) -> tuple[float, float]:
        """The phase centre of the field that is observed at a step's time."""
        if self.schedule is None:
            return self.phase_centre
        ra, dec = self.schedule.radec[self.schedule.field_at(time)].tolist()
        return ra, dec

    @cached_property
    def scans(self) -> Array:
        """(time,) each step's scan, counted from 0. All targets between two calibrator scans count as one."""
        scans = scan_numbers(self.times, self.intervals)
        if self.schedule is None:
            return scans
        target, ends = self.schedule.steps_of("target"), np.diff(scans) | np.diff(self.schedule.field) != 0
        return np.append(0, np.cumsum(ends & ~(target[1:] & target[:-1])))

    @property
    def pointing_centre(self) -> tuple[float, float]:
        """Where the dishes point."""
        return self.pointing or self.phase_centre

    @property
    def dishes(self) -> bool:
        """Or else it is an aperture array: by name, or at low frequencies by having nothing to steer."""
        mounts, sizes = self.antennas.mounts, self.antennas.diameters
        steered = any(not mount or mount.startswith(("alt", "equatorial")) for mount in mounts)
        dipoles = not steered or 0 < sizes.max() < _SMALLEST_DISH
        return are_dishes(self.telescope) and not (dipoles and self.channels.freq.max() < _DISHES_ONLY)

    @property
    def polarizations(self) -> tuple[str, str]:
        """Names of the two parallel hands."""
        return ("XX", "YY") if self.feeds == "linear" else ("RR", "LL")


@dataclass(frozen=True)
class TimeStep:
    """One time step. A sample that is flagged, missing or not finite has vis = weight = 0."""

    index: int  # into Observation.times
    uvw: Array  # (baseline, 3) float64, m, ant2 - ant1; 0 for a baseline without rows
    vis: Array  # (plane, baseline, chan) complex64, C order
    weight: Array  # (plane, baseline, chan) float32, relative, of order 1 unless asked for raw
    model: Array | None = None  # (dir, plane, baseline, chan) complex64, from model columns
