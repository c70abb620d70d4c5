"""The filter's algebra against dense textbook forms, and its priors from end to end."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from spoil import calibrator, errors, load, rebuilt, rms, solve

from kalcal_cli.filter.adaptive import NoiseStatistics, next_kappa, prior_strengths
from kalcal_cli.filter.evolution import Process, Trend, extrapolate, predict
from kalcal_cli.filter.smoother import Adjoint
from kalcal_cli.filter.unscented import SigmaPoints
from kalcal_cli.filter.update import Belief, Information, Prior

SCALINGS = [(0.0, None, 2.0), (0.0, 1.0, 2.0), (0.5, 0.3, 2.0), (-2.0, 0.7, 1.0), (0.9, 0.01, 5.0)]


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def random_belief(rng, size):
    root = rng.normal(size=(size, size + 2)) / size**0.5
    return Belief(rng.normal(size=size), root @ root.T)


def assert_beliefs(found, expected, atol=1e-8):
    np.testing.assert_allclose(found.mean, expected.mean, atol=atol)
    np.testing.assert_allclose(found.covariance, expected.covariance, atol=atol)


def kalman(belief, design, data, variance):
    innovation = design @ belief.covariance @ design.T + np.diag(variance)
    gain = belief.covariance @ design.T @ np.linalg.inv(innovation)
    mean = belief.mean + gain @ (data - design @ belief.mean)
    return Belief(mean, belief.covariance - gain @ innovation @ gain.T)


def dense_ukf(belief, model, data, variance, w0, alpha, beta):
    """Julier's scaled transform, with the whole innovation covariance."""
    size = len(belief.mean)
    root = np.linalg.cholesky(size / (1 - w0) * belief.covariance)
    offsets = alpha * np.vstack([np.zeros(size), root.T, -root.T])
    weights = np.append(w0 + alpha**2 - 1, np.full(2 * size, (1 - w0) / (2 * size))) / alpha**2
    predictions = model(belief.mean + offsets)
    expected = weights @ predictions
    weights[0] += 1 - alpha**2 + beta
    centred = predictions - expected
    innovation = centred.T * weights @ centred + np.diag(variance)
    gain = offsets.T * weights @ centred @ np.linalg.inv(innovation)
    return Belief(belief.mean + gain @ (data - expected), belief.covariance - gain @ innovation @ gain.T)


def woodbury(belief, model, data, variance, sigma):
    """With the data in three parts, as sub-bands would give them."""
    prior, unit = Prior(belief, sigma.size), variance**-0.5
    predictions = model(sigma.points(prior.values, prior.root)) * unit
    parts = np.array_split(np.arange(len(data)), 3)
    sums = sum(sigma.sums(predictions[:, part], (data * unit)[part]) for part in parts)
    return prior.update(sigma.information(sums, prior.values, prior.root)).belief


def linear_information(design, data, point):
    """Of data with unit noise."""
    return Information(point, design.T @ (data - design @ point), design.T @ design)


@pytest.mark.parametrize(("w0", "alpha", "beta"), SCALINGS)
def test_the_woodbury_update_equals_a_dense_ukf(rng, w0, alpha, beta):
    belief, mixing, variance = random_belief(rng, 5), rng.normal(0, 0.6, (5, 40)), rng.uniform(0.01, 0.2, 40)

    def model(states):
        return np.sin(states @ mixing) + 0.3 * (states @ mixing) ** 2

    data, sigma = model(belief.mean + 0.4) + rng.normal(0, variance**0.5), SigmaPoints(5, w0, alpha, beta)
    expected = dense_ukf(belief, model, data, variance, w0, alpha or (3 / 5) ** 0.5, beta)
    assert_beliefs(woodbury(belief, model, data, variance, sigma), expected)
    assert np.abs(expected.mean - belief.mean).max() > 0.1


