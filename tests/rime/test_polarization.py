"""Feed rotation, leakage and full Jones gains, from the data to what `apply` and `export` write."""

import logging

import numpy as np
import pytest
from casacore.tables import table
from ms_samples import column
from polarised import NOISE, SOURCE, STOKES, brightness, observe, random_feeds

from kalcal_cli.api import InputError, apply, calibrate, export, open_solutions, plot
from kalcal_cli.beams.feeds import FeedRotation
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.io.ms.scan import observe as scanned

HANDS = {"constant": True, "per": ["polarization"]}
GAINS = {"phase": HANDS, "amplitude": HANDS}
UNPOLARISED = (10.0, 0, 0, 0)
MIXED = ("alt-az", "equatorial", "alt-az+nasmyth-r", "alt-az", "alt-az+nasmyth-l", "alt-az")


def solve(ms, sky, process, name="solutions.h5"):
    calibrate({"sky": sky, "process": process}, ms, ms.parent / name, threads=1)
    return ms.parent / name


def modelled_rotation(path):
    with open_solutions(path) as file:
        return bool(file.attrs["feed_rotation"])


def residual(solutions, ms):
    """In units of the noise."""
    apply(solutions, ms, subtract=True, column="RESIDUAL")
    return np.sqrt(np.mean(np.abs(column(ms, "RESIDUAL")) ** 2) / 2) / NOISE


def stokes_error(solutions, ms, feeds, stokes=STOKES):
    """The worst of any step and correlation, as a share of I."""
    apply(solutions, ms)
    corrected = column(ms, "CORRECTED_DATA").reshape(12, -1, 4).mean(axis=1)
    return np.abs(corrected - brightness(stokes, feeds).ravel()).max() / stokes[0]


def leakages(path, name="leakage"):
    with open_solutions(path) as file:
        amplitude, phase = (file.soltabs[f"{name}_{part}000"] for part in ("amplitude", "phase"))
        return amplitude.val[-1] * np.exp(1j * phase.val[-1]), amplitude.sigma[-1]


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize(
    "scene",
    [
        {"feeds": "linear", "receptors": (-np.pi / 2,) * 6},
        {"feeds": "circular"},
        {"feeds": "linear", "stokes": UNPOLARISED, "continental": True},
        {"feeds": "circular", "stokes": UNPOLARISED, "continental": True, "mounts": MIXED},
    ],
    ids=["linear", "circular", "long linear", "long circular"],
)
def test_auto_tells_whether_the_data_hold_feed_rotation(tmp_path, caplog, scene, held):
    gains = random_feeds(np.random.default_rng(1), leakage=0)[0]
    if not held:  # then only the parallel hands are fitted, and nothing tells the cross-hand phase
        gains[..., 1, 1] *= np.exp(1j * np.angle(gains[..., 0, 0] / gains[..., 1, 1]))
    ms, sky = observe(tmp_path, gains, holds_rotation=held, **scene)
    with caplog.at_level(logging.INFO):
        solutions = solve(ms, sky, GAINS)
    assert modelled_rotation(solutions) == held
    assert ("the data still hold it" if held else "the data no longer hold it") in caplog.text
    assert residual(solutions, ms) == pytest.approx(1, abs=0.03)


def test_data_that_cannot_tell_keep_their_rotation_unless_the_config_says(tmp_path):
    ms, sky = observe(tmp_path, stokes=UNPOLARISED)
    assert not modelled_rotation(solve(ms, sky, GAINS))
    assert modelled_rotation(solve(ms, sky | {"feed_rotation": True}, GAINS, "forced.h5"))


