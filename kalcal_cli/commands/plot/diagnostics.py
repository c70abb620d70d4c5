"""Figures of how a run went: lock, chi-square, residuals and the state's correlations."""

import math
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from kalcal_cli.arrays import Array
from kalcal_cli.commands.plot import style
from kalcal_cli.commands.plot.health import COLUMNS, STATUS, Health
from kalcal_cli.commands.plot.style import BLUE, GREY, ORANGE, PALE, RED, TRUTH, WIDTH, styled
from kalcal_cli.commands.plot.trace import finite_median
from kalcal_cli.commands.plot.words import number, plain, utc
from kalcal_cli.io.h5parm.reader import Solutions

_STATUS_COLOURS = (PALE, "#b2182b", "#f0c04a", "#5ab49a")
_CHI2_COLOURS = [(0, "#2166ac"), (0.25, "#f7f7f7"), (0.45, "#fdb863"), (0.7, "#d6402d"), (1, "#50001a")]
_NAMED = 300  # stations that a map names
_PARAMETERS = 1000  # on each side of the correlation matrix


@styled
def station_figure(health: Health) -> Figure:
    """Lock status and chi-square, for each station and step."""
    count = len(health.stations)
    stride = math.ceil(count / _NAMED)
    height = 1.15 + min(count, _NAMED) * (0.25 if count <= 16 else 0.125) + 0.4 * (count < 4)
    figure = Figure(figsize=(WIDTH, height))
    left = min(0.3 + 0.072 * max(map(len, health.stations)), 1.7) / WIDTH
    width = (0.97 - left) / 2
    lock, chi2 = (
        figure.add_axes((x, 0.5 / height, width, 1 - 1.15 / height)) for x in (left, left + width + 0.02)
    )
    look: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
    look["extent"] = (-0.5, len(health.times) - 0.5, count - 0.5, -0.5)
    lock.imshow(health.lock.T, cmap=ListedColormap(_STATUS_COLOURS), vmin=-0.5, vmax=3.5, **look)
    colours = LinearSegmentedColormap.from_list("chi2", _CHI2_COLOURS).with_extremes(bad="#bbbbbb")
    image = chi2.imshow(np.clip(health.chi2.T, 0.5, 8), cmap=colours, norm=LogNorm(0.5, 8), **look)
    for axes, title in ((lock, "Lock status"), (chi2, "Reduced chi-square (grey: no data)")):
        axes.set(xlabel="Step", yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        figure.text(axes.get_position().x0, 1 - 0.22 / height, title, size=11)
        if stride == 1:
            axes.hlines(np.arange(count - 1) + 0.5, *look["extent"][:2], color="white", linewidth=0.4)
    for row in range(0, count, stride):  # far quicker than as many ticks
        name = plain(health.stations[row], 20)
        lock.text(-0.008, row, name, size=7.5, ha="right", va="center", transform=lock.get_yaxis_transform())
    handles = [
        Patch(color=colour, label=label) for colour, label in zip(_STATUS_COLOURS, STATUS, strict=True)
    ]
    lock.legend(
        handles=handles[::-1], loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize=8, borderpad=0
    )
    place = (left + width + 0.03, 1 - 0.4 / height, width - 0.03, 0.09 / height)
    bar = figure.colorbar(image, figure.add_axes(place), orientation="horizontal")
    bar.set_ticks([0.5, 1, 2, 4, 8], labels=["≤0.5", "1", "2", "4", "≥8"], size=8)
    bar.minorticks_off()
    return figure


@styled
def chi2_figure(health: Health) -> Figure:
    """The reduced chi-square of each step, and the factor on the process noise where that adapts."""
    chi2, kappa = health.series["chi2_total"], health.series["kappa"]
    adapts = np.unique(kappa[np.isfinite(kappa)]).size > 1
    figure = style.new_figure(4.2 if adapts else 2.8)
    grid = figure.subplots(1 + adapts, sharex=True, squeeze=False, height_ratios=[2, 1][: 1 + adapts])[:, 0]
    _series(grid[0], health, chi2, color=BLUE)
    grid[0].axhline(1, **TRUTH)
    style.level_axis(grid[0], chi2, np.ones(1))
    grid[0].set_title(f"Reduced chi-square: median {number(finite_median(chi2))}")
    if adapts:
        _series(grid[1], health, kappa, color=ORANGE)
        style.level_axis(grid[1], kappa)
        grid[1].set_title("Kappa, the factor on the process noise")
    grid[-1].set_xlabel(style.elapsed(health.times)[1])
    return figure


@styled
def residual_figure(health: Health) -> Figure:
    """The rms of the data and of the residuals, beside the thermal noise."""
    figure = style.new_figure(3.0)
    axes = figure.subplots()
    data, residual, noise = (health.series[f"{name}_rms"] for name in ("data", "residual", "noise"))
    _series(axes, health, data, color=GREY, label="data")
    _series(axes, health, residual, color=RED, label="residuals", linewidth=1.8, markersize=7)
    _series(axes, health, noise, label="thermal noise", **(TRUTH | {"linewidth": 1.1}))
    style.level_axis(axes, data, residual, noise)
    axes.set(title="Rms of each real component", ylabel="data's unit", xlabel=style.elapsed(health.times)[1])
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)
    return figure


