"""A measured beam within the solution file, which then needs no FITS files beside it."""

from dataclasses import fields

from kalcal_cli.beams.cube import CubePattern
from kalcal_cli.beams.dish import DishBeam
from kalcal_cli.io.beam_cubes import BeamCube
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.terms.base import Setting

_DATASETS = {part.name: f"beam_cube_{part.name}" for part in fields(BeamCube)}


def store_cube(file: SolutionWriter, setting: Setting) -> None:
    """Writes the planes that the run uses, if it has any. Several fields share them."""
    beam = next((beam for _, beam in setting.field_beams.values()), setting.beam)
    if isinstance(beam, DishBeam) and isinstance(beam.pattern, CubePattern):
        for part, name in _DATASETS.items():
            file.put(name, getattr(beam.pattern.cube, part))


def stored_cube(file: Solutions) -> BeamCube | None:
    """None if the run had another beam."""
    if not file.has(_DATASETS["values"]):
        return None
    return BeamCube(**{part: file.dataset(name)[:] for part, name in _DATASETS.items()})
