"""What each round solves for and trusts, and when to stop: all decided from the rounds so far."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from kalcal_cli.arrays import Array
from kalcal_cli.config.load import dump_config
from kalcal_cli.config.schema import Config
from kalcal_cli.terms.registry import term_type

# A round that gains less than this share of what all rounds have gained is the last of its stage. Gains fall
# by about a third from round to round, so the next would not show in an image.
_WORTHWHILE = 0.08
_CHANCE, _STEEP = 2e-4, 0.2  # of the held-out power: a smaller gain is none, and a larger always counts
_GROWING = 1.1  # times the sources before. Gains had absorbed some of the new ones, which need a second fit.
_DESCRIBED = 0.4  # rms share of the model: a larger error on a baseline misleads the search for its stations
_GROWTH = 2.0  # of the fitted baselines in a round. A fit predicts about twice as far as it has seen.
_REFRACTED = 0.5  # rad across the field, from which one phase for all of it loses a tenth of the signal
_BINS = 12  # of baseline length, each with as many baselines

PHASES, _SCREEN, _AMPLITUDES, OWN = "phases", "a screen", "amplitudes", "the config's terms"
_TERMS: dict[str, dict[str, Any]] = {
    PHASES: {"phase": {"sigma": "0.5 rad"}},
    _SCREEN: {"tec": {"screen": "legendre", "degree": 2, "sigma": "0.05 TECU", "order": 0}},
    _AMPLITUDES: {"amplitude": {"sigma": "10 %"}},
}
_GIVEN_SKY = ("patches", "flux", "column", "column_at")  # keys of `sky` that a fitted model replaces


@dataclass(frozen=True)
class Round:
    """A sky, and what came of solving with it."""

    number: int
    stages: list[str]  # those whose terms it solves for. The last is the one on trial.
    sources: int
    components: int
    reach: float  # m: the longest baselines that its sky was fitted to; 0 for the catalogue
    whole: bool  # whether that leaves none out
    offsets: dict[str, Any] | None  # from the catalogue, which were taken out of its sky
    solved: int = 0  # stations
    held_out: float = 1.0  # the power of the held-out residuals, as a share of the data's
    noise: float = 0.0  # apparent Jy a beam, of the residuals in the image that is searched


def ladder(config: Config, refraction: float) -> list[str]:
    """The stages to try, where the ionosphere may differ by so many rad across the field.

    With a catalogue, the user's terms serve throughout. A first image is good for phases alone.
    """
    if config.sky.model:
        return [OWN]
    return [PHASES, *[_SCREEN] * (refraction > _REFRACTED), _AMPLITUDES, OWN]


def round_config(config: Config, stages: list[str], sky: Path | None) -> dict[str, Any]:
    """For a sky that a round has fitted, or else for the catalogue, whose fluxes sky terms may yet mend."""
    plain: dict[str, Any] = yaml.safe_load(dump_config(config))
    if sky is None:
        return plain
    kept = {key: value for key, value in plain["sky"].items() if key not in _GIVEN_SKY}
    plain["sky"] = kept | {"model": str(sky)}
    if OWN not in stages:
        # The data are calibrated already, so a station whose own signal is too faint keeps a gain near 1.
        process = {name: term for stage in stages for name, term in _TERMS[stage].items()}
        return plain | {"process": process, "acquisition": False}
    own = {name: term for name, term in plain["process"].items() if not term_type(term["type"]).traits.sky}
    screen = _TERMS[_SCREEN] if _SCREEN in stages else {}
    return plain | {"process": screen | own or plain["process"]}


def best(rounds: list[Round]) -> Round:
    return min(rounds, key=lambda one: one.held_out)


def next_stages(rounds: list[Round], steps: list[str]) -> list[str] | None:
    """Those of the next round, from a `ladder`; None once held-out samples have stopped improving.

    A stage that has not helped is left out of the later ones.
    """
    *earlier, latest = rounds
    if not earlier:
        return latest.stages
    before = best(earlier).held_out
    gain, total = before - latest.held_out, rounds[0].held_out - latest.held_out
    growing = gain > _CHANCE * before and latest.sources > _GROWING * earlier[-1].sources
    if not latest.whole or growing or gain > np.clip(_WORTHWHILE * total, _CHANCE * before, _STEEP * before):
        return latest.stages
    left = steps[steps.index(latest.stages[-1]) + 1 :]
    return [*best(rounds).stages, left[0]] if left else None


def described_length(length: Array, residual: Array, model: Array) -> float:
    """Up to which a model describes baselines, from their (baseline,) lengths and mean weighted powers."""
    bins = np.array_split(np.argsort(length), min(_BINS, len(length)))
    left, signal = (np.array([power[own].mean() for own in bins]) for power in (residual, model))
    # The quietest bin shows the noise. Short baselines may well be poor, for they see all the faint sources.
    good = np.flatnonzero(left - left.min() < _DESCRIBED**2 * signal)
    return float(length[bins[good[-1] if good.size else -1]].max())


def next_reach(rounds: list[Round], described: float, longest: float) -> float:
    """m: the baselines to which the next sky is fitted. The last few are not worth a round of their own."""
    reach = _GROWTH * max(described, rounds[-1].reach) if rounds else longest
    return longest if np.sqrt(_GROWTH) * reach > longest else reach
