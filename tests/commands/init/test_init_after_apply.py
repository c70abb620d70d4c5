"""`init --field` on a target, before and after its calibrators' gains are applied."""

import dishes
import pytest

from kalcal_cli.api import apply, calibrate
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml


@pytest.mark.parametrize("modelled", [False, True])
def test_a_corrected_target_is_self_calibrated_whatever_its_sky(tmp_path, modelled):
    path, output = (
        dishes.observe(tmp_path / "a.ms", scans=((0, 3), (1, 2), (2, 3), (1, 2))).path,
        tmp_path / "a.h5",
    )
    (sky := tmp_path / "a.skymodel").write_text(
        "format = Name, Type, Ra, Dec, I\ns, POINT, 3.72, 0.42, 1.5\n"
    )

    def suggested(field):
        return parse_yaml(
            suggest_config([path], sky if modelled and field == "galaxy" else None, field), "init"
        )

    calibrate(suggested(None), path, output, threads=1)
    apply(output, path, field="nearby")  # the target's CORRECTED_DATA is then a copy of its raw data
    assert suggested("galaxy")["data"]["column"] == "DATA"
    apply(output, path, overwrite=True)
    config = suggested("galaxy")
    assert config["data"]["column"] == "CORRECTED_DATA" and list(config["process"]) == ["phase"]
    assert suggested("1331+305")["data"]["column"] == "DATA"
