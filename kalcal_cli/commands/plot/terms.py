"""Figures of one term: its values with their sigma, and its errors against the truth."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.plot import style
from kalcal_cli.commands.plot.panels import HEAD, Panels, padded
from kalcal_cli.commands.plot.style import BLUE, COLOURS, GREY, RED, TRUTH, key, styled
from kalcal_cli.commands.plot.trace import Trace, finite_median
from kalcal_cli.commands.plot.words import measured, number, percent, plain
from kalcal_cli.commands.tally import PULL_EDGES

_STRIP = 2.1  # inches for the summary above the panels
_PER_ROW = 80  # stations side by side
_LEGEND: dict[str, Any] = {"fontsize": 8, "columnspacing": 1.0, "handlelength": 1.5, "handletextpad": 0.4}


@styled
def term_figure(trace: Trace) -> Figure:
    """Each station's values with their sigma band, and the truth. A constant is one point a station."""
    if trace.along == "time" and trace.constant:
        return _constants(trace, errors=False)
    turns = np.zeros(trace.val.shape)
    if trace.wraps:  # cut the circle opposite the values, so that a phase near pi stays in one piece
        shown = np.where(np.isnan(trace.val), trace.true, trace.val)
        centre = np.angle(np.nansum(np.exp(1j * np.nan_to_num(shown)) * np.isfinite(shown), axis=0))
        turns = centre + wrap(shown - centre) - shown
    val, true, low, high = (part + turns for part in (trace.val, trace.true, trace.low, trace.high))
    sigma = np.nan_to_num(trace.sigma)
    # The wide bands of a cold start would flatten everything else.
    usual = np.nan_to_num([finite_median(panel) for panel in trace.sigma.swapaxes(0, 1)])[:, None]
    inner = np.stack([low + sigma - 2 * usual, high - sigma + 2 * usual, true])
    limits = padded(np.fmin.reduce(inner, axis=(0, 1, 3)), np.fmax.reduce(inner, axis=(0, 1, 3)))
    summary = math.isfinite(trace.typical_sigma) and not trace.tally.compared
    panels = _sheet(trace, plain(trace.label), limits, summary)
    jumps, true_jumps = (_wrapped(part, trace.wraps) for part in (val, true))
    for curve, colour in zip(range(val.shape[2]), COLOURS, strict=False):
        panels.band(low[..., curve], high[..., curve], jumps[..., curve], color=colour, alpha=0.25)
        panels.curve(val[..., curve], jumps[..., curve], color=colour, linewidth=1.1)
        if trace.tally.compared:
            look = TRUTH | ({"linewidth": 0.4} if val.shape[2] > 2 else {})
            panels.curve(true[..., curve], true_jumps[..., curve], zorder=3, **look)
    panels.legend(_keys(trace, errors=False, points=False), **_LEGEND)
    if summary:
        _levels(_strip(panels, 0.075, 0.915), trace)
    return panels.figure


@styled
def error_figure(trace: Trace) -> Figure:
    """Solution minus truth for each station, under the rms of all and the histogram of error / sigma."""
    if trace.along == "time" and trace.constant:
        return _constants(trace, errors=True)
    error = trace.val - trace.true
    reach = np.array([_reach(error[:, panel], trace.sigma[:, panel]) for panel in range(error.shape[1])])
    panels = _sheet(trace, f"Error of {plain(trace.label)}", padded(-reach, reach), summary=True)
    unbroken = np.zeros(error.shape[:2], bool)
    widest = np.fmax.reduce(trace.sigma, axis=2)
    panels.band(-widest, widest, unbroken, color=GREY, alpha=0.3, zorder=2.5)
    for curve, colour in zip(range(error.shape[2]), COLOURS, strict=False):
        panels.curve(error[..., curve], unbroken, color=colour, linewidth=0.7)
    panels.legend(_keys(trace, errors=True, points=False), **_LEGEND)
    _levels(_strip(panels, 0.075, 0.59 if trace.tally.judged else 0.915), trace)
    if trace.tally.judged:
        _pulls(_strip(panels, 0.7, 0.29), trace)
    return panels.figure


def _reach(error: Array, sigma: Array) -> float:
    """Half the height of an error's panel: it holds the band, and all errors but a few outliers."""
    size = np.abs(error[np.isfinite(error)])
    bulk = min(size.max(), 2 * np.quantile(size, 0.9)) if size.size else np.nan
    return float(np.fmax(bulk, 2 * finite_median(sigma)))


def _wrapped(values: Array, wraps: bool) -> Array:
    """Marks the points at which a phase has crossed the cut."""
    return wraps & (np.abs(np.diff(values, axis=0, prepend=values[:1])) > np.pi)


