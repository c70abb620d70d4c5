"""The shipped configs, and the reference page."""

import re
import runpy
from pathlib import Path

import pytest

from kalcal_cli.commands.simulate.configs import best_config, paper_config
from kalcal_cli.commands.simulate.scenes import SCENES
from kalcal_cli.config.load import load_config
from kalcal_cli.config.yaml_text import parse_yaml

ROOT = Path(__file__).resolve().parents[2]
SAMPLES = sorted((ROOT / "configs").glob("*.yaml"))


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_a_sample_loads_with_and_without_the_settings_that_it_offers(path):
    offered = re.sub(r"(?m)^  # (?=\w+: )", "  ", path.read_text())
    assert set(load_config(path).process) <= set(load_config(parse_yaml(offered, path.name)).process)


@pytest.mark.parametrize(
    ("name", "writer", "scene"),
    [("lofar-calibrator", best_config, "lba"), ("paper-lofar", paper_config, "paper")],
)
def test_a_sample_has_the_settings_of_its_scene(name, writer, scene):
    sample = load_config(ROOT / "configs" / f"{name}.yaml")
    simulated = load_config(parse_yaml(writer(SCENES["lofar"][scene], str(sample.sky.model)), scene))
    assert sample == simulated


def test_the_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "config_reference.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert page == script["reference"](), "run scripts/config_reference.py"
    example = re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1]
    assert list(load_config(parse_yaml(example, "example")).process) == ["clock", "tec", "offsets"]
