"""The config of a wide field behind the ionosphere, chosen by trials on a part of the data."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalcal_cli.arrays import TEC_PHASE, Array
from kalcal_cli.beams.evidence import read_sample
from kalcal_cli.commands.init.sky import ISOPLANATIC
from kalcal_cli.commands.init.text import Line, flow
from kalcal_cli.commands.init.traits import MAX_PARAMETERS
from kalcal_cli.commands.init.trial import NoTrial, Trial
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.observation import Observation
from kalcal_cli.sky.islands import island_radius, neighbours
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import with_patches

log = logging.getLogger(__name__)

_DOMINANT = 0.95  # of the sky's power: a source with more is a calibrator, and the rest is its field
_ALIGNED = 0.95  # the coherence of XX with YY over all baselines, once a calibrator has been applied
_ROTATED, _SURELY = 0.03, 5.0  # rad rms and sigma: a smaller rotation costs less than the other errors do
_CLEARLY = 0.04  # a smaller change of the held-out power may be chance
_LEFT = 0.04  # rad rms that the screen's dropped modes may leave: about what a good model's errors do
_SIDELOBE, _OUTLIER, _MOST_PEELED = 0.05, 0.01, 5  # the beam's power there, and the share of the sky's
_DIRECTIONS = 25


@dataclass(frozen=True)
class Choice:
    """The settings that are tried."""

    beam: str
    peeled: tuple[str, ...]
    smearing: bool = True
    sigma: float = 0.03  # TECU
    tolerance: float = 0.07

    def sky(self) -> dict[str, Any]:
        beam = "array_factor" if self.beam == "mwa" else self.beam  # a trial fits the mean of the hands
        return {"model": "given", "beam": beam, "smearing": self.smearing}

    def process(self) -> dict[str, Any]:
        screen = {
            "screen": "kolmogorov",
            "sigma": f"{1e3 * self.sigma:.2g} mTECU",
            "tolerance": f"{100 * self.tolerance:.2g} %",
        }
        peel = {"directions": list(self.peeled)}
        return {
            "clock": {"sigma": "10 ns"},
            "tec": screen,
            "offsets": {"type": "phase", "constant": True},
            **(
                {"peel_phase": {"type": "phase", "sigma": "1 rad", "process_noise": "0.1 rad"} | peel}
                if self.peeled
                else {}
            ),
            "amplitude": {},
            "beam_amplitude": {},
            "flux": {"sigma": "10 %", "islands": True},
            **({"peel_amplitude": {"type": "amplitude", "sigma": "50 %"} | peel} if self.peeled else {}),
        }


_PURPOSES = {
    "clock": "what a calibrator's clocks have left",
    "tec": "a turbulent layer, at each source",
    "offsets": "fixed phases of the signal paths",
    "peel_phase": "in a sidelobe, where the beam is poorly known",
    "amplitude": "also takes up the flux scale of the data",
    "beam_amplitude": "each beam's tilt",
    "flux": "errors of the model's fluxes",
    "peel_amplitude": "the same sources",
}


def gathered(sky: Sky, flux: Array, freq: Array) -> Array:
    """(source,) each island's whole flux at its brightest component, so that powers add as the sky's do."""
    island = neighbours(sky.radec, np.abs(flux), np.zeros(len(flux), int), island_radius(freq))
    order = np.argsort(-np.abs(flux), kind="stable")
    brightest = order[np.unique(island[order], return_index=True)[1]]
    return np.bincount(brightest, np.abs(np.bincount(island, flux)), len(flux))


def is_target(sky: Sky, flux: Array) -> bool:
    """Whether no one compact source outshines the rest of the model, by these (source,) apparent fluxes."""
    own = separation(sky.radec, sky.radec[flux.argmax()]) < ISOPLANATIC
    return bool(flux[own].sum() ** 2 < _DOMINANT * (flux[own].sum() ** 2 + (flux[~own] ** 2).sum()))


def outliers(sky: Sky, flux: Array, power: Array) -> tuple[str, ...]:
    """The bright sources beyond the main lobe, from (source,) apparent fluxes and the beam's power.

    Each is named by its patch if it has one to itself.
    """
    found, left = list[str](), np.flatnonzero(power < _SIDELOBE)
    while left.size and len(found) < _MOST_PEELED:
        brightest = left[flux[left].argmax()]
        own = separation(sky.radec, sky.radec[brightest]) < ISOPLANATIC
        if flux[own].sum() ** 2 < _OUTLIER * (flux**2).sum():
            break
        alone = sky.patch[brightest] >= 0 and own[sky.patch == sky.patch[brightest]].all()
        found.append(sky.patch_names[sky.patch[brightest]] if alone else sky.names[brightest])
        left = left[~own[left]]
    return tuple(dict.fromkeys(found))


def polarization_state(observation: Observation, scans: Sequence[Scan]) -> tuple[bool, float]:
    """Whether XX and YY have the same phases, and the rms Faraday rotation in rad if it surely matters."""
    if not (observation.hands[0] and observation.hands[3]):
        return True, 0.0
    (xx, xy), (yx, yy) = read_sample(observation, scans, None, steps=2).vis.transpose(1, 2, 0, 3, 4)
    products = np.einsum("tbc,tbc->b", xx, yy.conj())
    # A rotation moves a real share of the sum of the hands into the difference of the cross hands. Noise
    # moves an imaginary one just as often.
    mixed = np.einsum("tbc,tbc->b", yx - xy, (xx + yy).conj()) * (observation.feeds == "linear")
    excess, scatter = np.sum(mixed.real**2 - mixed.imag**2), 2 * np.sqrt(np.sum(mixed.imag**4) / 3)
    angle = np.sqrt(max(excess, 0) / (np.sum((4 * products.real) ** 2) or 1.0))
    aligned = bool(products.real.sum() >= _ALIGNED * np.abs(products).sum())
    return aligned, float(angle * (angle > _ROTATED and excess > _SURELY * scatter))


def _tried(trial: Trial, choice: Choice) -> tuple[Choice, dict[str, str]]:
    """One setting after the other is changed, and kept so if that predicts better."""
    best, reasons = trial.fit(choice.sky(), choice.process()), {}
    changes: list[tuple[str, str, float, dict[str, Any]]] = [
        ("smearing", "without it", _CLEARLY, {"smearing": False})
    ]
    if choice.beam != "none":
        changes.insert(
            0, ("beam", "without a beam, as for apparent fluxes", _CLEARLY, {"beam": "none", "peeled": ()})
        )
    changes += [("peel_phase", "without peeling", 0.0, {"peeled": ()})] * bool(choice.peeled)
    for name, words, least, setting in changes:
        other = replace(choice, **setting)
        result = trial.fit(other.sky(), other.process(), best)
        change = result.power / best.power - 1
        reasons[name] = f"held-out residuals {words}: " + (f"{change:+.0%}" if change < 9 else "over tenfold")
        if result.power < (1 - least) * best.power:
            choice, best = other, result
    return replace(choice, sigma=best.strength), reasons


def target_lines(
    observation: Observation,
    scans: Sequence[Scan],
    sky: Sky,
    beam: Line | None,
    peeled: tuple[str, ...],
    rotation: float,
) -> tuple[list[Line], list[Line]]:
    """Lines for the `sky` section, and the `process` section. `beam` is what the MS and its data allow."""
    # Each peeled source adds a phase and an amplitude at every station.
    peeled = peeled[: max(MAX_PARAMETERS // (2 * len(observation.antennas.names)), 1)]
    choice, reasons = (
        Choice(beam.setting.removeprefix("beam: ") if beam else "none", peeled),
        dict[str, str](),
    )
    try:
        with closing(Trial(scans, with_patches(sky, _DIRECTIONS))) as trial:
            choice, reasons = _tried(trial, choice)
    except NoTrial as cause:
        log.warning("%s So the usual settings for a target are given; check `beam` and `smearing`.", cause)
    radians = choice.sigma * TEC_PHASE * np.mean(1 / observation.channels.freq)
    choice = replace(choice, tolerance=min(_LEFT / radians, 1))
    reasons["tec"] = f"{radians:.2g} rad over 10 km, of which its modes are to leave {_LEFT} rad"
    lines = [
        Line(
            f"smearing: {flow(choice.smearing)}",
            reasons.get("smearing", "for distant sources in averaged data"),
        )
    ]
    lines += [Line(beam.setting, reasons.get("beam", beam.why), choice.beam != "none")] if beam else []
    process = [
        Line(f"{name}: {flow(options)}", reasons.get(name, _PURPOSES[name]))
        for name, options in choice.process().items()
    ]
    if all(observation.hands):
        why = f"the cross hands show {rotation:.1g} rad" if rotation else "the cross hands show no rotation"
        process.append(Line("faraday: {}", why, bool(rotation)))
    return lines, process
