"""All stations' bandpasses in one figure, where one that differs stands out."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.plot import style
from kalcal_cli.commands.plot.style import COLOURS, styled
from kalcal_cli.commands.plot.trace import finite_median, spread_out
from kalcal_cli.commands.plot.values import Values
from kalcal_cli.commands.plot.words import plain
from kalcal_cli.io.h5parm.reader import Soltab, Solutions

CHANNELS = 1024  # more than a panel has pixels
NAMED = 3  # stations in each panel
_LABELS = {"amplitude": "Amplitude", "phase": "Phase (degrees)"}


def _is_bandpass(soltab: Soltab) -> bool:
    axes = soltab.axes
    once = len(axes.get("time", [0])) == 1 and len(axes.get("dir", [0])) == 1
    return once and "ant" in axes and len(axes.get("freq", ())) > 1 and len(axes.get("pol", ())) <= 2


@styled
def bandpass_figure(solutions: Solutions) -> Figure | None:
    """Amplitude and phase against frequency, a column to a hand; None without a bandpass."""
    # In a run of one step every term has one time. A bandpass is then the one with the most frequencies.
    tabs = sorted(filter(_is_bandpass, solutions.soltabs.values()), key=lambda tab: len(tab.axes["freq"]))
    names = {tab.title: tab.name for tab in tabs}
    rows = [Values(solutions, names[title]) for title in _LABELS if title in names]
    if not rows:
        return None
    figure = style.new_figure(0.4 + 2.8 * len(rows))
    hands = max(len(values.pols) for values in rows)
    grid = figure.subplots(len(rows), hands, sharex=True, sharey="row", squeeze=False)
    for panels, values in zip(grid, rows, strict=True):
        channels = spread_out(len(values.freq), CHANNELS)
        order = np.argsort(values.freq[channels])
        val = values.read(slice(1), channels).val[0, order, :, 0]
        val = np.degrees(wrap(val)) if values.wraps else val
        for axes, pol, hand in zip(panels, values.pols, np.moveaxis(val, -1, 0), strict=False):
            _overlay(axes, values.freq[channels][order] / 1e6, hand, values.labels)
            axes.set_title(plain(f"Bandpass {values.soltab.title} {pol}", 30))
        panels[0].set_ylabel(_LABELS[values.soltab.title])
    for axes in grid[-1]:
        axes.set_xlabel("Frequency (MHz)")
    return figure


def _overlay(axes: Axes, freq: Array, val: Array, stations: tuple[str, ...]) -> None:
    """(chan, ant) values in grey, their median, and by name the stations that lie farthest from it."""
    median = np.apply_along_axis(finite_median, 1, val)
    distance = np.nansum((val - median[:, None]) ** 2, axis=0) / np.maximum(np.isfinite(val).sum(axis=0), 1)
    jumps = np.tile(style.gaps(freq) | (np.arange(len(freq)) == 0), len(stations))
    style.line(axes, np.tile(freq, len(stations)), val.T.ravel(), jumps, color="#bbbbbb", linewidth=0.5)
    style.line(axes, freq, median, color="black", label="median", zorder=3)
    for station, colour in zip(np.argsort(-distance)[:NAMED], COLOURS, strict=False):
        style.line(
            axes, freq, val[:, station], color=colour, linewidth=0.8, label=plain(stations[station], 12)
        )
    axes.grid(True)
    look = {"fontsize": 7.5, "handlelength": 1.0, "columnspacing": 0.8, "handletextpad": 0.3}
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=NAMED + 1, borderaxespad=0, **look)
