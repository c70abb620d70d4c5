"""Random ionospheres: one flat screen of a form that the solver has, or two layers of another."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legval2d

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.simulate.field import random_stream
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.geometry import flat_pierce_points, local_frame, shell_pierce_points

Screen = Callable[[Array, float], Array]  # (..., 2) east and north in m, and seconds, to vertical TECU
SlantTec = Callable[[Array, float], Array]  # (dir, 3) ITRF directions, and seconds, to (ant, dir) TECU

HEIGHT = 100e3  # m
DEGREE = 3
HALF_WIDTH = 60e3  # m, where the Legendre polynomials' argument is 1
SCALES = (1e3, 500e3)  # m, shortest and longest wave of the turbulence
STATED_DISTANCE = 10e3  # m
WIND_SPEED = 50.0  # m/s
MODES = 400

LAYERS = ((220e3, 60.0), (420e3, 110.0))  # height in m and wind in m/s; they share the variance equally
LAYER_SLOPE = 1.85  # of the structure function, where Kolmogorov's is 5/3
LAYER_MODES = 200
STRETCH = 1.5  # how much longer a layer's structures are on one axis than on the other
BACKGROUND = 5.0  # vertical TECU of a uniform shell, which stations see at slightly different slants


def draw_ionosphere(scene: Scene, positions: Array) -> SlantTec:
    """The scene's ionosphere above (ant, 3) ITRF positions."""
    rng = random_stream(scene, "ionosphere")
    if scene.screen == "layers":
        return _layers(scene.tec_amplitude, rng, positions)
    screen = (legendre_screen if scene.screen == "legendre" else kolmogorov_screen)(scene.tec_amplitude, rng)

    def tec(toward: Array, elapsed: float) -> Array:
        points, slant = flat_pierce_points(positions, toward, HEIGHT)
        return screen(points, elapsed) * slant

    return tec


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
    waves, heights, phase = _plane_waves(amplitude, 5 / 3, MODES, rng)
    wind = WIND_SPEED * _bearing(rng)

    def screen(points: Array, elapsed: float) -> Array:
        return np.cos((points - wind * elapsed) @ waves + phase) @ heights

    return screen


def _plane_waves(
    amplitude: float, slope: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """(2, wave) wave vectors in rad/m, heights in TECU and phases, for a structure function of this slope."""
    # One wave in each equal interval of log k, where the spectrum holds a power of k^-slope.
    shortest, longest = SCALES
    k = 2 * np.pi / longest * (longest / shortest) ** ((np.arange(count) + rng.random(count)) / count)
    power = k**-slope
    angles = np.pi * (np.arange(256) + 0.5) / 256
    structure = power @ (1 - np.cos(np.outer(k * STATED_DISTANCE, np.cos(angles))).mean(axis=1))
    heading, phase = rng.uniform(0, 2 * np.pi, (2, count))
    return k * np.array([np.cos(heading), np.sin(heading)]), amplitude * np.sqrt(power / structure), phase


def _bearing(rng: np.random.Generator) -> Array:
    """(2,) a random unit vector."""
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


def _layers(amplitude: float, rng: np.random.Generator, positions: Array) -> SlantTec:
    layers = [_layer(amplitude / np.sqrt(len(LAYERS)), *layer, rng, positions) for layer in LAYERS]

    def tec(toward: Array, elapsed: float) -> Array:
        _, slant = shell_pierce_points(positions, toward, LAYERS[-1][0])
        return BACKGROUND * slant + sum(layer(toward, elapsed) for layer in layers)

    return tec


def _layer(
    amplitude: float, height: float, speed: float, rng: np.random.Generator, positions: Array
) -> SlantTec:
    """A flat layer of stretched, frozen turbulence.

    A pierce point is a station's place plus a direction's offset, so each plane wave is a product of two
    factors, and all lines of sight together are one matrix product.
    """
    waves, heights, phase = _plane_waves(amplitude, LAYER_SLOPE, LAYER_MODES, rng)
    east, north = _bearing(rng)
    waves = np.array([[east, -north], [north, east]]) @ (waves * np.sqrt([[1 / STRETCH], [STRETCH]]))
    wind = speed * _bearing(rng)
    origin, axes = local_frame(positions)
    stations = heights * np.exp(1j * ((positions - origin) @ axes[:2].T @ waves + phase))

    def tec(toward: Array, elapsed: float) -> Array:
        (offsets,), slant = flat_pierce_points(origin[None], toward, height)
        angle = wrap((offsets - wind * elapsed) @ waves).astype(np.float32).T
        return (stations.real @ np.cos(angle) - stations.imag @ np.sin(angle)) * slant

    return tec
