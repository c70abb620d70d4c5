"""The warnings with which a run closes: what went wrong, and what to try."""

import logging
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.filter.blocks import Matrix
from kalcal_cli.fringe.maps import POOR
from kalcal_cli.io.ms.selection import counted, listing
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.lock.state import LockState

log = logging.getLogger(__name__)

_NOISY = 3.0  # a window with so many times the usual rms is named
_EXCESS = 1.5  # times the thermal noise: residuals so high hold more than noise
_FAILING = 0.2  # of the stations: more do not fail by faults of their own
_HELD = 0.75  # of the steps: a station that is locked for fewer has more than a passing lapse
_SCALE_MISMATCH = 2.0  # the factor between data and model beyond which the flux scale is surely wrong
_COUPLED = 0.3  # as if each station had only ten partners
_UNCONSTRAINED = 0.1  # of the prior variance
_USUAL = 25  # the percentile of the windows' noise that holds even if most of them are bad
_INVOLVED = 0.002  # a term's share of the unconstrained modes, from which it is named


def station_warnings(config: Config, model: Model, summary: dict[str, Any], lock: LockState) -> list[str]:
    """What went wrong with which stations."""
    texts = {
        "dead": "No data, so no solutions, for {}.",
        "unlocked": "No fringes, so no solutions, for {}: dead, too faint, or unlike the sky model.",
        "lapsed": "Not locked at some steps, which have no solutions: {}.",
        "poor": "Fitting far worse than the rest, so noisy or wrongly locked: {}.",
        "floating": "The phase wrap is not known, and sigma is wide, for {}.",
    }
    if not config.acquisition:
        del texts["lapsed"]
    antennas = model.observation.antennas
    label = dict(zip(antennas.names, antennas.labels, strict=True))
    warnings = [
        text.format(listing([label[name] for name in summary[key]]))
        for key, text in texts.items()
        if summary[key]
    ]
    observation = model.observation
    if not summary["solved"] and len(observation.times) * len(observation.channels.freq) == len(
        observation.windows
    ):
        warnings.append("One step of one channel cannot tell noise from signal. Give data.noise.")
    has_phase = any(term.traits.phase for term in model.terms)
    if summary["floating"] and not has_phase and (lock.misfits > 0.5 * np.maximum(lock.age, 1)).any():
        warnings.append("The data hold station phases that no term describes. Add `phase: {constant: true}`.")
    if model.free_level and (lock.age > 0).any():
        scale = float(np.exp(2 * np.median(lock.level[lock.age > 0])))
        if not 1 / _SCALE_MISMATCH < scale < _SCALE_MISMATCH:
            warnings.append(
                f"The data are {scale:.3g} times the sky model. Phases do not depend on that, but corrected "
                "fluxes and subtraction do: add `amplitude: {}`."
            )
    return warnings


def residual_warnings(config: Config, model: Model, summary: dict[str, Any]) -> list[str]:
    """The gains toward the islands, if they were checked, tell whether the terms or the sky are to blame."""
    excess, error = summary["residual_over_noise"] or 0, summary.get("gain_error")
    if excess <= _EXCESS or (error or 0) > POOR:
        return []
    text = f"The residuals are {excess:.2g} times the thermal noise, and sigma takes the excess as noise."
    if error is None:
        return [f"{text} {_what_may_lack(config, model)}"]
    log.info("%s The gains fit the model's sources, so the model lacks others.", text)
    return []


def screen_warnings(model: Model, summary: dict[str, Any], lock: LockState, freed: Array) -> list[str]:
    """A polynomial screen is the first suspect when many stations fit ill, or are often without a lock.

    The (ant,) bool `freed` stations count too, since they fit only with a free phase.
    """
    names = np.array(model.observation.antennas.names)
    absent = np.isin(names, summary["unlocked"] + summary["lapsed"]) & (lock.age < _HELD * lock.age.max())
    failing = names[absent | freed | np.isin(names, summary["poor"] + summary["misfit"])]
    screens = [term for term in model.terms if term.traits.screen and term.options.screen == "legendre"]
    if not screens or len(failing) <= _FAILING * model.stations:
        return []
    return [
        f"The screen of `{screens[0].name}` does not hold {counted(len(failing), 'station')}. A polynomial "
        "cannot follow a turbulent ionosphere, nor one at another height: try `screen: kolmogorov`."
    ]


