"""For tests of `apply --output`."""

import numpy as np
from ms_samples import column

from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.io.ms.scan import scan


def unit_gains(ms, path, amplitude=1.0, **selection):
    """An H5parm of one amplitude for each antenna."""
    one = scan(ms, **selection)
    with SolutionWriter(path, one.antennas, [], [], {}) as writer:
        axes = {"time": one.timeline.times[:1], "ant": one.antennas.names}
        writer.add_soltab("amplitude000", "amplitude", axes, "")
        writer.write("amplitude000", 0, [amplitude * np.ones(len(one.antennas.names))], 0)
    return path


def assert_same_rows(ours, theirs, tolerance=1e-5):
    """Visibilities and weights to a share of the largest, and all else to rounding."""
    for name in ("ANTENNA1", "ANTENNA2", "FLAG", "FLAG_ROW"):
        np.testing.assert_array_equal(column(ours, name), column(theirs, name), name)
    for name in ("TIME", "INTERVAL", "UVW"):
        np.testing.assert_allclose(column(ours, name), column(theirs, name), 0, 1e-5, err_msg=name)
    for name in ("DATA", "WEIGHT_SPECTRUM"):
        expected = column(theirs, name)
        assert np.abs(column(ours, name) - expected).max() <= tolerance * np.abs(expected).max(), name
    for name in ("CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION", "TOTAL_BANDWIDTH", "NUM_CHAN"):
        found, expected = (column(ms / "SPECTRAL_WINDOW", name) for ms in (ours, theirs))
        np.testing.assert_allclose(found, expected, 1e-12, err_msg=name)
    for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
        found, expected = (np.exp(1j * column(ms / "FIELD", name)) for ms in (ours, theirs))
        np.testing.assert_allclose(found, expected, 0, 1e-12, err_msg=name)
