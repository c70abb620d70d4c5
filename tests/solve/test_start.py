"""Starting values from an H5parm, ours or DP3's."""

import shutil

import h5py
import numpy as np
import pytest
from spoil import CONFIG, NOISE, STATIONS, assert_true, calibrator, errors, faults, load, rebuilt, rms, solve

from kalcal_cli.api import InputError, simulate

ALIAS = 23 / 50e6  # s: the 24 channels cannot tell delays so far apart


def started(name, file, sigma, **options):
    """Overrides. A tiny sigma holds the term at its start, which makes the start visible."""
    settings = {"start.file": file, "sigma": sigma} | options
    return [f"process.{name}.{key}={value}" for key, value in settings.items()]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return calibrator(tmp_path_factory.mktemp("calibrator"), steps=8)


@pytest.fixture(scope="module")
def earlier(files):
    return solve(files.ms, files.ms.parent)


@pytest.mark.parametrize("reference", [0, STATIONS - 1])
def test_station_terms_start_at_our_values_about_any_reference(files, earlier, tmp_path, reference):
    tight = {"clock": "1e-5 ns", "tec": "1e-7 TECU", "phase": "1e-6 rad"}
    overrides = [text for name, sigma in tight.items() for text in started(name, earlier.path, sigma)]
    found = solve(files.ms, tmp_path, *overrides, f"reference={earlier.names[reference]}")
    for soltab, limit in {"clock000": 1e-14, "tec000": 1e-7, "phase000": 1e-6}.items():
        assert np.isfinite(found.val[soltab]).all()
        assert np.nanmax(np.abs(errors(found, earlier, soltab)[0])) < limit


def test_the_nearest_time_is_taken(files, earlier, tmp_path):
    ms = rebuilt(files.ms, tmp_path / "late.ms", steps=slice(5, None))
    found = solve(ms, tmp_path, *started("tec", earlier.path, "1e-7 TECU"))
    assert np.nanmax(np.abs(errors(found, earlier, "tec000", slice(5, None))[0])) < 1e-7


def test_a_start_tells_a_clock_from_its_alias(files, tmp_path):
    ms, start = shutil.copytree(files.ms, tmp_path / "far.ms"), shutil.copy(files.truth, tmp_path)
    with faults.editing(ms) as rows:
        faults.jump_clock(rows, 8, 0, 2 * ALIAS)
    with h5py.File(start, "r+") as file:
        file["sol000/clock000/val"][:, 8] += 2 * ALIAS
    assert_true(solve(ms, tmp_path, *started("clock", start, "20 ns")), load(start))


@pytest.mark.parametrize("lacking", ["remote", "reference"])
def test_a_station_that_the_file_lacks_starts_cold(files, earlier, tmp_path, caplog, lacking):
    station = 8 if lacking == "remote" else earlier.reference
    without = solve(rebuilt(files.ms, tmp_path / "less.ms", without=station), tmp_path, name="less.h5")
    overrides = [*started("clock", without.path, "0.3 ns"), *started("phase", without.path, "0.3 rad")]
    found = solve(files.ms, tmp_path, *overrides, f"reference={earlier.names[earlier.reference]}")
    assert_true(found, load(files.truth))
    assert f"no values for {earlier.names[station]}." in caplog.text


