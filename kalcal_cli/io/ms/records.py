"""What a scan knows of one Measurement Set: small, picklable records."""

from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.expressions import LengthRange
from kalcal_cli.io.ms.flags import Flagging
from kalcal_cli.io.ms.metadata import Setup
from kalcal_cli.io.ms.timeline import Timeline
from kalcal_cli.io.ms.weights import Weighting
from kalcal_cli.observation import Antennas, AppliedBeam


@dataclass(frozen=True)
class Window:
    """The chosen channels of one setup."""

    setup: Setup
    channels: Array  # (chan,) ascending indices into the setup's channels
    receptor_angles: Array | None = None  # (row of ANTENNA,) rad

    @property
    def freq(self) -> Array:
        """(chan,) Hz."""
        return self.setup.freq[self.channels]

    @property
    def width(self) -> Array:
        """(chan,) Hz."""
        return self.setup.width[self.channels]

    @property
    def parallel(self) -> Array:
        """Marks the chosen channels of the parallel hands in a data cell."""
        mask = np.zeros(self.setup.shape, bool)
        for hand in self.setup.hands[::3]:
            if hand >= 0:
                mask[self.channels, hand] = True
        return mask


@dataclass(frozen=True)
class Scan:
    """The selected part of one MS."""

    path: str  # as the user gave it
    folder: str  # absolute
    column: str
    model_columns: tuple[str, ...]
    telescope: str
    field: str
    phase_centre: tuple[float, float]  # J2000, rad
    north_angle: float  # rad; position angle of the file's v axis, 0 unless its frame is not J2000
    antennas: Antennas  # every row of ANTENNA
    windows: tuple[Window, ...]
    timeline: Timeline
    weighting: Weighting
    flagging: Flagging
    notes: tuple[str, ...]  # warnings for the log, each led by the path
    fingerprint: str  # changes with the selection and with the files' content
    pointing: tuple[float, float] | None  # J2000, rad, where dishes point away from the phase centre
    applied_beam: AppliedBeam | None
    reversed_uvw: bool  # they run from ANTENNA2 to ANTENNA1, as CASA writes them
    uv_extent: tuple[float, float]  # m: no uv distance lies far outside it
    scan_numbers: Array | None = None  # (time,) SCAN_NUMBER, if it was asked for
    set_up: tuple[Array, Array] | None = None  # (time,) which steps set the array up, and their FIELD_ID
    uv_ranges: tuple[LengthRange, ...] = ()  # a solve uses the samples within any of them; all if none
    growing: bool = False  # a writer may be adding rows to the MS

    def with_steps(self, keep: Array) -> "Scan":
        """Only the steps of a (time,) mask."""
        numbers = None if self.scan_numbers is None else self.scan_numbers[keep]
        return replace(self, timeline=self.timeline.with_steps(keep), scan_numbers=numbers, set_up=None)


@dataclass(frozen=True)
class Growth:
    """What has been added to an observation."""

    times: Array  # (time,) the whole axis, with the new steps last
    intervals: Array  # (time,)
    pieces: tuple[Scan, ...]  # the new steps' rows, of known Measurement Sets or of further time chunks
