"""The covariance in blocks and the cold start at once, from the files that they write."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from large_array import PROCESS, drawn, gain_errors, pulls, write
from ms_samples import column
from spoil import rms, solve

from kalcal_cli.api import apply, export, open_solutions

STATIONS, STEPS, NOISE = 40, 8, 0.3
BLOCKS = {"sky": {"flux": "1 Jy"}, "process": PROCESS, "evolution": {"covariance": "blocks"}}
# Of a gain that is solved for each step, hand and channel by itself.
FREE = NOISE * np.sqrt(2 / STATIONS)


def run(ms, folder, *overrides, config=BLOCKS, **options):
    return solve(ms, folder, *overrides, config=config, **{"threads": 1} | options)


def errors(found, truth):
    export(found.path, found.path.with_name("gains.h5"), overwrite=True)
    return gain_errors(found.path.with_name("gains.h5"), truth)


def residuals(found, ms):
    """The rms of the corrected data less the source, over that of the noise."""
    apply(found.path, ms, overwrite=True)
    left = (column(ms, "CORRECTED_DATA") - [1, 0, 0, 1])[~column(ms, "FLAG")]
    return rms(np.abs(left)) / (NOISE * np.sqrt(2))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("plain"), drawn(STATIONS, STEPS, rotation=0.05)
    truth.constant[:, 1] = np.abs(truth.constant[:, 1]) * np.exp(1j * np.angle(truth.constant[:, 0]) + 0.5j)
    ms = write(folder / "a.ms", truth, NOISE)
    return ms, truth, run(ms, folder)


def test_blocks_give_what_a_dense_covariance_does(plain, tmp_path):
    ms, truth, found = plain
    for name, pull in pulls(found, truth).items():
        assert 0.6 < rms(pull) < 1.5, name
    # On so few data, the two would learn different priors for the ionosphere.
    found, dense = (
        run(ms, tmp_path, f"evolution.covariance={form}", "evolution.adaptive=none", name=f"{form}.h5")
        for form in ("blocks", "dense")
    )
    for name, sigma in dense.sigma.items():
        apart = found.val[name] - dense.val[name]
        apart = np.angle(np.exp(1j * apart)) if name.startswith(("offsets", "bandpass_phase")) else apart
        assert rms(apart[sigma > 0] / sigma[sigma > 0]) < 0.15, name
        assert np.median(found.sigma[name][sigma > 0] / sigma[sigma > 0]) == pytest.approx(1, abs=0.05), name
    assert residuals(found, ms) < 1.1


def test_the_file_gives_the_covariance_whole(plain):
    found = plain[2]
    with open_solutions(found.path) as file:
        covariance, first = file.dataset("covariance"), file.soltabs["clock000"].attrs["first_parameter"]
        size, last = len(file.dataset("parameter")), covariance[-1]
        assert covariance.shape == (STEPS, size, size)
        np.testing.assert_allclose(covariance[1:3, 5, ::7], covariance[()][1:3, 5, ::7])
        assert covariance[..., 3, 4].shape == (STEPS,)
    np.testing.assert_allclose(last, last.T, atol=1e-9)
    sigma = np.delete(found.sigma["clock000"][-1], found.reference)
    np.testing.assert_allclose(np.sqrt(np.diag(last))[first : first + STATIONS - 1] * 1e-9, sigma, rtol=1e-5)
    # The reference's error is in all the others.
    assert 0.1 < last[first, first + 1] / np.sqrt(last[first, first] * last[first + 1, first + 1]) < 0.9


def test_many_stations_take_blocks_by_themselves_and_say_when_they_cannot(tmp_path, caplog):
    truth = drawn(96, 1, channels=4)
    truth.clock[:], truth.tec[:], truth.constant[:, 1] = 0, 0, truth.constant[:, 0]
    ms = write(tmp_path / "a.ms", truth)
    config = {"sky": {"flux": "1 Jy"}, "process": {"phase": {}}}
    with caplog.at_level(logging.INFO, "kalcal_cli"):
        assert run(ms, tmp_path, config=config).summary["solved"] == 96
        assert "a block for each station" in caplog.text
        run(ms, tmp_path, "process.phase.tie=[S00*]", config=config, name="tied.h5")
    assert "dense, which is slower than blocks, since phase links" in caplog.text


def jumps(truth):
    truth.clock[4:, [0, 17]] += [40e-9, -25e-9]  # the first is the reference


def dead(truth):
    truth.constant[[0, 9]] = 0


def common_amplitude(truth):
    truth.amplitude *= 1 + 0.1 * np.sin(np.arange(STEPS))[:, None]


def late_and_flagged(step, p, q):
    late = (step < 3) & ((p == 5) | (q == 5))
    return (np.random.default_rng(step).random((len(p), 1)) > 0.4) & ~late[:, None]


def poor_start(step, p, q):
    return ((step > 0) | (q < 12))[:, None]


@pytest.mark.parametrize(
    ("draw", "change", "options", "unsolved"),
    [
        ({"rotation": 0.2}, None, {}, 0),
        ({"rotation": 0.05}, None, {"feeds": "circular"}, 0),
        ({}, jumps, {}, 1),
        ({}, dead, {}, 2 * STEPS),
        ({}, common_amplitude, {}, 0),
        ({}, None, {"weight": late_and_flagged}, 3),
        ({}, None, {"weight": poor_start}, STATIONS - 12),
        ({"seconds": [0, 8, 16, 24, 3000, 3008, 3016, 3024]}, None, {}, 0),
    ],
    ids=["rotation", "circular", "jumps", "dead", "common", "flags", "poor start", "gap"],
)
def test_mishaps_leave_the_corrected_data_at_their_noise(tmp_path, draw, change, options, unsolved):
    truth = drawn(STATIONS, STEPS, seed=2, **draw)
    if change:
        change(truth)
    ms = write(tmp_path / "a.ms", truth, NOISE, **options)
    found = run(ms, tmp_path, *["reference=S000"] * (change is jumps))
    assert np.count_nonzero(found.data["lock"] < 2) == unsolved
    assert residuals(found, ms) < 1.1
    if not draw:
        assert rms(errors(found, truth)) < 0.7 * FREE


def test_wraps_are_found_where_no_term_is_a_free_phase(tmp_path):
    truth = drawn(STATIONS, STEPS, seed=3)
    truth.constant[:], truth.amplitude[:], truth.freq = 1, 1, np.linspace(110e6, 190e6, 16)
    ms = write(tmp_path / "a.ms", truth, 0.1)
    found = run(ms, tmp_path, config=BLOCKS | {"process": {"clock": {}, "tec": {}}})
    assert found.summary["locked"] == STATIONS
    for name, pull in pulls(found, truth).items():
        assert 0.6 < rms(pull) < 1.5, name


def test_a_source_that_only_neighbours_see_is_named(tmp_path):
    """Stations are then measured against a few others, and their errors are not independent."""
    truth = drawn(STATIONS, 3)

    def neighbours(step, p, q):
        return (q - p <= 2)[:, None]

    ms = write(tmp_path / "a.ms", truth, 0.05, weight=neighbours)
    assert "evolution.covariance: dense" in run(ms, tmp_path).warnings


def test_a_resumed_run_ends_as_a_whole_one(tmp_path):
    ms = write(tmp_path / "a.ms", drawn(STATIONS, 24), NOISE)
    whole = run(ms, tmp_path, name="whole.h5")

    def stop(done, total):
        if done == 22:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(ms, tmp_path, "output.checkpoint_every=1e-6 s", progress=stop)
    resumed = run(ms, tmp_path, resume=True)
    sigma = whole.sigma["tec000"]
    assert (
        np.abs(resumed.val["tec000"] - whole.val["tec000"])[sigma > 0].max() < 0.01 * sigma[sigma > 0].min()
    )


def test_workers_give_the_blocks_of_one_process(tmp_path):
    truth, paths = drawn(STATIONS, 4), []
    for half, freq in enumerate(np.split(truth.freq, 2)):
        paths.append(write(tmp_path / f"{half}.ms", replace(truth, freq=freq), NOISE))
    alone, shared = run(paths, tmp_path), run(paths, tmp_path, name="shared.h5", workers=2)
    for name in ("clock000", "faraday000", "amplitude000"):
        sigma = alone.sigma[name]
        assert (np.abs(shared.val[name] - alone.val[name])[sigma > 0] / sigma[sigma > 0]).max() < 0.05, name


def test_a_delay_between_the_hands_that_no_data_show_rests_at_its_prior(tmp_path):
    found = run(write(tmp_path / "a.ms", drawn(STATIONS, 12), 0.5), tmp_path)
    assert abs(found.val["polarization_delay000"][-1, found.reference, 1]) < 3e-9
