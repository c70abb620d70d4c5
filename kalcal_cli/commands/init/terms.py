"""The terms that follow from the band and the array alone, whatever the data hold."""

import logging

from kalcal_cli.commands.init.text import Line
from kalcal_cli.commands.init.traits import BANDPASS_CHANNELS, MAX_PARAMETERS, Traits

log = logging.getLogger(__name__)

_FARADAY, _THIRD_ORDER = 250e6, 40e6  # Hz: each matters below its frequency


def phase_lines(traits: Traits, directions: int) -> list[Line]:
    """The terms that follow the phase through time and across the band."""
    if not traits.sees_delay:
        return [Line("phase: {}", "the band is too narrow to tell a delay from a phase")]
    if not traits.sees_tec:
        if traits.wide or traits.separate_clocks:
            clock = Line("clock: {}", "a delay for each station")
        else:
            clock = Line("clock: {constant: true}", "in so narrow a band, the phase follows its changes")
        return [clock, Line("phase: {}", "the atmosphere and the electronics")]
    lines = [Line("clock: {}", "a delay for each station")]
    if directions > 1:
        lines.append(Line("tec: {screen: kolmogorov}", "a turbulent layer over all stations and directions"))
    else:
        lines.append(Line("tec: {}", "the ionosphere over each station"))
        if traits.lowest < _THIRD_ORDER:
            lines.append(Line("tec3: {}", "its third-order term"))
    if traits.sees_rotation:
        lines.append(
            Line("faraday: {}", "differential Faraday rotation", traits.lowest < _FARADAY and directions == 1)
        )
    return lines


def other_lines(traits: Traits, spread: bool) -> list[Line]:
    """The constant offsets, the amplitude, and what the user may want to add."""
    lines = []
    per = ["polarization"] * traits.two_hands
    if traits.dishes and traits.windows > 1:
        if traits.stations * traits.windows * (1 + traits.two_hands) <= MAX_PARAMETERS:
            per.insert(0, "window")
        else:
            log.warning(
                "%d windows on %d stations are too many to give each its own phase, so the bandpass takes "
                "them. Runs on a few windows each (data.spw) lock more surely.",
                traits.windows,
                traits.stations,
            )
    if per or traits.sees_tec:
        axes = f", per: [{', '.join(per)}]" if per else ""
        lines.append(
            Line(f"offsets: {{type: phase, constant: true{axes}}}", "fixed phases of the signal paths")
        )
    hands = "constant: true, per: [polarization]"
    if traits.two_hands and traits.sees_delay:
        lines.append(Line(f"polarization_delay: {{type: clock, {hands}}}", "between the hands"))
    lines.append(Line("amplitude: {}", "also takes up the flux scale of the data"))
    if traits.two_hands:
        lines.append(Line(f"polarization_gain: {{type: amplitude, {hands}}}", "between the hands"))
    needed = traits.dishes and traits.windows > 1 and "window" not in per
    if needed or traits.channels >= BANDPASS_CHANNELS:
        # Over a wide band it is the largest error left, and it takes up a calibrator's spectrum too.
        active = needed or (traits.wide and not spread)
        lines.append(Line("bandpass: {}", "a constant gain for each channel; needs a bright source", active))
    if traits.dishes and spread:
        lines.append(Line("pointing: {}", "needs sky.beam", False))
    return lines
