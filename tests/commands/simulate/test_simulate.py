"""The simulator against DP3's prediction and the stated statistics, and the score against known errors."""

import shlex
import shutil

import h5py
import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner

from kalcal_cli.cli.simulate import command
from kalcal_cli.commands.simulate.field import make_observation
from kalcal_cli.commands.simulate.ionosphere import kolmogorov_screen
from kalcal_cli.commands.simulate.options import Options
from kalcal_cli.commands.simulate.run import simulate
from kalcal_cli.commands.simulate.scenes import SCENES, choose_scene
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.config.load import load_config
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import local_frame, separation
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.io.skymodel.read import read_sky

SMALL = {"steps": 3, "stations": 7, "channels": 10}


def read(ms, column="DATA"):
    with table(str(ms), ack=False) as main:
        return main.getcol(column)


def truth(files, name):
    with h5py.File(files.truth) as file:
        return file[f"sol000/{name}000/val"][:]


@pytest.mark.parametrize(
    ("scene", "terms"),
    [
        ("smooth", "clock tec"),
        ("lba", "faraday clock tec phase polarization_delay amplitude bandpass_phase bandpass_amplitude"),
    ],
)
def test_corruption_equals_dp3(tmp_path, dp3, scene, terms):
    files = simulate("lofar", tmp_path, scene=scene, noise=0, **SMALL)
    steps = terms.split()
    dp3(
        f"msin={files.ms}",
        "msout=.",
        "msout.datacolumn=THEIRS",
        "steps=[h5parmpredict]",
        f"h5parmpredict.sourcedb={files.skymodel}",
        f"h5parmpredict.applycal.parmdb={files.truth}",
        "h5parmpredict.applycal.correction=tec000",
        f"h5parmpredict.applycal.steps=[{','.join(steps)}]",
        *(f"h5parmpredict.applycal.{step}.correction={step}000" for step in steps),
    )
    theirs = read(files.ms, "THEIRS")
    if scene == "lba":  # DP3 has no third order
        ant1, ant2 = np.triu_indices(7, 1)
        third = truth(files, "tec3")
        phase = np.outer(third[:, ant1] - third[:, ant2], -1e21 / np.linspace(30e6, 70e6, 10) ** 3)
        theirs = theirs * np.exp(1j * phase)[..., None]
        assert np.abs(phase).max() > 0.01 and np.abs(theirs[..., 1]).max() > 1
    assert np.abs(read(files.ms) - theirs).max() < 1e-5 * np.abs(theirs).max()


def test_wsrt_follows_the_papers_beam(tmp_path):
    files = simulate("wsrt", tmp_path, noise=0, grid=1, **SMALL)
    radius = np.hypot(truth(files, "pointing_l"), truth(files, "pointing_m"))
    gain = np.cos(65e-9 * radius[..., None] * np.linspace(1290.55e6, 1309.45e6, 10)) ** 3
    ant1, ant2 = np.triu_indices(7, 1)
    np.testing.assert_allclose(
        read(files.ms)[..., 3], 10 * (gain[:, ant1] * gain[:, ant2]).reshape(-1, 10), 1e-5
    )


def test_the_lofar_scenes_observe_as_stated():
    observation = make_observation(SCENES["lofar"]["smooth"])
    names, positions = observation.antennas.names, observation.antennas.positions
    assert names[0] == "CS001HBA0" and [sum(n.startswith(k) for n in names) for k in ("CS", "RS")] == [42, 13]
    middle = observation.times.mean()
    east, _, up = local_frame(positions)[1] @ track(observation.phase_centre, middle, positions).at(middle)[0]
    assert abs(east) < 0.005 and up > 0.999
    many = make_observation(choose_scene("lofar", None, Options(stations=256))).antennas
    assert len(set(many.names)) == len(np.unique(many.positions.round(), axis=0)) == 256


def test_turbulence_has_its_structure_function():
    rng = np.random.default_rng(0)
    points = rng.uniform(-2e6, 2e6, (1000, 2))
    shifts = np.exp(2j * np.pi * rng.random(1000)).view(float).reshape(-1, 2)
    screens = [kolmogorov_screen(2.0, rng) for _ in range(5)]
    near, far = (
        np.mean([(screen(points + r * shifts, 0) - screen(points, 0)) ** 2 for screen in screens])
        for r in (2.5e3, 10e3)
    )
    assert far == pytest.approx(4, rel=0.06)
    assert np.log(far / near) / np.log(4) == pytest.approx(5 / 3, abs=0.15)


def test_the_bandpass_holds_nothing_of_the_other_terms(tmp_path):
    files = simulate("lofar", tmp_path, scene="lba", **SMALL)
    basis = np.linspace(0.6, 1.4, 10) ** np.array([[0], [1], [-1], [-3]])
    phase = truth(files, "bandpass_phase")[0]
    assert phase.std() > 0.01 and np.abs(np.tensordot(basis, phase, 1)).max() < 1e-9
    assert np.abs(np.log(truth(files, "bandpass_amplitude")[0]).mean(axis=0)).max() < 1e-12


