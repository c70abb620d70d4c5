"""`kalcal selfcal` on a small dish field whose sky and gains are known."""

import json
from unittest.mock import Mock

import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner
from fields import ARCSEC, CENTRE, FREQ, measured, observe

from kalcal_cli.api import apply
from kalcal_cli.cli import main
from kalcal_cli.commands.selfcal import run
from kalcal_cli.geometry import lmn, radec_from_lm
from kalcal_cli.io.skymodel.read import read_sky

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

NOISE = 0.02
# A double, three points, and then what the catalogue lacks: a faint point and a source of six beams.
TRUE = np.array(
    [
        [200, 100, 0.6, 0],
        [225, 118, 0.4, 10],
        [-700, 400, 0.8, 0],
        [500, -800, 0.5, 0],
        [-300, -600, 0.3, 0],
        [900, 700, 0.02, 0],
        [-200, 950, 0.3, 150],
    ]
)
LISTED = np.array(
    [[210, 107, 1.15], [-703, 402, 0.8 / 1.15], [503, -802, 0.5 * 1.05], [-300, -600, 0.3 / 1.05]]
)


def gains(phase):
    rng = np.random.default_rng(4)
    return np.exp(1j * phase * rng.normal(size=(30, 12)))


def selfcal(folder, *words, config="c.yaml", ms=("a.ms",), output="out"):
    paths = [folder / config, *(folder / one for one in ms), "-o", folder / output]
    return CliRunner().invoke(main, ["selfcal", *map(str, paths), "--threads", "1", *words])


def flux_near(sky, east, north, radius):
    near = np.hypot(*(lmn(sky.radec, CENTRE)[:, :2] / ARCSEC - [east, north]).T) < radius
    return sky.stokes[near, 0].sum()


@pytest.fixture
def no_report(monkeypatch):
    """It takes longer than the rounds do."""
    monkeypatch.setattr("kalcal_cli.commands.plot.report.write_report", lambda *given, **more: ("", Mock()))


def listed_field(folder):
    observe(folder / "a.ms", TRUE, gains(1.0), NOISE)
    places = np.degrees(radec_from_lm(LISTED[:, :2] * ARCSEC, CENTRE))
    rows = [f"'<b>{k}$', {ra}deg, {dec}deg, {LISTED[k, 2]}" for k, (ra, dec) in enumerate(places)]
    (folder / "sky.txt").write_text("\n".join(["format = Name, Ra, Dec, I", *rows]))
    (folder / "c.yaml").write_text("sky: {model: sky.txt}\nprocess: {phase: {}, amplitude: {}}")


def test_from_a_catalogue_to_the_noise(tmp_path):
    listed_field(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "a.ms").rglob("table.f*")}
    done, out = selfcal(tmp_path), tmp_path / "out"
    assert done.exit_code == 0, done.output
    assert before == {path: path.stat().st_mtime_ns for path in before}
    sky, record = read_sky(out / "sky.skymodel"), json.loads((out / "rounds.json").read_text())
    assert done.output.count("held-out residuals") == len(record["rounds"]) > 2
    assert flux_near(sky, 210, 107, 60) == pytest.approx(1.0, rel=0.02)
    assert flux_near(sky, 225, 118, 12) == pytest.approx(0.4, rel=0.05)
    for (east, north, flux, _), error in zip(TRUE[2:], (0.02, 0.02, 0.02, 0.1, 0.05), strict=True):
        assert flux_near(sky, east, north, 120) == pytest.approx(flux, rel=error)
    assert sky.stokes[:, 0].sum() == pytest.approx(TRUE[:, 2].sum(), rel=0.02)
    peak, place = measured(out / "image.fits", *TRUE[2, :2])
    assert peak == pytest.approx(0.8, rel=0.02) and np.abs(place).max() < 0.1
    assert record["offsets"]["scale"] == pytest.approx(1, abs=0.005)
    page = (out / "index.html").read_text()
    assert "&lt;b&gt;0$" in page and "<b>0$" not in page and 'data-file="image.png"' in page
    apply(out / "solutions.h5", tmp_path / "a.ms", subtract=True, column="R")
    with table(str(tmp_path / "a.ms"), ack=False) as rows:
        assert rows.getcol("R")[..., ::3].real.std() == pytest.approx(NOISE, rel=0.03)
    assert not (out / "selfcal.partial").exists()
    assert selfcal(tmp_path).exit_code == 2


