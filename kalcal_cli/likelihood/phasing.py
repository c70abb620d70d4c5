"""All stations' fringes at once, for the cold start of a large array.

StEFCal (Salvini and Wijnholds 2014) gives every station a free Jones matrix in every channel. The whole array
then acts as one partner, against which each station needs only a search along its own spectrum.
"""

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.totals import Totals
from kalcal_cli.matrices import IDENTITY, multiply
from kalcal_cli.rime.model import Point
from kalcal_cli.rime.stationwise import against

_ROUNDS = 3  # on all baselines, after the first on the anchor's: each gains the root of the stations' number
PHASING_PASSES = 2 * (1 + _ROUNDS)


def phased_sums(band: Band, point: Point, baselines: Array, anchor: int) -> Array:
    """(5, ant, pol, chan) the sums of `correlate`, as against the anchor. Runs where the data are.

    The last is the first again, for a model that is turned by a quarter turn of Faraday rotation.
    """
    model, hands = band.model, band.chain.pols
    totals = Totals.of(band.measure(point, baselines))
    energy = (
        band.station_sums(baselines * 1.0).energy / 2
    )  # the anchor's noise is as large as a station's own
    seed = baselines & (model.ends == anchor).any(axis=1)
    jones = band.station_sums(seed * 1.0).free_step()
    jones[anchor] = IDENTITY
    for _ in range(_ROUNDS):
        # Partners that are mostly noise make all gains too low, and then too high.
        jones /= np.sqrt((np.abs(jones) ** 2).sum(axis=(1, 2)).mean(axis=0) / 2 + 1e-30)
        totals = Totals.of(band.measure(point, baselines, left=jones))
        jones = multiply(band.station_sums(baselines * 1.0).free_step(), jones)
    jones = against(jones / np.sqrt((np.abs(jones) ** 2).sum(axis=(1, 2)).mean(axis=0) / 2 + 1e-30), anchor)
    cross, turned = energy * jones[:, [0, 1], [0, 1]][:, :hands], np.zeros_like(energy)
    if model.rotation is not None:
        factors, freq = band.chain.factors(point, band.frame.time), band.channels.freq
        slopes = band.chain.matrix_slopes(model.rotation, factors, point, band.frame.time)[0]
        quarter = np.moveaxis(slopes, 2, 0) / (LIGHT_SPEED / freq) ** 2
        turned = energy * (jones * quarter.conj()).sum(axis=2)
    samples = np.maximum(model.of_stations(totals.count), 1)[:, None, None]
    count = (energy > 0) * samples / np.maximum((energy > 0).sum(axis=(1, 2), keepdims=True), 1)
    noise = 2 * count * model.of_stations(totals.misfit)[:, None, None] / samples
    return np.array([cross, energy, np.abs(cross) ** 2 / np.maximum(energy, 1e-300) + noise, count, turned])
