"""The `sky` section of a suggested config, from a sky model or a model column."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED
from kalcal_cli.beams.load import load_beam
from kalcal_cli.beams.meerkat import meerkat_bands
from kalcal_cli.commands.init.intrinsic import follows_beam
from kalcal_cli.commands.init.text import Line, scalar
from kalcal_cli.commands.init.traits import Traits
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.scan import combine, scan
from kalcal_cli.io.ms.tables import PathLike
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import check_in_view, patch_centres, select_patches
from kalcal_cli.sky.standards import Standard

_IN_BEAM = math.radians(10)
_TILE = 6.0  # m: an antenna up to this size sees further
ISOPLANATIC = math.radians(0.25)
_SIGHT_LINES = 600  # stations x directions that a screen solves briskly
_FLUXES = {
    True: "the data show that the model's fluxes are intrinsic",
    False: "the data show that the model's fluxes are apparent ones",
    None: "if the model's fluxes are intrinsic, not apparent",
}


def has_model_column(
    ms: Sequence[PathLike], column: str, field: str | int | None, unless_unit: bool = False
) -> bool:
    """Whether MODEL_DATA holds a model of this field: imagers often leave it empty, or zero.

    With `unless_unit`, the 1 Jy that CASA fills it with is no model either.
    """
    try:
        scans = [scan(path, column=column, model_columns=["MODEL_DATA"], field=field) for path in ms]
    except InputError:
        return False
    observation = combine(scans)
    with StepReader(observation, scans, planes="scalar") as reader:
        steps = map(reader.read, np.unique(np.linspace(0, len(observation.times) - 1, 5).astype(int)))
        models = (step.model[step.model != 0] for step in steps if step.model is not None)
        return any(model.size and not (unless_unit and np.allclose(model, 1)) for model in models)


def point_lines(
    ms: Sequence[PathLike], column: str, field: str | int | None, standard: Standard | None
) -> list[Line]:
    """The `sky` section without a sky model."""
    if has_model_column(ms, column, field, unless_unit=standard is not None):
        return [Line("column: MODEL_DATA", "or  model: FILE  for a sky model")]
    if standard:
        return [Line("flux: standard", f"{standard.name}, by {standard.origin}")]
    return [Line("flux: 1 Jy", "a point at the phase centre: give its flux, or  model: FILE")]


def _reach(observation: Observation) -> float:
    """Rad: beyond the main lobe. That of a tile or a dipole ends a wavelength over its size away."""
    size = observation.antennas.diameters.max()
    lobe = LIGHT_SPEED / observation.channels.freq.min() / size if 0 < size < _TILE else 0.0
    return _IN_BEAM if observation.dishes else float(np.clip(lobe, _IN_BEAM, np.pi / 2))


def in_beam(model: Sky, observation: Observation) -> Sky:
    """Without the patches that lie far outside any primary beam."""
    near = separation(patch_centres(model), observation.phase_centre) < _reach(observation)
    if (model.patch < 0).any() or near.all() or not near.any():
        return model
    return select_patches(model, [model.patch_names[index] for index in np.flatnonzero(near)])


def model_lines(
    path: Path, model: Sky, observation: Observation, scans: Sequence[Scan], traits: Traits
) -> tuple[list[Line], int]:
    """The `sky` section, and how many directions see different parts of the ionosphere and the beam."""
    check_in_view(model, observation, str(path))
    lines = [Line(f"model: {scalar(str(path))}", "")]
    if (near := in_beam(model, observation)) is not model:
        model, reach = near, math.degrees(_reach(observation))
        why = f"the others lie over {reach:.0f} degrees from the phase centre"
        lines.append(Line(f"patches: [{', '.join(map(scalar, model.patch_names))}]", why))
    loose = model.radec[model.patch < 0]
    places = np.vstack([patch_centres(model), loose])
    if separation(places, places[0]).max() < ISOPLANATIC:
        return lines, 1
    groups = int(np.clip(_SIGHT_LINES // traits.stations, 3, 25))
    if len(loose) > groups:
        lines.append(Line(f"directions: {groups}", "sources without a patch are grouped into so many"))
    if beam := _beam(observation, traits):
        held = _holds_meerkats(observation, scans, model) if beam == "meerkat" else None
        stand_in = ". A round stand-in: `fits` takes a measured beam" * (beam == "airy")
        lines.append(Line(f"beam: {beam}", _FLUXES[held] + stand_in, bool(held)))
    lines.append(Line("smearing: true", "for distant sources in averaged data", False))
    return lines, len(model.patch_names) + min(len(loose), groups)


def _holds_meerkats(observation: Observation, scans: Sequence[Scan], model: Sky) -> bool | None:
    try:
        beam = load_beam("meerkat", observation, model.radec, scans[0].folder)
        return follows_beam(observation, scans, model, beam) if beam else None
    except InputError:  # such as an MS without true positions
        return None


def _beam(observation: Observation, traits: Traits) -> str | None:
    telescope = observation.telescope.lower()
    if telescope in ("lofar", "wsrt"):
        return telescope
    if telescope == "meerkat" and meerkat_bands(observation):
        return telescope
    return "airy" if traits.dishes and observation.antennas.diameters.all() else None
