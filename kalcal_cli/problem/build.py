"""The sky of a run: its directions, the sources that are solved for, and the beam."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.load import FULL_BEAMS, Beam, load_beam
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import lmn
from kalcal_cli.io.beam_cubes import read_cube
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.skymodel.angles import parse_dec, parse_ra
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.observation import Observation
from kalcal_cli.options.base import shown
from kalcal_cli.problem.grouping import Kinds, group_sky, with_peeled
from kalcal_cli.problem.polarization import Polarization
from kalcal_cli.rime.model import MANY, Model
from kalcal_cli.sky.islands import Islands
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import (
    merged,
    point_source,
    select_patches,
    with_patches,
)
from kalcal_cli.sky.standards import STANDARDS, standard_at
from kalcal_cli.terms.base import Setting
from kalcal_cli.terms.field_polarization import FieldPolarization
from kalcal_cli.terms.field_spectra import FieldSpectra
from kalcal_cli.terms.modes import stored_modes
from kalcal_cli.terms.registry import make_terms, resolved_process, term_class, term_type

log = logging.getLogger(__name__)

_MARGIN = 1.25  # an image's half-width over that of the sources
_BEAMS = 8  # synthesised beams: an image's least half-width


@dataclass(frozen=True)
class Problem:
    """Everything of the model that does not depend on the choice of a reference."""

    source: Source
    setting: Setting
    polarization: Polarization
    earlier: Kinds  # the classes that a run keeps from the release that began it
    in_blocks: bool = False  # the covariance, if the terms allow that

    def model(self, reference: int, best_window: int, paths: Array | None = None) -> Model:
        setting = replace(self.setting, reference=reference, best_window=best_window)
        setting = setting if paths is None else replace(setting, paths=paths)
        terms, bandpass = make_terms(setting, self.earlier)
        if (schedule := setting.observation.schedule) and "solved" in schedule.roles:
            terms.append(FieldSpectra(setting))
        if schedule and schedule.polarised:
            terms.append(FieldPolarization(setting))
        return Model(setting, terms, bandpass, self.source.planes, self.in_blocks)

    @property
    def by_patches(self) -> bool:
        """Whether every island takes its gains toward its direction."""
        islands = self.setting.islands
        return np.array_equal(islands.radec, self.setting.direction_radec[islands.direction])

    def towards(self, config: Config, radec: Array) -> "Problem":
        """With other (dir, 2) directions, which islands that are whole patches follow."""
        setting = replace(self.setting, direction_radec=radec)
        if self.by_patches and not np.array_equal(radec, self.setting.direction_radec):
            islands = replace(setting.islands, radec=radec[setting.islands.direction])
            setting = _with_optics(config, replace(setting, islands=islands), self.polarization)
        return replace(self, setting=setting)

    def with_modes(self, datasets: Mapping[str, Array]) -> "Problem":
        """With the modes that the terms' `datasets` hold, whichever directions those were made for."""
        modes = {}
        for name in (path.removesuffix("000/pairs") for path in datasets if path.endswith("000/pairs")):
            modes[name] = stored_modes(lambda part: datasets[f"{name}000/{part}"], self.setting.islands.radec)  # noqa: B023
        return replace(self, setting=replace(self.setting, modes=modes))

    def image_half_width(self) -> float:
        """Rad: enough for all sources, or for some dozen synthesised beams."""
        observation, sky = self.source.observation, self.setting.sky
        reach = np.abs(lmn(sky.radec, observation.phase_centre)[:, :2]).max() if sky else 0.0
        positions = observation.antennas.positions
        length = np.median(np.linalg.norm(positions[observation.ant1] - positions[observation.ant2], axis=1))
        beam = 3e8 / observation.channels.freq.max() / max(length, 1.0)
        return float(min(max(_MARGIN * reach, _BEAMS * beam), 1.0))


def wants_blocks(config: Config, observation: Observation) -> bool:
    """Whether the covariance is to be in blocks. The paper's transforms and operator need a dense one."""
    form, many = config.evolution.covariance, len(observation.antennas.names) >= MANY
    return config.takes_blocks and (form == "blocks" or (form == "auto" and many))


def read_model(config: Config, observation: Observation | None = None) -> Sky | None:
    """The sky model's file, if the config names one. A catalogue is cut to the observation's field."""
    if config.sky.model is None:
        return None
    sky = with_patches(read_sky(config.sky.model, observation), config.sky.directions)
    return select_patches(sky, config.sky.patches) if config.sky.patches else sky


def standard_sky(observation: Observation) -> Sky:
    """The flux calibrator at the phase centre. It warns where the standard may not hold."""
    if (standard := standard_at(observation.phase_centre)) is None:
        raise InputError(
            f"sky: the field {shown(observation.field)} has `flux: standard`, but it lies at none of "
            f"{listing([one.name for one in STANDARDS])}. Give its flux or a `model`."
        )
    positions = observation.antennas.positions
    longest = np.linalg.norm(positions[observation.ant1] - positions[observation.ant2], axis=1).max()
    for caution in standard.cautions(observation.channels.freq, longest):
        log.warning("%s", caution)
    return standard.sky(observation.phase_centre, observation.channels.freq)


