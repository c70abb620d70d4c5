"""What a run says of itself, before and after."""

import logging
import shutil
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.run.cost import Cost
from kalcal_cli.config.schema import Config, OutputConfig
from kalcal_cli.errors import InputError
from kalcal_cli.filter.blocks import Matrix
from kalcal_cli.fringe.maps import POOR
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.memory import memory_limit
from kalcal_cli.problem.build import wants_blocks
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.estimator import holds_covariance
from kalcal_cli.solve.journal import Record
from kalcal_cli.solve.lock.state import FLOATING, LOCKED, NO_DATA, UNLOCKED, LockState
from kalcal_cli.solve.workspace import Workspace

log = logging.getLogger(__name__)

_NOISY = 3.0  # a window with so many times the usual rms is named
_POOR_FIT = 1.6  # times the usual chi-square
_EXCESS = 1.5  # times the thermal noise: residuals so high hold more than noise
_FAILING = 0.2  # of the stations: more do not fail by faults of their own
_HELD = 0.75  # of the steps: a station that is locked for fewer has more than a passing lapse
_SCALE_MISMATCH = 2.0  # the factor between data and model beyond which the flux scale is surely wrong
_COUPLED = 0.3  # as if each station had only ten partners
_UNCONSTRAINED = 0.1  # of the prior variance
_FULLER = 1.2  # times the information of the best step so far, with which a step takes its place
_USUAL = 25  # the percentile of the windows' noise that holds even if most of them are bad
_INVOLVED = 0.002  # a term's share of the unconstrained modes, from which it is named


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (int(count) != 1)}"


def announce(config: Config, model: Model, cost: Cost, workspace: Workspace) -> dict[str, Any]:
    """Logs the start-up summary, and refuses a run that cannot fit."""
    observation, directions = model.observation, model.setting.direction_names
    freq, names = observation.channels.freq / 1e6, observation.antennas.names
    counts = {"station": names, "baseline": model.ends, "step": observation.times, "channel": freq}
    log.info(
        "Data: %s, field %s; %s in %s, %s MHz.",
        observation.telescope or "an unnamed telescope",
        observation.field or "(no name)",
        ", ".join(_counted(len(axis), noun) for noun, axis in counts.items()),
        _counted(len(observation.windows), "window"),
        " to ".join(dict.fromkeys(f"{end:.6g}" for end in (freq.min(), freq.max()))),
    )
    islands = f", in {_counted(len(model.flux), 'island')}" * (len(model.flux) > len(directions))
    log.info("Sky: %s%s: %s.", _counted(len(directions), "direction"), islands, listing(directions))
    sizes = ", ".join(
        [*(f"{t.name} {t.size}" for t in model.terms), *["and a bandpass"] * bool(model.bandpass)]
    )
    log.info(
        "State: %d parameters (%s)%s.",
        model.size,
        sizes,
        ", in a block for each station" * bool(model.layout),
    )
    if wants_blocks(config, model.observation) and (
        linking := [t.name for t in model.terms if t.links_stations]
    ):
        say = log.warning if config.evolution.covariance == "blocks" else log.info
        say("The covariance is dense, which is slower than blocks, since %s links the stations.", linking[0])
    remedy = "Solve for fewer windows or directions, or use a screen or `bandpass` in place of `per`"
    if not model.size:
        raise InputError(
            "process: nothing is left to track. Add a term such as `phase: {}`, or untie stations."
        )
    cheap = model.layout or holds_covariance(config, model)  # then the memory is the limit
    chosen = config.output.max_parameters != OutputConfig().max_parameters
    if model.size > config.output.max_parameters and (chosen or not cheap):
        raise InputError(
            f"process: the state has {model.size} parameters, above the limit of "
            f"{config.output.max_parameters}. {remedy}, or raise output.max_parameters."
        )
    log.info(
        "Estimated: %.2f GB of memory, %.2f GB of temporary disk, a file of %.2f GB, and %s.",
        *(size / 1e9 for size in (cost.memory, cost.disk, cost.file)),
        f"{cost.seconds:.0f} s" if cost.seconds < 600 else f"{cost.seconds / 60:.0f} min",
    )
    if cost.memory > (limit := memory_limit()).size:
        raise InputError(
            f"process: the run needs {cost.memory / 1e9:,.1f} GB of memory, more than {limit}. {remedy}."
        )
    output = workspace.output
    if cost.disk - workspace.journal_bytes() > (free := shutil.disk_usage(output.absolute().parent).free):
        raise InputError(
            f"{output}: the run needs {cost.disk / 1e9:.1f} GB beside it for a while, and "
            f"{free / 1e9:.1f} GB are free. Free some, or give -o a file on another disk."
        )
    plan = {"steps": len(observation.times), "stations": len(names), "parameters": model.size}
    return plan | {
        "directions": len(directions),
        "memory_bytes": cost.memory,
        "disk_bytes": round(cost.disk),
        "file_bytes": round(cost.file),
        "estimated_seconds": cost.seconds,
    }


