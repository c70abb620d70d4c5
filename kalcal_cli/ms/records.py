"""What a scan knows of one Measurement Set: small, picklable records."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.ms.metadata import Setup
from kalcal_cli.ms.timeline import Timeline
from kalcal_cli.ms.weights import Weighting
from kalcal_cli.observation import Antennas


@dataclass(frozen=True)
class Window:
    """The chosen channels of one setup."""

    setup: Setup
    channels: Array  # (chan,) ascending indices into the setup's channels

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
    notes: tuple[str, ...]  # warnings for the log, each led by the path
    fingerprint: str  # changes with the selection and with the files' content