def _what_may_lack(config: Config, model: Model) -> str:
    """The causes of a misfit that this config leaves open."""
    observation, options = model.observation, list(config.process.values())
    axes = {axis for one in options for axis in getattr(one, "per", ())}
    lacking = {
        "`amplitude: {}`": model.free_level,
        "`bandpass: {}`": not model.bandpass and len(observation.channels.freq) > len(observation.windows),
        "gains with `per: [window]`": not (model.bandpass or "window" in axes)
        and len(observation.windows) > 1,
        "gains with `per: [polarization]`": not (model.bandpass or "polarization" in axes)
        and all(observation.hands[::3]),
    }
    points = config.sky.flux or any(one.flux for one in (config.sky.fields or {}).values())
    sky = "The field may be no point: give a `model`" if points else "The sky model may lack something"
    terms = [name for name, lacks in lacking.items() if lacks]
    return f"{sky}." + f" Or the data need {' or '.join(terms)}." * bool(terms)


def noise_warnings(model: Model, variance: Array) -> list[str]:
    """The windows and channels that count for little. `variance` (chan,) is NaN where there were no data."""
    observation, known = model.observation, np.isfinite(variance)
    rms, window, freq = (
        part[known] for part in (np.sqrt(variance), observation.channels.window, observation.channels.freq)
    )
    if not known.any():
        return []
    windows, own = np.unique(window, return_inverse=True)
    levels = np.array([np.median(rms[window == w]) for w in windows])
    warnings, usual = [], np.percentile(levels, _USUAL, method="lower")
    if (bad := levels > _NOISY * usual).any():
        names = ", ".join(observation.windows[w] for w in windows[bad])
        warnings.append(
            f"Down-weighted, with {np.median(levels[bad]) / usual:.3g} times the noise of the rest: {names}."
        )
    if (bad := rms > _NOISY * levels[own]).any():
        starts, ends = np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2).T
        spans = [
            " to ".join(dict.fromkeys(f"{freq[i] / 1e6:.6g}" for i in (a, b - 1)))
            for a, b in zip(starts, ends, strict=True)
        ]
        warnings.append(
            f"Down-weighted, as noisy or unlike the model: {counted(bad.sum(), 'channel')}, "
            f"at {listing(spans)} MHz."
        )
    return warnings


def coupling_warnings(coupling: float) -> list[str]:
    """If a covariance in blocks does not suit the data."""
    if coupling < _COUPLED:
        return []
    return [
        "Each station is measured against few others, as on a resolved source. Their errors then add up "
        "along the array, and sigma is too small. Set `evolution.covariance: dense`, which is slower."
    ]


def degeneracy_warnings(model: Model, covariance: Matrix, seen: Array) -> list[str]:
    """The terms that take part in combinations for which the posterior `covariance` is still the prior's."""
    if model.keeps_matrix:  # a wide field's screen and faint sources are meant to lean on their priors
        return []
    share = np.zeros(model.size)
    if layout := model.layout:
        sigma = layout.lifted(np.concatenate([np.full(term.size, term.sigma) for term in model.terms]))
        scale = layout.lifted(seen) / np.where(sigma > 0, sigma, 1)
        power, modes = np.linalg.eigh(covariance.blocks[:-1] * scale[:, :, None] * scale[:, None])
        share = layout.gathered((modes**2 * (power > _UNCONSTRAINED)[:, None]).sum(axis=2))
    else:
        sigma = np.concatenate([term.sigma * np.linalg.norm(term.spread(), axis=1) for term in model.terms])
        power, modes = np.linalg.eigh((covariance / np.outer(sigma, sigma))[np.ix_(seen, seen)])
        share[seen] = (modes[:, power > _UNCONSTRAINED] ** 2).sum(axis=1)
    involved = [term for term, part in model.parts.items() if share[part].sum() > _INVOLVED]
    # A screen is meant to have more freedom than the data use, and terms of one type only share a value.
    types = ["phase" if term.traits.phase else term.options.type for term in involved]
    if all(term.traits.screen or types.count(kind) > 1 for term, kind in zip(involved, types, strict=True)):
        return []
    names = " and ".join(term.name for term in involved)
    return [
        f"The data leave {counted(round(share.sum()), 'combination')} of {names} unconstrained. Only the "
        "prior holds them, and sigma is wide to match. The fit does not depend on them. If you need them, "
        "drop a term, use more of the band or more baselines, or give one a `prior`."
    ]
