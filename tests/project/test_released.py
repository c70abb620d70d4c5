"""The two promises: the programs and the files of each release still work.

The release itself is taken from git, and runs released_program.py. Its output is the reference here.
"""

import io
import json
import os
import re
import subprocess
import sys
import tarfile
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import released_program as program
from click.testing import CliRunner
from manual import ROOT

from kalcal_cli import api, cli
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.terms.registry import TYPES

RELEASES = {1: "b2771b3", 2: "7c40894"}  # by the version of their files
each_scene = pytest.mark.parametrize(
    ("version", "scene"), [one for one in product(RELEASES, program.SCENES) if one != (1, "target")]
)


@pytest.fixture(params=RELEASES)
def version(request):
    return request.param


@pytest.fixture
def release(pytestconfig, version):
    """Its source tree. That stays in pytest's cache, and so do its compiled kernels."""
    commit = RELEASES[version]
    tree = pytestconfig.cache.mkdir(f"kalcal-{commit}")
    if not (tree / "unpacked").exists():
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"this is no git clone with the commit {commit}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(tree, filter="data")
        (tree / "unpacked").touch()
    return tree


@pytest.fixture
def old(release, version, tmp_path_factory):
    """The folder of all that the release wrote. It runs once."""
    folder = tmp_path_factory.getbasetemp() / f"released-{version}"
    if not folder.exists():
        folder.mkdir()
        command = [sys.executable, program.__file__, folder, release / "configs"]
        env = os.environ | {"PYTHONPATH": str(release)}
        done = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
    assert found(folder)["version"] == f"0.{version}.0"
    return folder


def found(old):
    return json.loads((old / "found.json").read_text())


def resumed(folder, name, *overrides):
    arguments = folder / "sim.yaml", folder / "sim.ms", folder / name
    return api.calibrate(*arguments, overrides=overrides, resume=True, threads=1)


def assert_as_the_release_finished(folder, name):
    """Today's error bars are wider where the noise is coherent, so the two agree within those."""
    with api.open_solutions(folder / "solutions.h5") as then, api.open_solutions(folder / name) as now:
        assert then.attrs["format_version"] < now.attrs["format_version"] == 3
        assert now.attrs["complete"] and now.attrs["reference"] == then.attrs["reference"]
        # A held covariance is refreshed at other steps today, so single steps then agree less.
        chi2, held = [file.dataset("chi2_total")[:] for file in (now, then)], then.has("component")
        np.testing.assert_allclose(*(np.mean(chi2, axis=1) if held else chi2), rtol=0.02)
        for key, before in then.soltabs.items():
            after = now.soltabs[key]
            assert np.array_equal(after.weight[:] > 0, before.weight[:] > 0), key
            change = (after.val[:] - before.val[:])[before.weight[:] > 0]
            change = np.angle(np.exp(1j * change)) if before.title == "phase" else change
            sigma = after.sigma[:][before.weight[:] > 0]
            assert np.sqrt(np.mean(change**2)) < (1 if held else 0.5) * np.sqrt(np.mean(sigma**2)), key
        if then.attrs["format_version"] == 1:
            lines = set(map(str.strip, now.attrs["config"].split("\n")))
            assert {"evaluate: patches", "feed_rotation: false"} <= lines
    if folder.name != "screen":  # its patches are none of the truth's directions
        then, now = (
            score(folder / one, folder / "sim-truth.h5")["soltabs"] for one in ("solutions.h5", name)
        )
        for key, errors in then.items():
            assert now[key]["error_over_sigma"] < max(1.2 * errors["error_over_sigma"], 1.5), key


def test_every_name_keyword_flag_and_config_key_is_there_with_its_default(old):
    then, now = found(old)["interface"], program.interface()
    assert {"api.apply(subtract)", "kalcal run --resume", ".process.tec.height"} <= then.keys()
    # This default now depends on the format. The next test shows that it is the same.
    then |= {key: now[key] for key in ("kalcal export -o", "kalcal export --output")}
    assert {key: now.get(key) for key in then} == then


