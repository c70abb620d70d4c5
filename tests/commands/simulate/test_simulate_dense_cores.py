"""The simulations of SKA-Low and the MWA: their layouts, and their way through the commands."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from command import kalcal
from scipy.spatial.distance import pdist

from kalcal_cli.api import simulate
from kalcal_cli.commands.simulate.field import distance_from_centre, make_observation
from kalcal_cli.commands.simulate.scenes import SCENES
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.commands.simulate.target.subtraction import subtraction_error


@pytest.mark.parametrize(
    ("telescope", "count", "core", "longest"), [("ska-low", 512, 520, 7e4), ("mwa", 128, 55, 3e3)]
)
def test_the_core_is_dense_and_no_stations_overlap(telescope, count, core, longest):
    for stations in (count, count // 4):
        antennas = make_observation(replace(SCENES[telescope]["target"], stations=stations)).antennas
        lengths = pdist(antennas.positions)
        assert len(set(antennas.names)) == stations and lengths.min() > antennas.diameters[0]
        assert lengths.max() == pytest.approx(longest, rel=0.3)
        assert np.mean(distance_from_centre(antennas.positions) < core) == pytest.approx(0.42, abs=0.06)


@pytest.mark.parametrize(("telescope", "beam"), [("ska-low", "array_factor"), ("mwa", "mwa")])
def test_a_field_goes_through_init_run_and_apply(tmp_path, telescope, beam):
    files = simulate(telescope, tmp_path, stations=32, steps=3, channels=8, sources=40, directions=5)
    config, output = tmp_path / "init.yaml", tmp_path / "s.h5"
    config.write_text(kalcal("init", files.ms, "--sky", files.skymodel).stdout)
    assert yaml.safe_load(config.read_text())["sky"]["beam"] == beam
    assert kalcal("run", config, files.ms, "-o", output, "--threads", 1).exit_code == 0
    assert kalcal("apply", output, files.ms, "--subtract").exit_code == 0
    assert subtraction_error(files.truth, files.ms) < 0.2
    assert score(output, files.truth)["soltabs"]["tec000"]["error_over_sigma"] < 2
