"""What was made for the first step of a night must still be right hours later."""

from dataclasses import replace

import numpy as np
import pytest

from kalcal_cli.api import simulate
from kalcal_cli.config.load import load_config
from kalcal_cli.io.ms.records import Growth
from kalcal_cli.io.ms.scan import observe
from kalcal_cli.likelihood.frames import grow
from kalcal_cli.problem.build import make_problem, read_model

LATER = 8 * 3600.0  # s


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    size = {"stations": 10, "channels": 4, "steps": 1, "sources": 12, "directions": 4}
    files = simulate("lofar", tmp_path_factory.mktemp("night"), scene="target", seed=1, **size)
    return files.skymodel, *observe([files.ms])


def model_at(night, seconds, beam):
    """Of an observation that begins so much later."""
    sky, observation, scans = night
    process = {"tec": {"screen": "kolmogorov"}}
    config = load_config({"sky": {"model": sky, "beam": beam}, "process": process})
    observation = replace(observation, times=observation.times + seconds, growing=True)
    return make_problem(config, read_model(config), observation, scans).model(0, 0)


def by_place(setting):
    """The islands come in the order of their apparent fluxes, which change."""
    return np.argsort(setting.islands.radec[:, 0])


def test_the_screens_prior_takes_the_pierce_points_of_the_hour(night):
    def across_the_field(model, time):
        """(ant, island) the prior variance of each line of sight against its station's first."""
        [screen] = model.terms
        rows = (screen.modes.basis() @ screen.spread_at(time)).reshape(model.stations, -1, screen.size)
        rows = rows[:, by_place(model.setting)]
        return np.sum((rows - rows[:, :1]) ** 2, axis=2)[1:, 1:]

    early, late = (model_at(night, seconds, "none") for seconds in (0, LATER))
    first, then = early.observation.times[0], late.observation.times[0]
    stale, followed, wanted = (
        across_the_field(early, first),
        across_the_field(early, then),
        across_the_field(late, then),
    )
    assert np.abs(np.log(stale / wanted)).max() > np.log(4)
    np.testing.assert_allclose(followed, wanted, rtol=0.2)  # the two keep other modes


@pytest.mark.parametrize("beam", ["lofar", "everybeam"])
def test_the_beam_reaches_any_hour(night, beam):
    if beam == "everybeam":
        pytest.importorskip("everybeam")
    early, late = (model_at(night, seconds, beam).setting for seconds in (0, LATER))
    then, [scan] = late.observation.times, night[2]
    piece = replace(scan, timeline=replace(scan.timeline, times=then))
    grow(early, Growth(np.append(early.observation.times, then), np.full(2, 8.0), (piece,)))
    found, wanted = (
        (one.beam.gain if one.beam else one.response.jones)(then[0], one.observation.channels.freq)[
            :, by_place(one)
        ]
        for one in (early, late)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-4)
