"""The terms that follow the elevation, for a whole dish observation."""

import logging
from collections.abc import Sequence

import numpy as np

from kalcal_cli.beams.elevation import airmass, elevations, typical_opacity
from kalcal_cli.commands.init.roles import Roles
from kalcal_cli.commands.init.text import Line
from kalcal_cli.commands.init.traits import Traits
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.fields import ObservedField, timetable
from kalcal_cli.io.ms.gain_curves import has_gain_curves
from kalcal_cli.observation import Observation

log = logging.getLogger(__name__)

_MATTERS = 0.02  # of a flux, at a typical opacity: the dishes' own drifts would hide less
_LEVER = 3.0  # times the airmass that a calibrator moves through: so far its fading may be extrapolated


def elevation_lines(
    path: str, fields: Sequence[ObservedField], roles: Roles, observation: Observation, traits: Traits
) -> list[Line]:
    """The gain curves if the MS has any, and an opacity if it matters and the calibrators can show it."""
    (times, field), radec = timetable(fields), np.array([one.radec for one in fields])
    try:
        air = np.median(airmass(elevations(radec, times, field, observation.antennas.positions)), axis=1)
    except InputError:  # the MS has no true positions
        return []
    lines = [Line("gain_curve: {}", "from the MS's GAIN_CURVE table")] * has_gain_curves(path)
    reach = np.abs(air - air[field == roles.primary].mean()).max()
    # The stations of VLBI each have their own weather, which their `amplitude` takes up.
    if traits.separate_clocks or reach * typical_opacity(observation.channels.freq).max() < _MATTERS:
        return lines
    if _LEVER * max(np.ptp(air[field == index]) for index in roles.calibrators) < reach:
        log.info("No calibrator rises or sets far enough to show the opacity. Give it, if you know it.")
        return [*lines, Line("opacity: {zenith: 0.05}", "put in the measured one", False)]
    per = "per: [window]" if traits.wide and traits.windows > 1 else ""
    return [*lines, Line(f"opacity: {{{per}}}", "solved as the calibrators rise or set")]