@pytest.mark.parametrize("values", [6, 4], ids=["values", "with rates"])
@pytest.mark.parametrize("scaling", SCALINGS[1:], ids=str)
def test_both_equal_the_kalman_filter_on_a_linear_model(rng, scaling, values):
    belief, data, variance = random_belief(rng, 6), rng.normal(size=20), rng.uniform(0.1, 2, 20)
    design = rng.normal(size=(20, 6)) * (np.arange(6) < values)

    def model(states):
        return states[:, :values] @ design.T[:values]

    expected = kalman(belief, design, data, variance)
    assert_beliefs(dense_ukf(belief, model, data, variance, *scaling), expected)
    assert_beliefs(woodbury(belief, model, data, variance, SigmaPoints(values, *scaling)), expected)


def test_a_pull_is_an_augmented_measurement(rng):
    belief, design, data = random_belief(rng, 4), rng.normal(size=(2, 4)), rng.normal(size=2)
    wanted, precision = rng.normal(size=4), np.array([4.0, 0, 0.5, 90])
    information = linear_information(design, data, rng.normal(size=4)).with_tikhonov(wanted, precision)
    on = precision > 0
    augmented = np.vstack([design, np.eye(4)[on]]), [*data, *wanted[on]], [1, 1, *(1 / precision[on])]
    assert_beliefs(Prior(belief, 4).update(information).belief, kalman(belief, *augmented))


def mixed_processes(rng):
    """Seven values, of orders 2, 2, 1, 1, 0, 0 and a constant, in a state of 13."""
    blocks = [[slice(0, 2), slice(7, 9), slice(9, 11)], [slice(2, 4), slice(11, 13)], [slice(4, 6)]]
    return [Process(parts, rng.normal(size=(2, 3)), rng.uniform(0.01, 0.1, 3)) for parts in blocks]


def van_loan(processes, dt, size=13):
    """F and Q of the continuous model, by a matrix exponential."""
    drift, density = np.zeros((2, size, size))
    for process in processes:
        for low, high in zip(process.parts, process.parts[1:], strict=False):
            drift[low, high] = np.eye(2)
        density[process.parts[-1], process.parts[-1]] = process.drivers * process.levels @ process.drivers.T
    whole = expm(dt * np.block([[-drift, density], [0 * drift, drift.T]]))
    transition = whole[size:, size:].T
    return transition, transition @ whole[:size, size:]


@pytest.mark.parametrize(("dt", "kappa"), [(0.3, 1.0), (6.0, 2.5)])
def test_kinematic_evolution_is_the_continuous_model(rng, dt, kappa):
    belief, processes = random_belief(rng, 13), mixed_processes(rng)
    f, q = van_loan(processes, dt)
    expected = Belief(f @ belief.mean, f @ belief.covariance @ f.T + kappa * q)
    assert_beliefs(predict(belief, processes, dt, kappa), expected)


def forward(belief, processes, gaps, informations):
    beliefs = []
    for dt, information in zip(gaps, informations, strict=True):
        belief = Prior(predict(belief, processes, dt), len(information.point)).update(information).belief
        beliefs.append(belief)
    return beliefs


def backward(beliefs, processes, gaps, informations, statistics=()):
    adjoint, size, smoothed = Adjoint(len(beliefs[0].mean)), len(informations[0].point), []
    for belief, dt, information in zip(beliefs[::-1], gaps[::-1], informations[::-1], strict=True):
        smoothed.append(adjoint.absorb(belief.mean[:size], belief.covariance[:size], information))
        for push in statistics:
            push.add(adjoint, dt)
        adjoint.step_back(processes, dt)
    return smoothed[::-1]


