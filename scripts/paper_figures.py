"""Makes the six figures of Tasse (2014), from simulations that are solved with the paper's settings."""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table
from matplotlib.figure import Figure
from paper_representations import representations_figure

from kalcal_cli.api import InputError, apply, calibrate, open_solutions, simulate
from kalcal_cli.arrays import Array
from kalcal_cli.commands.plot import screen, style
from kalcal_cli.commands.plot.terms import term_figure
from kalcal_cli.commands.plot.trace import time_trace
from kalcal_cli.commands.plot.values import Values
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.likelihood import image


@dataclass(frozen=True)
class Snapshots:
    """An image of the residuals at each step, in Jy."""

    minutes: Array  # (time,)
    images: Array  # (time, m, l)
    thermal: Array  # (time,) the rms that noise alone would leave
    half_width: float  # rad


def snapshots(solutions: Solutions, ms: Path) -> Snapshots:
    """Subtracts the solved model, and images the mean of the parallel hands."""
    apply(solutions.path, ms, column="RESIDUAL", subtract=True)
    freq, times = solutions.dataset("frequency")[:], solutions.dataset("time")[:]
    half_width = solutions.dataset_attrs("residual_image")["half_width"]
    images, samples = [], []
    with table(str(ms), ack=False) as whole:
        for step in whole.iter("TIME"):
            vis, flag = (step.getcol(name)[..., ::3] for name in ("RESIDUAL", "FLAG"))
            weight = 1.0 - flag.any(axis=-1)
            cells, count = image.grid(step.getcol("UVW"), freq, vis.mean(axis=-1), weight, half_width)
            images.append(image.image(cells, count))
            samples.append(count)
    thermal = solutions.dataset("noise_rms")[:] / np.sqrt(samples)
    return Snapshots((times - times[0]) / 60, np.array(images), thermal, half_width)


@style.styled
def images_figure(shots: Snapshots) -> Figure:
    """Snapshots from the first step to the last, on one colour scale."""
    steps = np.unique(np.geomspace(1, len(shots.images), 4).round().astype(int)) - 1
    half, peak = np.degrees(shots.half_width), 0.5 * np.nanmax(np.abs(shots.images[steps]))
    figure = style.new_figure(3.2)
    grid = figure.subplots(1, len(steps), sharey=True, squeeze=False)[0]
    for axes, step in zip(grid, steps, strict=True):
        look: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak, "origin": "lower"}
        shown = axes.imshow(shots.images[step], extent=(-half, half, -half, half), **look)
        axes.set(title=f"{shots.minutes[step]:.1f} min", xlim=(half, -half), xlabel="l, east (deg)")
    grid[0].set_ylabel("m, north (deg)")
    figure.colorbar(shown, ax=grid, label="Residual (Jy)", shrink=0.8, pad=0.01, extend="both")
    return figure


@style.styled
def levels_figure(shots: Snapshots) -> Figure:
    """The snapshots' extremes, and their rms beside the thermal noise."""
    figure = style.new_figure(5.5, 7)
    above, below = figure.subplots(2, sharex=True)
    for extreme in (np.max, np.min):
        above.plot(shots.minutes, extreme(shots.images, axis=(1, 2)), color=style.RED)
    above.set_ylabel("Maximum and minimum (Jy)")
    above.grid(True)
    rms = shots.images.std(axis=(1, 2))
    below.plot(shots.minutes, rms, color=style.RED, label="residual image")
    below.plot(shots.minutes, shots.thermal, label="thermal noise", **style.TRUTH)
    style.level_axis(below, rms, shots.thermal)
    below.set(xlabel="Time (min)", ylabel="Standard deviation (Jy)")
    below.legend()
    return figure


def figures(scratch: Path, seed: int, **size: int | None) -> Iterator[tuple[str, Figure]]:
    """Names and figures, in the paper's order. The simulations go into `scratch`."""
    yield "1-representations", representations_figure(seed)

    files = simulate("lofar", scratch, seed=seed, **size)
    calibrate(files.paper_config, files.ms, scratch / "lofar.h5")
    with open_solutions(scratch / "lofar.h5") as solutions, open_solutions(files.truth) as truth:
        shots = snapshots(solutions, files.ms)
        yield "2-residual-images", images_figure(shots)
        yield "3-clocks", term_figure(time_trace(Values(solutions, "clock000", truth)))
        yield "4-residual-level", levels_figure(shots)
        frames = screen.screen_frames(solutions, Values(solutions, "tec000", truth))
        yield "5-screen-first", screen.screen_figure(frames[0])
        yield "5-screen-last", screen.screen_figure(frames[-1])

    files = simulate("wsrt", scratch, seed=seed, steps=size.get("steps"))
    calibrate(files.paper_config, files.ms, scratch / "wsrt.h5")
    with open_solutions(scratch / "wsrt.h5") as solutions, open_solutions(files.truth) as truth:
        for axis in "lm":
            trace = time_trace(Values(solutions, f"pointing_{axis}000", truth))
            yield f"6-pointing-{axis}", term_figure(trace)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("plots/paper"), help="folder to fill")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, help="time steps of both simulations")
    parser.add_argument("--stations", type=int, help="LOFAR stations")
    options = vars(parser.parse_args())
    output = options.pop("output")
    try:
        output.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            for name, figure in figures(Path(scratch), **options):
                (output / f"{name}.png").write_bytes(style.png(figure))
                print(output / f"{name}.png", flush=True)
    except (InputError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")


if __name__ == "__main__":
    main()
