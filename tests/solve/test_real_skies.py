"""Skies and terms that are more than positive points behind a screen, judged through `apply`."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from casacore.tables import makearrcoldesc, maketabdesc, table
from dishes import PRIMARY, SECONDARY, TARGET, observe
from ms_samples import column
from rime import band_of, field_of, latest_model
from scenes import point_sky

from kalcal_cli.api import apply, calibrate, open_solutions, simulate
from kalcal_cli.commands.init.config import suggest_config
from kalcal_cli.commands.plot.health import read_health
from kalcal_cli.commands.plot.verdict import judge
from kalcal_cli.commands.simulate.target.subtraction import subtraction_error
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.rime.model import Point
from kalcal_cli.sky.islands import neighbours
from kalcal_cli.sky.patches import subset
from kalcal_cli.solve.lock import mapping, mending
from kalcal_cli.solve.step import tracker

SIZE = {"stations": 30, "channels": 16, "steps": 6, "sources": 60, "directions": 8, "seed": 2}


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Its files, the config from `init`, and the error that this leaves."""
    folder = tmp_path_factory.mktemp("real")
    files = simulate("lofar", folder, scene="target", **SIZE)
    config = yaml.safe_load(suggest_config([files.ms], files.skymodel))
    return files, config, solved(files, config, folder)[0]


def solved(files, config, folder, sky=None, overrides=()):
    """The subtraction error, and the summary."""
    if sky is not None:
        (folder / "sky.txt").write_text(format_sky(sky))
        overrides = [*overrides, f"sky.model={folder / 'sky.txt'}"]
    summary = calibrate(config, files.ms, folder / "s.h5", overrides=overrides, overwrite=True)
    apply(folder / "s.h5", files.ms, subtract=True, column="R", overwrite=True)
    return subtraction_error(files.truth, files.ms, "R"), summary


def repeated(sky, factors):
    """Each source as several components in one place."""
    many = subset(sky, np.tile(np.arange(len(sky.names)), len(factors)))
    stokes = many.stokes * np.repeat(factors, len(sky.names))[:, None]
    return replace(many, names=tuple(f"c{k}" for k in range(len(stokes))), stokes=stokes)