def test_an_interrupted_selfcal_resumes_to_the_same_sky(tmp_path, no_report):
    listed_field(tmp_path)
    assert selfcal(tmp_path, "--rounds", "3", output="whole").exit_code == 0
    solves = []

    def stop_in_the_third_solve(done, total):
        solves.extend([done] * (done == 5))
        if len(solves) == 3:
            raise KeyboardInterrupt

    given = tmp_path / "c.yaml", tmp_path / "a.ms", tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        run.selfcal(*given, resources=run.Resources(1), progress=stop_in_the_third_solve)
    assert "--resume" in selfcal(tmp_path).output
    assert "config changed" in selfcal(tmp_path, "--resume", "--set", "smoother=false").output
    done = selfcal(tmp_path, "--resume", "--rounds", "3")
    assert done.exit_code == 0 and "Round 3" in done.output and "Round 2:" not in done.output
    assert (tmp_path / "out/sky.skymodel").read_text() == (tmp_path / "whole/sky.skymodel").read_text()
    assert "complete already" in selfcal(tmp_path, "--resume").output


def test_a_calibrated_target_needs_no_catalogue(tmp_path, no_report):
    observe(tmp_path / "a.ms", TRUE[2:5], gains(0.3), NOISE)
    (tmp_path / "c.yaml").write_text("sky: {flux: 1 Jy}\nprocess: {phase: {}}")
    done = selfcal(tmp_path)
    assert done.exit_code == 0, done.output
    assert json.loads((tmp_path / "out/rounds.json").read_text())["rounds"][0]["stages"] == ["phases"]
    sky = read_sky(tmp_path / "out/sky.skymodel")
    for east, north, flux, _ in TRUE[2:5]:  # the first image has them 9% too faint
        assert flux_near(sky, east, north, 5) == pytest.approx(flux, rel=0.02)
    assert sky.stokes[:, 0].sum() == pytest.approx(TRUE[2:5, 2].sum(), rel=0.02)


def test_workers_find_the_same_sky(tmp_path, no_report):
    listed_field(tmp_path)
    for name, freq in (("low.ms", FREQ[:3]), ("high.ms", FREQ[3:])):
        observe(tmp_path / name, TRUE, gains(1.0), NOISE, freq=freq)
    for output, words in (("alone", ()), ("shared", ("--workers", "2"))):
        done = selfcal(tmp_path, "--rounds", "2", *words, ms=("low.ms", "high.ms"), output=output)
        assert done.exit_code == 0, done.output
    alone, shared = (read_sky(tmp_path / name / "sky.skymodel") for name in ("alone", "shared"))
    for east, north, *_ in TRUE[2:5]:
        assert flux_near(shared, east, north, 60) == pytest.approx(
            flux_near(alone, east, north, 60), rel=2e-3
        )


@pytest.mark.parametrize("seed", range(4))
def test_pure_noise_gives_no_sources(tmp_path, seed):
    observe(tmp_path / "a.ms", [], noise=NOISE, seed=seed)
    (tmp_path / "c.yaml").write_text("sky: {flux: 1 Jy}\nprocess: {phase: {}}")
    done = selfcal(tmp_path)
    assert done.exit_code == 2 and "no source above the noise" in done.output
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["image.fits", "residual.fits"]


def test_a_catalogue_on_pure_noise_is_refused(tmp_path):
    listed_field(tmp_path)
    observe(tmp_path / "noise.ms", [], noise=NOISE)
    done = selfcal(tmp_path, ms=("noise.ms",))
    assert done.exit_code == 2 and not (tmp_path / "out/sky.skymodel").exists(), done.output


def test_the_catalogue_is_never_replaced(tmp_path):
    (tmp_path / "sky.skymodel").write_text("mine")
    (tmp_path / "c.yaml").write_text("sky: {model: sky.skymodel}\nprocess: {phase: {}}")
    done = selfcal(tmp_path, "--overwrite", output=".")
    assert done.exit_code == 2 and "would replace the sky model" in done.output
