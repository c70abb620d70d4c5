"""A leakage term in the complex plane."""

import numpy as np
from matplotlib.figure import Figure

from kalcal_cli.commands.plot import style
from kalcal_cli.commands.plot.style import BLUE, GREY, RED, styled
from kalcal_cli.commands.plot.values import Values
from kalcal_cli.commands.plot.words import plain

_STEPS, _CHANNELS = 8, 16  # drawn of a leakage that changes
_NAMED = 12  # stations, those with the most leakage; more names would hide the points


@styled
def leakage_figure(amplitude: Values, phase: Values) -> Figure | None:
    """A panel for each hand, with each station's mean and its sigma; None if nothing was solved."""
    steps = slice(0, None, -(-len(amplitude.times) // _STEPS))
    channels = np.arange(0, len(amplitude.freq), -(-len(amplitude.freq) // _CHANNELS))
    size, angle = amplitude.read(steps, channels), phase.read(steps, channels)
    # (ant, pol, sample), in per cent
    leakage, sigma = (
        np.ma.masked_invalid(100 * np.moveaxis(part, (2, 4), (0, 1)).reshape(part.shape[2], 2, -1))
        for part in (size.val * np.exp(1j * angle.val), size.sigma)
    )
    if leakage.mask.all():
        return None
    figure, reach = style.new_figure(5.2, 10.0), 1.2 * float(np.abs(leakage).max()) or 1.0
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for hand, (axes, colour, pol) in enumerate(zip(panels, (BLUE, RED), amplitude.pols, strict=True)):
        points = leakage[:, hand].compressed()
        mean, error = leakage[:, hand].mean(axis=1).filled(np.nan), sigma[:, hand].mean(axis=1).filled(0)
        axes.plot(points.real, points.imag, ".", color=colour, markersize=3, alpha=0.3)
        axes.errorbar(mean.real, mean.imag, error, error, "o", color=colour, markersize=4, linewidth=0.8)
        for row in np.argsort(-np.abs(mean))[: min(_NAMED, np.isfinite(mean).sum())]:
            name, place = plain(amplitude.labels[row], 14), (mean[row].real, mean[row].imag)
            axes.annotate(name, place, (4, 4), textcoords="offset points", size=7, color=GREY)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="Real part (%)")
        axes.set_title(f"Leakage of {pol[1]} into {pol[0]}")
        axes.grid(True)
    panels[0].set_ylabel("Imaginary part (%)")
    return figure
