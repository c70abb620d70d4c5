"""The config for a whole dish observation: its calibrators in `sky.fields`, and the rest as targets."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

from kalcal_cli.commands.init.dishes import WINDOW_PARAMETERS
from kalcal_cli.commands.init.elevation import elevation_lines
from kalcal_cli.commands.init.roles import POLARIZATION, Roles, assign_roles
from kalcal_cli.commands.init.sample import Sample, sample_stations, take_sample
from kalcal_cli.commands.init.sky import has_model_column
from kalcal_cli.commands.init.text import Line, flow, scalar
from kalcal_cli.commands.init.traits import SHARED_CLOCK, Traits, traits_of
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.fields import ObservedField, distinct_names, field_key, observed_fields
from kalcal_cli.io.ms.narrowing import narrow
from kalcal_cli.io.ms.scan import receivers, scan
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.ms.subarrays import subarrays
from kalcal_cli.io.ms.subbands import combine
from kalcal_cli.io.ms.tables import PathLike
from kalcal_cli.observation import Observation
from kalcal_cli.sky.standards import standard_at

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Whole:
    """What the rest of the config needs."""

    observation: Observation  # of the calibrators
    traits: Traits
    sky_lines: list[Line]
    data_lines: list[Line]  # beyond those of any config, as are the terms
    process_lines: list[Line]
    signal: float  # the (S/N)^2 of one sample of the faintest calibrator


def whole_observations(ms: Sequence[PathLike], column: str, longest: float) -> list[Whole]:
    """One for each subarray with a calibrator; none if there is one field. The `longest` baseline is in m."""
    paths = [os.fspath(path) for path in ms]
    if len(fields := observed_fields(paths)) < 2:
        return []
    groups = subarrays(fields, column)
    found = [_whole(paths, own, column, longest) for own in groups]
    if any(found) and (
        left := [f.name for own, one in zip(groups, found, strict=True) if not one for f in own]
    ):
        log.warning("The subarray that observes %s has no calibrator, and so gets no config.", listing(left))
    return [one for one in found if one]


def _whole(paths: list[str], fields: list[ObservedField], column: str, longest: float) -> Whole | None:
    """None if none of the fields is a calibrator."""
    stations: list[str] = []

    @cache
    def sample(index: int) -> Sample | None:
        try:
            key = field_key(fields, index)
            scans = narrow([scan(path, column=column, field=key) for path in fields[index].ids])
            observation = combine(scans)
        except InputError:  # such as a field that is wholly flagged
            return None
        if not observation.dishes:
            return None
        stations[:] = stations or sample_stations(observation)
        return take_sample(observation, scans, stations)

    if (roles := assign_roles(fields, sample, longest < SHARED_CLOCK)) is None:
        return None
    keys = tuple(field_key(fields, index) for index in roles.calibrators)
    holders = [path for path in paths if any(path in fields[index].ids for index in roles.calibrators)]
    scans = [scan(path, column=column, field=keys) for path in holders]
    observation = combine([replace(one, phase_centre=scans[0].phase_centre) for one in scans])
    names = distinct_names(fields)
    observation = replace(observation, field=names[roles.primary])
    signal = min(one.signal for one in map(sample, roles.calibrators) if one is not None)
    data, traits = [Line("flag: true", "interference, and late dishes")], traits_of(observation)
    if len(groups := receivers(scans[0])) > 1:
        if 2 * traits.stations * traits.windows <= WINDOW_PARAMETERS:
            traits = replace(traits, alternating=True)
        else:
            first, *others = (",".join(map(str, group)) for group in groups)
            log.warning(
                "Receivers alternate. This config is for one; run it also with spw %s.", listing(others)
            )
            data.append(Line(f"spw: {scalar(first)}", "one receiver"))
            observation = combine(
                [
                    replace(
                        scan(path, column=column, field=keys, spw=first), phase_centre=scans[0].phase_centre
                    )
                    for path in holders
                ]
            )
            traits = traits_of(observation)
    polarization, process = _polarization(fields, roles, observation)
    sky = _sky_lines(fields, roles, column, polarization)
    sky += [Line("feed_rotation: true", "raw data hold it")] * bool(process and column == "DATA")
    if roles.far:
        far = flow({"type": "field_phase", "fields": [names[index] for index in roles.far]})
        process.append(Line(f"far_phase: {far}", "the targets take their phases from the other calibrators"))
    process += elevation_lines(paths[0], fields, roles, observation, traits)
    return Whole(observation, traits, sky, data, process, signal)


def _polarization(
    fields: list[ObservedField], roles: Roles, observation: Observation
) -> tuple[dict[int, str], list[Line]]:
    """The calibrators' `polarization`, and the terms. There are none unless the observer planned for it."""
    standards = {index: one for index in roles.calibrators if (one := standard_at(fields[index].radec))}
    known = [index for index, one in standards.items() if one.polarization(observation.channels.freq)]
    meant = any(fields[index].intents & POLARIZATION for index in roles.calibrators)
    if not (all(observation.hands) and (meant or 0 < len(known) < len(standards))):
        return {}, []
    lines = [Line("leakage: {block: auto}", "of each hand into the other, along the band")]
    if not known or roles.standard is None:
        log.warning(
            "No calibrator has a known polarization, so the data give no angle or cross-hand phase. "
            "Leakage is right only if the calibrators are unpolarised. Give a `model` to any that is not."
        )
        return {}, lines
    return {
        index: "standard" if index in known else "solve"
        for index in roles.calibrators
        if index in known or index != roles.primary
    }, lines


def _sky_lines(
    fields: list[ObservedField], roles: Roles, column: str, polarization: dict[int, str]
) -> list[Line]:
    names, lines = distinct_names(fields), [Line("fields:", "the calibrators; all other fields are targets")]
    for index, reason in roles.calibrators.items():
        key = field_key(fields, index)
        if index != roles.primary:
            sky, role = "flux: solve", "is a calibrator whose flux is solved"
        elif index not in polarization and has_model_column(list(fields[index].ids), column, key, True):
            sky, role = "column: MODEL_DATA", "sets the flux scale by its MODEL_DATA"
        elif roles.standard:
            sky, role = "flux: standard", f"sets the flux scale by the spectrum of {roles.standard.name}"
        else:
            sky, role = "flux: 1 Jy", "sets the flux scale"
            log.warning(
                "No field is a flux standard, so %s counts as 1 Jy. Give its flux.", scalar(names[index])
            )
        if index in polarization:
            sky += f", polarization: {polarization[index]}"
        log.info("%s %s, since %s.", scalar(names[index]), role, reason)
        lines.append(
            Line(
                f"  {key if isinstance(key, int) else scalar(key)}: {{{sky}}}",
                role + ": give its flux" * ("Jy" in sky),
            )
        )
    if targets := [scalar(name) for index, name in enumerate(names) if index not in roles.calibrators]:
        log.info("Targets, which get the calibrators' gains: %s.", listing(targets))
    return lines
