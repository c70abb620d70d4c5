"""Reads an observation and puts the sections of its config together."""

from collections.abc import Sequence
from pathlib import Path

from kalcal_cli.ms.info import summarise
from kalcal_cli.ms.scan import observe
from kalcal_cli.ms.tables import PathLike
from kalcal_cli.sky.read import read_sky
from kalcal_cli.suggest import aperture_arrays, dishes
from kalcal_cli.suggest.data import data_lines, likely_field
from kalcal_cli.suggest.sky import has_model_column, model_lines
from kalcal_cli.suggest.text import Line, document
from kalcal_cli.suggest.traits import traits_of


def suggest_config(
    ms: Sequence[PathLike], sky: PathLike | None = None, field: str | int | None = None
) -> str:
    """YAML for these sub-bands of one observation. A relative `sky` path is written as given."""
    contents, model = summarise(ms[0]), None if sky is None else read_sky(Path(sky))
    columns = contents["data_columns"]
    column = next((name for name in ("DATA", *columns) if name in columns and name != "MODEL_DATA"), "DATA")
    if field is None and len(contents["fields"]) > 1:
        field = likely_field(contents["fields"], model)
    observation, scans = observe(ms, column=column, field=field)
    traits = traits_of(observation)

    directions = 1
    if model is not None and sky is not None:
        sky_lines, directions = model_lines(Path(sky), model, observation, traits)
    elif has_model_column(ms, column, field):
        sky_lines = [Line("column: MODEL_DATA", "or  model: FILE  for a sky model")]
    else:
        sky_lines = [Line("flux: 1 Jy", "a point at the phase centre: give its flux, or  model: FILE")]
    data = data_lines(contents, column, field)
    if model is not None and scans[0].reversed_uvw:
        data.append(Line("flip_uvw: true", "only if the run says that the data mirror the model", False))
    process = (dishes if traits.dishes else aperture_arrays).process_lines(traits, directions)
    return document(observation, {"sky": sky_lines, "data": data, "process": process})