def make_problem(
    config: Config,
    sky: Sky | None,
    observation: Observation,
    scans: Sequence[Scan],
    earlier: Kinds | None = None,
) -> Problem:
    """`sky` is what `read_model` gave."""
    centre, freq = observation.phase_centre, observation.channels.freq
    kinds = {name: term_class(options) for name, options in config.process.items()} | dict(earlier or {})
    if sky is None and (flux := config.sky.flux) is not None:
        sky = standard_sky(observation) if flux == "standard" else point_source(centre, flux)
    if sky is None:
        if solving := [name for name, kind in kinds.items() if kind.traits.sky]:
            raise InputError(
                f"process.{solving[0]} solves for sources, which model columns lack; use sky.model"
            )
        radec, none = np.zeros((0, 2)), np.zeros(0, int)
        islands = Islands(none, radec, none, np.zeros(0), hands=2)
    else:
        needs = (term_type(one.type).needs_directions(one) for one in config.process.values())
        sky = with_peeled(sky, config, freq)
        if len(sky.patch_names) > 1 and not (config.sky.beam != "none" or any(needs)):
            sky = merged(sky, "field")
        islands, radec = group_sky(
            config, sky, observation, kinds, partial(_rough_beam, config, observation, scans)
        )
        if not islands.flux.any():
            raise InputError(
                f"{config.sky.model}: its sources have no flux at these frequencies. Check column I."
            )
    names = (*(sky.patch_names if sky else ()), *(config.sky.column or ()))
    if len(set(names)) < len(names):
        raise InputError("sky.column: a column has the name of another, or of a patch. Rename one of them.")
    islands, radec = _with_columns(config, islands, radec, centre)
    process = resolved_process(config.process)
    polarization = Polarization(config.sky, process, observation, scans, None if config.sky.column else sky)
    planes = "full" if islands.hands == 4 else polarization.planes(islands.hands > 1)
    setting = Setting(observation, process, names, radec, islands, sky, config.sky.smearing)
    setting = replace(
        setting, mixes_hands=polarization.mixes_hands, sees_common_leakage=polarization.sees_common_leakage
    )
    source = Source(observation, scans, planes, config.data.flip_uvw, config.data.noise, config.data.flag)
    return Problem(
        source,
        _with_optics(config, setting, polarization),
        polarization,
        earlier or {},
        wants_blocks(config, observation),
    )


def _with_columns(
    config: Config, islands: Islands, radec: Array, centre: tuple[float, float]
) -> tuple[Islands, Array]:
    """With an island and a (dir, 2) direction for each model column. It counts as bright as the model."""
    places = dict.fromkeys(config.sky.column or (), centre)
    for name, (ra, dec) in (config.sky.column_at or {}).items():
        try:
            places[name] = parse_ra(ra), parse_dec(dec)
        except ValueError as error:
            raise InputError(f"sky.column_at.{name}: {error}") from error
    count, where = len(places), np.reshape(list(places.values()), (-1, 2))
    islands = replace(
        islands,
        radec=np.vstack([islands.radec, where]),
        direction=np.append(islands.direction, len(radec) + np.arange(count)),
        flux=np.append(islands.flux, np.full(count, np.linalg.norm(islands.flux) or 1.0)),
        columns=count,
    )
    return islands, np.vstack([radec, where])


def _with_optics(config: Config, setting: Setting, polarization: Polarization) -> Setting:
    """Each of several fields has a beam of its own instead."""
    observation = setting.observation
    radec = setting.islands.beam_radec(observation.phase_centre)
    beam = None if observation.schedule else configured_beam(config, observation, polarization.scans, radec)
    return replace(setting, beam=beam, response=polarization.response(radec))


def configured_beam(
    config: Config, observation: Observation, scans: Sequence[Scan], radec: Array
) -> Beam | None:
    """Toward (dir, 2) directions."""
    sky, files = config.sky, config.sky.beam_files
    return load_beam(
        sky.beam,
        observation,
        radec,
        scans[0].folder,
        fwhm=sky.beam_fwhm,
        diameter=sky.dish_diameter,
        band=sky.beam_band,
        cube=read_cube(files, observation, sky.beam_l_axis, sky.beam_m_axis) if files else None,
        from_ms=sky.beam_from_ms,
    )


def _rough_beam(config: Config, observation: Observation, scans: Sequence[Scan], radec: Array) -> Beam | None:
    """The array factor stands for the full beam. Several fields are each grouped by themselves."""
    if config.sky.beam in FULL_BEAMS:
        config = config.model_copy(update={"sky": config.sky.model_copy(update={"beam": "array_factor"})})
    return None if observation.schedule else configured_beam(config, observation, scans, radec)
