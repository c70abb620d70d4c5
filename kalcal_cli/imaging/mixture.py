"""One source as a sum of positive Gaussians that share a spectrum, with as many as its visibilities support.

Gaussians are (component, 6): flux, the offsets east and north, and the lower Cholesky factor of the
covariance. Angles are in units of the finest fringe's period, so u and v lie within 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import float32

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel
from kalcal_cli.sky.predict_kernel import halved, phasor

MOST = 12  # components of a source
SIGNIFICANT = 30.0  # the chi-square that a component must explain: noise gives that once in 25,000 tries
_PROMISING = 12.0  # the chi-square of a peak in the residuals, from which a component is tried there
_STRUCTURED = (
    30 * SIGNIFICANT
)  # one Gaussian misses a few percent of a source's power, so a fainter needs one
_NEW_AT_ONCE = 3  # the gains are still to follow the first ones
_SPECTRUM_SIGMA = np.array([0.3, 0.15])  # the spread of radio sources' indices, and of their curvatures
_ITERATIONS, _SETTLED = 15, 0.5  # the fit stops once a step gains less chi-square than this
_SEED_SIZE = 0.3  # of the resolution: a point has no slope toward being wider
_PEAK_GRID = np.linspace(-1, 1, 17, dtype=np.float32)


@kernel
def _fill_rows(gaussians: Array, axes: Array, scale: Array, rows: Array) -> None:
    """rows (6 component + 3, 2, cell): the slopes of scale x the model, by the Gaussians' parameters and by
    the two of the spectrum; and last, scale x the model itself. `axes` (3, cell) are u, v and log frequency.
    """
    u, v, x, count = axes[0], axes[1], axes[2], axes.shape[1]
    turn, fall = float32(2 * np.pi), float32(2 * np.pi**2)
    rows[-1] = 0
    for k in range(len(gaussians)):
        flux, l, m, a, b, c = gaussians[k]
        own = rows[6 * k : 6 * k + 6]
        for i in range(count):
            first, second = a * u[i] + b * v[i], c * v[i]
            size = scale[i] * halved(fall * float32(1 / np.log(2)) * (first * first + second * second))
            cos, sin = phasor(u[i] * l + v[i] * m)
            own[0, 0, i], own[0, 1, i] = size * cos, size * sin
        for part in range(2):
            same, other, quarter = own[0, part], own[0, 1 - part], turn * flux * float32(2 * part - 1)
            for i in range(count):
                rows[-1, part, i] += flux * same[i]
            for i in range(count):
                own[1, part, i], own[2, part, i] = quarter * u[i] * other[i], quarter * v[i] * other[i]
            for i in range(count):
                slope = float32(-2) * fall * flux * same[i]
                first = slope * (a * u[i] + b * v[i])
                own[3, part, i], own[4, part, i] = first * u[i], first * v[i]
                own[5, part, i] = slope * c * v[i] * v[i]
    for part in range(2):
        for i in range(count):
            rows[-3, part, i] = rows[-1, part, i] * x[i]
            rows[-2, part, i] = rows[-1, part, i] * x[i] * x[i]


def _rows(gaussians: Array, axes: Array, scale: Array) -> Array:
    rows = np.empty((6 * len(gaussians) + 3, 2, axes.shape[1]), np.float32)
    _fill_rows(gaussians.astype(np.float32), axes, scale.astype(np.float32, copy=False), rows)
    return rows


def spectrum_at(terms: Array, log_freq: Array) -> Array:
    """(cell,) the factor on the flux, for an index and a curvature in the natural log of frequency."""
    return np.exp((float32(terms[0]) + float32(terms[1]) * log_freq) * log_freq)


@kernel
def _add_gaussians(gaussians: Array, axes: Array, scales: Array, out: Array) -> None:
    """Adds them to out (2, cell), each times its row of the scales, or all times the only one."""
    u, v, fall = axes[0], axes[1], float32(2 * np.pi**2 / np.log(2))
    for k in range(len(gaussians)):
        (flux, l, m, a, b, c), scale = gaussians[k], scales[min(k, len(scales) - 1)]
        for i in range(len(u)):
            first, second = a * u[i] + b * v[i], c * v[i]
            size = flux * scale[i] * halved(fall * (first * first + second * second))
            cos, sin = phasor(u[i] * l + v[i] * m)
            out[0, i] += size * cos
            out[1, i] += size * sin


def visibilities(gaussians: Array, axes: Array, scales: Array) -> Array:
    """(cell,) complex64, with (component or 1, cell) factors on the fluxes."""
    out = np.zeros((2, axes.shape[1]), np.float32)
    _add_gaussians(gaussians.astype(np.float32), axes, np.ascontiguousarray(scales, np.float32), out)
    return out[0] + np.complex64(1j) * out[1]


def covariances(gaussians: Array) -> Array:
    """(component, 2, 2)."""
    a, b, c = gaussians[:, 3:].T
    return np.array([[a * a, a * b], [a * b, b * b + c * c]]).transpose(2, 0, 1)


def factors(covariance: Array) -> Array:
    """(component, 3) from (component, 2, 2), which may be singular."""
    a = np.sqrt(np.maximum(covariance[:, 0, 0], 0))
    b = covariance[:, 0, 1] / np.maximum(a, 1e-30)
    return np.column_stack([a, b, np.sqrt(np.maximum(covariance[:, 1, 1] - b * b, 0))])


def merged(gaussians: Array) -> Array:
    """(1, 6) the Gaussian with the same flux, centre and spread."""
    share = np.abs(gaussians[:, 0]) / max(np.abs(gaussians[:, 0]).sum(), 1e-300)
    centre = share @ gaussians[:, 1:3]
    apart = gaussians[:, 1:3] - centre
    spread = np.tensordot(share, covariances(gaussians) + apart[:, :, None] * apart[:, None], 1)
    return np.r_[gaussians[:, 0].sum(), centre, factors(spread[None])[0]][None]


@dataclass(frozen=True)
class Mixture:
    """A fit."""

    gaussians: Array
    spectrum: Array  # the index and the curvature
    misfit: float  # chi-square, with the spectrum's prior
    strength: Array  # (component,) the chi-square of each one alone


@dataclass(frozen=True)
class Spectra:
    """A source's visibilities, and what is expected of it."""

    axes: Array  # (3, cell) float32: u, v and log frequency
    vis: Array  # (cell,) complex64
    weight: Array  # (cell,) float32
    expected: Array  # the index and the curvature
    farthest: float  # of the offsets
    widest: float  # of the Cholesky factors

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.weight)

    @cached_property
    def _whitened(self) -> Array:
        return np.array([self.vis.real, self.vis.imag]) * self._root

    @cached_property
    def resolution(self) -> float:
        """The sigma of a Gaussian that falls to 1/e at twice the rms baseline."""
        mean = self.weight @ (self.axes[0] ** 2 + self.axes[1] ** 2) / self.weight.sum()
        return float(1 / (np.pi * np.sqrt(8 * mean)))

    def misfit(self, model: Array | float) -> float:
        """The chi-square of (cell,) visibilities."""
        return float(self.weight @ np.abs(self.vis - model) ** 2)

    def model(self, fit: Mixture) -> Array:
        return visibilities(fit.gaussians, self.axes, spectrum_at(fit.spectrum, self.axes[2])[None])

    def _normal(self, values: Array) -> tuple[float, Array, Array]:
        """Chi-square, and the two sides of the normal equations."""
        scale = self._root * spectrum_at(values[-2:], self.axes[2])
        rows = _rows(values[:-2].reshape(-1, 6), self.axes, scale)
        np.subtract(self._whitened, rows[-1], out=rows[-1])
        flat = rows.reshape(len(rows), -1)
        gram, pull = (flat @ flat.T).astype(float), (self.expected - values[-2:]) / _SPECTRUM_SIGMA
        matrix, gradient = gram[:-1, :-1], gram[-1, :-1]
        matrix[[-2, -1], [-2, -1]] += _SPECTRUM_SIGMA**-2
        gradient[-2:] += pull / _SPECTRUM_SIGMA
        return gram[-1, -1] + pull @ pull, matrix, gradient

    def fitted(self, gaussians: Array, spectrum: Array) -> Mixture:
        """By Levenberg and Marquardt. A component whose flux reaches zero stays there."""
        gaussians = gaussians.copy()
        for column in (3, 5):
            small = np.abs(gaussians[:, column]) < _SEED_SIZE * self.resolution
            gaussians[small, column] = _SEED_SIZE * self.resolution
        values, damping = np.r_[gaussians.ravel(), spectrum], 1e-4
        misfit, matrix, gradient = self._normal(values)
        # What the data do not fix moves by no more than a component's own size.
        reach = self.resolution + np.abs(gaussians[:, 3:]).max(axis=1)
        stiffness = np.r_[np.outer(reach**-2.0, [0, 1, 1, 1, 1, 1]).ravel(), 0, 0]
        for _ in range(_ITERATIONS):
            ridge = damping * np.diag(matrix) + (1 + 1e3 * damping) * stiffness + 1e-30
            step = np.linalg.solve(matrix + np.diag(ridge), gradient)
            if step @ gradient < _SETTLED:
                break
            trial = values + step
            moved = trial[:-2].reshape(-1, 6)
            limit = np.array([np.inf, *[self.farthest] * 2, *[self.widest] * 3])
            np.clip(moved, np.r_[0, -limit[1:]], limit, out=moved)
            found = self._normal(trial)
            if found[0] < misfit:
                values, (misfit, matrix, gradient), damping = trial, found, max(damping / 5, 1e-6)
            else:
                damping *= 10
        gaussians = values[:-2].reshape(-1, 6)
        return Mixture(gaussians, values[-2:], misfit, gaussians[:, 0] ** 2 * np.diag(matrix)[:-2:6])

    def price(self, fit: Mixture) -> float:
        """The chi-square that a component must explain. A bright source's gain errors add to its noise."""
        return SIGNIFICANT * max(1.0, fit.misfit / (2 * len(self.vis)))

    def _peak(self, fit: Mixture) -> tuple[Array, float]:
        """A Gaussian at the highest residual near the source, and its chi-square."""
        whole, (u, v, _) = merged(fit.gaussians)[0], self.axes
        reach = min(3 * np.linalg.norm(whole[3:]) + 8 * self.resolution, self.farthest)
        size = reach / len(_PEAK_GRID)
        taper = np.exp(np.maximum(float32(-2 * (np.pi * size) ** 2) * (u * u + v * v), -20))
        places = [float32(centre) + float32(reach) * _PEAK_GRID for centre in whole[1:3]]
        phases = (
            np.outer(float32(-2 * np.pi) * place, axis) for place, axis in zip(places, (u, v), strict=True)
        )
        east, north = (np.cos(phase) + np.complex64(1j) * np.sin(phase) for phase in phases)
        image = ((east * (self.weight * taper * (self.vis - self.model(fit)))) @ north.T).real
        (i, j), energy = np.unravel_index(image.argmax(), image.shape), self.weight @ taper**2
        flux = max(image[i, j], 0) / energy
        return np.array([[flux, places[0][i], places[1][j], size, 0, size]]), flux**2 * energy

    def _grown(self, fit: Mixture) -> Mixture:
        """With one more component, at a peak of the residuals or by a split, if that explains enough."""
        peak, promise = self._peak(fit)
        if promise < _PROMISING / SIGNIFICANT * self.price(fit):
            return fit
        starts = np.vstack([fit.gaussians, peak]), _split(fit.gaussians)
        best = min((self.fitted(start, fit.spectrum) for start in starts), key=lambda one: one.misfit)
        return best if best.misfit < fit.misfit - self.price(best) else fit

    def _shrunk(self, fit: Mixture) -> Mixture:
        """With the weakest component merged into its nearest, if that loses little."""
        weakest = fit.strength.argmin()
        others = np.delete(fit.gaussians, weakest, axis=0)
        nearest = np.hypot(*(others[:, 1:3] - fit.gaussians[weakest, 1:3]).T).argmin()
        others[nearest] = merged(np.array([others[nearest], fit.gaussians[weakest]]))[0]
        fewer = self.fitted(others, fit.spectrum)
        return fewer if fewer.misfit < fit.misfit + self.price(fit) / 2 else fit

    def best(self, gaussians: Array, spectrum: Array) -> Mixture:
        """The fit from this start, with components added or taken away."""
        fit, count = self.fitted(gaussians, spectrum), len(gaussians)
        while len(fit.gaussians) > 1 and (fewer := self._shrunk(fit)) is not fit:
            fit = fewer
        while len(fit.gaussians) < min(count + _NEW_AT_ONCE, MOST) and fit.strength.sum() > _STRUCTURED:
            if (more := self._grown(fit)) is fit:
                break
            fit = more
        return fit


def _split(gaussians: Array) -> Array:
    """With the component that holds the most structure cut in two, along its major axis."""
    variance, vectors = np.linalg.eigh(covariance := covariances(gaussians))
    chosen = int(np.argmax(gaussians[:, 0] * variance[:, 1]))
    apart = 0.8 * np.sqrt(variance[chosen, 1]) * vectors[chosen, :, 1]
    shape = factors((covariance[chosen] - np.outer(apart, apart))[None])[0]
    halves = [
        [gaussians[chosen, 0] / 2, *(gaussians[chosen, 1:3] + side * apart), *shape] for side in (-1, 1)
    ]
    return np.vstack([np.delete(gaussians, chosen, axis=0), halves])
