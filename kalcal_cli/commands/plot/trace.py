"""A soltab boiled down to what a figure can show, in one pass and in bounded memory."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.plot.style import COLOURS, elapsed
from kalcal_cli.commands.plot.values import Block, Values
from kalcal_cli.commands.plot.words import utc
from kalcal_cli.commands.tally import Tally

POINTS = 240  # along a curve: more than a panel has pixels
PANELS = 512
FREQUENCIES = 4  # curves of a term that varies with both time and frequency


@dataclass
class Trace:
    """Curves along time or frequency. Arrays are (x, panel, curve), in `unit`.

    Where a point stands for several samples it is the first solved one, and `low` and `high` enclose
    the sigma bands of them all, so that no spike is lost.
    """

    name: str
    unit: str
    wraps: bool
    along: str  # "time" or "frequency"
    x: Array
    x_label: str
    panels: tuple[str, ...]  # stations, or the sources of a sky term
    curves: tuple[str, ...]
    val: Array
    sigma: Array
    true: Array
    low: Array
    high: Array
    rms_sigma: Array  # (x,)
    rms_error: Array  # (x,)
    tally: Tally
    notes: list[str]
    fullest: int  # the last sample along x of those with the most solutions

    @property
    def label(self) -> str:
        """Name and unit."""
        return self.name + (f" ({self.unit})" if self.unit else "")

    @property
    def typical_sigma(self) -> float:
        """The median, without pinned values."""
        return finite_median(self.sigma[self.sigma > 0])

    @property
    def constant(self) -> bool:
        """Whether neither the values, their sigmas nor the truth change along x."""
        slack = np.nan_to_num(0.05 * np.fmin.reduce(self.sigma))
        bounds = (self.val, self.low, self.high, self.true)
        spans = (np.fmax.reduce(b) - np.fmin.reduce(b) for b in bounds)
        return not any((np.abs(wrap(span) if self.wraps else span) > slack + 1e-12).any() for span in spans)


def finite_median(values: Array) -> float:
    """NaN if there are no finite values."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else math.nan


def spread_out(size: int, count: int) -> Array:
    """Up to `count` evenly spaced indices, with the first and the last."""
    return np.linspace(0, size - 1, min(size, count)).round().astype(int)


def traces(values: Values) -> list[Trace]:
    """The views that a term needs: against time, against frequency, or both."""
    in_time = time_trace(values)
    if len(values.freq) == 1:
        return [in_time]
    in_frequency = frequency_trace(values, in_time.fullest)
    return [in_frequency] if in_time.constant else [in_time, in_frequency]


def time_trace(values: Values) -> Trace:
    """The term against time, at a few of its frequencies."""
    count = min(len(values.freq), FREQUENCIES)
    channels = (2 * np.arange(count) + 1) * len(values.freq) // (2 * count)  # band edges are often flagged
    labels = [f"{freq / 1e6:.6g} MHz" for freq in values.freq[channels]] if len(channels) > 1 else [""]
    trace = _reduce(values, "time", *elapsed(values.times), labels, values.blocks(channels))
    if len(channels) < len(values.freq):
        trace.notes.append(f"{len(channels)} of the {len(values.freq)} frequencies are used.")
    return trace


def frequency_trace(values: Values, step: int) -> Trace:
    """The term against frequency, at one step."""
    order = np.argsort(values.freq)
    block = values.read(slice(step, step + 1), np.arange(len(order)))
    turned = Block(*(part.swapaxes(0, 1)[order] for part in (block.val, block.sigma, block.true)))
    trace = _reduce(values, "frequency", values.freq[order] / 1e6, "Frequency (MHz)", [""], [turned])
    if len(values.times) > 1:
        trace.notes.append(f"The values are those of {utc(values.times[step])}.")
    return trace


def _reduce(
    values: Values, along: str, x: Array, x_label: str, others: list[str], blocks: Iterable[Block]
) -> Trace:
    """Bins blocks of (x, other, ant, dir, pol), where `other` is the one of time and freq that x is not."""
    by_station = "ant" in values.soltab.axes
    panels = values.labels if by_station else values.directions
    sides = (others, values.directions if by_station else ("",), values.pols)
    curves = [
        " ".join(p for p, s in zip(parts, sides, strict=True) if len(s) > 1) for parts in product(*sides)
    ]
    rows, columns = spread_out(len(panels), PANELS), spread_out(len(curves), len(COLOURS))
    notes = values.notes + [
        f"{len(kept)} of the {len(all_)} {noun} are drawn."
        for kept, all_, noun in ((rows, panels, "panels"), (columns, curves, "curves of each panel"))
        if len(kept) < len(all_)
    ]
    edges = np.linspace(0, len(x), min(len(x), POINTS) + 1).astype(int)
    points = np.full((5, len(edges) - 1, len(rows), len(columns)), np.nan)
    sums = np.zeros((2, 2, len(edges) - 1))  # of sigma and of the error: squares and counts
    tally, start, fullest = Tally(), 0, (0, 0)
    for block in blocks:
        val, sigma, true = (
            np.moveaxis(part, 2 if by_station else 3, 1).reshape(len(part), len(panels), len(curves))
            for part in (block.val, block.sigma, block.true)
        )
        error = np.where(values.is_anchor()[:, None], np.nan, val - true)
        tally.add_values(val)
        tally.add_errors(error)
        tally.add_pulls(error, sigma)
        steps = start + np.arange(len(val))
        fullest = max(fullest, *zip(np.isfinite(val).sum(axis=(1, 2)).tolist(), steps.tolist(), strict=True))
        point = np.searchsorted(edges, steps, "right") - 1
        for (squares, counts), part in zip(sums, (np.where(sigma > 0, sigma, np.nan), error), strict=True):
            np.add.at(squares, point, np.nansum(part**2, axis=(1, 2)))
            np.add.at(counts, point, np.isfinite(part).sum(axis=(1, 2)))
        drawn = np.stack([part[:, rows][:, :, columns] for part in (val, sigma, true)])
        for first, end in pairwise([*np.unique(point, return_index=True)[1], len(point)]):
            _absorb(points[:, point[first]], drawn[:, first:end], values.wraps)
        start += len(val)
    rms = np.sqrt(sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan))
    names = tuple(panels[row] for row in rows), tuple(curves[column] for column in columns)
    about = values.soltab.name, values.unit, values.wraps, along, x[edges[:-1]], x_label
    val, sigma, true, low, high = points
    return Trace(*about, *names, val, sigma, true, low, high, rms[0], rms[1], tally, notes, fullest[1])


def _absorb(point: Array, samples: Array, wraps: bool) -> None:
    """Updates val, sigma, true, low and high (5, panel, curve) by the first three (3, x, panel, curve)."""
    first = np.isfinite(samples[0]).argmax(axis=0)
    np.copyto(point[:3], np.take_along_axis(samples, first[None, None], 1)[:, 0], where=np.isnan(point[0]))
    val = point[0] + wrap(samples[0] - point[0]) if wraps else samples[0]
    sigma = np.nan_to_num(samples[1])
    point[3] = np.fmin(point[3], np.fmin.reduce(val - sigma))
    point[4] = np.fmax(point[4], np.fmax.reduce(val + sigma))
