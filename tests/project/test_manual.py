"""The manual's commands run as they are written, and its links lead somewhere."""

import json
import re
import shlex
import shutil
from glob import glob

import h5py
import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner
from manual import ROOT, blocks, page, shell

from kalcal_cli.api import open_solutions, simulate
from kalcal_cli.cli import main

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]


def column(ms, name):
    """The parallel hands."""
    with table(str(ms), ack=False) as rows:
        return rows.getcol(name)[..., ::3]


def summary(path):
    with open_solutions(path) as solutions:
        return json.loads(solutions.attrs["summary"])


def test_the_readme_opens_with_the_demo_and_the_checks(tmp_path):
    demo, check = (line.split()[0] for line in blocks("README.md", "sh")[0].splitlines())
    for script in (demo, check):
        shell(f"test -x {script} && sh -n {script}", ROOT)
    assert f"exec {check}" in page(".ci/run")  # which is how these tests come to run
    commands = [line for line in page(demo).splitlines() if line.startswith("kalcal ")]
    small = "\n".join(commands).replace("--steps 20", "--steps 4 --sources 30 --stations 30")
    shell(small.replace("--size 2048", "--size 512 --rounds 2"), tmp_path)
    first, second = json.loads((tmp_path / "demo/selfcal/rounds.json").read_text())["rounds"]
    assert second["sources"] > first["sources"] and second["held_out"] < 0.8 * first["held_out"]
    assert (tmp_path / "demo/selfcal/index.html").exists()


def test_the_readme_calibrates_an_unknown_ms(tmp_path):
    files = simulate("lofar", tmp_path / "sim", scene="calibrator", stations=6, steps=10)
    files.ms.rename(tmp_path / "my.ms")
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/activate").touch()  # the tests' own environment stands in
    shell("".join(blocks("README.md", "sh")[1:]), tmp_path)
    corrected = column(tmp_path / "my.ms", "CORRECTED_DATA")
    assert corrected.real.sum() / np.abs(corrected).sum() > 0.98
    assert (tmp_path / "plots/index.html").exists()


def test_the_tutorial(tmp_path):
    commands = "".join(blocks("docs/tutorial.md", "sh"))
    commands = commands.replace("--scene target", "--scene target --steps 4")
    assert "Verdict: good" in shell(commands, tmp_path)
    assert column(tmp_path / "cal.ms", "CORRECTED_DATA").mean() == pytest.approx(20, rel=0.01)
    assert column(tmp_path / "cal.ms", "RESIDUAL").real.std() == pytest.approx(2, rel=0.02)
    assert column(tmp_path / "field.ms", "CORRECTED_DATA").real.std() == pytest.approx(2, rel=0.02)
    with open_solutions(tmp_path / "gains.h5") as gains:
        assert len(gains.soltabs["phase000"].axes["dir"]) == 9


def test_the_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", tmp_path, dirs_exist_ok=True)
    text = page("docs/recipes.md")
    calibrator, dishes = re.findall(r"`(kalcal simulate .*?)`", text)
    target = calibrator.replace("--name calibrator", "--name target --grid 2")
    small = [f"{command} --stations 8 --steps 8 --channels 40" for command in (calibrator, target, dishes)]
    for line in [*small, *"".join(blocks("docs/recipes.md", "sh")).splitlines()]:
        if not line.startswith("kalcal plot"):  # slow, and run by the tests above
            words = [name for word in shlex.split(line)[1:] for name in sorted(glob(word)) or [word]]
            result = CliRunner().invoke(main, words)
            assert result.exit_code == 0, line + result.output
    for name in ("calibrator.h5", "target.h5", "pointing.h5"):
        assert summary(name)["solved"] == 8 and summary(name)["residual_over_noise"] < 1.1


def test_all_that_a_run_writes_is_documented(tmp_path):
    files = simulate("lofar", tmp_path, stations=8, steps=2)
    output = tmp_path / "s.h5"
    assert CliRunner().invoke(main, ["run", str(files.config), str(files.ms), "-o", output]).exit_code == 0
    with h5py.File(output) as file:
        solset = file["sol000"]
        names = {*solset, *solset.attrs, *solset["tec000"].attrs, *summary(output)} - {"h5parm_version"}
    assert [name for name in names if f"`{name}`" not in page("docs/solutions.md")] == []


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page(name)):
        target = (ROOT / name).parent / link if link else ROOT / name
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", page(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [name for name in PAGES[1:] if f"({name})" not in page("README.md")] == []
