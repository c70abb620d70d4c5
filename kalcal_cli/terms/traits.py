"""What a term declares of itself. Code outside `terms/` reads these, and never asks for a term's class."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.matrices import Place

# Hz. They span all radio astronomy, in no simple ratio, so that no ripple passes for a constant.
_PROBES = np.array([3.137e7, 1.4903e8, 1.3711e9, 2.2307e10])


@dataclass(frozen=True)
class Traits:
    """The first three are zero unless the term is of that kind."""

    amplitude: float = 0.0  # log gain per unit, of a station's gain that is the same at all frequencies
    phase: float = 0.0  # rad per unit, of a phase that is the same at all frequencies: it is free to turn
    delay: float = 0.0  # s per unit, of a phase in proportion to frequency: it can jump, and has aliases
    period: float = 0.0  # units after which its gain repeats at all frequencies; 0 if it does not
    relative: bool = False  # of a soltab: only differences between stations can be seen
    logarithmic: bool = False  # its values are logarithms of gains, so a long step overshoots
    flux_scale: bool = False  # it describes the data's amplitude, which no free amplitude may then absorb
    per_station: bool = False  # each value belongs to one station
    screen: bool = False  # stations share its values, and it has more freedom than the data use
    smooth: bool = False  # it changes across the field, so each island needs its own
    turbulent: bool = False  # it is a screen of Kolmogorov's spectrum, which a search maps island by island
    sky: bool = False  # its values belong to sources, and are folded into the sky model
    moves_sources: bool = False
    steers_beam: bool = False  # its gain is the beam
    rotation: bool = False  # it rotates the polarization
    splits_hands: bool = False  # whatever its options, the two polarizations get different gains
    gain_curve: bool = False  # its values come from the MS's GAIN_CURVE table
    place: Place = Place.GAIN  # in the Jones chain; anywhere else, the term defines `matrix`


def station_traits(spectrum: Callable[[Array], Array], freq: Array | None = None) -> Traits:
    """The traits of a gain exp(value x spectrum), read from the spectrum itself.

    A spectrum that is defined in the observed band alone is judged at its (chan,) frequencies, if given.
    """
    try:
        with np.errstate(all="ignore"):
            log_gain, probed = np.asarray(spectrum(_PROBES), complex) * np.ones(len(_PROBES)), _PROBES
        if not np.isfinite(log_gain).all():
            raise ValueError
    except (ValueError, IndexError):
        if freq is None:
            return Traits(logarithmic=True, per_station=True)
        log_gain, probed = np.asarray(spectrum(freq), complex) * np.ones(len(freq)), freq

    def level(values: Array) -> float:
        return float(values[0]) if np.allclose(values, values[0], rtol=1e-9, atol=0) else 0.0

    amplitude, phase = level(log_gain.real), level(log_gain.imag)
    return Traits(
        amplitude=amplitude,
        phase=phase,
        period=2 * np.pi / abs(phase) if phase else 0.0,
        delay=level(log_gain.imag / (2 * np.pi * probed)),
        logarithmic=bool(log_gain.real.any()),
        flux_scale=bool(amplitude),
        per_station=True,
    )
