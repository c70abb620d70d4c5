"""A commented config that suits an observation: what `kalcal init` prints."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.ms.info import summarise
from kalcal_cli.ms.reader import StepReader
from kalcal_cli.ms.scan import combine, observe, scan
from kalcal_cli.ms.selection import listing
from kalcal_cli.ms.tables import PathLike
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import check_near, patch_centres, select_patches
from kalcal_cli.sky.read import read_sky

log = logging.getLogger(__name__)

_DELAY_SPAN = 1e6  # Hz: over less, even 100 ns turn the phase by well under a radian
_WIDE = 0.1  # the fractional bandwidth from which a delay is more than a phase
_IONOSPHERE, _FARADAY, _THIRD_ORDER = 500e6, 100e6, 40e6  # Hz: each matters below its frequency
_SHARED_IONOSPHERE, _SHARED_CLOCK = 1e3, 500e3  # m: the baselines up to which stations share them
_BANDPASS_CHANNELS = 8
_IN_BEAM = math.radians(10)
_ISOPLANATIC = math.radians(0.25)
_MAX_PARAMETERS = 1500  # of one term; more make every step slow
_SIGHT_LINES = 600  # stations x directions that a screen solves briskly
# These digitise their band in one piece, so that their windows have no phases of their own.
_APERTURE_ARRAYS = re.compile(r"LOFAR|AARTFAAC|NENUFAR|MWA|LWA|OVRO_MMA|SKA.?LOW|HERA|PAPER", re.IGNORECASE)
_COMMENT_COLUMN = 44


class _Line(NamedTuple):
    setting: str
    why: str
    active: bool = True  # or else offered, as a comment


@dataclass(frozen=True)
class _Traits:
    """What the choice of terms depends on."""

    stations: int
    windows: int
    channels: int
    lowest: float  # Hz
    dishes: bool
    separate_clocks: bool
    two_hands: bool
    sees_rotation: bool
    sees_delay: bool
    wide: bool
    sees_tec: bool


def suggest_config(
    ms: Sequence[PathLike], sky: PathLike | None = None, field: str | int | None = None
) -> str:
    """YAML for these sub-bands of one observation. It can be saved in any folder."""
    contents, model = summarise(ms[0]), None if sky is None else read_sky(Path(sky))
    columns = contents["data_columns"]
    column = next((name for name in ("DATA", *columns) if name in columns and name != "MODEL_DATA"), "DATA")
    if field is None and len(contents["fields"]) > 1:
        field = _likely_field(contents["fields"], model)
    observation, scans = observe(ms, column=column, field=field)
    traits = _traits(observation)

    directions = 1
    if model is not None and sky is not None:
        sky_lines, directions = _model_lines(Path(sky), model, observation, traits)
    elif _has_model_column(ms, column, field):
        sky_lines = [_Line("column: MODEL_DATA", "or  model: FILE  for a sky model")]
    else:
        sky_lines = [_Line("flux: 1 Jy", "a point at the phase centre: give its flux, or  model: FILE")]
    data_lines = _data_lines(contents, column, field)
    if model is not None and any("flip_uvw" in note for note in scans[0].notes):
        data_lines.append(_Line("flip_uvw: true", "if the model fits only when mirrored", False))
    sections = {
        "sky": sky_lines,
        "data": data_lines,
        "process": _phase_lines(traits, directions) + _other_lines(traits, directions > 1),
    }
    blocks = [f"{name}:\n" + "".join(map(_formatted, lines)) for name, lines in sections.items()]
    return "\n".join([_heading(observation), *blocks])


def _likely_field(fields: list[dict[str, Any]], model: Sky | None) -> str | int:
    """The field nearest to the model, or else the one with the most rows; by name if that is unique."""

    def rank(field: dict[str, Any]) -> tuple[float, int]:
        centre = np.radians([field["ra_deg"], field["dec_deg"]])
        return 0.0 if model is None else separation(model.radec, centre).min(), -field["rows"]

    best = min(fields, key=rank)
    why = "which has the most data" if model is None else "the nearest to the sky model"
    log.info("Of %d fields, %r is chosen, %s. --field picks another.", len(fields), best["name"], why)
    unique = best["name"] and [field["name"] for field in fields].count(best["name"]) == 1
    return best["name"] if unique else best["id"]


def _traits(observation: Observation) -> _Traits:
    freq, window, hands = observation.channels.freq, observation.channels.window, observation.hands
    positions = observation.antennas.positions
    longest = np.linalg.norm(positions[observation.ant1] - positions[observation.ant2], axis=1).max()
    dishes = not _APERTURE_ARRAYS.search(observation.telescope)
    # Where each window has its own phase, only the slope within a window shows a delay.
    pieces = [freq[window == index] for index in np.unique(window)] if dishes else [freq]
    sees_delay = any(len(np.unique(piece)) >= 4 and np.ptp(piece) >= _DELAY_SPAN for piece in pieces)
    wide = sees_delay and np.ptp(freq) >= _WIDE * freq.mean()
    return _Traits(
        stations=len(positions),
        windows=len(observation.windows),
        channels=len(freq),
        lowest=freq.min(),
        dishes=dishes,
        separate_clocks=longest > _SHARED_CLOCK or (not dishes and longest > _SHARED_IONOSPHERE),
        two_hands=hands[0] and hands[3],
        sees_rotation=all(hands) if observation.feeds == "linear" else hands[0] and hands[3],
        sees_delay=sees_delay,
        wide=wide,
        sees_tec=wide and freq.min() < _IONOSPHERE and longest > _SHARED_IONOSPHERE,
    )


def _has_model_column(ms: Sequence[PathLike], column: str, field: str | int | None) -> bool:
    """Whether MODEL_DATA holds a model of this field: imagers often leave it empty, or zero."""
    try:
        scans = [scan(path, column=column, model_columns=["MODEL_DATA"], field=field) for path in ms]
    except InputError:
        return False
    observation = combine(scans)
    with StepReader(observation, scans, planes="scalar") as reader:
        steps = map(reader.read, np.unique(np.linspace(0, len(observation.times) - 1, 5).astype(int)))
        return any(np.any(step.model) for step in steps if step.model is not None)


def _model_lines(
    path: Path, model: Sky, observation: Observation, traits: _Traits
) -> tuple[list[_Line], int]:
    """The `sky` section, and how many directions see different parts of the ionosphere and the beam."""
    centre = observation.phase_centre
    check_near(model, centre, str(path))
    lines = [_Line(f"model: {_scalar(str(path.absolute()))}", "")]
    if (model.patch >= 0).all():
        near = separation(patch_centres(model), centre) < _IN_BEAM
        if near.any() and not near.all():
            model = select_patches(model, [model.patch_names[index] for index in np.flatnonzero(near)])
            why = f"the others lie over {math.degrees(_IN_BEAM):.0f} degrees from the phase centre"
            lines.append(_Line(f"patches: [{', '.join(map(_scalar, model.patch_names))}]", why))
    loose = model.radec[model.patch < 0]
    places = np.vstack([patch_centres(model), loose])
    if separation(places, places[0]).max() < _ISOPLANATIC:
        return lines, 1
    groups = int(np.clip(_SIGHT_LINES // traits.stations, 3, 25))
    if len(loose) > groups:
        lines.append(_Line(f"directions: {groups}", "sources without a patch are grouped into so many"))
    if beam := _beam(observation, traits):
        lines.append(_Line(f"beam: {beam}", "if the model's fluxes are intrinsic, not apparent", False))
    lines.append(_Line("smearing: true", "for distant sources in averaged data", False))
    return lines, len(model.patch_names) + min(len(loose), groups)


def _beam(observation: Observation, traits: _Traits) -> str | None:
    telescope = observation.telescope.lower()
    if telescope in ("lofar", "wsrt"):
        return telescope
    return "airy" if traits.dishes and observation.antennas.diameters.all() else None


def _data_lines(contents: dict[str, Any], column: str, field: str | int | None) -> list[_Line]:
    others = [_scalar(name) for name in contents["data_columns"] if name != column]
    lines = [_Line(f"column: {_scalar(column)}", f"the MS also has {listing(others)}" if others else "")]
    if field is not None:
        names = [f"{one['id']} ({_scalar(one['name'])})" for one in contents["fields"]]
        is_name = any(one["name"] == field for one in contents["fields"])
        named = field if str(field).isdecimal() and not is_name else _scalar(str(field))
        lines.append(_Line(f"field: {named}", f"a name or an id: {listing(names)}"))
    ids = sorted({window["id"] for window in contents["windows"]})
    if len(ids) > 1:
        lines.append(_Line(f"spw: {ids[0]}~{ids[-1]}", "narrow this to leave out bad windows", False))
    return lines


def _phase_lines(traits: _Traits, directions: int) -> list[_Line]:
    """The terms that follow the phase through time and across the band."""
    if not traits.sees_delay:
        return [_Line("phase: {}", "the band is too narrow to tell a delay from a phase")]
    if not traits.sees_tec:
        if traits.wide or traits.separate_clocks:
            clock = _Line("clock: {}", "a delay for each station")
        else:
            clock = _Line("clock: {constant: true}", "in so narrow a band, the phase follows its changes")
        return [clock, _Line("phase: {}", "the atmosphere and the electronics")]
    lines = [_Line("clock: {}", "a delay for each station")]
    if directions * traits.stations > _MAX_PARAMETERS:
        why = "`kolmogorov` follows turbulence better, but is slow in so many directions"
        lines.append(_Line("tec: {screen: legendre, degree: 7}", why))
    elif directions > 1:
        lines.append(_Line("tec: {screen: kolmogorov}", "a turbulent layer over all stations and directions"))
    else:
        lines.append(_Line("tec: {}", "the ionosphere over each station"))
        if traits.lowest < _THIRD_ORDER:
            lines.append(_Line("tec3: {}", "its third-order term"))
    if traits.sees_rotation:
        lines.append(
            _Line(
                "faraday: {}", "differential Faraday rotation", traits.lowest < _FARADAY and directions == 1
            )
        )
    return lines


def _other_lines(traits: _Traits, spread: bool) -> list[_Line]:
    """The constant offsets, the amplitude, and what the user may want to add."""
    lines = []
    per = ["polarization"] * traits.two_hands
    if traits.dishes and traits.windows > 1:
        if traits.stations * traits.windows * (1 + traits.two_hands) <= _MAX_PARAMETERS:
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
            _Line(f"offsets: {{type: phase, constant: true{axes}}}", "fixed phases of the signal paths")
        )
    hands = "constant: true, per: [polarization]"
    if traits.two_hands and traits.sees_delay:
        lines.append(_Line(f"polarization_delay: {{type: clock, {hands}}}", "between the hands"))
    lines.append(_Line("amplitude: {}", "also takes up the flux scale of the data"))
    if traits.two_hands:
        lines.append(_Line(f"polarization_gain: {{type: amplitude, {hands}}}", "between the hands"))
    needed = traits.dishes and traits.windows > 1 and "window" not in per
    if needed or traits.channels >= _BANDPASS_CHANNELS:
        # Over a wide band it is the largest error left, and it takes up a calibrator's spectrum too.
        active = needed or (traits.wide and not spread)
        lines.append(_Line("bandpass: {}", "a constant gain for each channel; needs a bright source", active))
    if traits.dishes and spread:
        lines.append(_Line("pointing: {}", "needs sky.beam", False))
    return lines


def _heading(observation: Observation) -> str:
    low, high = (f"{edge(observation.channels.freq) / 1e6:.6g}" for edge in (np.min, np.max))
    band = f"{len(observation.channels.freq)} channels from {low} to {high}" if low != high else low
    return (
        f"# {_scalar(observation.telescope)}, field {_scalar(observation.field)}: "
        f"{len(observation.antennas.names)} stations, {band} MHz.\n"
        "# This runs as it is. Settings behind a # are further choices; docs/config.md has them all.\n"
    )


def _formatted(line: _Line) -> str:
    setting = f"  {'' if line.active else '# '}{line.setting}"
    return f"{setting:{_COMMENT_COLUMN - 2}}  # {line.why}\n" if line.why else f"{setting}\n"


def _scalar(text: str) -> str:
    """A name as YAML that reads back as the same text, on one line, with no control characters."""
    if re.fullmatch(r"[\w/][\w/.+-]*", text, re.ASCII) and not text.isdigit() and text.lower() != "null":
        return text
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'
