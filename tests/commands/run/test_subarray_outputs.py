"""The files of a run on several subarrays."""

import pytest

from kalcal_cli.api import InputError, calibrate


def test_a_later_subarrays_file_is_refused_before_any_data_are_read(tmp_path):
    document = "sky: {flux: 1 Jy}\nprocess: {phase: {}}\n"
    (config := tmp_path / "both.yaml").write_text(f"{document}---\n{document}")
    (tmp_path / "a.subarray2.h5").write_text("an earlier run")
    with pytest.raises(InputError, match=r"a\.subarray2\.h5 exists"):
        calibrate(config, tmp_path / "absent.ms", tmp_path / "a.h5")