@pytest.mark.parametrize(("telescope", "scene"), [(t, name) for t in SCENES for name in SCENES[t]])
def test_configs_load_and_hold_nothing_of_the_draw(tmp_path, telescope, scene):
    one, other = (
        simulate(telescope, tmp_path / str(seed), scene=scene, seed=seed, name="a: b", steps=1, stations=3)
        for seed in (1, 2)
    )
    assert one.config.read_text() == other.config.read_text()
    assert load_config(one.config).sky.model == one.skymodel
    assert load_config(one.paper_config).evolution.operator == "polynomial"
    assert not np.array_equal(read(one.ms), read(other.ms))


def test_subbands_and_repeats_hold_the_same_signal(tmp_path):
    whole = simulate("lofar", tmp_path / "whole", noise=0, **SMALL)
    simulate("lofar", tmp_path, subbands=4, **SMALL)
    split = simulate("lofar", tmp_path, subbands=3, noise=0, overwrite=True, **SMALL)
    assert sorted(tmp_path.glob("*.ms")) == list(split.subbands)
    np.testing.assert_allclose(np.hstack([read(ms) for ms in split.subbands]), read(whole.ms), atol=1e-4)


def test_faults_of_the_sky_model(tmp_path):
    clean = simulate("lofar", tmp_path, name="clean", **SMALL)
    files = simulate("lofar", tmp_path, sky_errors=True, leave_out=4, unmodelled=0.1, **SMALL)
    true, model = read_sky(clean.skymodel), read_sky(files.skymodel)
    assert model.patch_names == tuple(f"P{i}" for i in range(9) if i != 4)
    assert np.degrees(separation(true.radec[0], model.radec[0])) * 3600 == pytest.approx(10)
    assert model.stokes[0, 0] * truth(files, "flux")[0, 0] == pytest.approx(true.stokes[0, 0])
    np.testing.assert_allclose(truth(files, "tec")[..., :9], truth(clean, "tec"), atol=1e-12)
    assert {"position", "flux", "spectral_index"} < set(load_config(files.config).process)
    assert score(clean.truth, files.truth)["tec"] == pytest.approx(0, abs=1e-6)


def test_the_command_names_the_next_one_and_keeps_old_files(tmp_path):
    folder = tmp_path / "two words"
    arguments = ["wsrt", "-o", str(folder), "--steps", "1"]
    result = CliRunner().invoke(command, arguments)
    assert shlex.split(result.stdout) == ["kalcal", "run", str(folder / "wsrt.yaml"), str(folder / "wsrt.ms")]
    assert "--overwrite" in str(CliRunner().invoke(command, arguments).exception)

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate("wsrt", folder, overwrite=True, progress=interrupt)
    assert len(read(folder / "wsrt.ms")) == 91 and len(list(folder.iterdir())) == 5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scene": "smoth"}, "no scene 'smoth'.*smooth"),
        ({"steps": 0}, "--steps is 0"),
        ({"noise": float("nan")}, "--noise"),
        ({"subbands": 31}, "cannot fill"),
        ({"leave_out": 9}, "0 to 8"),
        ({"name": "a/b"}, "--name"),
        ({"steps": 1_000_000, "stations": 1024, "channels": 60_000}, "GB are free"),
    ],
)
def test_refusals(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        simulate("lofar", tmp_path, **options)


def test_score_measures_known_errors(tmp_path):
    files = simulate("lofar", tmp_path, scene="calibrator", steps=4, stations=5, channels=3)
    solved = shutil.copy(files.truth, tmp_path / "solved.h5")
    with h5py.File(solved, "r+") as file:
        solset = file["sol000"]
        solset.attrs["reference"] = solset["clock000/ant"][2].decode()
        clock = solset["clock000/val"][:] + np.array([0, 2e-11, 0, 0, 0])
        solset["clock000/val"][:] = clock - clock[:, 2:3]
        solset["clock000/sigma"][:] = [5e-12, 5e-12, 0, 5e-12, 5e-12]
        solset["phase000/val"][:, 1] += 2 * np.pi
        solset["tec000/val"][0, 4] += 0.04
        solset["tec000/weight"][0, 3] = 0
    errors, late = score(solved, files.truth), score(solved, files.truth, first_step=1)
    assert errors["clock"] == pytest.approx(0.01)
    assert (errors["tec"], errors["jumps"]) == pytest.approx((40 / np.sqrt(15), 1 / 15))
    assert errors["soltabs"]["tec000"]["unsolved"] == 1 / 20
    assert errors["soltabs"]["phase000"]["rms"] < 1e-12
    clock = errors["soltabs"]["clock000"]
    assert (clock["error_over_sigma"], clock["within_3_sigma"]) == pytest.approx((2, 0.75))
    rms_freq = np.sqrt(np.mean(np.array([100e6, 125e6, 150e6]) ** 2))
    assert (late["phase"], late["jumps"]) == pytest.approx((2 * np.pi * rms_freq * 1e-11, 0))
