"""The script that draws the figures of Tasse (2014)."""

import importlib
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

from kalcal_cli.api import calibrate, open_solutions, simulate

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


def test_only_the_image_modulus_learns_a_poorly_known_clock(script):
    figure = script("paper_representations")
    updates = {name: figure.one_update(name) for name in figure.NAMES}
    assert updates.pop("image_abs")[0] < 0.5 * figure.CLOCK_SIGMA
    assert all(left > 0.9 * figure.CLOCK_SIGMA for left, _ in updates.values())


@pytest.mark.parametrize("name", ["phase", "image_real"])
def test_sigma_points_match_the_draws_for_a_well_known_clock(script, name):
    found = script("paper_representations").moments(name, clock_sigma=0.01)  # the linear limit
    assert found.sigma == pytest.approx(found.true_sigma, abs=0.03 * found.true_sigma.max())
    assert abs(found.mean).max() < 0.03 * found.true_sigma.max()


def test_snapshots_of_a_good_solution_hold_only_noise(script, tmp_path):
    files = simulate("lofar", tmp_path, stations=16, steps=6)
    calibrate(files.config, files.ms, tmp_path / "s.h5")
    with open_solutions(tmp_path / "s.h5") as solutions:
        shots = script("paper_figures").snapshots(solutions, files.ms)
    assert (shots.images.std(axis=(1, 2)) / shots.thermal).mean() == pytest.approx(1, abs=0.15)


def test_every_documented_figure_is_drawn(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "-o", str(tmp_path), "--steps", "5", "--stations", "8"])
    script("paper_figures").main()
    manual = (ROOT / "docs" / "simulation.md").read_text("utf-8")
    drawn = list(tmp_path.iterdir())
    assert {path.name[0] for path in drawn} == set("123456")
    assert all(f"`{path.name}`" in manual and imread(path).std() > 0.05 for path in drawn)
