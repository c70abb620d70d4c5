"""Which of an aperture array's beams the data call for."""

import logging
from collections.abc import Sequence

import numpy as np

from kalcal_cli.beams.evidence import data_hold, read_sample
from kalcal_cli.beams.load import load_beam
from kalcal_cli.beams.station import HOW_TO_INSTALL, element_beam, has_everybeam
from kalcal_cli.commands.init.text import Line, scalar
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.lofar import has_layout
from kalcal_cli.io.ms.mwa import has_tiles
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky

log = logging.getLogger(__name__)

_STEPS = 4  # the dipoles show in a single step; a few more outlast flags
_KNOWN = ("LOFAR", "MWA", "OSKAR", "SKA")  # for these, the MS or the installation lacks something


def holds_element_beam(observation: Observation, scans: Sequence[Scan], sky: Sky | None) -> bool | None:
    """Whether the data still hold the dipoles' response; None if they cannot tell. It needs EveryBeam.

    Dipoles that look aslant turn an unpolarised sky into cross hands. The shortest baselines are asked,
    since Faraday rotation counts against that. In the low band it does so even on those, so a no must also
    hold where the rotation is least.
    """
    dipoles = element_beam(scans[0].folder, observation, np.array([observation.phase_centre]))
    sample = read_sample(observation, scans, sky, shortest=True, steps=_STEPS)
    held = data_hold(sample, dipoles)
    return data_hold(sample.least_rotated(), dipoles) if held is False else held


def _why_no_beam(observation: Observation, scan: Scan, error: InputError) -> str:
    """The `error` is passed on only if the stations' table is there, and so can be mended."""
    if has_layout(scan.folder) or has_tiles(scan.folder):
        return f"The config has no beam. {error}"
    if observation.telescope.upper().startswith(_KNOWN):
        return "The config has no beam, since the MS lacks the table that describes its stations."
    return f"The config has no beam, since kalcal has none for {scalar(observation.telescope)}."


def beam_lines(observation: Observation, scans: Sequence[Scan], sky: Sky | None, raw: bool) -> list[Line]:
    """The `beam` of an aperture array; none for dishes, or where there is no beam, which it then says.

    `raw` is the guess where the data cannot tell: calibrators come raw, and target fields seldom do.
    """
    if observation.dishes:
        return []
    try:
        load_beam("array_factor", observation, np.array([observation.phase_centre]), scans[0].folder)
    except InputError as error:
        if raw:  # a calibrator's gains take up the beam toward it
            log.info("%s", _why_no_beam(observation, scans[0], error))
        else:
            log.warning(
                "%s The model's fluxes must be apparent ones.", _why_no_beam(observation, scans[0], error)
            )
        return []
    factor = "beam: lofar" if observation.telescope.upper() == "LOFAR" else "beam: array_factor"
    if observation.feeds != "linear" or not all(observation.hands):
        return [Line(factor, "the array factor: the full beam needs XX, XY, YX and YY")]
    if has_tiles(scans[0].folder):  # across so wide a field the dipoles' response changes, even if corrected
        return [Line("beam: mwa", "hyperbeam's analytic beam, for the delays in the MS")]
    if observation.applied_beam and observation.applied_beam.mode != "array_factor":
        return [Line(factor, "the array factor: the data were corrected for the dipoles")]
    if not has_everybeam():
        log.warning(
            "Without EveryBeam, `init` cannot tell whether these data hold the dipoles' response, which "
            "biases rotation measures and subtraction. Raw data do. If yours are not corrected for it, "
            "install EveryBeam with  %s  and run `kalcal init` again.",
            HOW_TO_INSTALL,
        )
        return [Line(factor, f"the array factor; for `everybeam`, {HOW_TO_INSTALL}")]
    try:
        held = holds_element_beam(observation, scans, sky)
    except InputError as error:
        log.warning("%s", error)
        return [Line(factor, "the array factor: EveryBeam cannot read this MS")]
    if held is None:
        unsure = "the data do not show whether they hold the dipoles' response"
        return [Line("beam: everybeam", f"or `{factor[6:]}`: {unsure}") if raw else Line(factor, unsure)]
    if held:
        return [Line("beam: everybeam", "the full beam: the data hold the dipoles' response")]
    return [Line(factor, "the array factor: the data do not hold the dipoles' response")]