def test_gains_start_at_dp3s(tmp_path, dp3):
    files = calibrator(tmp_path, steps=2, clock_spread=0, tec_amplitude=0)
    size = np.linspace(0.5, 2, STATIONS)
    with faults.editing(files.ms) as rows:
        rows.data *= (size[rows.ant1] * size[rows.ant2])[:, None, None]
    peer = tmp_path / "dp3.h5"
    solving = ["type=gaincal", "caltype=diagonal", f"sourcedb={files.skymodel}", f"parmdb={peer}", "nchan=0"]
    dp3(f"msin={files.ms}", "msout=", "steps=[cal]", *(f"cal.{setting}" for setting in solving))
    held = {"constant": True, "per": ["polarization"], "start": str(peer), "sigma": "1e-6"}
    process = {"phase": held | {"sigma": "1e-6 rad"}, "amplitude": held | {"sigma": 1e-6}}
    found = solve(files.ms, tmp_path, config=CONFIG | {"process": process})
    with h5py.File(peer) as file:
        phase, amplitude = (file[f"sol000/{name}000/val"][0].squeeze() for name in ("phase", "amplitude"))
    np.testing.assert_allclose(found.val["amplitude000"][0], amplitude, rtol=1e-4)
    np.testing.assert_allclose(amplitude[:, 0], size, rtol=0.05)
    turned = np.exp(1j * (found.val["phase000"][0] - phase + phase[found.reference]))
    np.testing.assert_allclose(turned, 1, atol=1e-4)


def test_tec_starts_at_dp3s(tmp_path, dp3):
    files = calibrator(tmp_path, steps=2, clock_spread=0, phase_offsets=False, tec_amplitude=0.005)
    peer = tmp_path / "dp3.h5"
    solving = ["type=ddecal", "mode=tec", f"sourcedb={files.skymodel}", f"h5parm={peer}", "nchan=1"]
    dp3(f"msin={files.ms}", "msout=", "steps=[cal]", *(f"cal.{setting}" for setting in solving))
    config = CONFIG | {"process": {"tec": {}}}
    found = solve(files.ms, tmp_path, *started("tec", peer, "1e-8 TECU"), config=config)
    with h5py.File(peer) as file:
        tec = file["sol000/tec000/val"][0].squeeze()
    assert np.ptp(tec) > 0.005
    np.testing.assert_allclose(found.val["tec000"][0, :, 0], tec - tec[found.reference], atol=1e-7)
    assert rms(errors(found, load(files.truth), "tec000")) < 1e-3


@pytest.mark.parametrize(
    ("scene", "lacking", "limit"), [("smooth", [], 1e-5), ("smooth", [1], 1e-4), ("turbulent", [], 1e-3)]
)
def test_a_screen_starts_at_the_slant_tec(tmp_path, scene, lacking, limit):
    files = simulate("lofar", tmp_path, scene=scene, stations=8, channels=16, steps=3, grid=2)
    truth = load(files.truth)
    with h5py.File(files.truth, "r+") as file:
        for station in lacking:
            file["sol000/tec000/weight"][:, station] = 0
    held = *started("tec", files.truth, "1e-8 TECU"), "evolution.adaptive=none"
    found = solve(files.ms, tmp_path, *held, f"reference={truth.names[1]}", config=files.config)
    assert np.isfinite(found.val["tec000"]).all() and rms(truth.val["tec000"]) > 0.02
    assert rms(errors(found, truth, "tec000")[0]) < limit


def test_a_calibrators_tec_starts_a_screen_over_other_directions(files, earlier, tmp_path):
    target = simulate(
        "lofar", tmp_path, scene="turbulent", stations=STATIONS, channels=24, steps=3, grid=2, seed=1
    )
    found = solve(target.ms, tmp_path, f"process.tec.start={earlier.path}", config=target.config)
    assert_true(found, load(target.truth))


def test_pointing_starts_at_the_files(tmp_path):
    files = simulate("wsrt", tmp_path, stations=7, channels=4, steps=3)
    found = solve(files.ms, tmp_path, *started("pointing", files.truth, "1e-4 arcsec"), config=files.config)
    for soltab, true in load(files.truth).val.items():
        np.testing.assert_allclose(found.val[soltab][0], true[0], atol=1e-9)


def test_sky_terms_start_at_the_files(tmp_path):
    files = simulate(
        "lofar", tmp_path, scene="smooth", stations=8, channels=16, steps=2, grid=2, sky_errors=True
    )
    tight = {"position": "1e-5 arcsec", "flux": "0.0000001", "spectral_index": "0.0000001"}
    overrides = [text for name, sigma in tight.items() for text in started(name, files.truth, sigma)]
    found, truth = solve(files.ms, tmp_path, *overrides, config=files.config), load(files.truth)
    for soltab in ("position_l000", "position_m000", "flux000", "spectral_index000"):
        np.testing.assert_allclose(found.val[soltab], truth.val[soltab], rtol=1e-4)


