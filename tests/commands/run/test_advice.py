"""What a run tells of its needs and of its remedies suits that run."""

from types import SimpleNamespace

import numpy as np
import pytest
from rime import field_of
from spoil import CONFIG, calibrator

from kalcal_cli.commands.run.advice import station_warnings
from kalcal_cli.commands.run.cost import estimate
from kalcal_cli.config.load import load_config


@pytest.mark.parametrize("has_phase", [True, False])
def test_a_phase_term_is_advised_only_where_there_is_none(tmp_path, has_phase):
    config = CONFIG | {"process": {"clock": {}} | ({"phase": {"constant": True}} if has_phase else {})}
    model = field_of(config, calibrator(tmp_path, steps=2).ms).model(0, 0)
    summary = {key: [] for key in ("dead", "unlocked", "lapsed", "poor")} | {"residual_over_noise": 1.0}
    summary["solved"] = model.stations
    summary["floating"] = [model.observation.antennas.names[1]]
    always = np.full(model.stations, 10)
    lock = SimpleNamespace(misfits=always, age=always, level=0.0 * always)
    warnings = " ".join(station_warnings(load_config(config), model, summary, lock))
    assert "wrap is not known" in warnings
    assert ("Add `phase" in warnings) != has_phase


def test_the_drivers_memory_does_not_grow_with_the_channels_on_its_workers(tmp_path):
    models = [
        field_of(CONFIG, calibrator(tmp_path / str(count), steps=2, channels=count).ms).model(0, 0)
        for count in (10, 100)
    ]
    alone, driver = (
        [estimate(load_config(CONFIG), model, 1, remote).memory for model in models]
        for remote in (False, True)
    )
    assert driver[0] == driver[1] < alone[0] < alone[1]
