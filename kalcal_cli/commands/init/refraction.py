"""A screen for a wide field in a band too narrow to tell TEC from a phase."""

import numpy as np

from kalcal_cli.arrays import TEC_PHASE
from kalcal_cli.commands.init.text import Line
from kalcal_cli.commands.init.traits import Traits
from kalcal_cli.geometry import separation
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.terms.tec import SCALE

_HEIGHT = 250e3  # m
_TURBULENCE = 0.03  # TECU rms between points that lie SCALE apart, on a usual night
_MATTERS = 0.5  # rad between directions, from which one phase for the whole field loses a tenth of it


def phase_across_field(observation: Observation, model: Sky) -> float:
    """Rad rms by which a usual ionosphere makes the longest baseline's phase differ between sources."""
    positions = observation.antennas.positions
    longest = np.linalg.norm(positions[observation.ant1] - positions[observation.ant2], axis=1).max()
    radius = np.median(separation(model.radec, observation.phase_centre))
    # Whichever is shorter, the baseline or the field at the screen, sets the scales that count.
    reach = min(longest, 2 * radius * _HEIGHT)
    return float(TEC_PHASE / observation.channels.freq.min() * _TURBULENCE * (reach / SCALE) ** (5 / 6))


def refraction_lines(observation: Observation, traits: Traits, model: Sky, directions: int) -> list[Line]:
    """To go beside a free phase for each station, which holds the lock whatever the screen does.

    The screen then need only tell how the sources shift against each other. That takes few coefficients,
    which even a faint field can give, and a prior narrow enough to start from without a search.
    """
    if directions == 1 or traits.sees_tec or (phase := phase_across_field(observation, model)) < _MATTERS:
        return []
    why = f"the ionosphere turns sources against each other by some {phase:.1g} rad"
    return [Line("tec: {screen: legendre, degree: 2, sigma: 0.05 TECU, order: 0}", why)]
