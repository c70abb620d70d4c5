"""The sums over baselines in which a search looks for a station's fringes. They run where the data are."""

from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.rime.model import Point
from kalcal_cli.rime.operator import Samples


def correlate(
    band: Band,
    steps: Sequence[int],
    point: Point,
    baselines: Array,
    wanted: Array,
    turned: bool,
    apart: bool = False,
) -> Array:
    """Sums for the search, (4, ant, view x pol, chan), over the baselines that have an end `wanted`.

    They are the weighted data x conj(model), |model|^2 and |data|^2, and the count. The model may be
    `turned` by a quarter turn of Faraday rotation, and may be taken `apart` into its views.
    """
    views = band.model.views if apart else np.ones((1, 1))
    sums = np.zeros((4, band.model.stations, len(views), band.chain.pols, band.count), complex)
    for step in steps:
        frame = band.frame_at(step)
        band.reduce(frame, point, baselines, quarter_turn=wanted if turned else None)
        samples = Samples(frame.vis, band.used)
        whole = band.operator.by_station(samples, band.predicted, wanted, baselines)[:, :, None]
        sums[2 * apart :] += whole[2 * apart :]
        if apart:
            sums[:2, wanted] += np.einsum(
                "vs,kaspc->kavpc", views, band.operator.fringes(samples, wanted, True)
            )
    return sums.reshape(4, band.model.stations, -1, band.count)


def fringes(
    band: Band,
    point: Point,
    baselines: Array,
    stations: Array,
    subtract: bool,
    by_hand: bool = False,
    turned: bool = False,
) -> tuple[Array, Array]:
    """(station, island, pol, chan) sums of data x conj(model) and of |model|^2, for (ant,) bool stations.

    With `subtract`, each island's data are without the model of the others. The model may be `turned` by
    a quarter turn of Faraday rotation.
    """
    band.reduce(band.frame, point, baselines, quarter_turn=stations if turned else None)
    samples = band.residuals() if subtract else Samples(band.frame.vis, band.used)
    cross, energy = band.operator.fringes(samples, stations, by_hand)
    return cross + energy * subtract, energy
