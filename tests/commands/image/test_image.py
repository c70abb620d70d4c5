"""`kalcal image`, against the truth and against WSClean."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from fields import ARCSEC, CENTRE, FREQ, measured, observe

from kalcal_cli.api import calibrate
from kalcal_cli.cli import main
from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.io.h5parm.writer import SolutionWriter

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

SOURCES = np.array([[304.0, -121.0, 1.0, 0], [-1003.0, 757.0, 0.6, 0], [640.0, 1100.0, 0.3, 0]])
GRID = ["--size", "512", "--pixel", "6 arcsec"]


def kalcal(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def write_gains(path, observation, phase, radec=(CENTRE,)):
    """A peer's file of (time, ant, dir) phases."""
    names = [f"P{k}" for k in range(len(radec))]
    with SolutionWriter(path, observation.antennas, names, np.array(radec), {}) as file:
        axes = {"time": observation.times, "ant": observation.antennas.names, "dir": names}
        file.add_soltab("phase000", "phase", axes, "rad")
        file.write("phase000", 0, phase)


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    write_gains(folder / "unit.h5", observe(folder / "a.ms", SOURCES, noise=0.01), np.zeros((30, 12, 1)))
    return folder


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
@pytest.mark.parametrize(("robust", "facets"), [(-0.5, 1), (1.0, 3)])
def test_unit_gains_give_wscleans_image(field, tmp_path, robust, facets):
    done = kalcal(
        "image",
        field / "unit.h5",
        field / "a.ms",
        "-o",
        tmp_path,
        *GRID,
        "--robust",
        robust,
        "--facets",
        facets,
    )
    assert done.exit_code == 0, done.output
    shutil.copytree(field / "a.ms", tmp_path / "a.ms")
    command = f"wsclean -j 1 -size 512 512 -scale 6asec -weight briggs {robust} -niter 20000 -mgain 0.8"
    command += " -auto-threshold 4 -use-wgridder a.ms"
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(command.split(), cwd=tmp_path, env=env, capture_output=True, check=True)
    ours, theirs = tmp_path / "image.fits", tmp_path / "wsclean-image.fits"
    for east, north, flux, _ in SOURCES:
        (peak, place), (their_peak, their_place) = (measured(one, east, north) for one in (ours, theirs))
        assert peak == pytest.approx(their_peak, rel=0.01) and peak == pytest.approx(flux, rel=0.02)
        assert np.abs(place - their_place).max() < 0.1 and np.abs(place).max() < 0.1
    header, their_header = fits.getheader(ours), fits.getheader(theirs)
    north, west = np.mgrid[-256:256, -256:256] * header["CDELT2"]
    turned = (north - 1j * west) * np.exp(-1j * np.radians(header["BPA"]))
    beam = 16.0 ** -((turned.real / header["BMAJ"]) ** 2 + (turned.imag / header["BMIN"]) ** 2)
    assert np.abs(beam - fits.getdata(tmp_path / "wsclean-psf.fits")[0, 0])[beam > 0.5].max() < 0.03
    for key in ("CRPIX1", "CRPIX2", "CDELT1", "CDELT2", "CRVAL2", "CRVAL3"):
        assert header[key] == pytest.approx(their_header[key], rel=0.01 if key == "CRVAL3" else 1e-9)
    assert (header["BUNIT"], header["DATE-OBS"][:19]) == ("JY/BEAM", their_header["DATE-OBS"][:19])


def test_a_wide_field_keeps_its_w_term(tmp_path):
    sources = np.array([[9000.0, -7000.0, 1.0, 0], [-11000.0, 3000.0, 1.0, 0]])
    observation = observe(tmp_path / "a.ms", sources, noise=0.01, freq=FREQ / 10)
    write_gains(tmp_path / "s.h5", observation, np.zeros((30, 12, 1)))
    words = "--size", 512, "--pixel", "60 arcsec", "--facets", 4
    assert kalcal("image", tmp_path / "s.h5", tmp_path / "a.ms", "-o", tmp_path, *words).exit_code == 0
    for east, north, *_ in sources:
        peak, place = measured(tmp_path / "image.fits", east, north)
        assert peak == pytest.approx(1, rel=0.02) and np.abs(place).max() < 0.1


