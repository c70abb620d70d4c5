"""Configs from `init` on layouts and models that once crashed the screen, or kept a run from starting."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from rime import field_of

from kalcal_cli.api import apply, calibrate, simulate
from kalcal_cli.commands.init.config import suggest_config
from kalcal_cli.commands.simulate.target.subtraction import subtraction_error
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.sky.patches import subset

SCREEN = {"tec": {"screen": "kolmogorov"}, "flux": {"islands": True}}


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("core")
    return simulate("ska-low", folder, stations=36, channels=8, steps=3, sources=40, directions=5, seed=1)


def single_patches(field, path, count, scatter):
    """The model's sources again and again, moved by so many rad rms, each in a patch of its own."""
    sky, names = subset(read_sky(field.skymodel), np.arange(count) % 40), [f"s{k}" for k in range(count)]
    radec = sky.radec + np.random.default_rng(1).normal(0, scatter, (count, 2))
    patches = tuple(f"P{k}" for k in range(count))
    sky = replace(sky, names=tuple(names), radec=radec, patch=np.arange(count), patch_names=patches)
    path.write_text(format_sky(sky))
    return path


def test_a_dense_core_is_solved_and_subtracted_from_init(field, tmp_path):
    config = yaml.safe_load(suggest_config([field.ms], field.skymodel))
    assert calibrate(config, field.ms, tmp_path / "s.h5")["solved"] == 36
    apply(tmp_path / "s.h5", field.ms, subtract=True, column="R")
    assert subtraction_error(field.truth, field.ms, "R") < 0.1  # the fluxes alone are wrong by 5%


def test_stations_within_the_shortest_wave_share_their_modes(field):
    problem = field_of({"sky": {"model": field.skymodel}, "process": SCREEN}, field.ms)
    observation = problem.setting.observation
    positions = observation.antennas.positions.copy()
    positions[:24] = positions[0] + (positions[:24] - positions[0]) / 100  # within some metres
    positions[25] = positions[24]
    observation = replace(observation, antennas=replace(observation.antennas, positions=positions))
    screen = replace(problem, setting=replace(problem.setting, observation=observation)).model(0, 0).terms[0]
    assert np.isfinite(screen.stationary(0)).all()
    # Kolmogorov's law toward the sky's mean, which the sky's extent smooths on the shortest baselines.
    rms = np.linalg.norm(screen.rows(np.full(5, 0.2), 0) @ screen.spread(), axis=1)
    distance = np.linalg.norm(positions - positions[0], axis=1)
    assert rms[:24].max() < 0.01
    assert 0.5 < rms[distance.argmax()] / (distance.max() / 1e4) ** (5 / 6) < 1.5
    assert screen.modes.stations.shape[1] < 25


def test_patches_at_one_place_are_no_obstacle_and_add_no_empty_islands(field, tmp_path):
    config = {"sky": {"model": single_patches(field, tmp_path / "sky", 50, 0)}, "process": SCREEN}
    model = field_of(config, field.ms).model(0, 0)
    assert len(model.setting.direction_names) == len(model.flux) == 50


def test_many_patches_under_a_beam_alone_are_summed(field, tmp_path):
    sky, summed = {"model": single_patches(field, tmp_path / "sky", 40, 0), "beam": "array_factor"}, {}
    for name, process in {"summed": {}, "apart": {"per": ["direction"]}}.items():
        summed[name] = field_of({"sky": sky, "process": {"phase": process}}, field.ms).setting.islands.summed
    assert summed == {"summed": True, "apart": False}


def test_very_many_patches_are_grouped_anew_but_for_the_peeled(field, tmp_path):
    peel = {"peel": {"type": "phase", "directions": ["P7"]}}
    config = {"sky": {"model": single_patches(field, tmp_path / "sky", 1200, 0.01)}, "process": SCREEN | peel}
    setting = field_of(config, field.ms).setting
    assert len(setting.direction_names) == 26
    assert [setting.sky.names[k] for k in np.flatnonzero(setting.sky.patch == 0)] == ["s7"]
