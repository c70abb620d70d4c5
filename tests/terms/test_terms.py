"""Terms and beams from end to end: ties, degeneracies, the sky terms, and screens toward new directions."""

from dataclasses import replace

import numpy as np
import pytest
from ms_samples import changed, read
from numpy.polynomial.legendre import legvander2d
from scenes import assert_honest, exported_phase, point_sky, solved
from spoil import calibrator, errors, faults, load, rms, solve

from kalcal_cli.api import export, open_solutions, simulate
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.geometry import separation
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.sky.spectra import stokes_i
from kalcal_cli.terms.legendre import legendre_design

SKY_SOLTABS = ("position_l000", "position_m000", "flux000", "spectral_index000")


@pytest.mark.parametrize("reference", [0, -1], ids=["in the core", "remote"])
def test_tied_stations_share_one_better_known_clock(tmp_path, reference):
    files = calibrator(tmp_path, stations=14, steps=8, phase_offsets=False)
    truth = load(files.truth)
    core, clock = np.char.startswith(truth.names, "CS"), truth.val["clock000"]
    change = -clock * core
    clock += change
    with faults.editing(files.ms) as rows:
        delay = change[rows.step, rows.ant1] - change[rows.step, rows.ant2]
        rows.data *= np.exp(2j * np.pi * np.outer(delay, np.linspace(100e6, 150e6, 24)))[..., None]
    named = f"reference={truth.names[reference]}"
    free = solve(files.ms, tmp_path, named, name="free.h5")
    tied = solve(files.ms, tmp_path, named, "process.clock.tie=[CS*]")
    assert free.summary["parameters"] - tied.summary["parameters"] == core.sum() - 1 > 5
    assert not np.ptp(tied.val["clock000"][:, core], axis=1).any()
    for soltab in ("clock000", "tec000"):
        error, sigma = errors(tied, truth, soltab), tied.sigma[soltab]
        assert not (np.abs(error) > 5 * sigma + 1e-15).any()
        assert sigma.mean() < 0.95 * free.sigma[soltab].mean()


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (["flux={}", "amplitude={constant: true}"], ["flux", "amplitude"]),
        (["position={}"], ["2 combinations", "position"]),
        (["flux={sources: [source0]}", "amplitude={constant: true}", "position={sources: [source0]}"], []),
    ],
    ids=["flux and amplitude", "position, clock and screen", "one source of many"],
)
def test_degenerate_combinations_are_reported(tmp_path, terms, words):
    overrides = [f"process.{term}" for term in terms]
    _, found = solved(tmp_path, "smooth", *overrides, stations=20, steps=3, channels=20)
    told = [text for text in found.summary["warnings"] if "unconstrained" in text]
    assert len(told) == bool(words) and all(word in told[0] for word in words), told
    assert found.summary["chi2"] == pytest.approx(1, abs=0.1)


def test_a_narrow_band_cannot_tell_positions_from_a_tec_screen(tmp_path):
    scene = {"stations": 20, "steps": 2, "channels": 64, "clock_spread": 0, "tec_amplitude": 0.01}
    files = simulate("lofar", tmp_path, scene="smooth", seed=1, **scene)
    config = {"sky": {"model": str(files.skymodel)}, "data": {"spw": "0:0~3"}}
    config["process"] = {"tec": {"screen": "legendre", "height": "100 km"}, "position": {}}
    assert "tec and position unconstrained" in solve(files.ms, tmp_path, config=config).warnings
    wide = solve(files.ms, tmp_path, "data.spw=0", config=config, name="wide.h5")
    assert wide.warnings == ""


@pytest.mark.parametrize(("telescope", "scene"), [("lofar", "smooth"), ("meerkat", "pointing")])
def test_a_wrong_source_is_mended_in_the_refined_sky_model(tmp_path, telescope, scene):
    size = {"stations": 20, "steps": 8, "channels": 16}
    files, found = solved(tmp_path, scene, telescope=telescope, sky_errors=True, **size)
    scored = score(found.path, files.truth)["soltabs"]
    assert all(scored[name]["error_over_sigma"] < 3 for name in SKY_SOLTABS), scored
    with open_solutions(files.truth) as file:
        (tmp_path / "true.txt").write_text(file.text("sky_model"))
        freq = file.dataset("frequency")[:]
    paths = tmp_path / "true.txt", files.skymodel, tmp_path / "solutions-refined.skymodel"
    true, given, refined = map(read_sky, paths)
    east, north, flux, index = (found.sigma[name][-1, 0] for name in SKY_SOLTABS)
    assert separation(refined.radec[0], true.radec[0]) < 3 * np.hypot(east, north) < np.radians(3 / 3600)
    ratio = stokes_i(refined, freq)[0] / stokes_i(true, freq)[0]
    assert np.abs(ratio - 1).max() < 3 * (flux + index * np.log(freq[-1] / freq[0]) / 2) < 0.1
    assert refined.names == given.names and refined.patch_names == given.patch_names
    for part in ("radec", "stokes", "spectrum"):
        np.testing.assert_allclose(getattr(refined, part)[1:], getattr(given, part)[1:], atol=1e-9)
    if telescope == "meerkat":
        assert_honest(files, found, ["pointing_l000", "pointing_m000"])