class Tally:
    """What the closing summary needs from the records, gathered as they pass."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.counts = np.zeros((4, model.stations), int)  # steps at each status
        self.latest = np.zeros(model.stations, int)  # the status when last heard
        self.levels = np.full((len(model.observation.times), 2), np.nan)  # chi2, residual over noise
        self.covariance, self._told = model.zeros(), 0.0  # at the most telling step
        self.seen = np.zeros(model.size, bool)  # the values on which that step bore
        self.misfit = np.zeros(model.stations)  # steps at which a station fitted far worse than the rest

    def add(self, index: int, record: Record, covariance: Matrix) -> None:
        """Records come from the last back."""
        self.counts[record["lock"], np.arange(self.model.stations)] += 1
        self.latest = np.where(self.latest == NO_DATA, record["lock"], self.latest)
        self.levels[index] = record["chi2_total"], record["residual_rms"] / record["noise_rms"]
        if (tracked := record["lock"] >= FLOATING).any():
            allowed = _POOR_FIT * record["chi2_total"].clip(1) * self._louder(record["mean"], tracked)
            self.misfit += tracked & (record["chi2"] > allowed)
        if (told := record["matrix"].diagonal().sum()) > _FULLER * self._told:
            self.covariance, self._told, self.seen = covariance, told, record["matrix"].diagonal() > 0

    def _louder(self, values: Array, tracked: Array) -> Array | float:
        """(ant,) its gain's power over the usual one, if above. Raw data's noise may grow with the gain."""
        if (term := self.model.amplitude) is None:
            return 1.0
        level = term.quantities(values[self.model.parts[term]], self.model.observation.times[0]).max(axis=1)
        return np.exp(2 * term.traits.amplitude * np.clip(level - np.median(level[tracked]), 0, None))

    def _names(self, stations: Array) -> list[str]:
        return [self.model.observation.antennas.names[a] for a in np.flatnonzero(stations)]

    def summary(self) -> dict[str, Any]:
        solved, heard = (self.counts[least:].sum(axis=0) > 0 for least in (FLOATING, UNLOCKED))
        known = self.levels[np.isfinite(self.levels).all(axis=1)]
        chi2, excess = np.median(known, axis=0).tolist() if len(known) else (None, None)
        return {
            "solved": int(solved.sum()),
            "chi2": chi2,
            "residual_over_noise": excess,
            "dead": self._names(~heard),
            "unlocked": self._names(heard & ~solved),
            "lapsed": self._names(solved & (self.counts[UNLOCKED] > 0)),
            "floating": self._names(self.latest == FLOATING),
            "poor": self._names(self.misfit > 0.5 * self.counts[FLOATING:].sum(axis=0)),
            "locked": int((self.latest == LOCKED).sum()),
        }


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
        f"The screen of `{screens[0].name}` does not hold {_counted(len(failing), 'station')}. A polynomial "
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
            f"Down-weighted, as noisy or unlike the model: {_counted(bad.sum(), 'channel')}, "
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
        f"The data leave {_counted(round(share.sum()), 'combination')} of {names} unconstrained. Only the "
        "prior holds them, and sigma is wide to match. The fit does not depend on them. If you need them, "
        "drop a term, use more of the band or more baselines, or give one a `prior`."
    ]
