"""A solved screen, evaluated towards directions that had no calibrator."""

from typing import TYPE_CHECKING

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.terms.eigenscreen import sight_line_covariance
from kalcal_cli.terms.legendre import centred_pierce_points, legendre_design

if TYPE_CHECKING:
    from kalcal_cli.io.h5parm.reader import Solutions


def evaluate_screen(
    solutions: "Solutions", soltab_name: str, radec: Array, time_index: Array
) -> tuple[Array, Array]:
    """Slant TEC and its sigma (time, ant, dir) in TECU towards (dir, 2) J2000 directions in rad."""
    soltab = solutions.soltabs[soltab_name]
    if "first_parameter" not in soltab.attrs or "screen" not in soltab.attrs:
        raise InputError(f"{solutions.path}: {soltab_name} is no solved screen; run with tec.screen set")
    used = np.flatnonzero(np.asarray(solutions.dataset("observed")))
    positions, times, attrs = solutions.positions[used], soltab.axes["time"], soltab.attrs
    reference = [solutions.antennas[a] for a in used].index(solutions.attrs["reference"])
    radec = np.reshape(radec, (-1, 2))
    legendre = attrs["screen"] == "legendre"
    beside = [solutions.attrs["phase_centre"]] if legendre else solutions.direction_radec
    directions = track(np.vstack([radec, beside]), times, positions)
    val = np.full((len(time_index), len(solutions.antennas), len(radec)), np.nan)
    sigma = val.copy()
    for row, step in enumerate(time_index):
        vectors, known = directions.at(times[step]), soltab.val[step][used]
        if legendre:
            pierced = centred_pierce_points(positions, vectors, attrs["height"])
            design = legendre_design(*pierced, attrs["half_width"], attrs["degree"])
            new = _from_state(solutions, step, attrs["first_parameter"], design - design[reference])
        else:
            prior = sight_line_covariance(positions, vectors, attrs["height"], reference)
            new = _krige(attrs["strength"] ** 2 * prior, known, soltab.sigma[step][used].astype(float))
        val[row, used], sigma[row, used] = np.where(np.isfinite(known).any(axis=1)[:, None], new, np.nan)
    return val, sigma


def _from_state(solutions: "Solutions", step: int, first: int, design: Array) -> tuple[Array, Array]:
    own = slice(first, first + design.shape[-1])
    val = design @ solutions.dataset("state")[step, own]
    if not solutions.has("covariance"):  # as in the files that a followed run writes on its way
        return val, np.full_like(val, np.nan)
    stored = np.abs(solutions.dataset("covariance_time")[:] - solutions.dataset("time")[step]).argmin()
    covariance = solutions.dataset("covariance")[stored, own, own]
    variance = np.einsum("adp,adp->ad", design @ covariance, design)
    return val, np.sqrt(np.maximum(variance, 0))


def _krige(prior: Array, known: Array, sigma: Array) -> tuple[Array, Array]:
    """Conditions the new directions, which come first in `prior`, on those `known` (ant, dir)."""
    index = np.arange(len(prior)).reshape(len(known), -1)
    new, good = index[:, : -known.shape[1]], np.isfinite(known) & (sigma > 0)
    old = index[:, -known.shape[1] :][good]
    cross = prior[np.ix_(old, new.ravel())]
    gain = np.linalg.solve(prior[np.ix_(old, old)] + np.diag(sigma[good] ** 2), cross)
    variance = np.diag(prior)[new] - np.einsum("on,on->n", gain, cross).reshape(new.shape)
    # A station's errors are partly common to its directions, so they do not average away.
    common = np.where(good, sigma**2, 0).mean(axis=1, keepdims=True)
    return (known[good] @ gain).reshape(new.shape), np.sqrt(np.maximum(variance, 0) + common)