def test_the_export_command_writes_where_it_did(old, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(cli.main, ["export", str(old / "calibrator" / "solutions.h5")]).exit_code == 0
    assert os.listdir() == ["gains.h5"]


@each_scene
def test_a_checkpoint_resumes(old, version, scene):
    with np.load(old / scene / "once.h5.partial" / "checkpoint.npz") as saved:
        assert saved["format_version"] == version and 0 < saved["done"] < program.STEPS - 2
    summary, then = resumed(old / scene, "once.h5"), found(old)["returned"][scene]["calibrate"]
    assert {key: type(summary[key]) for key in then} == {key: type(value) for key, value in then.items()}
    assert [summary[key] for key in ("parameters", "solved")] == [then["parameters"], then["solved"]]
    assert summary["chi2"] == pytest.approx(then["chi2"], abs=0.1)
    assert_as_the_release_finished(old / scene, "once.h5")


def test_a_run_keeps_its_model_through_a_second_interruption(old, version):
    folder = old / "screen"
    files = folder / "sim.yaml", folder / "sim.ms"
    then = found(old)["returned"]["screen"]["calibrate"]
    assert api.calibrate(*files, folder / "new.h5", dry_run=True)["parameters"] != then["parameters"]
    for change in ("process.clock.sigma=7 ns", "sky.evaluate=sources", "data.uvrange='>10m'"):
        with pytest.raises(api.InputError, match=r"config.* changed"):
            resumed(folder, "twice.h5", change)
    program.interrupted(*files, folder / "twice.h5", program.STOP + 2, resume=True)
    with np.load(folder / "twice.h5.partial" / "checkpoint.npz") as saved:
        assert saved["format_version"] == (3 if version == 1 else 2)  # a held covariance is saved rarely
    summary = resumed(folder, "twice.h5")
    assert_as_the_release_finished(folder, "twice.h5")
    assert resumed(folder, "twice.h5") == json.loads(json.dumps(summary))


def test_a_finished_run_is_not_run_again(old):
    assert resumed(old / "calibrator", "solutions.h5") == found(old)["returned"]["calibrator"]["calibrate"]


@each_scene
def test_a_solution_file_is_read_applied_subtracted_and_exported_alike(old, scene, tmp_path):
    returned, arrays = program.used(old / scene / "solutions.h5", old / scene / "sim.ms", tmp_path / "used")
    for name, now in returned.items():
        assert found(old)["returned"][scene][name].items() <= now.items()
    with np.load(old / scene / "arrays.npz") as then:
        for name, expected in then.items():
            expected = expected.astype(complex)
            share = 3e-4 if scene == "target" else 2e-5  # its beam is interpolated, today more finely
            tolerance = share * np.nanmax(np.abs(expected)) * name.startswith(("apply", "subtract", "export"))
            np.testing.assert_allclose(arrays[name].astype(complex), expected, 0, tolerance, err_msg=name)


@each_scene
def test_a_solution_file_is_plotted_and_described(old, scene, tmp_path):
    solutions = old / scene / "solutions.h5"
    page = Path(api.plot(solutions, tmp_path, old / scene / "sim-truth.h5")).read_text("utf-8")
    then, now = found(old)["returned"][scene]["info"], program.info(solutions)
    assert program.leaves(then).items() <= program.leaves(now).items()
    with api.open_solutions(solutions) as file:
        assert file.attrs["reference"] in page and len(list(tmp_path.glob("*.png"))) >= len(file.soltabs) // 2


def test_the_examples_of_its_manual_run(release, tmp_path, monkeypatch):
    manual = (release / "docs" / "api.md").read_text("utf-8")
    first_steps, term, use_of_term = re.findall(r"^```python\n(.*?)^```$", manual, re.M | re.S)
    (tmp_path / "ripple.py").write_text(term, "utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    try:
        exec(first_steps + use_of_term, names)
    finally:
        TYPES.pop("ripple", None)
        sys.modules.pop("ripple", None)
    assert names["summary"]["solved"] == 12 and names["summary"]["chi2"] == pytest.approx(1, abs=0.1)
    with api.open_solutions("ripple.h5") as solutions:
        assert np.abs(solutions.soltabs["ripple000"].val[:]).max() < 0.02  # the simulation has none


@pytest.mark.parametrize("name", program.CONFIGS)
def test_its_configs_solve_as_well(old, tmp_path, name):
    then, now = found(old)["configs"][name], program.run_config(old, name, tmp_path / "out.h5")
    assert now["parameters"] == then["parameters"] and now["solved"] >= then["solved"]
    with api.open_solutions(old / f"{name}.h5") as before, api.open_solutions(tmp_path / "out.h5") as after:
        assert np.mean(after.dataset("residual_rms")[:]) < 1.02 * np.mean(before.dataset("residual_rms")[:])