def test_the_instrument_carries_over_from_a_calibrator_to_a_faint_target(tmp_path):
    files = simulate(
        "lofar", tmp_path, scene="lba", stations=8, channels=60, steps=12, seed=1, clock_spread=10
    )
    early = rebuilt(files.ms, tmp_path / "calibrator.ms", steps=slice(8))
    first = solve(early, tmp_path, config=files.config, name="calibrator.h5")

    def drown(vis):
        vis += faults.noise(np.random.default_rng(0), 5 * NOISE, vis.shape)

    target = rebuilt(files.ms, tmp_path / "target.ms", steps=slice(8, None), change=drown)
    carried = {"clock": "2 ns", "phase": "0.01 rad", "polarization_delay": "0.01 ns", "amplitude": "1 %"}
    carried |= {"bandpass": "0.1 %"}
    overrides = [text for name, sigma in carried.items() for text in started(name, first.path, sigma)]
    found = solve(target, tmp_path, *overrides, f"reference={first.names[0]}", config=files.config)
    assert found.summary["solved"] == 8
    assert found.summary["residual_over_noise"] == pytest.approx(1, abs=0.05)
    amplitude, phase = (first.val[f"bandpass_{part}000"] for part in ("amplitude", "phase"))
    assert np.log(amplitude).std() > 0.1
    np.testing.assert_allclose(found.val["bandpass_amplitude000"], amplitude, rtol=1e-3)
    turned = np.exp(1j * (found.val["bandpass_phase000"] - phase + phase[:, :, :1, :1]))
    np.testing.assert_allclose(turned, 1, atol=1e-3)
    phase = first.val["phase000"][0]
    np.testing.assert_allclose(np.exp(1j * (found.val["phase000"][0] - phase + phase[0, 0])), 1, atol=0.05)
    np.testing.assert_allclose(found.val["amplitude000"][0], first.val["amplitude000"][0], rtol=0.02)


def test_a_soltab_is_found_by_type_or_by_name(files, earlier, tmp_path):
    start = shutil.copy(earlier.path, tmp_path / "renamed.h5")
    with h5py.File(start, "r+") as file:
        file.move("sol000/clock000", "sol000/delay000")
    by_type = solve(files.ms, tmp_path, *started("clock", start, "1e-5 ns"), name="type.h5")
    with h5py.File(start, "r+") as file:
        file.copy("sol000/delay000", "sol000/cable000")
        file["sol000/cable000/val"][:] = 0
    with pytest.raises(InputError, match="choose one of cable000, delay000 with `soltab`"):
        solve(files.ms, tmp_path, *started("clock", start, "1e-5 ns"))
    by_name = solve(
        files.ms, tmp_path, *started("clock", start, "1e-5 ns"), "process.clock.start.soltab=delay"
    )
    for found in (by_type, by_name):
        assert np.nanmax(np.abs(errors(found, earlier, "clock000")[0])) < 1e-14


def test_files_that_cannot_serve(files, earlier, tmp_path):
    with pytest.raises(InputError, match=r"process\.amplitude\.start: .* no soltab `amplitude000`"):
        solve(files.ms, tmp_path, f"process.amplitude.start={earlier.path}")
    with pytest.raises(InputError, match=r"lofar\.skymodel"):
        solve(files.ms, tmp_path, f"process.clock.start={files.skymodel}")
    dishes = simulate("wsrt", tmp_path, stations=4, channels=4, steps=1)
    with pytest.raises(InputError, match="no values for these stations"):
        solve(dishes.ms, tmp_path, f"process.clock.start={earlier.path}")
    with pytest.raises(InputError, match="would change the start of clock"):
        solve(files.ms, earlier.path.parent, f"process.clock.start={earlier.path}", overwrite=True)
