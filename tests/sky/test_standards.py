"""The flux calibrators' spectra."""

import numpy as np
import pytest

from kalcal_cli.sky.spectra import stokes_i
from kalcal_cli.sky.standards import standard_at

# GHz and Jy, from CASA's setjy with the standard `Stevens-Reynolds 2016`.
PKS_1934 = {1.4: 14.90769, 9: 2.70064, 11.14: 2.07593, 11.16: 2.07109, 12: 1.87423, 40: 0.357425}


@pytest.mark.parametrize("band", [[1.4, 9], [12, 40], [40], [11.14, 11.16], [9, 11.14, 12]])
def test_pks_1934_has_two_spectra(band):
    freq, radec = 1e9 * np.array(band), (5.146176, -1.1119977)
    found = stokes_i(standard_at(radec).sky(radec, freq), freq)[0]
    assert found == pytest.approx([PKS_1934[one] for one in band], rel=2e-3)