def _sheet(trace: Trace, title: str, limits: Array, summary: bool) -> Panels:
    """Empty panels, with room above them for a summary."""
    panels = Panels(title, trace.x, limits, _STRIP * summary)
    solved = np.isfinite(trace.val).any(axis=(0, 2))
    moves = np.nan_to_num([trace.low, trace.high]).any(axis=(0, 1, 3))
    remarks = np.where(solved, np.where(moves, "", "held at 0"), "no solution")
    panels.frame(trace.panels, remarks.tolist(), trace.x_label)
    return panels


def _strip(panels: Panels, left: float, width: float) -> Axes:
    tall = panels.figure.get_figheight()
    return panels.figure.add_axes((left, 1 - (HEAD + _STRIP - 0.55) / tall, width, (_STRIP - 0.8) / tall))


def _keys(trace: Trace, errors: bool, points: bool) -> list[Artist]:
    """The legend's entries, for lines with a band or for points with bars."""
    keys: list[Artist] = []
    for curve, colour in zip(trace.curves, COLOURS, strict=False):
        label = plain(curve, 130 // len(trace.curves)) or ("error" if errors else "solution")
        keys.append(key(label, colour, "o", ms=4) if points else Line2D([], [], color=colour, label=label))
    if math.isfinite(trace.typical_sigma):
        band = Patch(color=GREY, alpha=0.3, linewidth=0, label="±1 sigma")
        keys.append(key("±1 sigma", GREY, "|", ms=10) if points else band)
    if trace.tally.compared and not errors:
        keys.append(key("truth", "black", "x") if points else Line2D([], [], label="truth", **TRUTH))
    return keys


def _levels(axes: Axes, trace: Trace) -> None:
    for curve, colour, label in ((trace.rms_error, RED, "error"), (trace.rms_sigma, BLUE, "sigma")):
        if np.isfinite(curve).any():
            style.line(axes, trace.x, curve, color=colour, label=label)
    style.level_axis(axes, trace.rms_error, trace.rms_sigma)
    axes.set(title="Rms over all panels", xlabel=trace.x_label, ylabel=plain(trace.unit, 18))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, borderaxespad=0)


def _pulls(axes: Axes, trace: Trace) -> None:
    tally, x = trace.tally, np.linspace(-6, 6, 121)
    axes.stairs(tally.pulls / tally.judged / np.diff(PULL_EDGES), PULL_EDGES, fill=True, color=RED, alpha=0.6)
    axes.plot(x, np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi), color=BLUE)
    title = f"rms {number(tally.error_over_sigma)}, {percent(tally.within_3_sigma)} within 3"
    axes.set(title=title, xlabel="Error / sigma, beside a unit Gaussian", yticks=[], xlim=(-6.2, 6.2))


def _constants(trace: Trace, errors: bool) -> Figure:
    """One point with its error bar for each station, in as many rows as keep the names legible."""
    first = np.isfinite(trace.val).argmax(axis=0)[None]
    val, sigma, true = (np.take_along_axis(p, first, 0)[0] for p in (trace.val, trace.sigma, trace.true))
    count, curves = val.shape
    rows = np.array_split(np.arange(count), math.ceil(count / _PER_ROW))
    figure = style.new_figure(0.5 + 2.7 * len(rows)) if count * curves > 3 else style.new_figure(2.3, 5.5)
    shift = 0.7 * (np.arange(curves) - (curves - 1) / 2) / curves
    for axes, row in zip(figure.subplots(len(rows), sharey=True, squeeze=False)[:, 0], rows, strict=True):
        x = np.arange(len(row))[:, None] + shift
        y = (val - true if errors else val)[row]
        for curve, colour in zip(range(curves), COLOURS, strict=False):
            bar = np.nan_to_num(sigma[row, curve])
            axes.vlines(x[:, curve], y[:, curve] - bar, y[:, curve] + bar, color=colour)
            axes.plot(x[:, curve], y[:, curve], "o", color=colour, markersize=4 if curves < 3 else 2.5)
        if val.size <= 3:
            for place, value, spread in zip(x.ravel(), y.ravel(), sigma.ravel(), strict=True):
                axes.annotate(measured(value, spread), (place, value), (6, 3), textcoords="offset points")
        if errors:
            axes.axhline(0, **TRUTH)
        elif trace.tally.compared:
            axes.plot(x.ravel(), true[row].ravel(), "x", color="black", markersize=5, markeredgewidth=0.6)
        names = [plain(trace.panels[i], 20) for i in row]
        axes.set_xticks(range(len(row)), names, rotation=90 * (count > 8), size=8)
        for label, solved in zip(axes.get_xticklabels(), np.isfinite(val[row]).any(axis=1), strict=True):
            label.set_color("black" if solved else "#aaaaaa")
        axes.set(xlim=(-0.7, len(rows[0]) - 0.3), ylabel=plain(trace.unit, 30))
        axes.grid(True)
    figure.axes[0].set_title(("Error of " if errors else "") + plain(trace.label, 50), size=12)
    keys = _keys(trace, errors, points=True)
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), **_LEGEND)
    return figure
