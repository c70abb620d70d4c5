"""Whether a dish's beam is right enough for the pointing errors that were solved through it.

An error of the beam's shape, or of a source's flux, is the same at all dishes and lasts. So it does not
average away as noise does, and sigma misses it. It shows as amplitudes toward the islands that all dishes
share, and an offset would cause as much where the beam is steep.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.dish import DishBeam
from kalcal_cli.geometry import separation
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.rime.chain import gain_slopes
from kalcal_cli.rime.model import Model
from kalcal_cli.terms.base import Term

_SURE = 5.0  # sigma of a chi-square, which allows for islands whose fringes are partly alike
_MATTERS = 3.0  # times the offsets' sigma: the estimate is good only to about that factor
_ARCSEC = np.degrees(3600)


def shared_excess(cross: Array, energy: Array) -> float:
    """The power beyond noise of the amplitude errors that all stations share; 0 unless it is sure.

    The sums are (sample, station, island, pol), of a fit. Sources that the model lacks count as noise: they
    change phases as much as amplitudes, and a beam does not.
    """
    left, strength = (cross - energy).real.sum(axis=1), energy.sum(axis=1)
    if not (count := np.count_nonzero(strength)):
        return 0.0
    # Each baseline is in the sums of both its stations, which doubles the variance of their total.
    noise = 2 * max(1.0, float(np.mean(cross.imag[energy > 0] ** 2 / energy[energy > 0])))
    excess = float((left[strength > 0] ** 2 / strength[strength > 0]).sum()) - count * noise
    return excess if excess > _SURE * np.sqrt(2 * count) * noise else 0.0


def pointing_check(
    file: Solutions, model: Model, steps: Sequence[int], fringes: Callable[[int], tuple[Array, Array, Array]]
) -> dict[str, Any]:
    """Entries for the summary, in rad; none without a pointing term.

    `fringes` gives a step's (ant,) bool stations, and their (station, island, pol, chan) sums.
    """
    term = next((term for term in model.terms if term.traits.steers_beam), None)
    if term is None or not steps or len(model.flux) < 2:
        return {}
    sums, steepness = np.zeros((2, len(steps), model.stations, len(model.flux), 2), complex), 0.0
    for sample, step in enumerate(steps):
        judged, cross, energy = fringes(step)
        sums[:, sample, judged, :, : cross.shape[2]] = cross.sum(axis=-1), energy.sum(axis=-1)
        offsets = term.quantities(file.dataset("state")[step][model.parts[term]], file.dataset("time")[step])
        slopes = gain_slopes(term, offsets, model.observation.times[step], model.observation.channels)[1]
        steepness += float((energy.sum(axis=2) * (slopes.real[:, judged] ** 2).mean(axis=0)).sum())
    # An offset of all dishes changes both ends of a baseline.
    bias = np.sqrt(shared_excess(sums[0], sums[1].real) / max(4 * steepness, 1e-300)) * term.to_file
    return {"pointing_bias": float(bias), "pointing_sigma": _typical_sigma(file, term, steps)}


def _typical_sigma(file: Solutions, term: Term, steps: Sequence[int]) -> float:
    """Rad."""
    sigma = np.array([file.soltabs[table.name].sigma[step] for table in term.tables() for step in steps])
    return float(np.median(sigma[np.isfinite(sigma)])) if np.isfinite(sigma).any() else 0.0


def beam_warnings(model: Model, summary: dict[str, Any]) -> list[str]:
    """What follows from those entries, and where the beam does not cover the sky or the band."""
    setting, observation, warnings = model.setting, model.observation, []
    seen = [(setting.islands, setting.beam, observation.pointing_centre)]
    if observation.schedule:
        seen = [
            (*one, tuple(observation.schedule.radec[field])) for field, one in setting.field_beams.items()
        ]
    for islands, beam, centre in seen:
        if isinstance(beam, DishBeam):
            warnings += beam.pattern.cautions(separation(islands.radec, centre), observation.channels.freq)
    bias, sigma = (summary.get(key, 0.0) * _ARCSEC for key in ("pointing_bias", "pointing_sigma"))
    if bias > _MATTERS * sigma:
        warnings.append(
            "The beam or the fluxes do not fit the data, so the pointing offsets may be wrong by roughly "
            f"{bias:.0f} arcsec, while their sigma is {sigma:.2g}. Give the true beam in sky.beam "
            "(`meerkat`, or `fits` for a measured one), and solve the fluxes with `flux: {}`."
        )
    return list(dict.fromkeys(warnings))
