"""The `process` section for an array of dishes.

The filter learns how fast each term moves, and the bandpass keeps only the detail that the data support. So
a term that the data do not need costs little, and the choices here are those that the run cannot make.
"""

import logging
from collections.abc import Callable

from kalcal_cli.commands.init.terms import other_lines, phase_lines
from kalcal_cli.commands.init.text import Line
from kalcal_cli.commands.init.traits import Traits
from kalcal_cli.terms.phase import Phase

log = logging.getLogger(__name__)

_BRIGHT = 7.0  # a station's S/N in one step and one hand, from which the hands are followed separately
WINDOW_PARAMETERS = 400  # of one term for each window; more make every step slow
_WIDEST_PRIOR = 3000.0  # rad: beyond it the smoother would lose precision on bright sources
_BANDPASS_CHANNELS = 2  # in a window
_HELD = "constant: true, jumps: true"  # a signal path stays as it is, until it is set up anew


def process_lines(traits: Traits, directions: int, signal: Callable[[], float]) -> list[Line]:
    """`signal` measures the (S/N)^2 of one sample of the faintest calibrator."""
    if directions > 1 or traits.sees_tec:
        return phase_lines(traits, directions) + other_lines(traits, directions > 1)
    return _calibrator_lines(traits, signal())


def _calibrator_lines(traits: Traits, signal: float) -> list[Line]:
    snr = (signal * traits.channels * (traits.stations - 1)) ** 0.5
    separate = traits.two_hands and snr >= _BRIGHT
    apart = ["window"] * traits.alternating + ["polarization"] * separate
    hands = [f"per: [{', '.join(apart)}]"] * bool(apart)
    by_window = traits.windows > 1
    in_state = traits.stations * traits.windows * (1 + traits.two_hands) <= WINDOW_PARAMETERS
    direct = by_window and not in_state
    has_bandpass = direct or traits.channels >= _BANDPASS_CHANNELS * traits.windows
    rates = ["order: 1"] * traits.separate_clocks
    # A delay turns a narrow band far more than it tilts it, and the phase must be free to undo that.
    turns = min(traits.narrowness, _WIDEST_PRIOR) * traits.sees_delay
    prior = [f"sigma: {float(f'{turns:.1g}'):g} rad"] * bool(turns > 2 * Phase.defaults.sigma)
    lines = _delay_lines(traits, by_window and in_state)
    lines += [
        Line(
            f"phase: {_options(*rates, *hands, *prior)}",
            "the atmosphere" + ", with fringe rates" * bool(rates),
        ),
        Line(f"amplitude: {_options(*hands)}", "also takes up the flux scale of the data"),
    ]
    axes = ["window"] * (by_window and in_state)
    axes += ["polarization"] * (traits.two_hands and (bool(axes) or not separate))
    axes = axes if set(axes) - set(apart) else []
    fixed = f"{_HELD}, per: [{', '.join(axes)}]"
    if axes:
        lines.append(Line(f"offsets: {{type: phase, {fixed}}}", "fixed phases of the signal paths"))
    if axes and not has_bandpass:
        lines.append(Line(f"fixed_gain: {{type: amplitude, {fixed}}}", "their fixed gains"))
    if has_bandpass:
        why = "with the phases of all windows" if direct else "in as much detail as the data support"
        lines.append(Line(f"bandpass: {_options('block: auto', *['direct: true'] * direct)}", why))
    wanted = {
        "delays": traits.sees_delay,
        "fringe rates": bool(rates),
        "gains for each hand" if separate else "gains that the hands share": traits.two_hands,
        "fixed gains for each window": by_window,
        "a bandpass": has_bandpass,
    }
    log.info(
        "A station's S/N in one step and hand is about %.0f or more. The config solves for %s.",
        snr,
        ", ".join(name for name, chosen in wanted.items() if chosen) or "phases and amplitudes",
    )
    return lines


def _delay_lines(traits: Traits, windows_in_state: bool) -> list[Line]:
    if not traits.sees_delay:
        return []
    apart = ["window"] * traits.alternating + ["polarization"] * traits.two_hands
    if traits.alternating or not (traits.separate_clocks or traits.wide):
        moves = "order: 0" if traits.separate_clocks else _HELD
        hands = [f"per: [{', '.join(apart)}]"] * bool(apart)
        return [Line(f"clock: {_options(moves, *hands)}", "the phase follows a delay's changes")]
    if traits.separate_clocks:
        lines = [Line("clock: {}", "a delay and its rate, for each station's clock")]
    else:
        lines = [Line("clock: {order: 0}", "the cables and the atmosphere")]
    # At a VLBI station each window has a sampler and a filter of its own.
    axes = ["window"] * (traits.separate_clocks and windows_in_state) + ["polarization"] * traits.two_hands
    if axes:
        options = _options("type: clock", _HELD, f"per: [{', '.join(axes)}]")
        lines.append(Line(f"fixed_delay: {options}", "fixed delays of the signal paths"))
    return lines


def _options(*settings: str) -> str:
    return "{" + ", ".join(settings) + "}"