def test_false_leaves_the_rotation_out(tmp_path):
    ms, sky = observe(tmp_path)
    assert residual(solve(ms, sky | {"feed_rotation": False}, GAINS), ms) > 5


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_leakage_and_the_cross_hand_phase_follow_from_a_polarised_source(tmp_path, feeds):
    instrument, true = random_feeds(np.random.default_rng(2))
    ms, sky = observe(tmp_path, instrument, feeds=feeds)
    solutions = solve(ms, sky, GAINS | {"leakage": {}})
    assert stokes_error(solutions, ms, feeds) < 1.5e-3
    found, sigma = leakages(solutions)
    pulls = np.abs(found - true.reshape(6, 4))[:, 1:3] / sigma[:, 1:3] / np.sqrt(2)
    assert sigma.max() < 1e-3 and 0.3 < np.sqrt(np.mean(pulls**2)) < 2.5

    again = solve(ms, sky, GAINS | {"leakage": {"start": str(solutions), "sigma": 1e-6}}, "again.h5")
    assert leakages(again)[0] == pytest.approx(found, abs=1e-5)


def test_an_unpolarised_source_gives_the_smallest_leakages_that_fit(tmp_path):
    rng = np.random.default_rng(3)
    true = np.stack([random_feeds(rng)[1] for _ in range(2)], axis=1)  # in each window
    ms, sky = observe(tmp_path, true.repeat(4, axis=1), stokes=UNPOLARISED)
    solutions = solve(ms, sky, GAINS | {"leakage": {"per": ["window"]}})
    assert residual(solutions, ms) == pytest.approx(1, abs=0.03)
    dx, dy = true[..., 0, 1], true[..., 1, 0]
    unseen = (dx - dy.conj()).mean(axis=0) / 2
    found = leakages(solutions)[0][[0, -1]].swapaxes(0, 1)
    assert found[..., 1] == pytest.approx(dx - unseen, abs=4e-3)
    assert found[..., 2] == pytest.approx(dy + unseen.conj(), abs=4e-3)


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_faraday_rotation_lies_beyond_the_leakage(tmp_path, feeds):
    measures = np.array([0, 2, -3, 4, 1, -2.0])
    instrument, _ = random_feeds(np.random.default_rng(4), leakage=0.05)
    ms, sky = observe(tmp_path, instrument, feeds=feeds, measures=measures)
    process = GAINS | {"leakage": {}, "faraday": {"constant": True, "sigma": "3 rad/m2"}}
    calibrate({"sky": sky, "process": process, "reference": "S0"}, ms, tmp_path / "s.h5", threads=1)
    assert residual(tmp_path / "s.h5", ms) == pytest.approx(1, abs=0.03)
    with open_solutions(tmp_path / "s.h5") as file:
        assert file.soltabs["faraday000"].val[0] == pytest.approx(measures, abs=0.2)


@pytest.mark.parametrize("polarised", [False, True])
def test_a_jones_term_follows_a_matrix_that_changes(tmp_path, polarised):
    rng = np.random.default_rng(5)
    drift = 0.003 * np.arange(12)[:, None, None, None, None] * (rng.normal(size=(6, 1, 2, 2, 2)) @ [1, 1j])
    ms, sky = observe(tmp_path, random_feeds(rng)[0] + drift, stokes=STOKES if polarised else UNPOLARISED)
    calibrate(
        {"sky": sky, "process": {"jones": {}}, "smoother": not polarised}, ms, tmp_path / "s.h5", threads=1
    )
    assert residual(tmp_path / "s.h5", ms) == pytest.approx(1, abs=0.05)
    # The filter starts with the cross-hand phase known to 0.05 rad, and the source is 10% polarised.
    assert stokes_error(tmp_path / "s.h5", ms, "linear", STOKES if polarised else UNPOLARISED) < 5e-3


def test_an_x_y_mount_turns_as_its_closed_form_says(tmp_path):
    observation, _ = scanned([observe(tmp_path, mounts=("x-y",) * 6)[0]])
    feeds, (x, y, _) = FeedRotation(observation, np.zeros(6)), observation.antennas.positions[0]
    for time in observation.times:
        hour = np.radians(280.46062 + 360.98564737 * (time / 86400 - 51544.5)) + np.arctan2(y, x) - SOURCE[0]
        expected = np.arctan2(-np.cos(hour), -np.sin(hour) * np.sin(SOURCE[1]))
        assert feeds.angles(time)[0] == pytest.approx(expected, abs=5e-3)  # the formula lacks precession


