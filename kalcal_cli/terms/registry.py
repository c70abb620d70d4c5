"""The term types by name."""

from collections.abc import Mapping
from typing import Any, TypeVar

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.observation import Feeds
from kalcal_cli.options.base import suggestion
from kalcal_cli.terms.amplitude import Amplitude
from kalcal_cli.terms.bandpass import Bandpass
from kalcal_cli.terms.base import Effect, Setting, Term
from kalcal_cli.terms.beam_amplitude import BeamAmplitude
from kalcal_cli.terms.clock import Clock
from kalcal_cli.terms.elevation import GainCurve, Opacity, known_class
from kalcal_cli.terms.faraday import Faraday, RotationAngle
from kalcal_cli.terms.field_phase import FieldPhase
from kalcal_cli.terms.jones import FullJones
from kalcal_cli.terms.leakage import Leakage
from kalcal_cli.terms.leakage_spectrum import LeakageSpectrum, along_the_band
from kalcal_cli.terms.legendre import LegendreScreen
from kalcal_cli.terms.phase import Phase
from kalcal_cli.terms.pointing import Pointing
from kalcal_cli.terms.sky import Flux, Position, SpectralIndex
from kalcal_cli.terms.tec import Tec
from kalcal_cli.terms.tec3 import ThirdOrder
from kalcal_cli.terms.traits import Traits
from kalcal_cli.terms.turbulence import Turbulence

T = TypeVar("T", bound=type[Effect])

TYPES: dict[str, type[Effect]] = {
    "clock": Clock,
    "tec": Tec,
    "tec3": ThirdOrder,
    "faraday": Faraday,
    "phase": Phase,
    "field_phase": FieldPhase,
    "amplitude": Amplitude,
    "beam_amplitude": BeamAmplitude,
    "gain_curve": GainCurve,
    "opacity": Opacity,
    "bandpass": Bandpass,
    "leakage": Leakage,
    "jones": FullJones,
    "pointing": Pointing,
    "position": Position,
    "flux": Flux,
    "spectral_index": SpectralIndex,
}
SCREENS: dict[str, type[Effect]] = {"legendre": LegendreScreen, "kolmogorov": Turbulence}


def register_term(name: str, term: T) -> T:
    """Makes `term` a type that configs can name."""
    if TYPES.setdefault(name.lower(), term) is not term:
        raise InputError(f"the term type `{name}` exists already; choose another name")
    return term


def _load_plugins() -> None:
    from importlib.metadata import entry_points

    for plugin in entry_points(group="kalcal.terms"):
        register_term(plugin.name, plugin.load())


def term_type(name: str) -> type[Effect]:
    """The class behind a type's name."""
    if name not in TYPES:
        _load_plugins()
    if name not in TYPES:
        raise InputError(f"there is no term of type `{name}`; {suggestion(name, TYPES)} (or give `type`)")
    return TYPES[name]


def resolved_process(process: dict[str, Any]) -> dict[str, Any]:
    """The options of each term by name, once entries that stand for several terms are taken apart."""
    resolved: dict[str, Any] = {}
    for name, options in process.items():
        parts = term_type(options.type).resolved(name, options)
        if taken := parts.keys() & process.keys() - {name}:
            raise InputError(
                f"process.{min(taken)}: `{name}` needs this name for a part of it; choose another"
            )
        resolved |= parts
    return resolved


def term_class(options: Any) -> type[Effect]:
    """The class that a term's options call for."""
    if along_the_band(options):
        return LeakageSpectrum
    return SCREENS.get(getattr(options, "screen", "")) or known_class(options) or term_type(options.type)


def make_terms(setting: Setting, earlier: Mapping[str, type[Effect]]) -> tuple[list[Term], Bandpass | None]:
    """The terms in the state, in the config's order, and the bandpass, which is not.

    A run that an `earlier` release began may keep some of that release's classes, by name.
    """
    kinds = {name: earlier.get(name) or term_class(options) for name, options in setting.process.items()}
    for single in (Bandpass, Pointing, Faraday, GainCurve):
        names = [name for name, kind in kinds.items() if kind is single]
        if len(names) > 1:
            raise InputError(f"process: {' and '.join(names)} are of a type that can occur once; keep one")
    made = [kind(name, setting.process[name], setting) for name, kind in kinds.items()]  # type: ignore[call-arg]
    bandpass = next((effect for effect in made if isinstance(effect, Bandpass)), None)
    return [effect for effect in made if isinstance(effect, Term)], bandpass


def titled(title: str) -> type[Effect]:
    """The type whose soltabs have this TITLE; the bare Effect if there is none."""
    if title == RotationAngle.title:
        return RotationAngle
    if all(kind.title != title for kind in TYPES.values()):
        _load_plugins()
    return next((kind for kind in TYPES.values() if kind.title == title), Effect)


def soltab_traits(title: str) -> Traits:
    """The traits of the soltabs with this TITLE, per unit of the file."""
    return titled(title).soltab_traits()


def soltab_jones(title: str, values: Array, freq: Array, feeds: Feeds) -> Array | None:
    """Soltab values (..., pol, chan) -> gains of that shape, or matrices (..., 2, 2, chan), or None."""
    return titled(title).soltab_jones(values, freq, feeds)
