"""Figures of an observation by field: the gains through the scans, and the corrected calibrators."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.plot import style
from kalcal_cli.commands.plot.names import labelled
from kalcal_cli.commands.plot.panels import Panels, padded
from kalcal_cli.commands.plot.style import COLOURS, key, styled
from kalcal_cli.commands.plot.trace import PANELS, POINTS, finite_median, spread_out
from kalcal_cli.commands.plot.values import observed
from kalcal_cli.commands.plot.words import number, plain
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.h5parm.sampler import is_directional
from kalcal_cli.solutions.gains import Gains

CALIBRATORS = 8  # rows of the figure against uv distance
_DOTS = 20_000  # of one calibrator


@dataclass(frozen=True)
class Fields:
    """Which field each step belongs to. A file of one field has one of each."""

    names: tuple[str, ...]
    targets: Array  # (field,) bool
    of_step: Array  # (time,)

    @property
    def colours(self) -> Array:
        """(field,) index into COLOURS, whose last is shared. Targets come last, for the sake of mosaics."""
        return np.minimum(np.argsort(np.argsort(self.targets, stable=True)), len(COLOURS) - 1)


@dataclass(frozen=True)
class GainHistory:
    """The product of the terms that change, in the middle of the band, about each station's own middle."""

    stations: tuple[str, ...]
    times: Array  # (time,) MJD seconds
    field: Array  # (time,)
    freq: float  # Hz
    amplitude: Array  # (time, ant, pol) percent
    phase: Array  # (time, ant, pol) degrees


def read_fields(solutions: Solutions) -> Fields:
    if not solutions.has("field"):
        steps = len(solutions.dataset("time"))
        return Fields((str(solutions.attrs.get("field", "")),), np.zeros(1, bool), np.zeros(steps, int))
    names, roles, field = (solutions.dataset(name)[:] for name in ("field_name", "field_role", "field"))
    return Fields(tuple(names), roles == "target", field)


def gain_history(solutions: Solutions, fields: Fields) -> GainHistory | None:
    """None if no term has a gain at each step. A long run is thinned, each field by itself."""
    soltabs = [
        soltab
        for soltab in solutions.soltabs.values()
        if len(soltab.axes.get("time", ())) > 1 and "ant" in soltab.axes and not is_directional(soltab)
    ]
    if not soltabs:
        return None
    own = [np.flatnonzero(fields.of_step == field) for field in range(len(fields.names))]
    count = max(2 * POINTS // len(own), 2)
    steps = np.sort(np.concatenate([one[spread_out(len(one), count)] for one in own]))
    everyone = observed(solutions)
    stations = tuple(everyone[row] for row in spread_out(len(everyone), PANELS))
    freq, times = np.sort(solutions.dataset("frequency")[:]), solutions.dataset("time")[:][steps]
    middle = freq[[len(freq) // 2]]
    gains = Gains(soltabs, stations, solutions.directions[:1], solutions.attrs.get("feeds", "linear"))
    gain = np.array([gains.at(time, middle).diagonal[:, 0, :, 0] for time in times])
    level = np.apply_along_axis(finite_median, 0, np.abs(gain))
    phase = wrap(np.angle(gain) - np.angle(np.nansum(gain, axis=0)))
    amplitude = 100 * (np.abs(gain) / level - 1)
    labels = labelled(solutions, stations)
    return GainHistory(labels, times, fields.of_step[steps], float(middle[0]), amplitude, np.degrees(phase))


@styled
def gain_figure(history: GainHistory, fields: Fields, quantity: str) -> Figure | None:
    """The `amplitude` or `phase` of each station against time, a colour to a field; None if none changes."""
    values = getattr(history, quantity)
    moves = (np.abs(values) > 1e-6).any(axis=(0, 2))
    if not moves.any():
        return None
    about = {"amplitude": "% about the median", "phase": "degrees about the mean"}[quantity]
    x, x_label = style.elapsed(history.times)
    limits = padded(np.fmin.reduce(values, axis=(0, 2)), np.fmax.reduce(values, axis=(0, 2)))
    panels = Panels(f"Gain {quantity} at {history.freq / 1e6:.6g} MHz ({about})", x, limits)
    remarks = np.where(np.isfinite(values).any(axis=(0, 2)), np.where(moves, "", "constant"), "no solution")
    panels.frame(history.stations, remarks.tolist(), x_label)
    values = np.where(moves[:, None], values, np.nan)
    keys = []
    for index, colour in enumerate(COLOURS[: len(fields.names)]):
        field, *others = np.flatnonzero(fields.colours == index)
        own = fields.colours[history.field] == index
        for hand, marker in zip(range(values.shape[2]), "ox", strict=False):
            panels.dots(np.where(own[:, None], values[..., hand], np.nan), color=colour, marker=marker)
        label = plain(fields.names[field], 18) + " (target)" * bool(fields.targets[field])
        keys.append(key("all others" if others else label, colour, "s"))
    if values.shape[2] > 1:
        keys += [key("first hand", "black", "o", ms=4), key("second hand", "black", "x", ms=4)]
    panels.legend(keys, fontsize=8 if len(keys) < 8 else 6, columnspacing=1.0, handletextpad=0.1)
    return panels.figure


@styled
def uv_figure(solutions: Solutions, fields: Fields) -> Figure | None:
    """The calibrators' corrected amplitude and phase against uv distance; None if the file has none."""
    if not solutions.has("corrected_step"):
        return None
    field = fields.of_step[solutions.dataset("corrected_step")[:]]
    distance, amplitude, phase = (
        solutions.dataset(f"corrected_{name}")[:] for name in ("uv_distance", "amplitude", "phase")
    )
    shown = np.unique(field[np.isfinite(amplitude).any(axis=1)])[:CALIBRATORS]
    if not shown.size:
        return None
    unit, length = ("km", 1e3) if np.nanmax(distance) > 2e3 else ("m", 1.0)
    figure = style.new_figure(0.4 + 2.4 * len(shown))
    for (left, right), one in zip(
        figure.subplots(len(shown), 2, sharex=True, squeeze=False), shown, strict=True
    ):
        there = np.flatnonzero((field == one)[:, None] & np.isfinite(amplitude))
        there = there[spread_out(len(there), _DOTS)]
        x, size, angle = distance.flat[there] / length, amplitude.flat[there], np.degrees(phase.flat[there])
        for axes, y in ((left, size), (right, angle)):
            dot = float(np.clip(80 / math.sqrt(len(x)), 1.2, 4))
            axes.plot(x, y, "o", color=COLOURS[fields.colours[one]], ms=dot, mew=0, alpha=0.7)
            axes.grid(True)
        name = plain(fields.names[one], 30)
        left.set(title=f"{name}: median {number(float(np.median(size)), 4)} Jy", ylabel="Amplitude (Jy)")
        right.set(title=f"{name}: rms {number(math.sqrt(np.mean(angle**2)))}°", ylabel="Phase (degrees)")
    for axes in figure.axes[-2:]:
        axes.set(xlabel=f"uv distance ({unit})", xlim=(0, None))
    return figure
