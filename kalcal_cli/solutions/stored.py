"""What a solution file holds of the run that made it: its terms, settings, sky and beam."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import yaml

from kalcal_cli.arrays import Array
from kalcal_cli.beams.load import Beam, load_beam
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.io.beam_cubes import BeamCube
from kalcal_cli.io.h5parm.reader import Soltab, Solutions
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.skymodel.read import parse_sky
from kalcal_cli.observation import Antennas, Channels, Feeds, Observation
from kalcal_cli.options.units import parse_quantity
from kalcal_cli.schedule import Schedule
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import point_source, select_patches
from kalcal_cli.solutions.beam_cube import stored_cube
from kalcal_cli.solutions.gains import station_soltabs

log = logging.getLogger(__name__)

CONVENTIONS = "casacore_mounts"  # the attribute of a run that had all mounts, and beams formed by sub-band
_FIRST_MOUNTS = ("alt-az", "alt-az+nasmyth-r", "alt-az+nasmyth-l", "x-y")  # those that turned before that
_SAME_CENTRE = np.radians(1 / 3600)  # rad: a change of frame moves a phase centre by less


class StoredRun:
    """An open solution file as a model of the instrument. `names` keeps only those soltabs.

    A peer's H5parm has no config: it stands for a run with every default and no sky.
    """

    def __init__(self, solutions: Solutions, names: Sequence[str] = ()) -> None:
        self.solutions = solutions
        self.path = solutions.path
        self._config = yaml.safe_load(solutions.attrs.get("config", "")) or {}
        chosen = dict.fromkeys(self._soltab_name(name) for name in names) or solutions.soltabs
        self.whole = not names
        self.soltabs: list[Soltab] = station_soltabs(solutions.soltabs[name] for name in chosen)
        if not solutions.attrs.get("complete", True):
            log.warning("%s is of an unfinished run: its later steps have no solutions.", self.path)

    def _soltab_name(self, name: str) -> str:
        known = self.solutions.soltabs
        for candidate in (name, f"{name}000"):
            if candidate in known:
                return candidate
        raise InputError(f"{self.path}: no soltab '{name}'. Choose from {listing(list(known))}.")

    def setting(self, section: str, key: str, default: Any = None) -> Any:
        """A value of the run's config."""
        value = (self._config.get(section) or {}).get(key)
        return default if value is None else value

    def direction(self, name: str) -> str:
        """One of the file's directions, which may be given in H5parm's brackets."""
        known = self.solutions.directions
        for candidate in (name, name.removeprefix("[").removesuffix("]")):
            if candidate in known:
                return candidate
        raise InputError(f"{self.path}: no direction '{name}'. Choose from {listing(known) or 'none'}.")

    def radec(self, directions: Sequence[str]) -> Array:
        """(dir, 2) rad."""
        return self.solutions.direction_radec[[self.solutions.directions.index(name) for name in directions]]

    @property
    def times(self) -> Array:
        """(time,) MJD seconds of the solved steps."""
        return self._axis("time", "time")

    @property
    def freq(self) -> Array:
        """(chan,) Hz of the solved channels, ascending; empty if a peer's file does not tell."""
        return self._axis("frequency", "freq")

    def _axis(self, dataset: str, axis: str) -> Array:
        if self.solutions.has(dataset):
            return np.unique(self.solutions.dataset(dataset)[:])
        return np.unique(max((soltab.axes.get(axis, ()) for soltab in self.soltabs), key=len, default=()))

    @property
    def feeds(self) -> Feeds | None:
        """None if a peer's file does not tell."""
        names = {name for soltab in self.soltabs for name in soltab.axes.get("pol", ())}
        named = "circular" if names & {"RR", "LL"} else "linear" if names & {"XX", "YY"} else None
        return self.solutions.attrs.get("feeds", named)

    @property
    def model_columns(self) -> tuple[str, ...]:
        """One for each direction, if the sky came from columns."""
        of_fields = {one.get("column") for one in self.setting("sky", "fields", {}).values()} - {None}
        columns = self.setting("sky", "column", of_fields)
        return (columns,) if isinstance(columns, str) else tuple(columns)

    def field_sky(self, name: str, centre: tuple[float, float]) -> Sky | None:
        """In a run on several fields, the sky of the one at a phase centre; None if it is a model column.

        A target's is blank, and so is that of a field that the run did not see.
        """
        file = self.solutions
        here = separation(file.dataset("field_direction")[:], centre) < _SAME_CENTRE
        named = here & [known == name for known in file.dataset("field_name")]
        field = int(np.argmax(named if named.any() else here))
        if not here.any() or file.dataset("field_role")[field] == "target":
            return point_source(centre, 0.0)
        if (patch := int(file.dataset("field_patch")[field])) < 0:
            return None
        sky = parse_sky(file.text("sky_model"), str(self.path))
        return select_patches(sky, [sky.patch_names[patch]])

    def sky(self, directions: Sequence[str]) -> Sky:
        """The sky model, with these directions as its patches."""
        return select_patches(parse_sky(self.solutions.text("sky_model"), str(self.path)), directions)

    @cached_property
    def antennas(self) -> Antennas:
        file, count = self.solutions, len(self.solutions.antennas)
        diameters = file.dataset("antenna_diameter")[:] if file.has("antenna_diameter") else np.zeros(count)
        mounts = tuple(file.dataset("antenna_mount")) if file.has("antenna_mount") else ("",) * count
        stations = tuple(file.dataset("antenna_station")) if file.has("antenna_station") else ()
        return Antennas(file.antennas, file.positions, diameters, mounts, stations)

    def as_modelled(self, observation: Observation) -> Observation:
        """Older solutions make up for their run's mounts, receptors and beam former, so those must stay."""
        if CONVENTIONS in self.solutions.attrs:
            return observation
        antennas = observation.antennas
        mounts = tuple(mount if mount in _FIRST_MOUNTS else f"{mount} (unknown)" for mount in antennas.mounts)
        observation = replace(observation, antennas=replace(antennas, mounts=mounts), sub_bands=())
        angles = self._receptor_angles(antennas.names)
        return observation if angles is None else replace(observation, receptor_angles=angles)

    def _receptor_angles(self, names: Sequence[str]) -> Array | None:
        """(ant,) or (ant, window) rad, as the run had them."""
        if not (file := self.solutions).has("receptor_angle"):
            return None
        observed = np.array(file.antennas)[file.dataset("observed")[:] > 0]
        return np.asarray((np.array(names)[:, None] == observed) @ file.dataset("receptor_angle")[:])

    def beam(self, observation: Observation, radec: Array, ms_path: str) -> Beam | None:
        """The run's beam on the antennas of an MS, toward (dir, 2) directions."""
        if len(self.freq):  # a FWHM refers to the middle of the band that was solved
            observation = replace(observation, channels=self._channels())
        fwhm, diameter = self.setting("sky", "beam_fwhm"), self.setting("sky", "dish_diameter")
        return load_beam(
            self.solutions.attrs.get("beam", "none"),
            self.as_modelled(observation),
            radec,
            ms_path,
            fwhm=fwhm and parse_quantity(fwhm, "rad"),
            diameter=diameter and parse_quantity(diameter, "m"),
            band=self.setting("sky", "beam_band"),
            cube=self._cube,
            from_ms=self.setting("sky", "beam_from_ms", False),  # format 1 has no such key, and did not
        )

    @cached_property
    def _cube(self) -> BeamCube | None:
        return stored_cube(self.solutions)

    def dish_beam(self, radec: Array) -> Beam | None:
        """The run's beam on its own antennas. A dish's needs no MS."""
        return self.beam(self.observation(), radec, "")

    def observation(self) -> Observation:
        """As much of the run's as the file tells: all antennas, and no baselines."""
        attrs, antennas, none = self.solutions.attrs, self.antennas, np.zeros(0, int)
        return Observation(
            telescope=attrs["telescope"],
            field=attrs["field"],
            phase_centre=(attrs["phase_centre"][0], attrs["phase_centre"][1]),
            pointing=tuple(attrs.get("pointing_centre", ())) or None,
            antennas=antennas,
            all_antennas=antennas,
            ant1=none,
            ant2=none,
            times=self.times,
            intervals=np.zeros(len(self.times)),
            channels=self._channels(),
            windows=("",),
            feeds=attrs["feeds"],
            hands=(True, True, True, True),
            schedule=self._schedule(),
            receptor_angles=self._receptor_angles(antennas.names),
        )

    def _schedule(self) -> Schedule | None:
        file = self.solutions
        if not file.has("field_name"):
            return None
        names, roles = (tuple(file.dataset(name)) for name in ("field_name", "field_role"))
        return Schedule(
            names, file.dataset("field_direction")[:], roles, self.times, file.dataset("field")[:]
        )

    def _channels(self) -> Channels:
        freq, window = self.freq, np.zeros(len(self.freq), int)
        if self.solutions.has("channel_window"):
            first = np.unique(self.solutions.dataset("frequency")[:], return_index=True)[1]
            window = self.solutions.dataset("channel_window")[:][first]
        return Channels(freq, np.zeros(len(freq)), window)
