"""Made-up layouts with the form of SKA-Low and of the MWA: a dense core, and stations far around it."""

from collections.abc import Callable

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import horizon_axes

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_MURCHISON = np.array([-2559454.0, 5095372.0, -2849057.0])  # ITRF m: the site of both, within 20 km
_PITCH = 0.5  # of SKA-Low's logarithmic arms: the growth of log radius per rad


def sunflower(radius: Array) -> Array:
    """(point,) east + i north at these ascending distances, which keep as far apart as they can."""
    return radius * np.exp(1j * GOLDEN_ANGLE * np.arange(len(radius)))


def _disc(count: int, radius: float) -> Array:
    return sunflower(radius * np.sqrt((np.arange(count) + 0.5) / count))


def _ska_low() -> Array:
    """224 stations within 500 m, and three arms of 16 clusters of 6, out to 38 km."""
    radius = np.geomspace(650, 38e3, 16)
    arms = np.outer(radius * np.exp(1j * np.log(radius) / _PITCH), np.exp(2j * np.pi * np.arange(3) / 3))
    return np.append(_disc(224, 500), arms.reshape(-1, 1) + _disc(6, 65))


def _mwa() -> Array:
    """50 tiles within 50 m, 62 more within 750 m, and 16 out to 1.5 km, as in its first phase."""
    core = 50 * np.sqrt((np.arange(50) + 0.5) / 50)
    return sunflower(np.r_[core, np.geomspace(60, 750, 62), np.linspace(900, 1500, 16)])


# The plan, the stations' diameter in m, and how their names begin.
LAYOUTS: dict[str, tuple[Callable[[], Array], float, str]] = {
    "ska-low": (_ska_low, 38.0, "S"),
    "mwa": (_mwa, 4.0, "Tile"),
}


def on_ground(origin: Array, places: Array) -> Array:
    """(point, 3) ITRF positions at (point,) east + i north m from another, on the curved Earth."""
    flat = origin + np.column_stack([places.real, places.imag]) @ horizon_axes(origin)[:2]
    return flat * np.linalg.norm(origin) / np.linalg.norm(flat, axis=1, keepdims=True)


def layout(name: str) -> tuple[list[str], Array, Array]:
    """Names, (ant, 3) ITRF positions and (ant,) diameters."""
    plan, diameter, prefix = LAYOUTS[name]
    positions = on_ground(_MURCHISON, plan())
    return [f"{prefix}{i:03d}" for i in range(len(positions))], positions, np.full(len(positions), diameter)
