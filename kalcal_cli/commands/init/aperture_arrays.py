"""The `process` section for LOFAR and other aperture arrays."""

import logging
from collections.abc import Sequence

import numpy as np

from kalcal_cli.beams.load import Beam, load_beam
from kalcal_cli.commands.init.sky import in_beam
from kalcal_cli.commands.init.station_beam import beam_lines
from kalcal_cli.commands.init.terms import other_lines, phase_lines
from kalcal_cli.commands.init.text import Line, flow
from kalcal_cli.commands.init.traits import Traits
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import subset

log = logging.getLogger(__name__)


def process_lines(traits: Traits, directions: int) -> list[Line]:
    return phase_lines(traits, directions) + other_lines(traits, directions > 1)


def wide_field_lines(
    observation: Observation, scans: Sequence[Scan], sky: Sky, sky_lines: list[Line], traits: Traits
) -> tuple[list[Line], list[Line]]:
    """The `sky` and `process` sections for a model in several directions. `sky_lines` choose no beam yet."""
    from kalcal_cli.commands.init.target import (
        gathered,
        is_target,
        outliers,
        polarization_state,
        target_lines,
    )
    from kalcal_cli.problem.grouping import apparent_flux

    intrinsic = apparent_flux(sky, observation, None)[0]
    seen = apparent_flux(sky, observation, _array_factor(observation, scans, sky))[0]
    flux = gathered(sky, seen, observation.channels.freq)
    peeled = outliers(sky, flux, np.abs(seen) / np.maximum(np.abs(intrinsic), 1e-300) + (intrinsic == 0))
    near = in_beam(sky, observation)
    inside = np.isin(sky.names, near.names)
    calibrator = not is_target(near, flux[inside])
    beams = beam_lines(observation, scans, near, raw=calibrator)
    sky_lines = [line for line in sky_lines if not (beams and line.setting.startswith("beam:"))]
    if calibrator:
        log.info("One source outshines the rest of the model, so the field is taken as a calibrator.")
        return sky_lines + beams, process_lines(traits, 1)
    if not traits.sees_tec:
        return sky_lines + beams, process_lines(traits, len(near.names))
    aligned, rotation = polarization_state(observation, scans)
    if not aligned or any("everybeam" in line.setting for line in beams):
        log.warning(
            "These data still hold the dipoles' response or a phase between XX and YY, so no trial is made. "
            "Each polarization gets gains of its own, which is slower. First apply a calibrator and the beam."
        )
        return sky_lines + beams, process_lines(traits, len(near.names))
    # Gains act at each source, so the patches need not be few, and those that are peeled may lie anywhere.
    sky_lines = [
        line for line in sky_lines if not line.setting.startswith(("directions:", "smearing:", "patches:"))
    ]
    named = np.isin(sky.names, peeled) | np.isin([*sky.patch_names, ""], peeled)[sky.patch]
    kept = subset(sky, inside | np.isin(sky.patch, sky.patch[named]))
    if len(kept.names) < len(sky.names):
        sky_lines.append(
            Line(f"patches: {flow(kept.patch_names)}", "the others are far from the field, and faint there")
        )
    chosen, process = target_lines(observation, scans, kept, beams[0] if beams else None, peeled, rotation)
    return sky_lines + chosen, process


def _array_factor(observation: Observation, scans: Sequence[Scan], sky: Sky) -> Beam | None:
    """Toward each source; None without the stations' tables."""
    try:
        return load_beam("array_factor", observation, sky.radec, scans[0].folder)
    except InputError:
        return None
