"""Real observations, calibrated from nothing."""

import logging
import shutil

import numpy as np
import pytest
from casacore.tables import table

from kalcal_cli.api import apply, calibrate, open_solutions
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml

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


def test_ngc5921_keeps_its_flux_ratio_and_its_line_through_late_dishes_and_interference(real_ms, tmp_path):
    ms, output, rng = real_ms("vla_ngc5921"), tmp_path / "s.h5", np.random.default_rng(1)
    with table(str(ms), readonly=False, ack=False) as main:
        data, time, scan, field, uvw = map(main.getcol, ("DATA", "TIME", "SCAN_NUMBER", "FIELD_ID", "UVW"))
        data[np.isin(time, [time[scan == number].min() for number in np.unique(scan)])] *= 0.5
        spoilt = np.zeros(data.shape, bool)
        spoilt[np.hypot(*uvw[:, :2].T) < 300, 10:14] = True  # a transmitter, on the short baselines
        spoilt[np.isin(time, rng.choice(np.unique(time), 8)), 50:53] = True  # one that comes and goes
        spoilt[rng.random(len(time)) < 0.02] = True  # bursts
        loud = 3 * np.median(np.abs(data[field == 0])) * rng.normal(size=(*data.shape, 2)) @ [1, 1j]
        main.putcol("DATA", data + spoilt * loud)
        cross = (main.getcol("ANTENNA1") != main.getcol("ANTENNA2")) & ~main.getcol("FLAG").all(axis=(1, 2))
    summary = calibrate(parse_yaml(suggest_config([ms]), "init"), ms, output, threads=1)
    apply(output, ms)
    with table(str(ms), ack=False) as main:
        corrected = np.ma.array(main.getcol("CORRECTED_DATA"), mask=main.getcol("FLAG"))[:, 6:57]
    primary, secondary = (corrected[cross & (field == index)].mean().real for index in (0, 1))
    solved = summary["fields"][1]["flux_jy"] / summary["fields"][0]["flux_jy"]
    print("flux ratio", solved, secondary / primary)
    assert (solved, secondary / primary) == pytest.approx((0.1683, 0.1683), rel=0.01)  # CASA's, on clean data
    flag, spoilt = corrected.mask[cross & (field == 2)], spoilt[cross & (field == 2), 6:57]
    assert flag[spoilt].mean() > 0.99 and flag[~spoilt].mean() < 0.01
    assert not [warning for warning in summary["warnings"] if "do not support" in warning]