def test_each_facet_takes_the_gains_of_its_direction(tmp_path):
    from casacore.tables import table

    phase, sources = np.random.default_rng(2).uniform(-3, 3, (30, 12, 2)), SOURCES[:2]
    for k, source in enumerate(sources):
        observation = observe(tmp_path / f"{k}.ms", source, np.exp(1j * phase[..., k]), noise=0.01, seed=k)
    with (
        table(str(tmp_path / "0.ms"), readonly=False, ack=False) as both,
        table(str(tmp_path / "1.ms"), ack=False) as one,
    ):
        both.putcol("DATA", both.getcol("DATA") + one.getcol("DATA"))
    write_gains(tmp_path / "s.h5", observation, phase, radec_from_lm(sources[:, :2] * ARCSEC, CENTRE))
    assert (
        kalcal("image", tmp_path / "s.h5", tmp_path / "0.ms", "-o", tmp_path, *GRID, "--facets", 2).exit_code
        == 0
    )
    for east, north, flux, _ in sources:
        assert measured(tmp_path / "image.fits", east, north)[0] == pytest.approx(flux, rel=0.02)


def test_modelled_and_unmodelled_sources_are_corrected_for_the_beam(tmp_path):
    fwhm, freq = 2400.0, np.linspace(1.39e9, 1.41e9, 4)
    beam = 0.5 ** (4 * (SOURCES[:, :2] ** 2).sum(axis=1) / fwhm**2)
    gains = np.exp(1j * np.random.default_rng(3).normal(0, 1, (30, 12)))
    sources = SOURCES * np.column_stack([np.ones((3, 2)), [1, 1, 0.02], np.ones(3)])
    observe(
        tmp_path / "a.ms", sources * np.column_stack([np.ones((3, 2)), beam, beam]), gains, 0.001, freq=freq
    )
    places = np.degrees(radec_from_lm(sources[:2, :2] * ARCSEC, CENTRE))
    rows = [f"s{k}, {ra}deg, {dec}deg, {sources[k, 2]}" for k, (ra, dec) in enumerate(places)]
    (tmp_path / "sky.txt").write_text("\n".join(["format = Name, Ra, Dec, I", *rows]))
    sky = {"model": str(tmp_path / "sky.txt"), "beam": "gaussian", "beam_fwhm": f"{fwhm} arcsec"}
    calibrate({"sky": sky, "process": {"phase": {}}}, tmp_path / "a.ms", tmp_path / "s.h5")
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "a.ms").rglob("table.f*")}
    assert kalcal("image", tmp_path / "s.h5", tmp_path / "a.ms", "-o", tmp_path).exit_code == 0
    assert before == {path: path.stat().st_mtime_ns for path in before}
    for (east, north, flux, _), error in zip(sources, (0.005, 0.005, 0.15), strict=True):  # gains absorb some
        assert measured(tmp_path / "image.fits", east, north)[0] == pytest.approx(flux, rel=error)
    assert np.isnan(fits.getdata(tmp_path / "image.fits")[0, 0, 2, 2])
    assert np.nanmax(np.abs(fits.getdata(tmp_path / "residual.fits"))) < 0.003


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--size", "2000000"], "GB of memory"),
        (["--pixel", "0.001 arcsec"], "GB of memory"),
        (["--size", "511"], "even number"),
        (["--pixel", "3"], "--pixel"),
        (["--size", "512", "--pixel", "1 deg"], "30 degrees"),
        (["--size", "32", "--pixel", "1.5 deg"], "smaller --pixel"),
        (["--robust", "nan"], "--robust"),
        (["--input-column", "NONE"], "NONE"),
    ],
)
def test_what_cannot_be_imaged_is_refused(field, tmp_path, words, cause):
    done = kalcal("image", field / "unit.h5", field / "a.ms", "-o", tmp_path, *words)
    assert done.exit_code == 2 and cause in done.output and not list(tmp_path.iterdir())


def test_nothing_is_replaced_unasked(field, tmp_path):
    (tmp_path / "image.fits").write_text("mine")
    done = kalcal("image", field / "unit.h5", field / "a.ms", "-o", tmp_path)
    assert done.exit_code == 2 and (tmp_path / "image.fits").read_text() == "mine"
    assert (
        "lies in the Measurement Set"
        in kalcal("image", field / "unit.h5", field / "a.ms", "-o", field / "a.ms/x").output
    )