@pytest.fixture(scope="module")
def leaky(tmp_path_factory):
    ms, sky = observe(tmp_path_factory.mktemp("leaky"), random_feeds(np.random.default_rng(6))[0])
    return ms, solve(ms, sky, GAINS | {"leakage": {}})


def test_an_export_holds_the_whole_chain(leaky, tmp_path):
    ms, solutions = leaky
    assert export(solutions, tmp_path / "gains.h5")["pol"] == 4
    apply(solutions, ms, column="DIRECT")
    apply(tmp_path / "gains.h5", ms, column="EXPORTED")
    assert column(ms, "EXPORTED") == pytest.approx(column(ms, "DIRECT"), abs=1e-4)
    with pytest.raises(InputError, match="needs a twin"):
        apply(solutions, ms, column="HALF", soltabs=["leakage_phase"])


def test_the_report_shows_leakages(leaky, tmp_path):
    page = plot(leaky[1], tmp_path).read_text()
    assert (tmp_path / "leakage-leakage.png").exists() and "leakage_amplitude000" in page


def test_a_flagged_correlation_takes_those_that_it_is_mixed_into(tmp_path):
    ms, sky = observe(tmp_path)
    with table(str(ms), readonly=False, ack=False) as main:
        flags = main.getcell("FLAG", 3)
        flags[2, 1] = True
        main.putcell("FLAG", 3, flags)
    apply(solve(ms, sky, GAINS), ms)
    assert np.argwhere(column(ms, "FLAG")).tolist() == [[3, 2, hand] for hand in range(4)]


def test_two_correlations_are_fitted_with_their_rotation_and_keep_it(tmp_path, caplog):
    ms, sky = observe(tmp_path, hands=(True, False, False, True))
    solutions = solve(ms, sky, GAINS)
    assert modelled_rotation(solutions) and residual(solutions, ms) == pytest.approx(1, abs=0.03)
    apply(solutions, ms)
    assert column(ms, "CORRECTED_DATA") == pytest.approx(column(ms, "DATA"), abs=0.05)
    assert "The feed rotation stays in the data" in caplog.text
    with pytest.raises(InputError, match="leakage shows in the cross hands"):
        solve(ms, sky, {"leakage": {}}, "refused.h5")


@pytest.mark.parametrize(
    ("sky", "process", "telescope", "message"),
    [
        ({"feed_rotation": "maybe"}, GAINS, "TEST", "expected auto, true or false"),
        ({"feed_rotation": True}, GAINS, "MWA", "lie on the ground"),
        ({"beam": "everybeam"}, GAINS, "TEST", "LOFAR_ANTENNA_FIELD"),
        ({}, {"jones": {}, "jones_phase": {"type": "phase"}}, "TEST", "needs this name"),
    ],
)
def test_refusals(tmp_path, sky, process, telescope, message):
    ms, model = observe(tmp_path, telescope=telescope)
    with pytest.raises(InputError, match=message):
        solve(ms, model | sky, process)


def test_dp3s_rotation_angles_apply_as_in_dp3(tmp_path, dp3):
    ms, _ = observe(tmp_path, intervals=np.full(12, 1800.0))  # or DP3 fills the gaps
    observation, _ = scanned([ms])
    axes = {"time": observation.times, "ant": observation.antennas.names}
    with SolutionWriter(
        tmp_path / "peer.h5", observation.antennas, ["centre"], np.array([SOURCE]), {}
    ) as file:
        file.add_soltab("rotation000", "rotation", axes, "rad")
        file.write("rotation000", 0, np.random.default_rng(8).uniform(-1, 1, (12, 6)))
    apply(tmp_path / "peer.h5", ms)
    options = (f"applycal.parmdb={tmp_path / 'peer.h5'}", "applycal.correction=rotation000")
    dp3(f"msin={ms}", f"msout={tmp_path / 'theirs.ms'}", "msin.band=0", "steps=[applycal]", *options)
    ours = column(ms, "CORRECTED_DATA")[column(ms, "DATA_DESC_ID") == 0]
    assert ours == pytest.approx(column(tmp_path / "theirs.ms", "DATA"), abs=1e-4)
