"""The sums of the full unscented transform, which predicts the data for every sigma point."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.unscented import SigmaPoints
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.representations import aligned, represent
from kalcal_cli.rime.jones import products
from kalcal_cli.rime.kernels import baselines as kernels
from kalcal_cli.rime.kernels.packing import unpack
from kalcal_cli.rime.model import Point

_CHUNK = 1 << 18  # predictions of the full transform at a time


def sigma_sums(
    band: Band,
    sigma: SigmaPoints,
    points: Point,
    baseline_weight: Array,
    free: Array,
    representation: str,
    robust: bool,
) -> Array:
    """The full transform's sums. `robust` takes the latest measure's weights, which spare outliers."""
    frame, count = band.frame, len(points.values)
    vis, weight = band.samples(frame)
    weight = band.used[..., : band.count] if robust else weight / band.noise.variance
    weight = (weight * baseline_weight[:, None]).astype(np.float32)
    few = (Point(part, points.phase, points.level) for part in np.array_split(points.values, -(-count // 8)))
    jones = np.concatenate([band.operator.predict(frame.sky, some, frame.time)[1] for some in few])
    tables = products(band.model.planes, frame.sky.shape[1])
    unturned = np.ones(len(baseline_weight), complex)
    rows = max(1, _CHUNK // (count * band.used[:, 0].size))

    def work(thread: int, first: int, last: int) -> Array:
        sums = np.zeros((count + 1, count + 1))
        for start in range(first, last, rows):
            part = slice(start, min(start + rows, last))
            packed = np.empty((count, *band.predicted[:, part].shape), np.float32)
            scratch = band.scratch[thread][0]
            kernels.corrupt(frame.sky, jones, tables, band.model.ends, unturned, start, scratch, packed)
            predicted, data = unpack(packed, band.count), (vis[:, part], weight[:, part])
            if free[part].any():
                predicted = aligned(predicted, *data, free[part])
            sums += sigma.sums(*represent(representation, predicted, *data, band.channels.freq))
        return sums

    return np.sum(band.split(work, count * len(band.model.flux)), axis=0)
