"""`kalcal init`: the terms that it chooses, and that its config runs."""

import json
import re
from pathlib import Path

import ms_samples
import numpy as np
import pytest
from command import kalcal

from kalcal_cli.config.load import load_config
from kalcal_cli.config.yaml_text import parse_yaml
from kalcal_cli.io.h5parm.reader import open_solutions

HBA = [np.linspace(120e6, 168e6, 12)]
LBA = [np.linspace(30e6, 70e6, 12)]
GAINS = {"offsets", "amplitude", "polarization_gain"}
DELAYS = GAINS | {"clock", "polarization_delay"}


def init(*arguments):
    result = kalcal("init", *arguments)
    assert result.exit_code == 0, result.stderr
    config = load_config(parse_yaml(result.stdout, "init"))
    offered = load_config(parse_yaml(re.sub(r"(?m)^  # (?=\w+: )", "  ", result.stdout), "init"))
    assert set(offered.process) >= set(config.process)
    return config


def write_sky(path, offsets, patches=True):
    """Sources so many degrees north of the samples' phase centre."""
    rows = [
        f"s{i}, POINT, {f'p{i}' * patches}, 1.0rad, {0.9 + np.radians(offset)}rad, 1"
        for i, offset in enumerate(offsets)
    ]
    path.write_text("\n".join(["format = Name, Type, Patch, Ra, Dec, I", *rows]))
    return path


@pytest.mark.parametrize(
    ("telescope", "windows", "terms"),
    [
        ("LOFAR", [[150e6]], GAINS | {"phase"}),
        ("LOFAR", [np.linspace(150e6, 150.2e6, 16)], GAINS | {"phase"}),
        ("LOFAR", [np.linspace(150e6, 152e6, 16)], DELAYS | {"phase"}),
        ("LOFAR", HBA, DELAYS | {"tec", "faraday", "bandpass"}),
        ("LOFAR", [[freq] for freq in HBA[0]], DELAYS | {"tec", "faraday", "bandpass"}),
        ("LOFAR", LBA, DELAYS | {"tec", "tec3", "faraday", "bandpass"}),
        (
            "MeerKAT",
            [np.linspace(0.9e9, 1.6e9, 8)],
            {"clock", "fixed_delay", "phase", "amplitude", "offsets", "bandpass"},
        ),
    ],
)
def test_the_band_decides_the_terms(tmp_path, telescope, windows, terms):
    config = init(ms_samples.make(tmp_path / "a.ms", telescope=telescope, windows=windows).path)
    assert set(config.process) == terms
    assert config.process["offsets"].per == ("polarization",)
    assert config.sky.flux == 1


def test_the_windows_of_dishes_get_their_own_phases(tmp_path):
    windows = [np.linspace(start, start + 1e8, 4) for start in (4e9, 5e9)]
    offsets = init(ms_samples.make(tmp_path / "a.ms", telescope="EVLA", windows=windows).path).process[
        "offsets"
    ]
    assert (offsets.type, offsets.constant, offsets.per) == ("phase", True, ("window", "polarization"))


def test_sub_bands_count_together(tmp_path):
    paths = [
        ms_samples.make(tmp_path / f"{i}.ms", telescope="LOFAR", windows=[[freq, freq + 1e5]]).path
        for i, freq in enumerate([120e6, 160e6])
    ]
    assert "tec" in init(*paths).process
    assert "tec" not in init(paths[0]).process


def test_a_model_column_is_used_unless_it_is_blank(tmp_path):
    path = ms_samples.make(tmp_path / "a.ms", models=["MODEL_DATA"]).path
    assert init(path).sky.column == ("MODEL_DATA",)
    with ms_samples.changed(path, "MODEL_DATA") as model:
        model[:] = 0
    assert init(path).sky.flux == 1


