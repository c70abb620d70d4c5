"""The lock of each signal path: one hand of one station in one window, which can fail by itself.

Chi-square cannot tell, since the noise is learned from the residuals and a gain can shrink until its data
count as noise. So a path is judged against the thermal noise, and against its station's other paths.
"""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.observation import Observation
from kalcal_cli.rime.model import Model

_FADED = 0.02  # of the (S/N)^2 that a station's best path lets one expect: a gain too near zero to invert
_ABSENT = 0.5  # of the model: data that show less of it do not follow the gain
_WRONG = 0.25  # of the model's power: a hand that leaves so much more than its twin is half wrong
_TWIN = 4.0  # the factor by which hands may differ in what the model lacks, through polarization and noise
_WILD = 9.0  # times a point's power: corrected data that leave so much hold another signal
_OTHER = 1.0  # the same beyond what the best quarter of the array leaves
_BURST = 25.0  # times the median baseline's chi-square: five times its residuals
_FEW = 0.3  # of a station's baselines: a fault of its own would show on nearly all
_SURE = 6.0  # sigma, which noise does not reach among all paths and steps


def _strength(sums: Array) -> Array:
    """(ant, hand, window) the model's (S/N)^2 in a sample, over the median station's; 0 without data."""
    _, energy, _, _, count = sums
    heard = (count > 0) & (energy > 0)
    strength = np.where(heard, energy / np.maximum(count, 1), np.nan)
    usual = np.take_along_axis(np.sort(strength, axis=0), heard.sum(axis=0, keepdims=True) // 2, 0)
    return np.nan_to_num(strength / usual)


def struck(model: Model, totals: Totals) -> Array:
    """(baseline,) bool: wild ones between stations that are mostly sound, as in a burst of interference."""
    fitted = totals.count > 0
    wild = fitted & (totals.chi2 > _BURST * max(1.0, np.median(totals.chi2[fitted]) if fitted.any() else 1.0))
    return wild & model.among(model.of_stations(wild * 1.0) < _FEW * model.of_stations(fitted * 1.0))


def silent_paths(sums: Array, share: float) -> Array:
    """(ant, hand, window) bool: their gain has faded, or they surely show under a share of the model."""
    (seen, energy), strength = sums[:2], _strength(sums)
    faded = strength < _FADED * strength.max(axis=(1, 2), keepdims=True)
    return (strength > 0) & (faded | ((seen < share * energy) & (energy - seen > _SURE * np.sqrt(energy))))


def failed_paths(sums: Array, point: bool) -> Array:
    """(ant, hand, window): 1 where a path fails, -1 where it holds, and 0 without data.

    `sums` are those of `Band.by_hand`. Only where the sky is a `point` may a whole station be to blame.
    """
    _, energy, residual, noise, count = sums
    heard = (count > 0) & (energy > 0)
    noise = noise * np.maximum(_strength(sums), 1)  # in raw data it may grow with the gain
    doubt = _SURE * noise / np.sqrt(np.maximum(count, 1))
    least, most = ((residual - noise + sign * doubt) / np.maximum(energy, 1e-100) for sign in (-1, 1))
    twin = np.where(heard, np.maximum(least + most, 0) / 2, np.inf)[:, ::-1]
    wild = min(_WILD, _OTHER + _TWIN * np.percentile(twin, 25, method="lower")) if point else np.inf
    wrong = least > np.minimum(_WRONG + _TWIN * twin, wild)
    return (np.where(silent_paths(sums, _ABSENT) | wrong, 1, -1) * heard).astype(np.int8)


def unsupported(observation: Observation, failed: Array) -> Array:
    """(time, ant, hand, window) bool, from each step's `failed_paths`.

    A path that fails in most of a calibrator's scan fails in all of it, and on the targets on either side.
    """
    if observation.schedule is None:
        return failed > 0
    scans, target = observation.scans, observation.schedule.steps_of("target")
    votes = np.add.reduceat(failed, np.flatnonzero(np.diff(scans, prepend=-1)), dtype=int)
    bad = np.pad(votes > 0, [(1, 1), *[(0, 0)] * 3])
    return (failed > 0) | np.where(target[:, None, None, None], bad[scans] | bad[scans + 2], bad[scans + 1])
