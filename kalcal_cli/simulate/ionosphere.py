"""Random TEC screens. Each maps (..., 2) east and north in m, and seconds, to vertical TECU."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legval2d

from kalcal_cli.arrays import Array

Screen = Callable[[Array, float], Array]

HEIGHT = 100e3  # m
DEGREE = 3
HALF_WIDTH = 60e3  # m, where the Legendre polynomials' argument is 1
SCALES = (1e3, 500e3)  # m, shortest and longest wave of the turbulence
STATED_DISTANCE = 10e3  # m
WIND_SPEED = 50.0  # m/s
MODES = 400


def legendre_screen(amplitude: float, rng: np.random.Generator) -> Screen:
    """Each coefficient but the constant follows amplitude x sin(t / tau + phi)."""
    shape = (DEGREE + 1, DEGREE + 1)
    tau, phi = rng.uniform(300, 900, shape), rng.uniform(0, 2 * np.pi, shape)

    def screen(points: Array, elapsed: float) -> Array:
        coefficients = amplitude * np.sin(elapsed / tau + phi)
        coefficients[0, 0] = 0
        return np.asarray(legval2d(points[..., 0] / HALF_WIDTH, points[..., 1] / HALF_WIDTH, coefficients))

    return screen


def kolmogorov_screen(amplitude: float, rng: np.random.Generator) -> Screen:
    """Frozen turbulence whose values 10 km apart differ by `amplitude` rms.

    A sum of plane waves has no edge, so the wind can carry it for any length of time.
    """
    # One wave in each equal interval of log k, where Kolmogorov's spectrum holds a power of k^(-5/3).
    shortest, longest = SCALES
    k = 2 * np.pi / longest * (longest / shortest) ** ((np.arange(MODES) + rng.random(MODES)) / MODES)
    power = k ** (-5 / 3)
    angles = np.pi * (np.arange(256) + 0.5) / 256
    structure = power @ (1 - np.cos(np.outer(k * STATED_DISTANCE, np.cos(angles))).mean(axis=1))
    heights = amplitude * np.sqrt(power / structure)
    heading, phase = rng.uniform(0, 2 * np.pi, (2, MODES))
    waves = k * np.array([np.cos(heading), np.sin(heading)])
    bearing = rng.uniform(0, 2 * np.pi)
    wind = WIND_SPEED * np.array([np.cos(bearing), np.sin(bearing)])

    def screen(points: Array, elapsed: float) -> Array:
        return np.cos((points - wind * elapsed) @ waves + phase) @ heights

    return screen
