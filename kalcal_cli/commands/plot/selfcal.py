"""Figures of an image, and of the rounds that led to it. Images are (m, l), and east is drawn to the left."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kalcal_cli.arrays import Array
from kalcal_cli.commands.plot import style
from kalcal_cli.commands.plot.style import styled
from kalcal_cli.commands.plot.words import plain

_DOTS = 512  # on a side: about what a panel has
_LOW, _HIGH = -3, 60  # times the rms
_CUTOUT = 7  # beams to each side of a source


def _look(half_width: float, noise: float, top: float) -> dict[str, Any]:
    norm = AsinhNorm(3 * noise, _LOW * noise, max(top, noise))
    extent = half_width, -half_width, -half_width, half_width
    return {"norm": norm, "cmap": "magma", "origin": "lower", "extent": extent, "interpolation": "nearest"}


@styled
def image_figure(image: Array, pixel: float, noise: float) -> Figure:
    """The whole field, and its middle pixel by pixel. The pixel is in rad, and the noise in Jy a beam."""
    figure, size, noise = style.new_figure(5.6), len(image), 1e3 * noise or 1.0
    step = -(-size // _DOTS)
    whole = image[: size // step * step, : size // step * step].reshape(size // step, step, -1, step)
    middle = slice(size // 2 - min(_DOTS, size // 3) // 2, size // 2 + min(_DOTS, size // 3) // 2)
    views = (
        ("The field", np.fmax.reduce(whole, axis=(1, 3)), np.degrees(size * pixel / 2), "degrees"),
        (
            "Its centre",
            image[middle, middle],
            30 * np.degrees((middle.stop - middle.start) * pixel),
            "arcmin",
        ),
    )
    for axes, (title, values, half_width, unit) in zip(figure.subplots(1, 2), views, strict=True):
        shown = axes.imshow(1e3 * values[:, ::-1], **_look(half_width, noise, _HIGH * noise))
        axes.set(title=title, xlabel=f"East ({unit})", ylabel=f"North ({unit})")
    ticks = [float(f"{noise * times:.1g}") for times in (-2, 0, 3, 10, 40)]
    figure.colorbar(shown, ax=figure.axes, label="mJy/beam", shrink=0.85, ticks=ticks, format="%g")
    return figure


@styled
def sources_figure(image: Array, pixel: float, beam: float, lm: Array, names: Sequence[str]) -> Figure | None:
    """Cut-outs about (source, 2) places. None if all lie outside the image."""
    reach = min(int(_CUTOUT * beam / pixel) + 1, len(image) // 4)
    index = np.rint(lm / pixel).astype(int) + len(image) // 2
    cuts = [
        (
            name,
            place - (centre - len(image) // 2) * pixel,
            image[m - reach : m + reach + 1, l - reach : l + reach + 1],
        )
        for name, place, centre in zip(names, lm, index, strict=True)
        for l, m in [centre]
        if reach <= min(l, m) <= max(l, m) < len(image) - reach and np.isfinite(image[m, l])
    ][:6]
    if not cuts:
        return None
    figure, arcsec = style.new_figure(2.5, 0.6 + 1.9 * len(cuts)), 3600 * np.degrees(1)
    grid = figure.subplots(1, len(cuts), sharey=True, squeeze=False)[0]
    for axes, (name, place, cut) in zip(grid, cuts, strict=True):
        peak = np.nanmax(cut)
        axes.imshow(cut[:, ::-1], **_look((reach + 0.5) * pixel * arcsec, abs(peak) / 100 or 1.0, peak))
        axes.plot(*place * arcsec, "+", color=style.BLUE)
        axes.set(title=plain(name, 18), xlabel="East (arcsec)")
    grid[0].set_ylabel("North (arcsec)")
    return figure


@styled
def rounds_figure(rounds: Sequence[dict[str, Any]], kept: int) -> Figure:
    """From the rounds' records."""
    figure, numbers = style.new_figure(2.9), np.arange(len(rounds)) + 1
    series = (
        ("noise", 1e3, "Rms (mJy/beam)"),
        ("sources", 1, "Sources"),
        ("held_out", 100, "Held-out power left (%)"),
    )
    for axes, (key, scale, title) in zip(figure.subplots(1, 3), series, strict=True):
        values = scale * np.array([one[key] for one in rounds], float)
        axes.plot(numbers, values, "o-", color=style.BLUE)
        axes.plot(kept + 1, values[kept], "o", ms=12, mfc="none", color=style.RED)
        axes.set(
            title=title, xlabel="Round", xlim=(0.5, len(rounds) + 0.5), ylim=(0, 1.12 * values.max() or 1)
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(True)
    return figure