def test_the_smoother_equals_rauch_tung_striebel(rng):
    first, processes, gaps = random_belief(rng, 13), mixed_processes(rng), rng.uniform(0.2, 2, 9)
    # Some steps have no data, and some too few for all values.
    designs = [rng.normal(size=(count, 7)) for count in (9, 3, 0, 12, 0, 0, 7, 1, 8)]
    data = [rng.normal(size=len(design)) for design in designs]
    informations = [linear_information(*one, rng.normal(size=7)) for one in zip(designs, data, strict=True)]
    found = backward(forward(first, processes, gaps, informations), processes, gaps, informations)

    belief, steps = first, []
    for dt, design, y in zip(gaps, designs, data, strict=True):
        f, q = van_loan(processes, dt)
        ahead = Belief(f @ belief.mean, f @ belief.covariance @ f.T + q)
        steps.append((belief, f, ahead))
        belief = kalman(ahead, np.pad(design, ((0, 0), (0, 6))), y, np.ones(len(y)))
    for ours, (before, f, ahead) in zip(found[::-1], steps[::-1], strict=True):
        assert_beliefs(ours, Belief(belief.mean[:7], belief.covariance[:7, :7]), 1e-7)
        gain = before.covariance @ f.T @ np.linalg.inv(ahead.covariance)
        change = gain @ (belief.covariance - ahead.covariance) @ gain.T
        belief = Belief(before.mean + gain @ (belief.mean - ahead.mean), before.covariance + change)


AGES = 6.0 * np.arange(20, 0, -1) + np.arange(20) % 3


def extrapolated(means, order, ages=AGES, variance=1e-4):
    belief = Belief(means[-1], variance * np.eye(2))
    trends = [Trend(slice(0, 1), order, 60.0)]
    return belief, extrapolate(belief, trends, ages, means, np.full(means.shape, variance))


@pytest.mark.parametrize("order", [1, 2])
def test_a_polynomial_is_extrapolated_exactly_and_certainty_does_not_grow(order):
    past = np.polyval([1e-4, 0.01, 3.0][-order - 1 :], AGES)
    before, after = extrapolated(np.c_[past, past], order)
    np.testing.assert_allclose(after.mean, [3, past[-1]])
    assert after.covariance[0, 0] > before.covariance[0, 0] == after.covariance[1, 1]


def test_extrapolation_is_a_weighted_fit_that_spares_early_wrong_estimates(rng):
    past = 2 - 0.001 * AGES + rng.normal(0, 0.01, 20)
    expected = np.polyfit(AGES, past, 1, w=np.exp(-AGES / 120))[-1]
    assert extrapolated(np.c_[past, past], 1, variance=100)[1].mean[0] == pytest.approx(expected, abs=1e-6)
    past[:4] += 50
    assert extrapolated(np.c_[past, past], 1)[1].mean[0] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("ages", [AGES[-3:], AGES + 600], ids=["too few", "a gap"])
def test_without_a_recent_past_nothing_is_extrapolated(ages):
    assert_beliefs(*extrapolated(np.c_[ages, ages], 1, ages))


@pytest.mark.parametrize("dt", [1e-3, 6.0, 1e6])
@pytest.mark.parametrize("surprise", [0.0, 0.5, 1.0, 3.0, np.inf])
def test_kappa_stays_positive_and_follows_the_surprise(surprise, dt):
    kappa = 1.0
    for _ in range(500):
        kappa = next_kappa(kappa, surprise, dt, 60.0)
        assert 0 < kappa < np.inf
    assert np.sign(round(kappa - 1, 9)) == np.sign(surprise - 1)


def test_the_surprise_of_a_consistent_filter_is_one(rng):
    belief, design = random_belief(rng, 6), rng.normal(0, 0.5, (4, 6))
    data = rng.multivariate_normal(belief.mean, belief.covariance, 1000) @ design.T
    updates = (linear_information(design, y + rng.normal(size=4), belief.mean) for y in data)
    assert np.mean([Prior(belief, 6).update(one).surprise for one in updates]) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("order", [0, 1])
