"""A run on several fields: which are calibrators, with what sky, and where the targets lie between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config, FieldSky
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.sampler import nearest
from kalcal_cli.io.ms.fields import ObservedField, distinct_names, field_key, observed_fields, timetable
from kalcal_cli.io.ms.gain_curves import read_gain_curves
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.scan import combine
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.ms.subarrays import subarrays
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.observation import Observation
from kalcal_cli.options.base import shown
from kalcal_cli.problem.build import Problem, configured_beam, make_problem, standard_sky
from kalcal_cli.schedule import Role, Schedule
from kalcal_cli.sky.islands import field_islands
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import check_near, merged, point_source
from kalcal_cli.sky.predict import is_polarised
from kalcal_cli.sky.standards import standard_at
from kalcal_cli.terms.registry import term_type

# Steps in each stretch of targets. A gain's smoothed course between two scans is a cubic at most.
_TARGET_STEPS = 7


@dataclass(frozen=True)
class Calibrators:
    """All fields of the Measurement Sets, and the config's choice of sky for some of them."""

    fields: list[ObservedField]
    choices: dict[int, FieldSky]  # by index into `fields`

    @classmethod
    def named_in(cls, config: Config, paths: Sequence[str]) -> "Calibrators":
        for name, options in config.process.items():
            if (
                (kind := term_type(options.type)).traits.sky
                or kind.traits.smooth
                or kind.needs_directions(options)
            ):
                raise InputError(
                    f"process.{name} needs one field, and sky.fields gives several. Leave it out, or solve "
                    "that field in a run of its own."
                )
        fields, choices = observed_fields(paths), {}
        named = {id(fields[_find(fields, key, paths[0])]) for key in config.sky.fields or {}}
        # Another subarray's fields are no targets of this one.
        own = {
            id(one)
            for group in subarrays(fields, config.data.column)
            if named & set(map(id, group))
            for one in group
        }
        fields = [one for one in fields if id(one) in own | named]
        for key, choice in (config.sky.fields or {}).items():
            if (index := _find(fields, key, paths[0])) in choices:
                raise InputError(f"sky.fields names the field {shown(fields[index].name)} twice. Keep one.")
            choices[index] = choice
        return cls(fields, choices)

    @property
    def keys(self) -> tuple[str | int, ...]:
        """For `scan`."""
        return tuple(field_key(self.fields, index) for index in self.choices)

    def holders(self, paths: Sequence[str]) -> list[str]:
        """The paths that hold a calibrator."""
        return [path for path in paths if any(path in self.fields[index].ids for index in self.choices)]

    def problem(self, config: Config, scans: Sequence[Scan]) -> Problem:
        """The sky of the run, given the calibrators' scans."""
        first = self.fields[next(iter(self.choices))]
        scans = [replace(one, phase_centre=first.radec, pointing=None) for one in scans]
        solved = combine(scans)
        seen = self._field_at(solved.times, list(self.choices))
        if lacking := [self.fields[index].name for index in self.choices if index not in seen]:
            raise InputError(
                f"sky.fields: the `data` section leaves nothing of {listing(lacking)}. Widen the selection, "
                "or take that out of sky.fields."
            )
        targets = [index for index in range(len(self.fields)) if index not in self.choices]
        if (between := self._target_times(solved, targets)).size:
            timeline = scans[0].timeline.with_empty_steps(between, float(np.median(solved.intervals)))
            scans[0] = replace(scans[0], timeline=timeline, scan_numbers=None)
        observation, names = combine(scans), distinct_names(self.fields)
        field = seen[nearest(solved.times, observation.times)]
        if between.size:
            field[nearest(observation.times, between)] = self._field_at(between, targets)
        roles = tuple(_role(self.choices.get(index)) for index in range(len(names)))
        radec = np.array([one.radec for one in self.fields])
        polarised = tuple(index for index, one in self.choices.items() if one.polarization == "solve")
        schedule = Schedule(names, radec, roles, observation.times, field, polarised, timetable(self.fields))
        if any(term_type(options.type).traits.gain_curve for options in config.process.values()):
            schedule = replace(schedule, gain_curves=read_gain_curves(scans, observation))
        skies = {i: sky for i in self.choices if (sky := self._sky(i, names[i], observation)) is not None}
        # The terms and the correlations that are read must suit the most demanding of the skies.
        leading = max(skies, key=lambda index: is_polarised(skies[index]), default=next(iter(self.choices)))
        observation = replace(
            observation,
            field=", ".join(names[index] for index in self.choices),
            phase_centre=self.fields[leading].radec,
            schedule=schedule,
        )
        sky = skies.get(leading) or point_source(observation.phase_centre, 1.0)
        made, beams = make_problem(config, sky, observation, scans), {}
        for index, own in skies.items():
            seen_alone = observation.of_step(int(np.argmax(field == index)))
            islands = field_islands(own, seen_alone.phase_centre, observation.channels.freq)
            if islands and (beam := configured_beam(config, seen_alone, scans, islands.radec)):
                beams[index] = islands, beam
        return replace(made, setting=replace(made.setting, field_skies=skies, field_beams=beams))

    def _field_at(self, times: Array, among: list[int]) -> Array:
        """(time,) which of some fields was observed nearest to each time."""
        own = [self.fields[index].times for index in among]
        return np.repeat(among, list(map(len, own)))[nearest(np.concatenate(own), times)]

    def _target_times(self, solved: Observation, targets: list[int]) -> Array:
        """A few of the targets' times from each stretch between calibrator steps, its ends included."""
        times = np.unique(np.concatenate([[], *(self.fields[index].times for index in targets)]))
        closest = nearest(solved.times, times)
        times = times[np.abs(times - solved.times[closest]) > 0.5 * solved.intervals[closest]]
        times = times[np.diff(times, prepend=-np.inf) > 0.5 * np.median(solved.intervals)]
        stretches = np.split(times, np.flatnonzero(np.diff(np.searchsorted(solved.times, times))) + 1)
        chosen = [
            own[nearest(own, np.linspace(own[0], own[-1], _TARGET_STEPS))] for own in stretches if own.size
        ]
        return np.unique(np.concatenate([[], *chosen]))

    def _sky(self, index: int, name: str, observation: Observation) -> Sky | None:
        """In one patch. None for a model column."""
        choice, centre = self.choices[index], self.fields[index].radec
        if choice.model is not None:
            sky = read_sky(choice.model, replace(observation, phase_centre=centre, pointing=None))
            check_near(sky, centre, str(choice.model))
            return merged(sky, "centre")
        if choice.flux is None:
            return None
        if choice.flux == "standard":
            sky = standard_sky(replace(observation, field=name, phase_centre=centre))
        else:
            sky = point_source(centre, 1.0 if choice.flux == "solve" else choice.flux)
        if choice.polarization != "standard":
            return sky
        if not (
            known := (standard := standard_at(centre)) and standard.polarization(observation.channels.freq)
        ):
            raise InputError(
                f"sky.fields: {shown(name)} has `polarization: standard`, which is known only for 3C286 and "
                "3C138 from 1 to 50 GHz. Give it a `model`."
            )
        return replace(sky, rotating=np.array([[*known, 0.0]]))


def _role(choice: FieldSky | None) -> Role:
    if choice is None:
        return "target"
    return "solved" if choice.flux == "solve" else "standard" if choice.flux == "standard" else "given"


def _find(fields: list[ObservedField], key: str, origin: str) -> int:
    """The field with this name, or else this id."""
    tests = (
        lambda field: field.name == key,
        lambda field: key in map(str, next(iter(field.ids.values()))),
        lambda field: field.name.casefold() == key.casefold(),
    )
    found = next(filter(None, ([i for i, one in enumerate(fields) if test(one)] for test in tests)), [])
    if len(found) != 1:
        known = listing([f"{one.id} ({one.name})" for one in fields])
        cause = "several fields are called" if found else "there is no field"
        raise InputError(
            f"{origin}: sky.fields: {cause} {shown(key)}. Fields with data: {known}. Give a name or an id."
        )
    return found[0]
