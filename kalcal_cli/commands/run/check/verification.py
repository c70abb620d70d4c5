"""Whether the solutions, as written, fit the data as the filter's own state did: station by station."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.run.check.comparison import Comparison
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.likelihood.totals import Totals, direct_gains
from kalcal_cli.rime.kernels.outliers import OUTLIER
from kalcal_cli.rime.model import Model
from kalcal_cli.solutions.interference import persistent
from kalcal_cli.solve.lock.state import FLOATING

_WRONG = 0.4  # rad, or as a share of the model: a gain so far off leaves a sixth of the sources' power
_SURE = 5.0  # sigma: among hundreds of stations and steps, noise reaches no more
_DRIFT = 0.2  # of a chi-square: by so much a few channels may differ from the whole band
_CLIPS = 3  # rounds in which a baseline's level is freed of its outliers
_WORSE = 1.2  # times the rms that the filter left: more is worth a warning


@dataclass(frozen=True)
class StepCheck:
    """What the file leaves at one step."""

    step: int
    residual_rms: float
    growth: float  # the residual rms over the filter's own
    levelled: float  # the same, had the free amplitudes been written
    scatter: float  # by how much noise may move either
    error: Array  # (ant,) rad, or a share of the model, where its solution surely does not fit; else 0

    def worse(self, growth: float) -> bool:
        return growth > _WORSE + _SURE * self.scatter


def _totals(vis: Array, model: Array, weight: Array) -> tuple[Totals, float]:
    """The sums of (plane, baseline, chan) arrays, and of the weights. Outliers fade as in the filter."""
    residual = vis - model
    power = weight * (residual.real**2 + residual.imag**2) / 2
    count = np.count_nonzero(weight, axis=(0, 2))
    level = power.sum(axis=(0, 2)) / np.maximum(count, 1)
    for _ in range(_CLIPS):
        level = np.minimum(power, 4 * level[:, None]).sum(axis=(0, 2)) / np.maximum(count, 1)
    cap = OUTLIER * np.maximum(1, level / 2).astype(np.float32)[:, None]
    taper = (cap / np.maximum(power, cap)) ** 2
    weight = weight * taper
    parts = (weight * vis * model.conj(), weight * (model.real**2 + model.imag**2), power * taper)
    cross, energy, misfit = (part.sum(axis=(0, 2)) for part in parts)
    totals = Totals(cross.astype(complex), energy.astype(float), misfit.astype(float), count)
    return totals, float(weight.sum(dtype=float))


def _phase_errors(model: Model, totals: Totals) -> Array:
    """(ant,) rad by which one more phase for each station would surely mend the fit; else 0."""
    energy = model.of_stations(totals.energy)
    used, phase = energy > 0, direct_gains(model, totals)[0]
    # Unmodelled sources do not average away along the band, so the baselines' scatter is the noise too.
    left = (totals.cross * np.exp(-1j * (phase[model.ends] @ [1, -1]))).imag
    variance = np.maximum(model.of_stations(left**2), energy) / np.maximum(energy, 1e-100) ** 2
    agreement = np.cos(phase[used][:, None] - phase[used]) @ energy[used]
    origin = np.flatnonzero(used)[np.argmax(agreement)]
    error = np.abs(wrap(phase - phase[origin]))
    sure = error > _SURE * np.sqrt(variance + variance[origin])
    return np.where(used & sure & (error > _WRONG), error, 0)


def _excess_errors(model: Model, totals: Totals, tracked: Array) -> Array:
    """(ant,) the share of its model that each station surely leaves beyond a `tracked` chi-square; else 0."""
    errors = np.zeros(model.stations)
    while True:  # one at a time, since a wrong station spoils a baseline of each of the others
        own = totals.only(model.among(errors == 0))
        misfit, energy, count = (model.of_stations(part) for part in (own.misfit, own.energy, own.count))
        expected = np.nan_to_num(tracked) * count
        if not (known := expected > 0).any():
            return errors
        expected = expected * max(1.0, np.median(misfit[known] / expected[known]))
        excess = misfit - expected
        error = np.sqrt(2 * np.maximum(excess, 0) / np.maximum(energy, 1e-300))
        wrong = known & (error > _WRONG) & (excess > expected * (_DRIFT + _SURE / np.sqrt(count + 1)))
        if not wrong.any():
            return errors
        worst = np.argmax(np.where(wrong, excess / np.maximum(expected, 1e-300), 0))
        errors[worst] = error[worst]


def _at_free_amplitudes(model: Model, totals: Totals, predicted: Array) -> Array:
    """The (plane, baseline, chan) model with the amplitude that suits each station."""
    level = direct_gains(model, totals)[1]
    return predicted * np.exp(level[model.ends].sum(axis=1, keepdims=True)).astype(np.float32)


def check_step(file: Solutions, model: Model, comparison: Comparison) -> StepCheck | None:
    """None if the sample holds nothing that is solved."""
    sample, rows = comparison.sample, [file.antennas.index(name) for name in model.observation.antennas.names]
    lock, chi2 = (file.dataset(name)[sample.step][rows] for name in ("lock", "chi2"))
    total, rms = (float(file.dataset(name)[sample.step]) for name in ("chi2_total", "residual_rms"))
    solved = np.isfinite(comparison.model) & model.among(lock >= FLOATING)[:, None]
    if file.has("interference"):  # what `apply` flags in every field is no part of the result
        observation = model.observation
        row, lasting = persistent(
            file, observation.antennas.names, observation.channels.freq[sample.channels]
        )
        solved &= ~lasting[row[observation.ant1, observation.ant2]]
    predicted, weight = np.where(solved, comparison.model, 0), sample.weight * solved
    written, used = _totals(sample.vis, predicted, weight)
    if not (written.energy.any() and rms > 0 and total > 0):
        return None
    levelled = written
    if model.free_level:  # the phases are not to blame for amplitudes that nobody asked for
        levelled = _totals(sample.vis, _at_free_amplitudes(model, written, predicted), weight)[0]
    # The filter's own residuals, as a chi-square in the weights of the run's end.
    count = written.count.sum()
    typical = sample.weight.sum(dtype=float) / np.count_nonzero(sample.weight)
    tracked = rms**2 * used / count * (sample.whole[0] / sample.whole[1]) / typical
    growth, mended = (float(np.sqrt(one.misfit.sum() / count / tracked)) for one in (written, levelled))
    errors = _phase_errors(model, levelled), _excess_errors(model, levelled, chi2 / total * tracked)
    error = np.where(errors[0] > 0, *errors)
    return StepCheck(sample.step, rms * growth, growth, mended, 0.5 / np.sqrt(count), error)


def verified(
    file: Solutions, model: Model, comparisons: Iterable[Comparison], summary: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The summary of the filter's own state, made to describe the file; and the warnings that follow."""
    checks = [check for one in comparisons if (check := check_step(file, model, one))]
    if not checks:
        return summary | {"misfit": []}, []
    error, names = np.max([check.error for check in checks], axis=0), model.observation.antennas.names
    misfit = [names[station] for station in np.argsort(-error, kind="stable") if error[station]]
    growth, levelled = np.median([(check.growth, check.levelled) for check in checks], axis=0).tolist()
    found = {
        "steps": [check.step for check in checks],
        "residual_rms": [check.residual_rms for check in checks],
        "growth": growth,
        "growth_at_free_amplitudes": levelled,
    }
    scaled = {
        "chi2": summary["chi2"] * growth**2,
        "residual_over_noise": summary["residual_over_noise"] * growth,
    }
    warnings = _warnings(
        checks, [model.observation.antennas.labels[names.index(name)] for name in misfit], float(error.max())
    )
    return summary | scaled | {"misfit": misfit, "verification": found}, warnings


def _warnings(checks: list[StepCheck], misfit: list[str], error: float) -> list[str]:
    warnings = []
    if misfit:
        warnings.append(
            f"The written solutions do not fit the data, by up to {min(error, np.pi):.1f} rad, for "
            f"{listing(misfit)}. Flag these stations, or solve with terms that describe them."
        )
    elif worse := [check.levelled for check in checks if check.worse(check.levelled)]:
        warnings.append(
            f"The written solutions leave {max(worse):.2g} times the residuals that the filter left, at "
            f"{len(worse)} of {len(checks)} steps checked. Something changes that the terms hold constant."
        )
    if apart := [check.growth for check in checks if check.worse(check.growth / check.levelled)]:
        warnings.append(
            "The fit gave each station a free amplitude, which is not written. Phases do not depend on it, "
            f"but subtraction leaves up to {max(apart):.3g} times the residuals: add `amplitude: {{}}`."
        )
    return warnings
