"""Facets of any number, and the coarsest grid on which their gains can be taken as steps."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import unit_vectors
from kalcal_cli.sky.islands import centroids
from kalcal_cli.sky.patches import cluster
from kalcal_cli.solutions.coverage import spacing
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.solutions.stored import StoredRun

FACET_TOLERANCE = 0.05  # rad rms: less than a screen changes across any usual facet
_LOOKS = 12  # times at which the gains' changes are measured


def facets(run: StoredRun, count: int) -> tuple[tuple[str, ...], Array]:
    """Names and (dir, 2) directions. Each is the centre of the apparent power of a cluster of sources."""
    file = run.solutions
    if file.has("component_flux"):
        radec, flux = file.dataset("component_direction")[:], file.dataset("component_flux")[:]
    elif file.has("sky_model") and not file.has("field_name"):
        sky = run.sky([name for name in file.directions if name not in run.model_columns])
        radec, flux = sky.radec, np.abs(sky.stokes[:, 0])
    else:
        raise InputError(f"{run.path}: has no sources to place --facets by. Give --directions instead.")
    if not 0 < count <= (most := len(np.unique(radec, axis=0))):
        raise InputError(f"--facets {count}: give 1 to {most}, which is how many sources there are.")
    radec = centroids(radec, flux**2, cluster(unit_vectors(radec), flux, count))
    return tuple(f"facet{index + 1}" for index in range(len(radec))), radec


def _change(first: Array, second: Array) -> Array:
    """The squared relative changes of (ant, dir, element, chan) gains, where both are solved."""
    with np.errstate(all="ignore"):
        change = (np.abs(second - first) ** 2).sum(axis=2) / (np.abs(first) ** 2).sum(axis=2)
    return change[np.isfinite(change)]


def coarsest_steps(gains: Gains, times: Array, freq: Array, tolerance: float) -> list[float | None]:
    """In s and Hz, for which the nearest gain errs by so many rad rms. None where no sample can be spared."""
    if not 0 < tolerance < np.pi:
        raise InputError(f"--tolerance {tolerance:g}: give an rms error in rad, such as {FACET_TOLERANCE}.")
    sums = np.zeros((2, 2))
    for step in np.unique(np.linspace(0, max(len(times) - 2, 0), _LOOKS).astype(int)).tolist():
        now, then = (
            gains.at(time, freq).elements("full") for time in (times[step], times[step] + spacing(times))
        )
        for axis, change in enumerate((_change(now, then), _change(now[..., :-1], now[..., 1:]))):
            sums[axis] += change.sum(), change.size
    # A slope that is held across a cell errs by its rise over sqrt(12), and the two axes share the variance.
    spared = tolerance * np.sqrt(6 * sums[:, 1] / np.maximum(sums[:, 0], 1e-30))
    counts = np.minimum(spared, [len(times), len(freq)]).astype(int)
    return [
        count * spacing(axis) if count > 1 else None
        for count, axis in zip(counts, (times, freq), strict=True)
    ]
