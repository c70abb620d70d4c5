"""The sky of a run: its directions, the sources that are solved for, and the beam."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.load import Beam, load_beam
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import lmn
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.observation import Observation
from kalcal_cli.options.base import shown
from kalcal_cli.rime.model import Model
from kalcal_cli.scene.polarization import Polarization
from kalcal_cli.scene.wide import at_sources, wide_sky
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import (
    TOO_FAR,
    check_near,
    merged,
    patch_centres,
    point_source,
    select_patches,
    with_patches,
)
from kalcal_cli.sky.spectra import stokes_i
from kalcal_cli.sky.standards import STANDARDS, standard_at
from kalcal_cli.terms.base import Setting, Sources
from kalcal_cli.terms.field_spectra import FieldSpectra
from kalcal_cli.terms.registry import make_terms, resolved_process, term_type
from kalcal_cli.terms.station import matching

log = logging.getLogger(__name__)

_DIPOLE = 5.0  # m: a smaller antenna sees most of the sky
_MARGIN = 1.25  # an image's half-width over that of the sources
_BEAMS = 8  # synthesised beams: an image's least half-width
_DIPOLES_END = 3e8  # Hz: above this, a small antenna is a dish


@dataclass(frozen=True)
class Field:
    """Everything of the model that does not depend on the choice of a reference."""

    source: Source
    setting: Setting
    flux: Array  # (group,) share of the sky's power
    polarization: Polarization

    def model(self, reference: int, best_window: int) -> Model:
        setting = replace(self.setting, reference=reference, best_window=best_window)
        terms, bandpass = make_terms(setting)
        if (schedule := setting.observation.schedule) and "solved" in schedule.roles:
            terms.append(FieldSpectra(setting))
        return Model(setting, terms, bandpass, self.source.planes, self.flux)

    def towards(self, config: Config, radec: Array) -> "Field":
        """With the screens and the beam taken towards other (dir, 2) directions."""
        beam = _beam(config, self.source.observation, radec, self.source.scans)
        return replace(
            self,
            setting=replace(
                self.setting, direction_radec=radec, beam=beam, response=self.polarization.response(radec)
            ),
        )

    def image_half_width(self) -> float:
        """Rad: enough for all sources, or for some dozen synthesised beams."""
        observation, sky = self.source.observation, self.source.sky
        reach = np.abs(lmn(sky.radec, observation.phase_centre)[:, :2]).max() if sky else 0.0
        positions = observation.antennas.positions
        length = np.median(np.linalg.norm(positions[observation.ant1] - positions[observation.ant2], axis=1))
        beam = 3e8 / observation.channels.freq.max() / max(length, 1.0)
        return float(min(max(_MARGIN * reach, _BEAMS * beam), 1.0))


def read_model(config: Config) -> Sky | None:
    """The sky model's file, if the config names one."""
    if config.sky.model is None:
        return None
    sky = with_patches(read_sky(config.sky.model), config.sky.directions)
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
    return standard.sky(observation.phase_centre)


def make_field(config: Config, sky: Sky | None, observation: Observation, scans: Sequence[Scan]) -> Field:
    """`sky` is what `read_model` gave."""
    centre, freq = observation.phase_centre, observation.channels.freq
    if sky is not None:
        wide = 0 < observation.antennas.diameters.max() < _DIPOLE and freq.max() < _DIPOLES_END
        check_near(sky, centre, str(config.sky.model), np.pi / 2 if wide else TOO_FAR)
    elif config.sky.flux == "standard":
        sky = standard_sky(observation)
    elif config.sky.flux is not None:
        sky = point_source(centre, config.sky.flux)
    process = resolved_process(config.process)
    options = process.values()
    directional = config.sky.beam != "none" or any(
        term_type(one.type).needs_directions(one) for one in options
    )
    sources, groups = _solved_sources(config, sky, freq), None
    if sky is None:
        names = tuple(config.sky.column or ())
        radec = np.tile(centre, (len(names), 1))
        flux: Array = np.ones(len(names))
    else:
        if len(sky.patch_names) > 1 and not directional:
            sky = merged(sky, "field")
        names, radec, groups = sky.patch_names, patch_centres(sky), sky.patch.copy()
        rows = [sky.names.index(name) for name in sources.names]
        sources = replace(sources, direction=sky.patch[rows])
        groups[rows] = len(names) + np.arange(len(rows))
        flux = np.bincount(groups, np.abs(stokes_i(sky, np.array([freq.mean()]))[:, 0])) ** 2
        if not flux.any():
            raise InputError(
                f"{config.sky.model}: its sources have no flux at these frequencies. Check column I."
            )
    polarization, components = Polarization(config.sky, process, observation, scans, sky), None
    if at_sources(
        config, sky, polarization.planes(False) == "full" or polarization.response(radec) is not None
    ):
        assert sky is not None and groups is not None
        beam_to = partial(_beam, config, observation, scans=scans)
        components, radec, beam, split_beam = wide_sky(sky, groups, observation, config.sky.smearing, beam_to)
        flux = np.bincount(components.group, components.flux**2, len(flux))
    else:
        beam = _beam(config, observation, radec, scans)
        split_beam = beam is not None and beam.gain(observation.times[0], freq[:1]).shape[-2] > 1
    planes = polarization.planes(split_beam)
    source = Source(
        observation, scans, planes, sky, groups, config.sky.smearing, config.data.flip_uvw, config.data.noise
    )
    setting = replace(
        Setting(observation, process, names, radec, sources, beam),
        response=polarization.response(radec),
        mixes_hands=polarization.mixes_hands,
        sees_common_leakage=polarization.sees_common_leakage,
        components=components,
    )
    return Field(replace(source, wide=components is not None), setting, flux / flux.sum(), polarization)


def _beam(config: Config, observation: Observation, radec: Array, scans: Sequence[Scan]) -> Beam | None:
    sky = config.sky
    size = {"fwhm": sky.beam_fwhm, "diameter": sky.dish_diameter}
    return load_beam(sky.beam, observation, radec, scans[0].folder, from_ms=sky.beam_from_ms, **size)


def _solved_sources(config: Config, sky: Sky | None, freq: Array) -> Sources:
    asked = {name: one.sources for name, one in config.process.items() if term_type(one.type).traits.sky}
    if not asked:
        return Sources()
    if sky is None:
        raise InputError(
            f"process.{next(iter(asked))} solves for sources, which model columns lack; use sky.model"
        )
    chosen = np.any(
        [matching(sky.names, patterns, f"process.{name}.sources") for name, patterns in asked.items()], 0
    )
    if chosen.sum() > config.output.max_parameters // 10:
        raise InputError(
            f"process.{next(iter(asked))}: {chosen.sum()} sources are chosen, above the limit of a tenth of "
            "output.max_parameters; name the bright ones in `sources`"
        )
    reference = np.where(sky.reference_freq > 0, sky.reference_freq, np.median(freq))[chosen]
    return Sources(tuple(sky.names[row] for row in np.flatnonzero(chosen)), sky.radec[chosen], reference)
