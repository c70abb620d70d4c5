"""What the cross hands say of one station's phase between X and Y, whatever the other stations' gains."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.kernels.lanes import unpack
from kalcal_cli.model.layout import Point


def _between_hands(matrices: Array, station_first: Array) -> Array:
    """(baseline, 2, chan) Y conj(X) of the station, against each hand of its partner, over their power.

    `matrices` is (baseline, 2, 2, chan). The partner's phases cancel.
    """
    own = np.where(station_first[:, None, None, None], matrices, matrices.swapaxes(1, 2).conj())
    power = (np.abs(own) ** 2).sum(axis=(1, 2))[:, None]
    return own[:, 1] * own[:, 0].conj() / np.where(power > 0, power, np.inf)


def cross_hand_sums(band: Band, point: Point, station: int, baselines: Array) -> Array:
    """(3, chan) sums over those of the (baseline,) bool that end at a station, in the current step.

    The first has the phase by which the model's Y - X is wrong there, and the second is its variance. The
    third is the mean share of the model's signal that lies in the cross hands. Differential Faraday rotation
    has opposite signs against the partner's two hands, and so drops out.
    """
    frame, chain, ends, count = band.frame, band.chain, band.model.ends, len(band.index)
    rows = np.flatnonzero(baselines & (ends == station).any(axis=1))
    jones = chain.jones(chain.gains(point, frame.time), point, frame.time)
    left, right = jones.reshape(*jones.shape[:2], 2, 2, count)[ends[rows].T]
    sky = unpack(frame.coherency[:, :, rows], count)
    sky = sky[:, None] * np.eye(2)[..., None, None] if sky.shape[1] == 1 else sky
    sky = sky.reshape(len(sky), 2, 2, len(rows), count)
    model = np.einsum("bgilc,bgjlc->bijc", np.einsum("bgikc,gklbc->bgilc", left, sky), right.conj())
    vis = unpack(frame.vis[:, rows], count).swapaxes(0, 1).reshape(model.shape).astype(complex)
    seen, expected = (_between_hands(part, ends[rows, 0] == station) for part in (vis, model))
    terms = (seen * expected.conj()).sum(axis=1)
    share = np.abs(expected).sum(axis=(0, 1)) / max(len(rows), 1)
    return np.array([terms.sum(axis=0), (np.abs(terms) ** 2).sum(axis=0), share])