FORMS = {
    "tiny Gaussians": lambda sky: replace(sky, gaussian=~sky.gaussian, shape=sky.shape + 1e-7),
    "pairs": lambda sky: repeated(sky, [1.3, -0.3]),
    "many": lambda sky: repeated(sky, [0.3, -0.2] * 10),
    "a trace of Q": lambda sky: replace(sky, stokes=sky.stokes + 1e-4 * np.eye(4)[1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_how_a_sky_is_written_does_not_matter(night, tmp_path, form):
    files, config, points = night
    error, _ = solved(files, config, tmp_path, FORMS[form](read_sky(files.skymodel)))
    assert error == pytest.approx(points, rel=0.05) and points < 0.12


TERMS = {
    "faraday": "{}",
    "leakage": "{}",
    "bandpass": "{block: 4}",
    "position": "{sigma: 1 arcsec}",
    "peel": "{type: phase, directions: [BRIGHTEST]}",
}


@pytest.mark.parametrize("name", TERMS)
def test_any_term_acts_beside_the_screen(night, tmp_path, name):
    files, config, plain = night
    sky = read_sky(files.skymodel)
    options = TERMS[name].replace("BRIGHTEST", sky.names[sky.stokes[:, 0].argmax()])
    error, summary = solved(files, config, tmp_path, overrides=[f"process.{name}={options}"])
    with open_solutions(tmp_path / "s.h5") as file:
        assert file.has("component") and any(key.startswith(name) for key in file.soltabs)
    assert error < 1.3 * plain and summary["solved"] == 30 and not summary["misfit"]


def test_a_column_stands_for_a_part_of_the_field(night, tmp_path):
    files, config, plain = night
    sky = read_sky(files.skymodel)
    own = np.arange(len(sky.names)) == sky.stokes[:, 0].argmax()
    (tmp_path / "one.txt").write_text(format_sky(subset(sky, own)))
    alone = {"model": str(tmp_path / "one.txt"), "beam": "lofar", "evaluate": "sources"}
    problem = field_of({"sky": alone, "process": {"phase": {}}}, files.ms)
    model, steps = problem.model(0, 0), []
    for step in range(SIZE["steps"]):
        with band_of(problem, model, step) as band:
            band.measure(Point(np.zeros(model.size), *np.zeros((2, 30))), np.ones(435, bool))
            steps.append(latest_model(band)[0].copy())
    with table(str(files.ms), readonly=False, ack=False) as ms:
        ms.addcols(maketabdesc(makearrcoldesc("ONE", 0j, shape=[16, 4], valuetype="complex")))
        ms.putcol("ONE", np.concatenate(steps)[..., None] * [1, 0, 0, 1])
    place = [f"{angle:.9f}rad" for angle in sky.radec[own][0]]
    config = config | {"sky": config["sky"] | {"column": "ONE", "column_at": {"ONE": place}}}
    assert solved(files, config, tmp_path, subset(sky, ~own))[0] < 1.2 * plain


def test_smeared_gaussians_equal_dp3s(tmp_path, dp3):
    files = simulate("lofar", tmp_path, scene="survey", steps=1, channels=16, sources=40, directions=5)
    options = [f"predict.correct{axis}smearing=true" for axis in ("time", "freq")]
    sky = f"predict.sourcedb={files.skymodel}"
    dp3(f"msin={files.ms}", "msout=.", "msout.datacolumn=THEIRS", "steps=[predict]", sky, *options)
    theirs, errors = column(files.ms, "THEIRS")[..., 0], []
    for smearing in (True, False):
        sky = {"model": str(files.skymodel), "evaluate": "sources", "smearing": smearing}
        problem = field_of({"sky": sky, "process": {"phase": {}}}, files.ms)
        model = problem.model(0, 0)
        with band_of(problem, model) as band:
            point = Point(np.zeros(model.size), *np.zeros((2, model.stations)))
            band.measure(point, np.ones(len(theirs), bool))
            errors.append(np.linalg.norm(latest_model(band)[0] - theirs) / np.linalg.norm(theirs))
    assert read_sky(files.skymodel).gaussian.any() and errors[0] < 0.003 < 0.02 < errors[1]


def test_init_finds_smearing_only_where_it_is(night, tmp_path):
    files = simulate("lofar", tmp_path, scene="survey", steps=2)
    assert yaml.safe_load(suggest_config([files.ms], files.skymodel))["sky"]["smearing"]
    assert not night[1]["sky"]["smearing"] and "faraday" not in night[1]["process"]


def test_a_list_of_many_small_components_is_still_a_target(night, tmp_path):
    (tmp_path / "many.txt").write_text(format_sky(repeated(read_sky(night[0].skymodel), [0.01] * 100)))
    config = yaml.safe_load(suggest_config([night[0].ms], tmp_path / "many.txt"))
    assert config["process"] == night[1]["process"]


def test_a_bright_source_in_a_sidelobe_leaves_the_field_a_target(night, tmp_path):
    sky = read_sky(night[0].skymodel)
    far = np.arange(len(sky.names)) == sky.stokes[:, 0].argmin()
    radec, stokes = sky.radec.copy(), sky.stokes.copy()
    radec[far], stokes[far, 0] = sky.radec.mean(axis=0) + np.radians([0, 9]), 30 * stokes[:, 0].max()
    (tmp_path / "far.txt").write_text(format_sky(replace(sky, radec=radec, stokes=stokes)))
    assert "screen" in yaml.safe_load(suggest_config([night[0].ms], tmp_path / "far.txt"))["process"]["tec"]


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sparse")
    files = simulate("lofar", folder, scene="target", steps=4, channels=24, sources=4, directions=4)
    config = yaml.safe_load(suggest_config([files.ms], files.skymodel))
    return files, config, *solved(files, config, folder)


def test_four_bright_sources_lock(sparse):
    error, summary = sparse[2:]
    assert summary["solved"] == 62 and not summary["slipped"] and error < 0.15


def test_the_verdict_blames_a_coarse_screen(night, tmp_path):
    files, config, plain = night
    with open_solutions(files.ms.parent / "s.h5") as file:
        assert judge(file, read_health(file), []).grade == "good"
    error, summary = solved(files, config, tmp_path, overrides=["process.tec.modes=40"])
    with open_solutions(tmp_path / "s.h5") as file:
        assert error > 3 * plain and judge(file, read_health(file), []).grade != "good"
    assert summary["gain_error"] == pytest.approx(error, rel=0.5)
    assert any("too coarse" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("mends", [True, False])
def test_a_slipped_turn_is_mended_or_named(sparse, tmp_path, monkeypatch, mends):
    files, config, plain, _ = sparse

    def slipped(fit):
        if fit.step.index == 0 and fit.active.all():
            farthest = mapping.distances(fit, np.arange(62) == 0)[1].argmax()
            turn = (
                np.outer(np.arange(62) == farthest, fit.model.flux == np.sort(fit.model.flux)[-2]) * 2 * np.pi
            )
            fit = mending.refit(mapping.with_tec(fit, turn / mapping.radians_per_tec(fit)))
        return real(fit)

    real = mending.mended
    monkeypatch.setattr(tracker, "mended", slipped)
    if not mends:
        monkeypatch.setattr(mending, "_remapped", lambda fit: None)
    error, summary = solved(files, config, tmp_path)
    assert len(summary["slipped"]) == (not mends) and (error < 1.05 * plain) == mends


def test_100_000_components_make_a_bounded_number_of_islands():
    rng = np.random.default_rng(0)
    radec, flux = rng.uniform(0.76, 0.84, (100_000, 2)), rng.pareto(1.5, 100_000)
    island = neighbours(radec, flux, np.zeros(len(flux), int), np.radians(1 / 60))
    assert island.max() < 1000 and len(set(island[np.argsort(-flux)[:100]])) > 95


def test_a_run_on_several_fields_takes_a_beam(tmp_path):
    offset, fwhm = 4e-3, 1e-2  # rad, at 1.25 GHz

    def apparent(ghz):
        return 8 * np.exp(-4 * np.log(2) * (offset / fwhm * ghz / 1.25) ** 2)

    aside = replace(PRIMARY, flux=apparent, offsets=((offset, 0),))
    seen = observe(tmp_path / "a.ms", (aside, SECONDARY, TARGET))
    (tmp_path / "sky.txt").write_text(format_sky(point_sky(aside.radec, [[offset, 0]], [[8, 0, 0, 0]])))
    config = yaml.safe_load(suggest_config([observe(tmp_path / "b.ms").path], None))
    fields = {aside.name: {"model": str(tmp_path / "sky.txt")}, "nearby": {"flux": "solve"}}
    config["sky"] = {"fields": fields, "beam": "gaussian", "beam_fwhm": f"{fwhm} rad"}
    found = calibrate(config, seen.path, tmp_path / "s.h5")["fields"][1]
    assert found["flux_jy"] == pytest.approx(2, rel=0.02)
    assert found["spectral_index"] == pytest.approx(-0.7, abs=0.05)
