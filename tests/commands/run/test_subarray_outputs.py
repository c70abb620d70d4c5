"""The files of a run on several subarrays."""

import pytest

from kalcal_cli.api import InputError, calibrate
from kalcal_cli.config.load import load_config

BOTH = "---\n".join(["sky: {flux: 1 Jy}\nprocess: {phase: {}}\n"] * 2)


def test_a_later_subarrays_file_is_refused_before_any_data_are_read(tmp_path):
    (config := tmp_path / "both.yaml").write_text(BOTH)
    (tmp_path / "a.subarray2.h5").write_text("an earlier run")
    with pytest.raises(InputError, match=r"a\.subarray2\.h5 exists"):
        calibrate(config, tmp_path / "absent.ms", tmp_path / "a.h5")


def test_a_command_that_takes_one_config_says_so(tmp_path):
    (config := tmp_path / "both.yaml").write_text(BOTH)
    with pytest.raises(InputError, match="each of 2 subarrays"):
        load_config(config)
