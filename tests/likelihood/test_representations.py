"""Each representation's noise by Monte Carlo, and each representation and operator from end to end."""

import numpy as np
import pytest
from scenes import assert_honest, solved
from spoil import calibrator, solve

from kalcal_cli.api import simulate
from kalcal_cli.likelihood.representations import aligned, represent

NAMES = ["complex", "real", "phase", "image", "image_real", "image_abs"]
TRIALS, CHANNELS = 4000, 24
EVEN = 100e6 + 2e6 * np.arange(CHANNELS)
UNEVEN = 100e6 + 2e6 * np.array([*range(10), 11, 14, 15, 16, 19, 20, *range(50, 58)])[::-1]
BANDS = {
    "even": (EVEN, np.ones(CHANNELS)),
    "weighted": (EVEN, np.random.default_rng(0).uniform(0.3, 3, CHANNELS)),
    "flagged": (EVEN, ~np.isin(np.arange(CHANNELS), [0, 3, 4, 9, 17, 20, 21]) * 1.0),
    "uneven": (UNEVEN, np.ones(CHANNELS)),
}


def trials(name, band, amplitude, delays):
    """(delay, trial, M) predictions and (trial, M) data of the last delay. Each baseline is a trial."""
    freq, weight = BANDS[band]
    models = amplitude * np.exp(2j * np.pi * np.outer(delays, freq - 120e6) + 0.7j)
    noise = np.random.default_rng(1).normal(size=(TRIALS, CHANNELS, 2)) @ [1, 1j]
    data = (models[-1] + noise / np.sqrt(weight + (weight == 0))) * (weight > 0)
    predictions, data = represent(
        name,
        np.repeat(models[:, None, None], TRIALS, axis=2).astype(np.complex64),
        data[None].astype(np.complex64),
        np.tile(weight, (1, TRIALS, 1)).astype(np.float32),
        freq,
    )
    return predictions.reshape(len(delays), TRIALS, -1), data.reshape(TRIALS, -1)


@pytest.mark.parametrize("amplitude", [0.7, 8.0])
@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("name", NAMES)
def test_residuals_have_mean_zero_and_give_a_delay_its_sigma(name, band, amplitude):
    predictions, data = trials(name, band, amplitude, 37e-9 + np.array([0, 1e-11, -1e-11, 0]))
    residual = data - predictions[0]
    assert np.abs(residual.mean(axis=0)).max() < 4.5 * residual.std(axis=0).max() / TRIALS**0.5
    # Gaps correlate an image's pixels. What must hold is unit noise along the model's slope.
    slope = (predictions[1] - predictions[2])[0]
    # The moduli of faint pixels correlate less than the pixels do, so there sigma errs on the safe side.
    cautious = name == "image_abs" and band in ("flagged", "uneven") and amplitude < 1
    assert (0.8 if cautious else 0.9) < (residual @ slope).std() / np.linalg.norm(slope) < 1.1
    if band in ("even", "weighted") or not name.startswith("image"):
        spread = residual.std(axis=0)
        np.testing.assert_allclose(spread[spread > 0], 1, atol=0.06)


@pytest.mark.parametrize("amplitude", [0.7, 8.0])
@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("name", NAMES)
def test_an_outer_sigma_point_predicts_the_mean_of_its_own_data(name, band, amplitude):
    predictions, data = trials(name, band, amplitude, [37e-9, 38.5e-9])
    change = (predictions[1] - predictions[0])[0]
    assert (data - predictions[0]).mean(axis=0) @ change / (change @ change) == pytest.approx(1, abs=0.08)


def test_alignment_takes_out_the_constant_phase_of_free_baselines_alone():
    data = np.random.default_rng(2).normal(size=(2, 3, 7, 2)) @ [1, 1j]
    predictions = data * np.exp(1j * np.array([[0.4, -3, 2], [1, 2, 3]]))[:, None, :, None]
    found = aligned(predictions, data, np.ones(data.shape), np.array([True, True, False]))
    np.testing.assert_allclose(found[:, :, :2], [data[:, :2]] * 2, rtol=1e-6)
    np.testing.assert_array_equal(found[:, :, 2], predictions[:, :, 2])


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    return simulate("lofar", folder, scene="paper", seed=1, stations=14, steps=10, channels=20, noise=1)


@pytest.mark.parametrize(
    ("name", "transform"),
    [("complex", "factored"), ("float", "factored"), *((n, "full") for n in [*NAMES, "float"])],
)
def test_each_representation_gives_the_truth_with_an_honest_sigma(field, tmp_path, name, transform):
    found = solve(field.ms, tmp_path, f"representation={name}", f"transform={transform}", config=field.config)
    errors = assert_honest(field, found)
    blind = name in ("float", "image_abs")
    assert errors["clock"] < (0.5 if blind else 0.05) and errors["jumps"] == 0
    # A representation that is blind to the baselines' phases leaves those in the data.
    unfitted = found.summary["verification"]["growth"] if blind else 1
    assert found.summary["chi2"] / unfitted**2 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "evolution",
    [
        "{operator: stochastic}",
        "{operator: stochastic, adaptive: kappa}",
        "{operator: polynomial, stochastic_for: 1 min}",
        "{operator: kinematic, adaptive: none}",
        "{operator: kinematic, adaptive: kappa}",
    ],
)
def test_each_evolution_operator_tracks(tmp_path, evolution):
    files, found = solved(tmp_path, "paper", f"evolution={evolution}", stations=14, steps=24, channels=20)
    errors = assert_honest(files, found)
    assert errors["phase"] < 0.03 and errors["jumps"] == 0


def test_smoothing_gains_on_filtering_and_ends_where_it_does(tmp_path):
    files = calibrator(tmp_path, steps=30)
    smoothed, filtered = (
        solve(files.ms, tmp_path, f"smoother={on}", name=f"{on}.h5") for on in (True, False)
    )
    for name in ("clock000", "tec000"):
        np.testing.assert_allclose(smoothed.val[name][-1], filtered.val[name][-1], rtol=1e-9)
        assert (smoothed.sigma[name] <= 1.0001 * filtered.sigma[name]).all()
    assert assert_honest(files, smoothed)["phase"] < 0.95 * assert_honest(files, filtered)["phase"]
