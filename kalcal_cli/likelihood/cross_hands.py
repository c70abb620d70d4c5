"""What the cross hands say of one station's phase between X and Y, whatever the other stations' gains."""

from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.rime.kernels.packing import unpack
from kalcal_cli.rime.model import Point


def _between_hands(matrices: Array, station_first: Array) -> Array:
    """(baseline, 2, chan) Y conj(X) of the station, against each hand of its partner, over their power.

    `matrices` is (baseline, 2, 2, chan). The partner's phases cancel.
    """
    own = np.where(station_first[:, None, None, None], matrices, matrices.swapaxes(1, 2).conj())
    power = (np.abs(own) ** 2).sum(axis=(1, 2))[:, None]
    return own[:, 1] * own[:, 0].conj() / np.where(power > 0, power, np.inf)


def _data_and_model(band: Band, step: int, point: Point, rows: Array) -> tuple[Array, Array]:
    """(baseline, 2, 2, chan) each, and 0 unless all four correlations are there."""
    frame, operator = band.frame_at(step), band.operator
    predicted = operator.corrupted(*operator.predict(frame.sky, point, frame.time))
    vis, model = (
        unpack(part[:, rows], len(band.index)).swapaxes(0, 1).reshape(len(rows), 2, 2, -1).astype(complex)
        for part in (frame.vis, predicted)
    )
    whole = (vis != 0).all(axis=(1, 2), keepdims=True)
    return vis * whole, model * whole


def cross_hand_sums(band: Band, steps: Sequence[int], point: Point, station: int, baselines: Array) -> Array:
    """(3, chan) sums over those of the (baseline,) bool that end at a station.

    The first has the phase by which the model's Y - X is wrong there, and the second is its variance. The
    third is the mean share of the model's signal that lies in the cross hands. Differential Faraday rotation
    has opposite signs against the partner's two hands, and so drops out. Of several steps only the changes
    count, and so leakage drops out too.
    """
    ends = band.model.ends
    rows = np.flatnonzero(baselines & (ends == station).any(axis=1))
    first = ends[rows, 0] == station
    pairs = [
        [_between_hands(part, first) for part in _data_and_model(band, step, point, rows)] for step in steps
    ]
    seen, expected = np.array(pairs).swapaxes(0, 1)
    present = seen != 0
    if len(steps) > 1:
        seen, expected = (
            (part - part.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
            for part in (seen, expected)
        )
    terms = (seen * expected.conj()).sum(axis=2)
    share = 2 * np.abs(expected).sum(axis=(0, 1, 2)) / np.maximum(present.sum(axis=(0, 1, 2)), 1)
    return np.array([terms.sum(axis=(0, 1)), (np.abs(terms) ** 2).sum(axis=(0, 1)), share])
