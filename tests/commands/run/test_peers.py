"""Solved values in use: by DP3, LoSoTo and WSClean, and by `apply` and `export`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ms_samples import column
from scenes import exported_phase, solved
from spoil import calibrator, copied, load, rms

from kalcal_cli.api import apply, export
from kalcal_cli.commands.simulate.score import score

PARSET = """\
Ncpu = 1
[reference]
operation = REFERENCE
soltab = [sol000/clock000, sol000/phase000]
refAnt = {station}
[plot]
operation = PLOT
soltab = sol000/tec000
axesInPlot = [time]
axisInTable = ant
prefix = tec_
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrator")
    files = calibrator(folder, stations=12, steps=8)
    command = [Path(sys.executable).with_name("kalcal"), "run", files.config, files.ms]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return files, folder / "solutions.h5"


@pytest.fixture(scope="module")
def smooth(tmp_path_factory):
    return solved(tmp_path_factory.mktemp("smooth"), "smooth", stations=24, steps=12)


def test_dp3_applies_a_runs_file(run, tmp_path, dp3):
    ms, terms = copied(run[0].ms, tmp_path), ("clock", "tec", "phase")
    options = [f"parmdb={run[1]}", f"steps=[{','.join(terms)}]", *(f"{t}.correction={t}000" for t in terms)]
    options = [f"applycal.{option}" for option in options]
    dp3(f"msin={ms}", "msout=.", "msout.datacolumn=THEIRS", "steps=[applycal]", *options)
    theirs = column(ms, "THEIRS")
    assert not column(ms, "FLAG").any()
    assert rms(np.abs(theirs - [20, 0, 0, 20])) / 2**0.5 == pytest.approx(2, rel=0.02)
    apply(run[1], ms)
    assert np.abs(column(ms, "CORRECTED_DATA") - theirs).max() < 1e-5 * np.abs(theirs).max()


def test_losoto_references_and_plots_a_runs_file(run, tmp_path):
    before, path = load(run[1]), shutil.copy(run[1], tmp_path)
    (tmp_path / "losoto.parset").write_text(PARSET.format(station=before.names[-1]))
    command = [Path(sys.executable).with_name("losoto"), path, "losoto.parset"]
    env = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    (picture,) = tmp_path.glob("tec_*.png")
    assert picture.read_bytes().startswith(b"\x89PNG")
    after, clock, phase = load(path), before.val["clock000"], before.val["phase000"]
    assert before.reference != len(before.names) - 1
    np.testing.assert_allclose(after.val["clock000"], clock - clock[:, -1:], atol=1e-15)
    np.testing.assert_allclose(np.exp(1j * after.val["phase000"]), np.exp(1j * (phase - phase[:, -1:])))


def test_subtraction_with_solved_values_leaves_the_noise(smooth):
    files, found = smooth
    apply(found.path, files.ms, subtract=True)
    parallel = column(files.ms, "CORRECTED_DATA")[..., ::3]
    assert rms(np.abs(parallel)) / 2**0.5 == pytest.approx(2, rel=0.01)
    assert not column(files.ms, "FLAG").any()


def test_exported_phases_are_the_true_ones(smooth, tmp_path):
    files, found = smooth
    export(found.path, tmp_path / "gains.h5")
    phase, truth = exported_phase(tmp_path / "gains.h5"), load(files.truth).val
    freq = np.linspace(100e6, 150e6, 30)[:, None, None]
    true = 2 * np.pi * freq * truth["clock000"][:, None, :, None]
    true = true - 8.44797245e9 / freq * truth["tec000"][:, None]
    error = np.angle(np.exp(1j * ((phase - true)[:, :, 1:] - (phase - true)[:, :, :1])))
    assert np.isfinite(error).all() and rms(error) < 0.01
    assert rms(error) == pytest.approx(score(found.path, files.truth)["phase"], rel=0.01)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_wsclean_finds_the_calibrator_corrected_with_solved_values(run, tmp_path):
    from astropy.io import fits

    ms = copied(run[0].ms, tmp_path)
    apply(run[1], ms)
    options = ["-j", "1", "-size", "128", "128", "-scale", "3asec", "-weight", "natural", "-name", "image"]
    env = {"OPENBLAS_NUM_THREADS": "1", "HOME": str(tmp_path)}
    subprocess.run([shutil.which("wsclean"), *options, ms], cwd=tmp_path, env=env, check=True)
    image = fits.getdata(tmp_path / "image-dirty.fits").squeeze()
    assert np.unravel_index(image.argmax(), image.shape) == (64, 64)
    assert image.max() == pytest.approx(20, rel=0.01)