def test_an_ordinary_spectrum_is_refined_too(tmp_path):
    files = simulate("lofar", tmp_path, scene="smooth", stations=14, steps=4, channels=16, noise=0.3, seed=1)
    sky = read_sky(files.skymodel)
    stokes, spectrum = sky.stokes.copy(), sky.spectrum.copy()
    stokes[0], spectrum[0] = 0.7 * stokes[0], 0.7 * stokes[0, 0]  # in proportion to the frequency
    wrong = replace(sky, stokes=stokes, spectrum=spectrum, logarithmic=np.arange(9) > 0)
    files.skymodel.write_text(format_sky(wrong))
    terms = [f"process.{name}.sources=[source0]" for name in ("flux", "spectral_index")]
    solve(files.ms, tmp_path, *terms, config=files.config)
    refined = read_sky(tmp_path / "solutions-refined.skymodel")
    np.testing.assert_allclose(stokes_i(refined, np.linspace(100e6, 150e6, 5)), 20 / 9, rtol=0.02)


def test_smearing_in_a_run(tmp_path):
    files, found = solved(tmp_path, "smooth", stations=16, steps=4, smearing=True, noise=0.2)
    assert_honest(files, found)
    sharp = solve(files.ms, tmp_path, "sky.smearing=false", config=files.config, name="sharp.h5")
    assert found.summary["residual_over_noise"] < 1.05 and rms(sharp.data["channel_noise"]) > 1.2 * 0.2
    assert rms(found.data["channel_noise"]) == pytest.approx(0.2, rel=0.05)


def test_the_lofar_beam_and_smearing_in_a_run_on_dp3s_prediction(real_ms, tmp_path, dp3):
    ms, rng = real_ms("lofar_hba"), np.random.default_rng(1)
    centre, model = read(ms).observation.phase_centre, tmp_path / "sky.skymodel"
    lm = np.radians([[0.2, 0.1], [-1.2, 0.5], [0.6, -1.5]])
    model.write_text(format_sky(point_sky(centre, lm, [[5, 0, 0, 0], [9, 0, 0, 0], [12, 0, 0, 0]])))
    options = ["usebeammodel", "correcttimesmearing", "correctfreqsmearing"]
    options = [*(f"{name}=true" for name in options), "beammode=array_factor", f"sourcedb={model}"]
    options.append("usechannelfreq=false")
    dp3(f"msin={ms}", "msout=.", "steps=[predict]", *(f"predict.{option}" for option in options))
    with changed(ms, "ANTENNA1") as ant1, changed(ms, "ANTENNA2") as ant2, changed(ms, "DATA") as data:
        phase = rng.uniform(-np.pi, np.pi, ant2.max() + 1)
        data *= np.exp(1j * (phase[ant1] - phase[ant2]))[:, None, None]
        data += faults.noise(rng, 0.02, data.shape)
    config = {"sky": {"model": str(model), "beam": "lofar", "smearing": True}, "process": {"phase": {}}}
    found = solve(ms, tmp_path, "data.noise=0.02 Jy", config=config)
    assert found.summary["chi2"] == pytest.approx(1, abs=0.15)
    error = np.exp(1j * (found.val["phase000"][:, : len(phase)] - phase + phase[found.reference]))
    assert found.summary["solved"] >= 6 and np.nanmax(np.abs(np.angle(error))) < 0.005
    bare = solve(ms, tmp_path, "data.noise=0.02 Jy", "sky.beam=none", config=config, name="bare.h5")
    assert (bare.summary["chi2"] or np.inf) > 100


@pytest.mark.parametrize(("scene", "gain"), [("smooth", 10), ("turbulent", 1.5)])
def test_a_solved_screen_is_exported_toward_a_direction_without_a_source(tmp_path, scene, gain):
    files, found = solved(tmp_path, scene, stations=24, steps=4, leave_out=4)
    with open_solutions(files.truth) as file:
        (tmp_path / "all.txt").write_text(file.text("sky_model"))
    truth = load(files.truth).val
    tec = truth["tec000"] - truth["tec000"][:, [found.reference]]
    export(found.path, tmp_path / "gains.h5", directions=tmp_path / "all.txt")
    freq = np.linspace(100e6, 150e6, 30)[:, None]
    clock = truth["clock000"] - truth["clock000"][:, [found.reference]]
    expected = 2 * np.pi * freq * clock[:, None] - 8.44797245e9 / freq * tec[:, None, :, 4]
    errors = np.angle(np.exp(1j * (exported_phase(tmp_path / "gains.h5") - expected[..., None])))
    assert gain * rms(errors[..., 4]) < min(rms(errors[..., d]) for d in range(9) if d != 4)


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_the_legendre_design_equals_numpys(degree):
    points, slant = np.random.default_rng(1).uniform(-7, 7, (4, 3, 2)), np.array([1.0, 1.2, 2.0])
    expected = legvander2d(*np.moveaxis(points / 6, -1, 0), [degree, degree])[..., 1:] * slant[:, None]
    np.testing.assert_allclose(legendre_design(points, slant, 6.0, degree), expected, atol=1e-12)
