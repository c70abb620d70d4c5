"""Maps of a TEC screen.

A file holds slant TEC less the reference station's, along each line of sight. Solution and truth go
through the same interpolation to become maps, so screens of any kind can be compared.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from kalcal_cli.arrays import Array
from kalcal_cli.commands.plot import style
from kalcal_cli.commands.plot.style import styled
from kalcal_cli.commands.plot.trace import spread_out
from kalcal_cli.commands.plot.values import Values
from kalcal_cli.commands.plot.words import plain, time_unit
from kalcal_cli.geometry import flat_pierce_points
from kalcal_cli.io.h5parm.reader import Soltab, Solutions
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.solutions.structure import FREQ, Structure, has_screen

FRAMES = 6
_PIXELS = 64
_SIGHT_LINES = 700  # that a map is interpolated from


@dataclass(frozen=True)
class Frame:
    """A screen at one step: vertical TEC in the shown unit, about its mean over the pierce points."""

    when: str
    points: Array  # (point, 2) km east and north of the array's centre
    extent: tuple[float, float, float, float]  # km
    solved: Array  # (north, east)
    true: Array  # (north, east); NaN without a truth
    support: Array  # (north, east) 1 near pierce points, falling to 0 far from any
    error: Array  # (point,) of the slant TEC


def is_screen(solutions: Solutions, soltab: Soltab) -> bool:
    """Whether the soltab is TEC in a layer of known height, along known lines of sight."""
    return soltab.title == "tec" and has_screen(solutions, soltab)


def screen_frames(solutions: Solutions, values: Values, count: int = FRAMES) -> list[Frame]:
    """Maps at up to `count` steps, spread from the first solved one to the last."""
    channel = np.zeros(1, int)
    enough = [np.isfinite(b.val[:, 0, :, :, 0]).any(axis=2).sum(axis=1) > 1 for b in values.blocks(channel)]
    solved = np.flatnonzero(np.concatenate(enough))
    if not solved.size:
        return []
    steps = solved[::-1][spread_out(len(solved), count)][::-1]
    positions = solutions.positions[[solutions.antennas.index(name) for name in values.stations]]
    radec = solutions.direction_radec[[solutions.directions.index(name) for name in values.directions]]
    directions = track(radec, values.times[steps], positions)
    reference = values.stations.index(values.reference) if values.reference in values.stations else 0
    unit, length = time_unit(float(np.ptp(values.times)))
    frames = []
    for step in steps:
        time, block = values.times[step], values.read(slice(step, step + 1), channel)
        points, slant = flat_pierce_points(positions, directions.at(time), values.soltab.attrs["height"])
        val, sigma, true = (part[0, 0, :, :, 0] for part in (block.val, block.sigma, block.true))
        points, seen = points / 1e3, np.isfinite(val)
        low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
        half = 0.56 * max((high - low).max(), 1e-3)
        east, north = (np.linspace(middle - half, middle + half, _PIXELS) for middle in (low + high) / 2)
        pixels = np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)
        maps = interpolate(
            points, np.stack([val, true], -1) / slant[:, None], sigma / slant, reference, pixels
        )
        solved_map, true_map = maps.T.reshape(2, _PIXELS, _PIXELS)
        distance = np.sqrt(_square(pixels, points[seen][spread_out(seen.sum(), _SIGHT_LINES)]).min(axis=1))
        support = np.clip(3 - distance / (0.16 * half), 0, 1).reshape(_PIXELS, _PIXELS)
        when = f"{(time - values.times.min()) / length:.3g} {unit}"
        extent = east[0], east[-1], north[0], north[-1]
        frames.append(Frame(when, points[seen], extent, solved_map, true_map, support, (val - true)[seen]))
    return frames


def interpolate(points: Array, tec: Array, sigma: Array, reference: int, pixels: Array) -> Array:
    """Kriges (ant, dir, map) TEC differences from the reference station onto (pixel, 2) places.

    `points` (ant, dir, 2) are the pierce points. The first map chooses and weights them for all.
    Gives (pixel, map) about the mean at the pierce points.
    """
    known = np.isfinite(tec[..., 0])
    known[reference] = False
    compared = known & np.isfinite(tec).all(axis=-1)
    ant, direction = np.nonzero(compared if compared.any() else known)
    kept = spread_out(len(ant), _SIGHT_LINES)
    ant, direction = ant[kept], direction[kept]
    own, data = points[ant, direction], tec[ant, direction]

    def covariance(places: Array) -> Array:
        """(place, sight line), up to a constant, for Kolmogorov's structure function."""
        return _square(places, points[reference])[:, direction] ** (5 / 6) - _square(places, own) ** (5 / 6)

    at_points = covariance(own)
    prior = at_points - covariance(points[reference])[direction]
    level = np.mean(np.diag(prior)) or 1.0
    noise = np.nan_to_num(sigma[ant, direction]) ** 2 / (np.mean(data[:, 0] ** 2) or 1.0)
    weights = np.linalg.solve(prior + level * np.diag(noise + 1e-6), data)
    return covariance(pixels) @ weights - (at_points @ weights).mean(axis=0)