def _series(axes: Axes, health: Health, values: Array, **look: Any) -> None:
    """One value a step; of a long run, the mean and the range of neighbouring steps."""
    x = style.elapsed(health.times)[0]
    values = np.where(np.isfinite(values), values, np.nan)
    if len(x) > 2 * COLUMNS:
        starts = np.linspace(0, len(x), COLUMNS, endpoint=False).astype(int)
        x, low, high = x[starts], np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        axes.vlines(x, low, high, color=look["color"], alpha=0.3, linewidth=1.7)
        count = np.add.reduceat(np.isfinite(values), starts)
        values = np.add.reduceat(np.nan_to_num(values), starts) / np.where(count > 0, count, np.nan)
    style.line(axes, x, values, **look)
    if len(x) == 1:
        axes.set_xticks(x)


@styled
def image_figure(solutions: Solutions) -> Figure | None:
    """Snapshot images of the residuals, east to the left; None if the file has none."""
    if not (solutions.has("residual_image") and solutions.has("residual_image_time")):
        return None
    images, times = solutions.dataset("residual_image")[:], solutions.dataset("residual_image_time")[:]
    made = np.flatnonzero(np.isfinite(images).any(axis=(1, 2)))
    if not made.size:
        return None
    half = math.degrees(solutions.dataset_attrs("residual_image")["half_width"])
    half, unit = (half, "deg") if half >= 1 else (half * 60, "arcmin")
    figure = style.new_figure(3.7, WIDTH / 3 * max(len(made), 1.1))
    for axes, index in zip(figure.subplots(1, len(made), squeeze=False)[0], made, strict=True):
        image = np.ma.masked_invalid(images[index])
        peak, rms = float(np.abs(image).max()), math.sqrt(np.mean(image.astype(float) ** 2))
        edge = half * len(image) / max(len(image) - 1, 1)
        look: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -peak or -1, "vmax": peak or 1, "origin": "lower"}
        figure.colorbar(axes.imshow(image, extent=(-edge, edge, -edge, edge), **look), shrink=0.8)
        axes.set(xlim=(edge, -edge), xlabel=f"l, east ({unit})", ylabel=f"m, north ({unit})")
        axes.set_title(f"{utc(times[index])}\nrms {number(rms)}, peak {number(peak)}", size=9)
    return figure


def last_correlation(solutions: Solutions) -> tuple[Array, list[str], float] | None:
    """The last stored correlation matrix, its parameters' names and its time. A huge one is thinned."""
    if not all(map(solutions.has, ("covariance", "covariance_time", "parameter"))):
        return None
    stored, names = solutions.dataset("covariance"), solutions.dataset("parameter")
    written = np.flatnonzero(np.isfinite(stored[:, 0, 0])) if stored.size else np.zeros(0, int)
    if not len(written):
        return None
    stride = math.ceil(len(names) / _PARAMETERS) | 1  # odd, to keep both of parameters that come in pairs
    covariance = np.asarray(stored[written[-1], ::stride, ::stride], float)
    sigma = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    time = float(solutions.dataset("covariance_time")[written[-1]])
    return covariance / np.outer(sigma, sigma), list(names[::stride]), time


@styled
def correlation_figure(solutions: Solutions) -> Figure | None:
    """The correlations of the state's parameters, by term; None if the file has no covariance."""
    found = last_correlation(solutions)
    if found is None:
        return None
    matrix, names, time = found
    figure = style.new_figure(7.2, 8.6)
    axes = figure.subplots()
    image = axes.imshow(matrix, cmap=colormaps["RdBu_r"].with_extremes(bad="#bbbbbb"), vmin=-1, vmax=1)
    figure.colorbar(image, shrink=0.7)
    terms = [(term, len(list(run))) for term, run in groupby(name.partition("[")[0] for name in names)]
    ends = np.cumsum([size for _, size in terms])
    for end in ends[:-1]:
        axes.axhline(end - 0.5, color="black", linewidth=0.5)
        axes.axvline(end - 0.5, color="black", linewidth=0.5)
    if len(names) <= 40:
        ticks, labels = list(range(len(names))), [plain(name, 32) for name in names]
    else:
        ticks, labels = [], []
        for (term, size), end in zip(terms, ends, strict=True):
            # The names of small neighbours would overlap, so they share a line.
            if ticks and end - (size + 1) / 2 - ticks[-1] < len(names) / 45:
                labels[-1] += ", " + term
            else:
                ticks, labels = [*ticks, end - (size + 1) / 2], [*labels, term]
        labels = [plain(label, 32) for label in labels]
    axes.set_xticks(ticks, labels, rotation=90, size=8)
    axes.set_yticks(ticks, labels, size=8)
    size = solutions.dataset("covariance").shape[1]
    shown = f"{len(names)} of the {size}" if len(names) < size else f"the {size}"
    axes.set_title(f"Correlation of {shown} parameters at {utc(time)}")
    return figure
