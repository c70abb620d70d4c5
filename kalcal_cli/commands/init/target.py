"""The config of a wide field behind the ionosphere, chosen by trials on a part of the data."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import yaml

from kalcal_cli.beams.evidence import read_sample
from kalcal_cli.commands.init.sky import ISOPLANATIC
from kalcal_cli.commands.init.text import Line, scalar
from kalcal_cli.commands.init.trial import Trial
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import with_patches

log = logging.getLogger(__name__)

_DOMINANT = 0.95  # of the sky's power: a source with more is a calibrator, and the rest is its field
_ALIGNED = 0.95  # the coherence of XX with YY over all baselines, once a calibrator has been applied
_SOLVED_FLUXES = 400  # the most that the default output.max_parameters allows
_CLEARLY = 0.04  # a smaller change of the held-out power may be chance
_WORTH_FINER = 0.25  # a finer screen makes the run half as long again, so it must gain this much
_DIRECTIONS = 25


@dataclass(frozen=True)
class Choice:
    """The settings that are tried."""

    beam: str
    height: int = 250  # km
    tolerance: int = 7  # %
    sigma: float = 30.0  # mTECU
    beam_amplitude: bool = True
    flux: bool = True


def is_target(sky: Sky) -> bool:
    """Whether no one compact source outshines the rest of the model."""
    flux = np.abs(sky.stokes[:, 0])
    own = separation(sky.radec, sky.radec[flux.argmax()]) < ISOPLANATIC
    return bool(flux[own].sum() ** 2 < _DOMINANT * (flux[own].sum() ** 2 + (flux[~own] ** 2).sum()))


def hands_aligned(observation: Observation, scans: Sequence[Scan]) -> bool:
    """Whether XX and YY have the same phases, as after a calibrator's solutions were applied."""
    if not (observation.hands[0] and observation.hands[3]):
        return True
    vis = read_sample(observation, scans, None, steps=2).vis
    products = np.einsum("tbc,tbc->b", vis[:, 0, 0], vis[:, 1, 1].conj())
    return bool(products.real.sum() >= _ALIGNED * np.abs(products).sum())


def _process(choice: Choice, sky: Sky, reasons: dict[str, str]) -> list[Line]:
    screen = f"height: {choice.height} km, tolerance: {choice.tolerance} %, sigma: {choice.sigma:.2g} mTECU"
    brightest = [scalar(sky.names[row]) for row in np.argsort(-sky.stokes[:, 0])[:_SOLVED_FLUXES]]
    sources = f", sources: [{', '.join(brightest)}]" if len(sky.names) > _SOLVED_FLUXES else ""
    return [
        Line("clock: {sigma: 10 ns}", "what a calibrator's clocks have left"),
        Line(
            f"tec: {{screen: kolmogorov, {screen}}}", reasons.get("tec", "a turbulent layer, at each source")
        ),
        Line("offsets: {type: phase, constant: true}", "fixed phases of the signal paths"),
        Line("amplitude: {}", "also takes up the flux scale of the data"),
        Line("beam_amplitude: {}", reasons.get("beam_amplitude", "each beam's tilt"), choice.beam_amplitude),
        Line(
            f"flux: {{sigma: 10 %{sources}}}",
            reasons.get("flux", "errors of the model's fluxes"),
            choice.flux,
        ),
    ]


def _settings(choice: Choice, sky: Sky, modes: int | None = None) -> dict[str, Any]:
    process = "\n".join(line.setting for line in _process(choice, sky, {}) if line.active)
    terms = yaml.load(process, yaml.BaseLoader)
    terms["tec"]["modes"] = modes
    return {"sky": {"model": "given", "beam": choice.beam}, "process": terms}


def _tried(trial: Trial, choice: Choice, sky: Sky) -> tuple[Choice, dict[str, str]]:
    """One setting after the other is changed, and kept so if that predicts better."""
    if (best := trial.fit(_settings(choice, sky))) is None:
        log.info(
            "The trial on a part of the data did not lock, so the usual settings for a target are given."
        )
        return choice, {}
    choice = replace(choice, sigma=1e3 * best.strength)

    def change(least: float, **setting: Any) -> str:
        """Keeps it if the held-out power falls by the share `least`. Says how the power changed."""
        nonlocal choice, best
        assert best is not None
        modes = (
            None if "tolerance" in setting else best.modes
        )  # or else a higher screen would win by its size
        result = trial.fit(_settings(replace(choice, **setting), sky, modes), best)
        gain = 0.0 if result is None else 1 - result.power / best.power
        if gain > least:
            choice, best = replace(choice, **setting), result
        return f"{-gain:+.0%}"

    reasons = {}
    if choice.beam != "none":
        reasons["beam"] = (
            f"held-out residuals without a beam, as for apparent fluxes: {change(_CLEARLY, beam='none')}"
        )
    for name in ("beam_amplitude", "flux"):
        reasons[name] = f"held-out residuals without it: {change(0, **{name: False})}"
    height = f"at 400 km {change(_CLEARLY, height=400)}"
    height += f", at 150 km {change(_CLEARLY, height=150)}" if choice.height != 400 else ""
    reasons["tec"] = f"held-out residuals {height}, at a tolerance of 5 % {change(_WORTH_FINER, tolerance=5)}"
    return choice, reasons


def target_lines(scans: Sequence[Scan], sky: Sky, beam: Line | None) -> tuple[list[Line], list[Line]]:
    """The lines for the beam, and the `process` section. `beam` is what the MS and its data allow."""
    sky, name = with_patches(sky, _DIRECTIONS), beam.setting.removeprefix("beam: ") if beam else "none"
    with closing(Trial(scans, sky)) as trial:
        choice, reasons = _tried(trial, Choice(name), sky)
    beams = [Line(beam.setting, reasons.get("beam", beam.why), choice.beam != "none")] if beam else []
    return beams, _process(choice, sky, reasons)