def test_learned_noise_finds_levels_that_differ_by_orders_of_magnitude(rng, order):
    levels, size, gaps = np.array([1e-4, 1e-2, 1.0, 1e2]), 4 * (order + 1), np.ones(150)
    parts = [slice(start, start + 4) for start in range(0, size, 4)]
    true, process = Process(parts, np.eye(4), levels), Process(parts, np.eye(4), np.full(4, 0.1))
    state, design, informations = np.zeros(size), 200 * np.eye(4), []
    for dt in gaps:
        ahead = predict(Belief(state, np.zeros((size, size))), [true], dt)
        state = rng.multivariate_normal(ahead.mean, ahead.covariance)
        informations.append(linear_information(design, design @ state[:4] + rng.normal(size=4), state[:4]))
    for _ in range(6):
        statistics, first = NoiseStatistics(process), Belief(np.zeros(size), np.eye(size))
        backward(forward(first, [process], gaps, informations), [process], gaps, informations, [statistics])
        process.set_levels(statistics.levels())
    assert np.abs(np.log(process.levels / levels)).max() < np.log(1.6)


def test_a_priors_strengths_are_learned_only_from_telling_data(rng):
    shapes = [block_diag(np.eye(40) * own, np.eye(40) * (1 - own)) for own in (1, 0)]
    values, prior = rng.normal(0, np.repeat([0.1, 10], 40)), Prior(Belief(np.zeros(80), np.eye(80)), 80)
    for gain, expected in [(100, (values.reshape(2, 40) ** 2).mean(axis=1)), (0.1, [1, 1])]:
        information = linear_information(gain * np.eye(80), gain * values + rng.normal(size=80), values)
        found = prior_strengths(shapes, np.ones(2), 1.0, prior.update(information).belief)
        np.testing.assert_allclose(found, expected, rtol=0.1)


@pytest.mark.parametrize("transform", ["factored", "full"])
def test_a_tikhonov_prior_holds_a_clock_and_tec_that_a_narrow_band_leaves_degenerate(tmp_path, transform):
    # Two channels 0.2 MHz apart measure little but each station's phase.
    scene = {"stations": 6, "channels": 256, "tec_amplitude": 0, "clock_range": 0.5, "phase_offsets": False}
    files = calibrator(tmp_path, **scene)
    ms, truth = rebuilt(files.ms, tmp_path / "narrow.ms", [[128, 129]]), load(files.truth)
    config = {"sky": {"flux": "20 Jy"}, "process": {"clock": {}, "tec": {}}, "transform": transform}
    loose = solve(ms, tmp_path, config=config, name="loose.h5")
    priors = "process.clock.prior={sigma: 0.5 ns}", "process.tec.prior={sigma: 2 mTECU, gamma: 2}"
    held = solve(ms, tmp_path, *priors, config=config)
    assert "clock and tec unconstrained" in loose.warnings and "unconstrained" not in held.warnings
    for soltab, limit in {"clock000": 0.1e-9, "tec000": 1e-3}.items():
        assert max(rms(errors(held, truth, soltab)), held.sigma[soltab].max()) < limit
        assert min(rms(errors(loose, truth, soltab)), np.median(loose.sigma[soltab])) > 10 * limit
    # The data move the clock, which the prior alone would leave at zero.
    assert rms(truth.val["clock000"]) > 3 * rms(errors(held, truth, "clock000"))


def test_the_prior_carries_a_power_spectrum_of_the_legendre_coefficients(tmp_path):
    # Three stations and one source see 2 combinations of the 15 coefficients. The rest is the prior's.
    files = calibrator(tmp_path, stations=3, steps=1, tec_amplitude=0, phase_offsets=False)
    terms = {"clock": {}, "tec": {"screen": "legendre", "prior": {"sigma": "0.1 mTECU", "slope": -3}}}
    found = solve(files.ms, tmp_path, config={"sky": {"flux": "20 Jy"}, "process": terms})
    wavenumber = np.hypot(*np.indices((4, 4)).reshape(2, -1)[:, 1:])
    np.testing.assert_allclose(np.diag(found.data["covariance"][0])[2:], 1e-8 * wavenumber**-3, rtol=0.05)
