"""Figure 1 of Tasse (2014): how well three sigma points describe each representation of one baseline."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from kalcal_cli.arrays import Array
from kalcal_cli.commands.plot import style
from kalcal_cli.filter.unscented import SigmaPoints
from kalcal_cli.likelihood.representations import represent
from kalcal_cli.terms.clock import Clock

NAMES = ("real", "phase", "image_real", "image_abs")
FREQ = np.linspace(30e6, 70e6, 32)
CLOCK_SIGMA = 10.0  # ns
NOISE = 0.1  # of the source's flux, per real component
_TRANSFORM = SigmaPoints(1, w0=2 / 3)  # sqrt(3) sigma out, as in a run
_DRAWS, _UPDATES = 20_000, 500
_PIXELS = 8  # drawn on each side of zero delay


@dataclass(frozen=True)
class Moments:
    """A representation's statistics, in units of its noise, with the Monte Carlo mean subtracted."""

    true_sigma: Array  # (sample,)
    points: Array  # (3, sample)
    mean: Array  # (sample,) of the unscented transform
    sigma: Array  # (sample,) likewise


def _visibilities(clocks: Array) -> Array:
    """(clock, 1, 1, chan) of a 1 Jy source at the phase centre."""
    return np.exp(np.outer(clocks, Clock.spectrum(FREQ))).astype(np.complex64)[:, None, None]


def _represented(name: str, predictions: Array, data: Array) -> tuple[Array, Array]:
    return represent(name, predictions, data, np.full(data.shape, NOISE**-2, "f4"), FREQ)


def moments(name: str, clock_sigma: float = CLOCK_SIGMA, seed: int = 0) -> Moments:
    """For a clock that is known to `clock_sigma` ns."""
    clocks = _TRANSFORM.points(np.zeros(1), np.array([[clock_sigma]]))
    vis = _visibilities(np.append(clocks, np.random.default_rng(seed).normal(0, clock_sigma, _DRAWS)))
    # One call, so that sigma points and draws get the same noise scale.
    values = _represented(name, vis, vis[0])[0]
    points, draws = np.split(values - values[3:].mean(axis=0, dtype=float), [3])
    mean = points[0] + (points[1] + points[2] - 2 * points[0]) / (2 * _TRANSFORM.reach**2)
    variance = [np.trace(_TRANSFORM.sums(sample[:, None], np.zeros(1))[:-1, :-1]) for sample in points.T]
    return Moments(draws.std(axis=0), points, mean, np.sqrt(variance))


def one_update(name: str, clock_sigma: float = CLOCK_SIGMA, seed: int = 0) -> tuple[float, float]:
    """The rms clock error in ns after one update on noisy data, and the sigma that the filter claims."""
    random, mean, root = np.random.default_rng(seed), np.zeros(1), np.array([[clock_sigma]])
    predictions, clocks = (
        _visibilities(_TRANSFORM.points(mean, root)),
        random.normal(0, clock_sigma, _UPDATES),
    )
    noise = random.normal(0, NOISE, (_UPDATES, 1, 1, 2 * len(FREQ))).astype("f4").view(np.complex64)
    errors, variances = [], []
    for clock, data in zip(clocks, _visibilities(clocks) + noise, strict=True):
        told = _TRANSFORM.information(_TRANSFORM.sums(*_represented(name, predictions, data)), mean, root)
        variances.append(1 / (clock_sigma**-2 + told.matrix.item()))
        errors.append(variances[-1] * told.gradient.item() - clock)
    return float(np.sqrt(np.mean(np.square(errors)))), float(np.sqrt(np.mean(variances)))


@style.styled
def representations_figure(seed: int = 0) -> Figure:
    """The Monte Carlo spread under the unscented transform's."""
    figure = style.new_figure(6.4, 10)
    for axes, name in zip(figure.subplots(2, 2).flat, NAMES, strict=True):
        found = moments(name, seed=seed)
        x, shown, label = FREQ / 1e6, np.arange(len(FREQ)), "Frequency (MHz)"
        if name.startswith("image"):
            shown, label = np.arange(-_PIXELS, _PIXELS + 1), "Delay (ns)"
            x = 1e9 * np.fft.fftfreq(len(FREQ), FREQ[1] - FREQ[0])[shown]
        true, mean, sigma = found.true_sigma[shown], found.mean[shown], found.sigma[shown]
        axes.fill_between(x, -true, true, color="#cccccc", label="Monte Carlo, 1 sigma")
        axes.plot(x, found.points[:, shown].T, ":", color=style.BLUE)[0].set_label("sigma points")
        band = axes.plot(x, mean - sigma, x, mean + sigma, linestyle="--", color=style.RED, linewidth=2)
        band[0].set_label("unscented transform, 1 sigma")
        axes.hlines([-1, 1], x[0], x[-1], "black", "-.", linewidth=0.7, label="noise")
        error, claimed = one_update(name, seed=seed)
        axes.set(title=f"{name}: one update leaves {error:.1f} ns, and claims {claimed:.2g} ns", xlabel=label)
        axes.set_ylabel("Less the true mean, over the noise")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
