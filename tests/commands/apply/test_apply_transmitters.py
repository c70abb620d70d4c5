"""A transmitter that the calibrators seldom show, and that is on for most of a target's scan."""

import dishes
import numpy as np

from kalcal_cli.api import apply, calibrate
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml

ON, CHANNEL = (2, 10, 16, 17, 18, 19), 11  # two of 17 calibrator steps, and four of the target's five


def test_the_quietest_step_sets_the_limit_in_its_channel(tmp_path):
    def spoil(step, sky):
        phases = np.exp(2j * np.pi * np.random.default_rng(step).random((len(sky), 1)))
        return sky + 10 * phases * (step in ON) * (np.arange(sky.shape[1]) == CHANNEL)

    seen = dishes.observe(tmp_path / "a.ms", scans=((0, 8), (1, 7), (2, 5), (1, 2)), spoil=spoil)
    calibrate(parse_yaml(suggest_config([seen.path]), "init"), seen.path, tmp_path / "a.h5", threads=1)
    apply(tmp_path / "a.h5", seen.path)
    flagged = np.isnan(seen.corrected())
    assert flagged[16:20, :, CHANNEL].all() and not flagged[15, :, CHANNEL].any()
    assert np.delete(flagged, CHANNEL, axis=2).mean() < 0.01
