"""Where a run found interference."""

import numpy as np
from matplotlib.figure import Figure

from kalcal_cli.commands.plot import style
from kalcal_cli.commands.plot.bandpass import CHANNELS
from kalcal_cli.io.h5parm.reader import Solutions

_ROWS = 256  # as many as the figure has pixels


@style.styled
def interference_figure(solutions: Solutions) -> Figure | None:
    """By channel and baseline; None if there is none. A pixel shows the worst of those that share it."""
    if not solutions.has("interference") or not (share := solutions.dataset("interference")[:]).any():
        return None
    ends, freq = (
        solutions.positions[solutions.dataset("interference_baseline")[:]],
        solutions.dataset("frequency")[:],
    )
    length = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    share = share[np.argsort(length)][:, np.argsort(freq)]
    for axis, most in enumerate((_ROWS, CHANNELS)):
        share = np.maximum.reduceat(
            share, np.arange(0, share.shape[axis], -(-share.shape[axis] // most)), axis
        )
    figure = style.new_figure(4.0)
    axes = figure.subplots()
    image = axes.imshow(
        share, "magma_r", aspect="auto", origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=100
    )
    ticks = np.linspace(0, 1, 6)
    axes.set_xticks(ticks, [f"{value / 1e6:.6g}" for value in np.quantile(freq, ticks)])
    axes.set_yticks(ticks, [f"{value:.0f}" for value in np.quantile(length, ticks)])
    axes.set(xlabel="Frequency (MHz)", ylabel="Baseline (m)", title="Interference")
    figure.colorbar(image, label="Steps (%)")
    return figure