def _square(first: Array, second: Array) -> Array:
    """(n, m) squared distances of (n, 2) and (m, 2) points."""
    return (first[:, :1] - second[:, 0]) ** 2 + (first[:, 1:] - second[:, 1]) ** 2


@styled
def screen_figure(frame: Frame, unit: str = "mTECU") -> Figure:
    """The estimated screen with its pierce points; with a truth, also that and the error at each point."""
    compared = bool(np.isfinite(frame.true).any())
    figure = style.new_figure(3.9) if compared else style.new_figure(5.4, 6.6)
    grid = figure.subplots(1, 3 if compared else 1, sharex=True, sharey=True, squeeze=False)[0]
    scale, unit = _scale([frame]), plain(unit, 20)
    for axes, screen, title in zip(grid, (frame.solved, frame.true), ("Estimated", "True"), strict=False):
        _map(axes, frame, screen, scale, dot=2.2)
        axes.set(title=f"{title}, at {frame.when}", xlabel="East (km)")
    figure.colorbar(scale, ax=grid[:2], label=f"Vertical TEC ({unit})", shrink=0.8)
    grid[0].set_ylabel("North (km)")
    if compared:
        reach, order = np.nan_to_num(np.abs(frame.error)).max() or 1, np.argsort(np.abs(frame.error))
        look: dict[str, Any] = {"cmap": "PuOr_r", "vmin": -reach, "vmax": reach, "edgecolors": "#888888"}
        dots = grid[2].scatter(*frame.points[order].T, 16, frame.error[order], linewidths=0.3, **look)
        grid[2].set(title="Error at the pierce points", xlabel="East (km)", aspect="equal")
        figure.colorbar(dots, label=f"Slant TEC ({unit})", shrink=0.8)
    return figure


@styled
def screen_history_figure(frames: list[Frame], unit: str = "mTECU") -> Figure:
    """The screen through time on one colour scale, above the true one if that is known."""
    rows = 2 if any(np.isfinite(frame.true).any() for frame in frames) else 1
    figure = style.new_figure(0.4 + 1.85 * rows, 1.2 + 1.8 * len(frames))
    grid = figure.subplots(rows, len(frames), squeeze=False)
    scale = _scale(frames)
    for column, frame in zip(grid.T, frames, strict=True):
        for axes, screen in zip(column, (frame.solved, frame.true), strict=False):
            _map(axes, frame, screen, scale, dot=1.0)
            axes.set(xticks=[], yticks=[])
        column[0].set_title(frame.when)
    for axes, label in zip(grid[:, 0], ("Estimated", "True"), strict=False):
        axes.set_ylabel(label)
    figure.colorbar(scale, ax=grid, label=f"Vertical TEC ({plain(unit, 20)})", pad=0.01, aspect=12 * rows)
    return figure


@styled
def structure_figure(found: Structure) -> Figure:
    """The measured variances, and their power law."""
    figure, km = style.new_figure(3.6, 5.4), found.distance / 1e3
    axes = figure.subplots()
    axes.loglog(km, found.variance, "o", color=style.BLUE)
    if np.isfinite(found.scale):
        law = f"Slope {found.slope:.2f}, diffractive scale {found.scale / 1e3:.3g} km"
        axes.plot(km, (found.distance / found.scale) ** found.slope, color=style.RED, label=law)
        axes.legend(loc="upper left")
    axes.set(
        title="Structure function",
        xlabel="Baseline (km)",
        ylabel=f"Phase variance at {FREQ / 1e6:g} MHz (rad²)",
    )
    axes.grid(True)
    return figure


def _scale(frames: list[Frame]) -> ScalarMappable:
    """Colours for all that these frames show."""
    shown = np.concatenate([screen[f.support > 0.5] for f in frames for screen in (f.solved, f.true)])
    low, high = np.nanmin(shown), np.nanmax(shown)
    return ScalarMappable(Normalize(low, high) if high > low else Normalize(-1, 1), "viridis")


def _map(axes: Axes, frame: Frame, screen: Array, scale: ScalarMappable, dot: float) -> None:
    axes.plot(*frame.points.T, "o", color="white", markeredgecolor="black", ms=1.4 * dot, mew=0.15 * dot)
    colours = 1 - (1 - scale.to_rgba(screen)[..., :3]) * (frame.support * np.isfinite(screen))[..., None]
    axes.imshow(colours, extent=frame.extent, origin="lower", interpolation="bilinear")