@pytest.mark.parametrize("name", ["field.sky", 'é #1: "x" \\\N{NO-BREAK SPACE}\n.sky'])
def test_the_sky_path_is_written_as_given(tmp_path, monkeypatch, name):
    path = ms_samples.make(tmp_path / "a.ms", models=["MODEL_DATA"], field="x\nsmoother: false").path
    monkeypatch.chdir(tmp_path)
    write_sky(Path(name), [0])
    config = init(path, "--sky", name, "--field", "x\nsmoother: false")
    assert config.sky.model == tmp_path / name
    assert parse_yaml(kalcal("init", path, "--sky", name).stdout, "init")["sky"]["model"] == name
    assert config.data.field == "x\nsmoother: false"
    assert config.smoother


@pytest.mark.parametrize(
    ("offsets", "patches", "screen", "chosen"),
    [
        ([0, 0.01], False, "none", None),
        ([0, 1, 2], True, "kolmogorov", None),
        ([0, -30], True, "none", ("p0",)),
        (np.linspace(-2, 2, 400), False, "kolmogorov", None),
        (np.linspace(-2, 2, 400), True, "kolmogorov", None),
    ],
)
def test_the_sky_decides_the_screen(tmp_path, offsets, patches, screen, chosen):
    path = ms_samples.make(tmp_path / "a.ms", telescope="LOFAR", windows=HBA).path
    config = init(path, "--sky", write_sky(tmp_path / "sky", offsets, patches))
    assert (config.process["tec"].screen, config.sky.patches) == (screen, chosen)


def test_a_model_of_another_field_is_refused(tmp_path):
    path = ms_samples.make(tmp_path / "a.ms").path
    result = kalcal("init", path, "--sky", write_sky(tmp_path / "sky", [-40]))
    assert (result.exit_code, result.stdout) == (2, "")
    assert "40.0 degrees" in result.stderr


def test_one_of_several_fields_is_chosen(real_ms, tmp_path):
    path = real_ms("sza_3c273")
    config = init(path)
    assert (list(config.sky.fields), config.process["offsets"].per) == (["3C273"], ("window",))
    assert init(path, "--field", "2").data.field == 2
    (tmp_path / "sky").write_text("format = Name, Type, Ra, Dec, I\ns, POINT, 11:59:32, +29.14.44, 1")
    assert init(path, "--sky", tmp_path / "sky").data.field == "1159+292"
    assert "1 (3C273)" in kalcal("init", path, "--field", "3C48").stderr


# The share of the data's rms that may be left. Zenith fields and faint sources keep most of theirs.
SOLVABLE = {
    "atca_1934": 0.02,
    "hera_bda": 1,
    "lofar_3c295": 0.3,
    "lofar_hba": 0.3,
    "lwa_sv": 1,
    "ovro_lwa": 1,
    "sza_3c273": 0.5,
    "vla_ka": 1,
    "vla_unequal_windows": 0.3,
    "vlba_m87": 0.3,
    "wsrt_3c343": 0.3,
}


@pytest.mark.parametrize(("name", "left"), SOLVABLE.items())
def test_the_config_runs_on_real_data(real_ms, tmp_path, name, left):
    path, config, output = real_ms(name), tmp_path / "init.yaml", tmp_path / "out.h5"
    config.write_bytes(kalcal("init", path).stdout_bytes)
    result = kalcal("run", config, path, "-o", output)
    assert result.exit_code == 0, result.stderr
    run = json.loads(kalcal("info", output, "--json").stdout)["summary"]
    assert run["solved"] >= 0.7 * run["stations"]
    with open_solutions(output) as solutions:
        before, after = (solutions.dataset(key)[:] for key in ("data_rms", "residual_rms"))
    assert np.nanmedian(after - left * before) < 0


@pytest.mark.parametrize(
    ("name", "cause"), [("paper_xy_only", "cross hands alone"), ("meerkat_all_flagged", "is flagged")]
)
def test_unsolvable_real_data_are_described_but_refused(real_ms, tmp_path, name, cause):
    path, config, output = real_ms(name), tmp_path / "any.yaml", tmp_path / "out.h5"
    config.write_text("sky: {flux: 1 Jy}\nprocess: {phase: {}}")
    assert kalcal("info", path).exit_code == 0
    for result in (kalcal("init", path), kalcal("run", config, path, "-o", output)):
        assert (result.exit_code, result.stdout) == (2, "")
        assert name in result.stderr and cause in result.stderr
    assert not output.exists()
