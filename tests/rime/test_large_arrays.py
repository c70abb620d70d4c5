"""What keeps wide fields small on many stations, against the plain sums."""

from contextlib import closing
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from kalcal_cli.commands.simulate.field import make_observation
from kalcal_cli.commands.simulate.scenes import SCENES
from kalcal_cli.commands.simulate.target.lobes import resolved
from kalcal_cli.commands.simulate.target.sky import target_skies
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.rime.coherency import MOST_CELLS, uv_cells
from kalcal_cli.rime.island_sum import IslandSum, Optics
from kalcal_cli.rime.kernels.packing import unpack
from kalcal_cli.rime.links import Links, link_up, of_slots, pieces
from kalcal_cli.sky.islands import island_radius, islands_of
from kalcal_cli.sky.predict import Predictor
from kalcal_cli.terms.modes import Separable
from kalcal_cli.threads import Threads

STATIONS, ISLANDS = 14, 20


def screen(rng):
    """Like a turbulent one: all station modes have the first sky mode, and only the first have many."""
    pairs = np.array([(k, j) for k, j in np.ndindex(STATIONS - 1, 12) if (k + 1) * j <= 11 * (k < 3)])
    modes = rng.normal(size=(STATIONS, STATIONS - 1)), rng.normal(size=(ISLANDS, 12))
    return Separable(*modes, rng.permutation(pairs))


@pytest.mark.parametrize(("far", "groups"), [(-1.0, 1), (1.0, 3)])
def test_links_equal_the_sum_over_baselines_and_islands(far, groups):
    rng = np.random.default_rng(1)
    modes, ends = screen(rng), np.column_stack(np.triu_indices(STATIONS, 1))[3:]
    group, share = np.arange(ISLANDS) % groups, rng.random((len(ends), ISLANDS))
    energy = rng.random((len(ends), 1, groups)).repeat(2, axis=1) * (ends != 5).all(axis=1)[:, None, None]
    size, slots = len(modes.pairs), np.arange(STATIONS) // 2 - 1
    parts = pieces(np.arange(size), modes, far)
    assert len(parts) == 2
    every = [Links(one, other, energy) for one, other in product(parts, parts)]
    every += [Links(of_slots(np.where(slots < 0, -1, slots + size), ISLANDS), one, energy) for one in parts]
    with closing(Threads(2)) as threads:
        link_up(every, ends, group, lambda baselines: share[baselines], threads)
    found = np.zeros((size + slots.max() + 1, size))
    for links in every:
        found[np.ix_(links.one.index, links.other.index)] = links.matrix()
    own = (slots[:, None] == np.arange(slots.max() + 1))[:, None].repeat(ISLANDS, axis=1)
    basis = np.concatenate([modes.basis().reshape(STATIONS, ISLANDS, size), own], axis=-1)
    slopes = basis[ends[:, 0]] + far * basis[ends[:, 1]]
    expected = np.einsum("bsm,bs,bsn->mn", slopes, energy[:, 0, group] * share, slopes[..., :size])
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_fields_variance_equals_the_dense_product():
    rng = np.random.default_rng(2)
    modes = screen(rng)
    root = rng.normal(size=(len(modes.pairs),) * 2)
    expected = ((modes.basis() @ root) ** 2).sum(axis=1)
    np.testing.assert_allclose(modes.variance(root @ root.T).ravel(), expected)


def test_baselines_that_share_cells_keep_the_skys_error():
    scene = replace(SCENES["lofar"]["survey"], stations=160, channels=3, sources=30, directions=3)
    seen, error = make_observation(scene), 0.01
    sky = resolved(scene, target_skies(scene, seen.phase_centre)[1])
    islands = islands_of(sky, sky.stokes[:, 0], sky.patch, island_radius(seen.channels.freq))
    at, ends = (
        antenna_uvw(seen.antennas.positions, seen.phase_centre, seen.times[0]),
        np.c_[seen.ant1, seen.ant2],
    )
    uvw = at[seen.ant2] - at[seen.ant1]
    with closing(Threads(1)) as threads:
        total = IslandSum(sky, islands, Optics(), seen, seen.channels, "scalar", True, threads, error)
        snapshot = total.coherencies.snapshot(seen.times[0], scene.interval, uvw, ends, None, threads)
        found = unpack(total.predict(snapshot, 0 * islands.direction), 3)[0, 0]
    predict = Predictor(sky, seen.phase_centre, seen.channels, planes="scalar", feeds="linear", smearing=True)
    expected = predict(uvw, scene.interval).sum(axis=0)[0]
    assert len(np.unique(snapshot.rows[0][:, 2])) < len(uvw) / 2
    assert np.linalg.norm(found - expected) < error * np.linalg.norm(expected)


def test_cells_are_bounded_however_many_baselines_there_are():
    uvw = np.random.default_rng(3).normal(size=(130_000, 3)) * [1e4, 1e4, 100]
    cell, centres, side = uv_cells(uvw, 1.0)
    assert MOST_CELLS / 3 < len(centres) <= MOST_CELLS
    assert np.abs(centres[cell] - uvw).max() < side
