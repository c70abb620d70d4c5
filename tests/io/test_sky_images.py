"""FITS model images as a sky model, against WSClean's own prediction of them."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from ms_samples import column

from kalcal_cli.api import InputError, simulate
from kalcal_cli.cli import main
from kalcal_cli.commands.run.inputs import input_files
from kalcal_cli.commands.simulate.field import make_observation
from kalcal_cli.commands.simulate.options import Options
from kalcal_cli.commands.simulate.scenes import choose_scene
from kalcal_cli.config.load import load_config
from kalcal_cli.io.skymodel import images
from kalcal_cli.io.skymodel.read import parse_sky, read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.sky.patches import merged
from kalcal_cli.sky.predict import Predictor
from kalcal_cli.sky.spectra import stokes_i

HEADER = {"BUNIT": "JY/PIXEL", "EQUINOX": 2000.0, "CTYPE3": "FREQ", "CTYPE4": "STOKES", "CRVAL4": 1.0}
HEADER |= {"CTYPE1": "RA---SIN", "CRVAL1": 120.0, "CRPIX1": 5.0, "CDELT1": -0.01, "CRPIX3": 1.0}
HEADER |= {"CTYPE2": "DEC--SIN", "CRVAL2": 52.0, "CRPIX2": 4.0, "CDELT2": 0.01, "CRPIX4": 1.0}


def write(path, flux=1.0, freq=1e8, fill=0.0, shape=(1, 1, 6, 8), **keys):
    """One source, at the reference pixel."""
    data = np.full(shape, fill, np.float32)
    data[..., 3, 4] = flux
    fits.writeto(path, data, fits.Header(HEADER | {"CRVAL3": freq} | keys))
    return path


def wsclean(folder, words):
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(["wsclean", "-j", "1", "-quiet", *words.split()], cwd=folder, env=env, check=True)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
@pytest.mark.parametrize(
    ("options", "joining", "name"),
    [
        ("-shift 08h00m20s 52d05m00s", "", "a-model.fits"),
        ("-channels-out 4", "-join-channels", "a-MFS-model.fits"),
        ("-pol iquv", "-join-polarizations", "a-Q-model.fits"),
    ],
)
def test_the_prediction_is_wscleans(tmp_path, options, joining, name):
    size = {"stations": 12, "steps": 3, "channels": 4, "noise": 20.0}  # the noise gives Q, U and V
    files = simulate("lofar", tmp_path, scene="calibrator", **size)
    options += " -size 160 128 -scale 8asec -use-wgridder -wgridder-accuracy 1e-6 -name a"
    options += " -no-small-inversion"  # or WSClean resamples the model, which is then not its pixels
    wsclean(tmp_path, f"{options} {joining} -niter 40 -no-update-model-required lofar.ms")
    wsclean(tmp_path, f"-predict {options} lofar.ms")
    sky = parse_sky(format_sky(read_sky(tmp_path / name)), "as a solution file holds it")
    seen = make_observation(choose_scene("lofar", "calibrator", Options(**size)))
    predict = Predictor(merged(sky, "all"), seen.phase_centre, seen.channels, planes="full", feeds="linear")
    ours, theirs = predict(column(files.ms, "UVW"), 6.0)[0], column(files.ms, "MODEL_DATA")
    assert len(sky.names) > 5 and sky.stokes[:, 1:].any() == ("iquv" in options)
    assert np.abs(np.moveaxis(ours, 0, -1) - theirs).max() < 1e-4 * np.abs(theirs).max()
    with pytest.raises(InputError, match="restored or dirty"):
        read_sky(tmp_path / name.replace("model", "image"))


def test_a_spectrum_is_fitted_through_the_channels_that_have_a_model(tmp_path, caplog):
    freq = np.linspace(120e6, 168e6, 7)
    flux = -2 * (freq / 150e6) ** -0.8
    for index in range(7):
        write(tmp_path / f"a-{index:04d}-model-pb.fits", flux[index] * (index != 2), freq[index], fill=np.nan)
    for other in ("a-0000-model.fits", "a-model-pb.fits", "a-b-0000-model-pb.fits", "a-MFS-model-pb.fits"):
        write(tmp_path / other, 100)
    sky = read_sky(tmp_path / "a-0003-model-pb.fits")
    np.testing.assert_allclose(stokes_i(sky, freq), [flux], rtol=2e-4)
    np.testing.assert_allclose(np.degrees(sky.radec), [[120, 52]], atol=1e-12)
    assert not caplog.records
    write(tmp_path / "a-0007-model-pb.fits", 5, 170e6)
    read_sky(tmp_path / "a-0003-model-pb.fits")
    assert "miss the channels' images" in caplog.text


def test_the_commands_take_images_and_a_run_knows_all_their_files(tmp_path):
    files = simulate("lofar", tmp_path, scene="calibrator", stations=6, steps=3, channels=8)
    paths = [write(tmp_path / f"a-000{index}-model.fits", 20, 1e8 + 5e7 * index) for index in range(2)]
    summary = json.loads(CliRunner().invoke(main, ["info", str(paths[1]), "--json"]).stdout)
    assert (summary["sources"], summary["flux"]) == (1, pytest.approx(20))
    files.config.write_text(CliRunner().invoke(main, ["init", str(files.ms), "--sky", paths[0]]).stdout)
    assert list(input_files(load_config(files.config)).values()) == paths
    solutions, ms = str(tmp_path / "out.h5"), str(files.ms)
    for words in (["run", str(files.config), ms, "-o", solutions], ["apply", solutions, ms, "--subtract"]):
        assert CliRunner().invoke(main, words).exit_code == 0
    assert column(files.ms, "CORRECTED_DATA").real.std() == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"BUNIT": "JY/BEAM", "fill": 0.1}, "restored or dirty"),
        ({"BUNIT": "K"}, "has K in BUNIT"),
        ({"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN"}, "not J2000"),
        ({"EQUINOX": 1950.0}, "not J2000"),
        ({"CRVAL4": -5.0}, "not of Stokes"),
        ({"CRVAL4": 2.0}, "no flux in Stokes I"),
        ({"flux": 0}, "no flux in Stokes I"),
        ({"shape": (1, 2, 6, 8)}, "is a cube"),
        ({"CRPIX1": 1e4}, "beyond the edge"),
        ({"fill": 1.0}, "48 pixels hold flux"),
    ],
)
def test_what_is_no_model_is_refused(tmp_path, monkeypatch, changes, message):
    monkeypatch.setattr(images, "MAX_PIXELS", 10)
    with pytest.raises(InputError, match=message):
        read_sky(write(tmp_path / "a-model.fits", **changes))


@pytest.mark.parametrize("size", [100, 2900])
def test_a_truncated_image_is_refused(tmp_path, size):
    os.truncate(write(tmp_path / "a-model.fits"), size)
    with pytest.raises(InputError, match="not a whole FITS image"):
        read_sky(tmp_path / "a-model.fits")


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"CDELT2": 0.02}, "differ in CDELT2"), ({"HISTORY": "wsclean"}, "HISTORY"), ({}, "one frequency")],
)
def test_images_of_another_run_are_not_mixed_in(tmp_path, changes, message):
    write(tmp_path / "a-0001-model.fits", **changes)
    with pytest.raises(InputError, match=message):
        read_sky(write(tmp_path / "a-0000-model.fits"))


def test_astropy_is_not_imported_for_text():
    code = "import sys, kalcal_cli.io.skymodel.read; sys.exit('astropy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
