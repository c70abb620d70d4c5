"""The `process` section for LOFAR and other aperture arrays."""

import logging
from collections.abc import Sequence

from kalcal_cli.commands.init.sky import in_beam
from kalcal_cli.commands.init.station_beam import beam_lines
from kalcal_cli.commands.init.terms import other_lines, phase_lines
from kalcal_cli.commands.init.text import Line
from kalcal_cli.commands.init.traits import Traits
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky

log = logging.getLogger(__name__)


def process_lines(traits: Traits, directions: int) -> list[Line]:
    return phase_lines(traits, directions) + other_lines(traits, directions > 1)


def wide_field_lines(
    observation: Observation, scans: Sequence[Scan], sky: Sky, sky_lines: list[Line], traits: Traits
) -> tuple[list[Line], list[Line]]:
    """The `sky` and `process` sections for a model in several directions. `sky_lines` choose no beam yet."""
    from kalcal_cli.commands.init.target import hands_aligned, is_target, target_lines

    sky = in_beam(sky, observation.phase_centre)
    calibrator = not is_target(sky)
    beams = beam_lines(observation, scans, sky, raw=calibrator)
    sky_lines = [line for line in sky_lines if not (beams and line.setting.startswith("beam:"))]
    if calibrator:
        log.info("One source outshines the rest of the model, so the field is taken as a calibrator.")
        return sky_lines + beams, process_lines(traits, 1)
    if not traits.sees_tec:
        return sky_lines + beams, process_lines(traits, len(sky.names))
    if not hands_aligned(observation, scans) or any("everybeam" in line.setting for line in beams):
        log.warning(
            "These data still hold the dipoles' response or a phase between XX and YY, so gains are taken at "
            "the patches, which is slower and less accurate. First apply a calibrator and the beam."
        )
        return sky_lines + beams, process_lines(traits, len(sky.names))
    beams, process = target_lines(scans, sky, beams[0] if beams else None)
    # Gains act at each source, so the patches need not be few.
    return [line for line in sky_lines if not line.setting.startswith("directions:")] + beams, process
