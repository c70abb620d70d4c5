"""Copies a delay_tec_and_offset term from QuartiCal's store to an .npz file. For QuartiCal's Python."""

import sys

import numpy as np
from daskms.experimental.zarr import xds_from_zarr

if __name__ == "__main__":
    store, output = sys.argv[1:]
    (term,) = xds_from_zarr(store)
    solved = term.param_flags.values[:, 0, :, 0] == 0
    params = np.where(solved[..., None], term.params.values[:, 0, :, 0], np.nan)
    np.savez(
        output,
        times=term.gain_time.values,
        freq=term.gain_freq.values[0],
        phase=np.angle(term.gains.values[:, 0, :, 0, 0]),  # (time, ant), of the first channel
        tec=params[..., 1],
        delay=params[..., 2],
    )
