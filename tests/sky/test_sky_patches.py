"""Grouping sources into directions."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalcal_cli.errors import InputError
from kalcal_cli.io.skymodel.read import parse_sky
from kalcal_cli.sky import patches


def sky_of(rows):
    """From (name, patch, RA, Dec, flux), in degrees."""
    lines = [f"{name}, {patch}, {ra}deg, {dec}deg, {flux}" for name, patch, ra, dec, flux in rows]
    return parse_sky("\n".join(["format = Name, Patch, Ra, Dec, I", *lines]), "test")


SKY = sky_of([("a", "P", 359, 0, 1), ("b", "Q", 5, 5, 2), ("c", "P", 1, 0, 3), ("Q", "", 9, 9, 4)])


def test_point_source():
    sky = patches.point_source([2.0, -0.5], 30.0)
    assert sky.patch_names == ("centre",)
    assert_array_equal(sky.stokes, [[30, 0, 0, 0]])
    assert_allclose(patches.patch_centres(sky), [[2.0, -0.5]])


def test_few_loose_sources_get_a_patch_each():
    sky = patches.with_patches(SKY, 1)
    assert sky.patch_names == ("P", "Q", "Q_2")
    assert_array_equal(sky.patch, [0, 1, 0, 2])
    assert SKY.patch[3] == -1


def test_thousands_of_components_fall_into_their_clumps(caplog):
    caplog.set_level(logging.INFO)
    rng = np.random.default_rng(1)
    clumps = np.array([(0, 50), (4, 51), (357, 48), (1, 53)])  # the first straddles RA 0
    truth = rng.integers(4, size=3000)
    radec = clumps[truth] + rng.normal(0, 0.1, (3000, 2))
    flux = rng.uniform(-0.1, 1, 3000) / (1 + truth)
    loose = sky_of((f"s{i}", "", *radec[i], flux[i]) for i in range(3000))
    sky = patches.with_patches(loose, 4)
    assert sky.patch_names == ("cluster1", "cluster2", "cluster3", "cluster4")
    assert_array_equal(sky.patch, truth)
    assert "3000 sources without a patch are grouped into 4 directions" in caplog.text


def test_coincident_sources_leave_no_empty_patch():
    sky = patches.with_patches(sky_of((f"s{i}", "", 10, 20, 0) for i in range(5)), 3)
    assert sky.patch_names == ("cluster1",) and not sky.patch.any()


def test_merge_select_and_subset():
    assert patches.merged(SKY, "all").patch.tolist() == [0, 0, 0, 0]
    chosen = patches.select_patches(SKY, ["Q", "P"])
    assert (chosen.names, chosen.patch_names) == (("a", "b", "c"), ("Q", "P"))
    assert chosen.patch.tolist() == [1, 0, 1]
    for index in ([1, 3], np.array([False, True, False, True])):
        part = patches.subset(SKY, index)
        assert (part.names, part.patch_names, part.patch.tolist()) == (("b", "Q"), ("Q",), [0, -1])
        assert part.stokes[:, 0].tolist() == [2, 4]
    assert patches.subset(SKY, []).names == ()
    with pytest.raises(InputError, match=r"no patch 'P1'\. Did you mean 'P'\? Its patches are: P, Q"):
        patches.select_patches(SKY, ["P1"])


@pytest.mark.parametrize(("fluxes", "ra"), [((1, 3), 0.5), ((-1, -3), 0.5), ((1, -1), 0), ((0, 0), 0)])
def test_patch_centres_across_ra_zero(fluxes, ra):
    stokes = SKY.stokes.copy()
    stokes[[0, 2], 0] = fluxes
    centres = np.degrees(patches.patch_centres(replace(SKY, stokes=stokes)))
    assert_allclose((centres + 180) % 360 - 180, [[ra, 0], [5, 5]], atol=1e-4)


def test_distance_from_the_field(caplog):
    patches.check_near(SKY, np.radians([0, 1]), "field.sky")
    assert not caplog.records
    patches.check_near(SKY, np.radians([349, 0]), "field.sky")
    assert "a, lies 10.0 degrees" in caplog.text
    with pytest.raises(InputError, match=r"field\.sky: the nearest source, a, lies 59\.0 degrees"):
        patches.check_near(SKY, np.radians([300, 0]), "field.sky")


def test_clustering_in_pieces_gives_the_same_patches(monkeypatch):
    places = np.random.default_rng(0).uniform(10, 15, (200, 2))
    sky = sky_of((f"s{i}", "", ra, dec, 1 + i % 7) for i, (ra, dec) in enumerate(places))
    whole = patches.with_patches(sky, 9).patch
    monkeypatch.setattr(patches, "_PAIRS", 100)
    assert_array_equal(patches.with_patches(sky, 9).patch, whole)
    assert len(set(whole)) == 9
