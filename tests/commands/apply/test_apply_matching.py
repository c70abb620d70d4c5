"""Each sample gets the solutions of its own time, window and field."""

import h5py
import numpy as np
import pytest
from ms_samples import START, changed, column
from observed import ANTENNAS, BAND, GAINS, miss, observe, random_gains, solved, with_fields

from kalcal_cli.api import InputError, apply, export

FIELDS = [("cal", 1.0, 0.9), ("target", 1.02, 0.91)]
C_BAND = 5e9 + 2e6 * np.arange(32)
PER_WINDOW = {"phase": {"per": ["window"]}, "amplitude": {"per": ["window"]}}


@pytest.mark.parametrize("drift", ["none", "group delay", "true delay"])
def test_a_target_between_calibrator_scans(tmp_path, drift):
    """The band is too narrow to tell the turns of a delay, and the scans open with a flagged step."""
    seconds = np.concatenate(
        [200 * k + np.r_[6.0 * np.arange(8), 70 + 30.0 * np.arange(4)] for k in range(4)]
    )[:-4]
    field = np.arange(len(seconds)) % 12 >= 8
    rng, t = np.random.default_rng(2), seconds[:, None, None]
    delay, phase, rate = (rng.normal(0, size, (ANTENNAS, 1)) for size in (2e-8, 2, 1))
    offset = C_BAND - C_BAND.mean()
    drifts = {"none": 1.5e-3, "group delay": 2e-11 * np.pi * offset, "true delay": 1.5e-12 * np.pi * C_BAND}
    gains = np.exp(1j * (2 * np.pi * delay * offset + phase + drifts[drift] * rate * t))
    ms = observe(
        tmp_path / "a.ms", gains * np.where(field, 10, 1)[:, None, None], 1.0, [C_BAND], seconds, 0.2
    )
    with_fields(ms, FIELDS, field)
    opening = np.isin(column(ms, "TIME"), START + 200 * np.arange(1, 4))
    with changed(ms, "FLAG") as flag:
        flag[opening] = True
    process = {"clock": {}, "phase": {}}
    apply(solved(ms, tmp_path, process=process, data={"field": "cal"}), ms, field="target")
    assert miss(ms, 100, column(ms, "FIELD_ID") == 1) < 0.3


@pytest.mark.parametrize("shift", [0.0, 4e6, 4.5e6])
@pytest.mark.parametrize("process", [PER_WINDOW, {"phase": {}, "amplitude": {}, "bandpass": {}}])
def test_windows_that_overlap_keep_their_own_solutions(tmp_path, shift, process):
    gains = random_gains(ANTENNAS, 2)
    gains = gains if process is PER_WINDOW else gains[:, :1] * np.exp(0.3 * np.log(gains))
    ms = observe(tmp_path / "a.ms", gains.repeat(8, axis=1), windows=[BAND, BAND + shift])
    solutions = solved(ms, tmp_path, process=process)
    apply(solutions, ms)
    assert miss(ms) < 0.05
    apply(solutions, ms, column="SECOND", spw=1)
    assert miss(ms, rows=column(ms, "DATA_DESC_ID") == 1, name="SECOND") < 0.05
    averaged = BAND.reshape(4, 2).mean(axis=1)
    other = observe(tmp_path / "b.ms", gains.repeat(4, axis=1), windows=[averaged, averaged + shift])
    apply(solutions, other)
    assert miss(other) < 0.05


def test_a_sub_band_that_was_not_solved_is_named(tmp_path, caplog):
    bands = [observe(tmp_path / f"{k}.ms", windows=[BAND + 8e6 * k]) for k in range(3)]
    solutions = solved(bands[::2], tmp_path, process=PER_WINDOW)
    apply(solutions, bands[::2])
    assert "no solutions for" not in caplog.text
    apply(solutions, bands[1])
    assert "no solutions for 8 channels between 1408 and 1415 MHz" in caplog.text


@pytest.mark.parametrize("name", ["cal", "renamed"])
def test_fields_and_windows_that_a_split_renumbered(tmp_path, name):
    gains, field, windows = random_gains(ANTENNAS, 1), np.array([0, 0, 1, 1, 0, 0]), [BAND, BAND + 2e7]
    ms = with_fields(observe(tmp_path / "a.ms", gains, windows=windows), FIELDS, field)
    split = observe(tmp_path / "b.ms", gains, windows=windows[::-1])
    with_fields(split, [FIELDS[1], (name, *FIELDS[0][1:])], 1 - field)
    apply(solved(ms, tmp_path, data={"field": 0, "spw": 0}), split)
    wanted = (column(split, "FIELD_ID") == 1) & (column(split, "DATA_DESC_ID") == 1)
    assert miss(split, rows=wanted) < 0.03
    np.testing.assert_array_equal(column(split, "CORRECTED_DATA")[~wanted], column(split, "DATA")[~wanted])


def test_an_ms_without_the_solved_field_must_be_told_which(tmp_path):
    solutions = solved(observe(tmp_path / "a.ms"), tmp_path, data={"field": 0})
    other = with_fields(observe(tmp_path / "b.ms"), [("x", 2, 0), ("y", 2, 1)], [0, 0, 0, 1, 1, 1])
    with pytest.raises(InputError, match=r"none is the solved one \(target\): 0 \(x\), 1 \(y\)"):
        apply(solutions, other)


def test_dp3s_scalar_titles_apply_and_unknown_ones_are_named(tmp_path, dp3, caplog):
    ms, gains = observe(tmp_path / "a.ms", random_gains(ANTENNAS, 1)), tmp_path / "gains.h5"
    export(solved(ms, tmp_path, GAINS), gains)
    with h5py.File(gains, "r+") as file:
        for name in ("phase", "amplitude"):
            file[f"sol000/{name}000"].attrs["TITLE"] = np.bytes_(f"scalar{name}")
        file.copy("sol000/phase000", "sol000/odd000")
        file["sol000/odd000"].attrs["TITLE"] = np.bytes_("phase_offset")
    apply(gains, ms)
    assert miss(ms) < 0.03 and "odd000 is left out" in caplog.text
    steps = "applycal.steps=[a,p]", "applycal.a.correction=amplitude000", "applycal.p.correction=phase000"
    dp3(
        f"msin={ms}",
        "msout=.",
        "msout.datacolumn=THEIRS",
        "steps=[applycal]",
        f"applycal.parmdb={gains}",
        *steps,
    )
    np.testing.assert_allclose(column(ms, "CORRECTED_DATA"), column(ms, "THEIRS"), atol=1e-5)
