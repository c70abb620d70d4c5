"""What free gains toward each island would still take from the residuals of the written state.

That part is the fault of the terms. Sources that the model lacks hardly add to it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.run.check.pointing import beam_warnings, pointing_check
from kalcal_cli.fringe.maps import POOR, SLIPPED, gain_errors, slipped
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.likelihood import search_sums
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.solve.lock.state import FLOATING

_TELLING = 500  # a station's S/N squared, below which a poor gain is lost in the noise of this check


def island_check(
    file: Solutions, model: Model, bands: Bands, steps: Sequence[int], level: Array, freed: Array
) -> dict[str, Any]:
    """Entries for the summary, from the first and the last of some steps; none for one island, or faint ones.

    `level` (ant,) are the free amplitudes, and the (ant,) bool `freed` stations fit only with a free phase.
    """
    names, freq = model.observation.antennas.names, model.observation.channels.freq
    rows = [file.antennas.index(name) for name in names]

    def sums(step: int, by_hand: bool) -> tuple[Array, Array, Array]:
        """The (ant,) bool stations that can be judged, and their `search_sums.fringes`."""
        judged = (file.dataset("lock")[step][rows] >= FLOATING) & ~freed
        baselines = (bands.sum(Band.load, step) > 0) & model.among(judged)
        point = Point(file.dataset("state")[step], 0 * level, level)
        return judged, *bands.join(search_sums.fringes, point, baselines, judged, True, by_hand)

    found = pointing_check(file, model, steps, lambda step: sums(step, True))
    excess, power, slip = np.zeros((3, len(names)))
    for step in {steps[0], steps[-1]} if steps and len(model.flux) > 1 else ():
        judged, cross, energy = sums(step, False)
        cross, energy = cross[:, :, 0], energy[:, :, 0]
        own_excess, own_power = gain_errors(cross, energy, freq)
        excess[judged] += own_excess
        power[judged] += own_power
        slip[judged] = np.maximum(slip[judged], slipped(cross, energy, freq))
    if not power.any() or np.median(power[power > 0]) < _TELLING:
        return found
    # A baseline has the errors of both its ends.
    error = float(np.sqrt(2 * max(excess.sum(), 0) / power.sum()))
    return found | {
        "gain_error": error,
        "slipped": [name for name, share in zip(names, slip, strict=True) if share > SLIPPED],
    }


def island_warnings(model: Model, summary: dict[str, Any]) -> list[str]:
    """What follows from those entries."""
    warnings, antennas = beam_warnings(model, summary), model.observation.antennas
    if wrong := [antennas.labels[antennas.names.index(name)] for name in summary.get("slipped", ())]:
        warnings.append(
            f"A whole turn of phase is wrong toward some sources, for {listing(wrong)}. Flag these stations."
        )
    if (error := summary.get("gain_error", 0)) > POOR:
        warnings.append(
            f"The gains toward the model's sources are wrong by {error:.0%} of their signal. {_remedy(model)}"
        )
    return warnings


def _remedy(model: Model) -> str:
    screen = next((term for term in model.terms if term.traits.screen), None)
    if screen is None:
        return "They differ across the field: add `tec: {screen: kolmogorov}`, or a beam."
    if not screen.traits.turbulent:
        return f"The screen of `{screen.name}` is too smooth for this ionosphere: try `screen: kolmogorov`."
    dropped = np.mean(screen.unmodelled) * np.mean(np.abs(model.phase_terms[screen].spectra[0]) ** 2)
    if 2 * dropped > (POOR / 2) ** 2:
        return f"The screen `{screen.name}` is too coarse: give it more than its {screen.size} `modes`."
    return "The screen is fine enough, so check the beam, the smearing and the fluxes, and peel any outlier."
