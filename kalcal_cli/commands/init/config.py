"""Reads an observation and puts the sections of its config together."""

from collections.abc import Sequence
from pathlib import Path

from kalcal_cli.commands.init import aperture_arrays, dishes
from kalcal_cli.commands.init.calibrated import self_calibration
from kalcal_cli.commands.init.data import data_lines, likely_field
from kalcal_cli.commands.init.refraction import refraction_lines
from kalcal_cli.commands.init.sample import sample_stations, take_sample
from kalcal_cli.commands.init.sky import model_lines, point_lines
from kalcal_cli.commands.init.station_beam import beam_lines
from kalcal_cli.commands.init.text import Line, document
from kalcal_cli.commands.init.traits import traits_of
from kalcal_cli.commands.init.whole import Whole, whole_observations
from kalcal_cli.io.ms.arrivals import measurement_sets
from kalcal_cli.io.ms.info import summarise
from kalcal_cli.io.ms.scan import observe
from kalcal_cli.io.ms.tables import PathLike
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.observation import are_dishes
from kalcal_cli.sky.standards import standard_at


def suggest_config(
    ms: Sequence[PathLike], sky: PathLike | None = None, field: str | int | None = None
) -> str:
    """YAML for the MSs, or folders of them, of one observation. A relative `sky` is written as given."""
    ms = [path for source in ms for path in measurement_sets(source) or [Path(source)]]
    contents = summarise(ms[0])
    columns = contents["data_columns"]
    column = next((name for name in ("DATA", *columns) if name in columns and name != "MODEL_DATA"), "DATA")
    whole = field is None and sky is None and are_dishes(contents["telescope"])
    if whole and (found := whole_observations(ms, column, contents["longest_baseline_m"])):
        return "\n---\n".join(_whole_document(one, data_lines(contents, column, None)) for one in found)
    if field is None and len(contents["fields"]) > 1:
        field = likely_field(contents["fields"], None if sky is None else read_sky(Path(sky)))
    observation, scans = observe(ms, column=column, field=field)
    traits, model = traits_of(observation), None if sky is None else read_sky(Path(sky), observation)

    directions = 1
    if model is not None and sky is not None:
        sky_lines, directions = model_lines(Path(sky), model, observation, scans, traits)
    else:
        standard = (
            standard_at(observation.phase_centre) if traits.dishes and not traits.separate_clocks else None
        )
        sky_lines = point_lines(ms, column, field, standard)
    imaged = sky_lines[0].setting.startswith("column")
    calibrated = self_calibration(ms, observation, column, field, imaged) if traits.dishes else None
    column = calibrated[0] if calibrated else column
    if directions == 1 and not imaged:  # a column holds its beam already
        sky_lines += beam_lines(observation, scans, model, raw=True)
    data = data_lines(contents, column, field)
    if model is not None and scans[0].reversed_uvw:
        data.append(Line("flip_uvw: true", "only if the run says that the data mirror the model", False))
    if traits.dishes:
        stations = sample_stations(observation)
        if calibrated and not (traits.sees_tec and directions > 1):  # a screen needs its own terms
            process = calibrated[1]
        else:
            process = dishes.process_lines(
                traits, directions, lambda: take_sample(observation, scans, stations).signal
            )
        process += refraction_lines(observation, traits, model, directions) if model else []
    elif model is not None and directions > 1:
        sky_lines, process = aperture_arrays.wide_field_lines(observation, scans, model, sky_lines, traits)
    else:
        process = aperture_arrays.process_lines(traits, directions)
    return document(observation, {"sky": sky_lines, "data": data, "process": process})


def _whole_document(found: Whole, data: list[Line]) -> str:
    process = dishes.process_lines(found.traits, 1, lambda: found.signal) + found.process_lines
    sections = {"sky": found.sky_lines, "data": data + found.data_lines, "process": process}
    return document(found.observation, sections)
