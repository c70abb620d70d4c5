"""The filter in blocks, beside a dense textbook one that is given the exact information."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalcal_cli.filter.blocks import Blocks, Layout, widened
from kalcal_cli.filter.coupling import Curvature
from kalcal_cli.filter.evolution import Process, predict
from kalcal_cli.filter.smoother import Adjoint
from kalcal_cli.filter.update import Belief, Information, Prior

STATIONS, REFERENCE = 60, 3


def layout_of(stations=STATIONS):
    """A delay and a phase that count from the reference, and an amplitude that does not."""
    free = np.ones((3, stations), bool)
    free[:2, REFERENCE] = False
    index = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1).T
    return Layout(index, np.array([0, 1, -1]), REFERENCE)


def by_hand(layout):
    """(state, block x slot): each value as its own cause and the shared one, less the reference's."""
    matrix = np.zeros((layout.size, *layout.shape))
    for (station, slot), value in np.ndenumerate(layout.index):
        if value >= 0:
            matrix[value, [station, -1], slot] += 1
            if layout.origin[slot] >= 0:
                matrix[value, [layout.reference, -1], layout.origin[slot]] -= 1
    return matrix.reshape(layout.size, -1)


def dense(covariance):
    size = covariance.blocks.shape[-1]
    causes = np.einsum("ab,aij->aibj", np.eye(len(covariance.blocks)), covariance.blocks)
    matrix = by_hand(covariance.layout)
    return matrix @ causes.reshape(-1, size * len(causes)) @ matrix.T


def measured(layout, rng):
    """The exact information of an array whose stations differ in weight, and the same in blocks."""
    weight, each = rng.uniform(0.5, 2, STATIONS), np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
    exact, blocks = np.zeros((STATIONS, 3, STATIONS, 3)), np.zeros((STATIONS + 1, 3, 3))
    for p, q in zip(*np.triu_indices(STATIONS, 1), strict=True):
        own = weight[p] * weight[q] * each
        exact[p, :, p] += own
        exact[q, :, q] += own
        exact[p, :, q] = exact[q, :, p] = own * [-1, -1, 1]
    blocks[:-1], blocks[-1] = np.einsum("aiaj->aij", exact), exact.sum(axis=(0, 2))
    order = np.argsort(layout.index, axis=None)[2:]
    return exact.reshape(3 * STATIONS, -1)[np.ix_(order, order)], Curvature(layout, blocks)


@pytest.mark.parametrize("crossed", [False, True])
def test_blocks_act_as_the_matrix_that_they_stand_for(crossed):
    rng, layout = np.random.default_rng(1), layout_of(7)
    if crossed:  # the amplitude's slot becomes a Y, which counts from the reference's X
        layout = Layout(layout.index, np.array([0, 1, 1]), REFERENCE)
    roots = rng.normal(size=(8, 3, 3))
    blocks, rows = Blocks(layout, roots @ roots.mT), rng.normal(size=(4, layout.size))
    whole = dense(blocks)
    assert_allclose(np.asarray(blocks), whole, atol=1e-12)
    assert_allclose(rows @ blocks, rows @ whole, atol=1e-12)
    assert_allclose(blocks @ rows[0], whole @ rows[0], atol=1e-12)
    assert_allclose(blocks.diagonal(), np.diag(whole))
    assert_allclose(np.asarray(blocks[6:, 6:]), whole[6:, 6:], atol=1e-12)
    extra = np.arange(layout.size) * (np.arange(layout.size) < 12)
    assert_allclose(np.asarray(widened(blocks, extra)), whole + np.diag(extra), atol=1e-12)
    first, second = layout.index[[0, 5]]
    difference = np.eye(layout.size)[first] - np.eye(layout.size)[second]
    assert_allclose(blocks.between(np.array([0]), 5)[0], difference @ whole @ difference.T, atol=1e-12)


def test_one_wild_station_does_not_move_the_others():
    rng, layout = np.random.default_rng(2), layout_of()
    curvature = measured(layout, rng)[1]
    variance = np.full(layout.shape, 1e-3) * rng.uniform(0.1, 10, layout.shape)
    variance[10], truth = 1e4, np.zeros(layout.size)
    truth[layout.index[10]] = 30.0
    prior = Prior(Belief(0 * truth, Blocks(layout, variance[..., None] * np.eye(3))), layout.size)
    found = prior.update(Information(truth, 0 * truth, curvature))
    assert_allclose(found.values, truth, atol=0.01)


def test_filter_and_smoother_agree_with_the_dense_ones():
    rng, layout, steps = np.random.default_rng(3), layout_of(), 12
    exact, curvature = measured(layout, rng)
    unit = np.tile(np.eye(3), (STATIONS + 1, 1, 1))
    process = Process([slice(0, layout.size)], unit, np.full(layout.shape, 0.003), in_blocks=[slice(0, 3)])
    noise, first = dense(Blocks(layout, process.density)), dense(Blocks(layout, 9 * unit))
    truth = np.cumsum(rng.multivariate_normal(np.zeros(layout.size), noise, steps), axis=0)
    truth += rng.normal(size=layout.size)
    seen = truth + rng.multivariate_normal(np.zeros(layout.size), np.linalg.inv(exact), steps)

    # All steps at once: the joint Gaussian of a random walk.
    later = np.minimum.outer(np.arange(steps), np.arange(steps))
    joint = np.linalg.inv(np.kron(np.ones_like(later), first) + np.kron(later, noise))
    covariance = np.linalg.inv(joint + np.kron(np.eye(steps), exact))
    mean, sigma = covariance @ (seen @ exact).ravel(), np.sqrt(np.diag(covariance))

    belief, filtered = Belief(np.zeros(layout.size), Blocks(layout, 9 * unit)), []
    for index, values in enumerate(seen):
        belief = predict(belief, [process], 1.0) if index else belief
        point = belief.mean
        for _ in range(2):  # an iterated update, with the exact gradient
            information = Information(point, exact @ (values - point), curvature)
            posterior = Prior(belief, layout.size).update(information)
            point = posterior.values
        belief = posterior.belief
        filtered.append((belief, information))
    adjoint, smoothed = Adjoint(layout.shape), []
    for belief, information in filtered[::-1]:
        smoothed.insert(0, adjoint.absorb(belief.mean, belief.covariance, information))
        adjoint.step_back([process], 1.0)
    assert np.abs((np.concatenate([one.mean for one in smoothed]) - mean) / sigma).max() < 0.2
    assert_allclose(
        np.sqrt(np.concatenate([one.covariance.diagonal() for one in smoothed])), sigma, rtol=0.08
    )
