"""Real observations, calibrated from nothing."""

import logging
import shutil

import numpy as np
import pytest
from casacore.tables import table

from kalcal_cli.api import apply, calibrate, open_solutions

GAINS = {"phase": {}, "amplitude": {}}
SZA = {"clock": {}, **GAINS, "offsets": {"type": "phase", "constant": True, "per": ["window"]}}


def columns(ms, *names, query=""):
    with table(str(ms), ack=False) as whole:
        rows = whole.query("ANTENNA1 != ANTENNA2" + query)
        return [rows.getcol(name) for name in names]


@pytest.mark.parametrize("spw", ["0~15", None])
def test_sza_becomes_coherent(real_ms, tmp_path, caplog, spw):
    ms, output = real_ms("sza_3c273"), tmp_path / "s.h5"
    with caplog.at_level(logging.WARNING):
        calibrate(
            {"sky": {"flux": "30 Jy"}, "data": {"field": "3C273", "spw": spw}, "process": SZA}, ms, output
        )
    apply(output, ms)
    with table(f"{ms}/FIELD", ack=False) as fields:
        field = fields.getcol("NAME").index("3C273")
    query = f" && FIELD_ID == {field} && DATA_DESC_ID < 16"
    before, after, flag = columns(ms, "DATA", "CORRECTED_DATA", "FLAG", query=query)
    coherence = [vis[~flag].real.sum() / np.abs(vis[~flag]).sum() for vis in (before, after)]
    print("coherence", coherence)
    assert abs(coherence[0]) < 0.1 and coherence[1] > 0.97 and flag.mean() < 0.1
    if spw is None:
        named = next(message for message in caplog.messages if "Down-weighted" in message)
        assert all(f"spw {w}" in named for w in range(17, 32)) and "spw 15" not in named


def test_delays_injected_into_atca_come_back(real_ms, tmp_path):
    plain = real_ms("atca_1934")
    delayed = shutil.copytree(plain, tmp_path / "delayed.ms")
    delay = np.array([0, 150, -150, 37.3, -0.9, 88.8]) * 1e-9
    with table(f"{delayed}/SPECTRAL_WINDOW", ack=False) as windows:
        freq = windows.getcell("CHAN_FREQ", 0)
    with table(str(delayed), readonly=False, ack=False) as main:
        difference = delay[main.getcol("ANTENNA1")] - delay[main.getcol("ANTENNA2")]
        main.putcol("DATA", main.getcol("DATA") * np.exp(2j * np.pi * np.outer(difference, freq))[..., None])
    clocks = []
    for ms in (plain, delayed):
        calibrate({"sky": {"flux": "12 Jy"}, "process": {"clock": {}, **GAINS}}, ms, ms.with_suffix(".h5"))
        with open_solutions(ms.with_suffix(".h5")) as solutions:
            clocks.append(solutions.soltabs["clock000"].val[0])
    error = clocks[1] - clocks[0] - delay
    print("error, ns", (error - error[0]) * 1e9, clocks[0] * 1e9)
    assert np.abs(error - error[0]).max() < 0.005e-9


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("lofar_3c295", "prefactor_3c295-twocomp.skymodel"),
        ("lofar_hba", "lofar_hba.txt"),
        ("wsrt_3c343", None),
    ],
)
def test_residuals_fall(real_ms, shared_data, tmp_path, name, model):
    ms, output = real_ms(name), tmp_path / "s.h5"
    sky = {"model": str(shared_data / "skymodels" / model)} if model else {"flux": "5 Jy"}
    calibrate({"sky": sky, "process": GAINS}, ms, output)
    apply(output, ms, column="RESIDUAL", subtract=True)
    data, residual, flag = (part[..., ::3] for part in columns(ms, "DATA", "RESIDUAL", "FLAG"))
    ratio = np.linalg.norm(residual[~flag]) / np.linalg.norm(data[~flag])
    print("residual / data", ratio, flag.mean())
    assert ratio < 0.7
