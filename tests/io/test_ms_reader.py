"""Whatever its rows and weights look like, an MS reads as the values that were put into it."""

import pickle
import resource

import numpy as np
import pytest
from casacore.tables import makearrcoldesc, maketabdesc
from ms_samples import START, assert_same, changed, make, read, rearrange, writable

from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import tables
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.scan import channel_index, observe, scan


@pytest.fixture
def ms(tmp_path):
    """4 steps of 10 baselines and 3 channels."""
    return make(tmp_path / "a.ms")


def drop(sample, where):
    sample.vis[where] = sample.weight[where] = 0


def test_clean_file(ms):
    found = read(ms.path)
    assert_same(found, ms)
    assert (found.dropped, found.notes) == ({}, "")
    got, put = found.observation, ms.observation
    assert (got.telescope, got.field, got.phase_centre) == ("TEST", "target", (1.0, 0.9))
    assert (got.antennas.names, got.antennas.mounts) == (put.antennas.names, put.antennas.mounts)
    for name in ("ant1", "ant2", "times", "intervals"):
        np.testing.assert_array_equal(getattr(got, name), getattr(put, name))


def test_planes_and_models(tmp_path):
    ms = make(tmp_path / "a.ms", models=["M0", "M1"])
    with changed(ms.path, "FLAG") as flag:
        flag[3, 1, 0] = True
    with changed(ms.path, "M1") as model:
        model[4, 2, 3] = np.nan
    drop(ms, (0, 0, 3, 1))
    drop(ms, (0, 3, 4, 2))
    diagonal = read(ms.path, planes="diagonal", model_columns=["M0", "M1"])
    np.testing.assert_allclose(diagonal.vis, ms.vis[:, ::3], rtol=1e-6)
    scalar = read(ms.path, planes="scalar", model_columns=["M0", "M1"])
    mean = np.average(ms.vis[:, ::3], axis=1, weights=ms.weight[:, ::3])
    np.testing.assert_allclose(scalar.vis[:, 0], mean, atol=1e-6)
    np.testing.assert_allclose(scalar.weight[:, 0], ms.weight[:, ::3].sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(scalar.model[:, :, 0], np.stack([2 * mean, 3 * mean], axis=1), atol=3e-6)


def test_bad_samples_are_dropped_and_counted_once(ms):
    with changed(ms.path, "DATA") as data, changed(ms.path, "WEIGHT_SPECTRUM") as weight:
        data[:4, 0, 0] = [np.nan, complex(1, np.inf), 0, np.nan]
        weight[4:8, 0, 0] = [np.nan, np.inf, 0, -1]
    with changed(ms.path, "FLAG") as flag, changed(ms.path, "FLAG_ROW") as flag_row:
        flag[3, 0, 0] = flag_row[12] = True
    with changed(ms.path, "UVW") as uvw:
        uvw[25, 1] = np.nan
    for where in (np.s_[0, 0, :8, 0], np.s_[1, :, 2], np.s_[2, :, 5]):
        drop(ms, where)
    ms.uvw[2, 5] = 0
    assert_same(read(ms.path), ms)
    with StepReader(*observe([ms.path]), planes="full") as reader:
        steps = [reader.read(index) for index in (2, 0, 1, 0)]
    counts = {"flagged": 13, "not finite": 4, "exactly zero": 1, "zero weight": 2, "without UVW": 12}
    assert reader.dropped == counts
    assert not np.shares_memory(steps[1].vis, steps[3].vis)
    np.testing.assert_array_equal(steps[1].vis, steps[3].vis)


def test_autocorrelations_are_ignored(ms):
    rearrange(ms.path, np.r_[0, 0:40])
    with changed(ms.path, "ANTENNA2") as ant2, changed(ms.path, "DATA") as data:
        ant2[0], data[0] = 0, 1e6
    assert_same(read(ms.path), ms)


@pytest.mark.parametrize("variant", ["absent", "empty", "zeros", "sigma_spectrum", "sigma"])
def test_weight_variants(ms, variant):
    with writable(ms.path) as main:
        spectrum = main.getcol("WEIGHT_SPECTRUM")
        main.removecols(["WEIGHT_SPECTRUM", "WEIGHT"] if variant == "sigma" else "WEIGHT_SPECTRUM")
        if variant not in ("absent", "sigma"):
            name = "SIGMA_SPECTRUM" if variant == "sigma_spectrum" else "WEIGHT_SPECTRUM"
            shape = [3, 4] if variant == "zeros" else []
            main.addcols(maketabdesc(makearrcoldesc(name, 0.0, ndim=2, shape=shape, valuetype="float")))
        if variant == "sigma_spectrum":
            main.putcol(name, spectrum**-0.5)
        elif variant == "zeros":
            main.putcol(name, 0 * spectrum)
    if variant != "sigma_spectrum":
        ms.weight[:] = ms.weight.mean(axis=-1, keepdims=True)
    found = read(ms.path)
    assert_same(found, ms)
    assert ("holds no weights" in found.notes) == (variant == "zeros")


@pytest.mark.parametrize("factor", [1e-25, 1e7, 1e30])
def test_weights_of_any_scale_come_out_near_one(ms, factor):
    plain = read(ms.path, raw_weights=False)
    with changed(ms.path, "WEIGHT_SPECTRUM") as weight:
        weight *= factor
    assert_same(read(ms.path, raw_weights=False), plain)
    assert 0.7 < np.median(plain.weight) < 1.4


@pytest.mark.parametrize(
    ("columns", "value", "cause"),
    [
        (["FLAG"], True, "is flagged"),
        (["FLAG_ROW"], True, "is flagged"),
        (["WEIGHT", "WEIGHT_SPECTRUM"], 0, "all weights"),
        (["DATA"], 0, "DATA are zero"),
    ],
)
def test_nothing_usable(ms, columns, value, cause):
    for name in columns:
        with changed(ms.path, name) as values:
            values[1:] = value
    assert np.count_nonzero(read(ms.path).weight) == 12
    for name in columns:
        with changed(ms.path, name) as values:
            values[0] = value
    with pytest.raises(InputError, match=f"a.ms.*{cause}"):
        read(ms.path)


@pytest.mark.parametrize("chunk", [17, tables.CHUNK_ROWS])
def test_shuffled_missing_reversed_and_jittered_rows(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(tables, "CHUNK_ROWS", chunk)
    monkeypatch.setattr(tables, "_PIECE_ROWS", 7)
    ms = make(tmp_path / "a.ms", windows=([1e8, 1.1e8], [2e8, 2.1e8]), models=["M0"])
    rng = np.random.default_rng(5)
    back = rng.random(80) < 0.4
    with writable(ms.path) as main:
        ant1, ant2 = main.getcol("ANTENNA1"), main.getcol("ANTENNA2")
        main.putcol("ANTENNA1", np.where(back, ant2, ant1))
        main.putcol("ANTENNA2", np.where(back, ant1, ant2))
        main.putcol("UVW", main.getcol("UVW") * np.where(back, -1, 1)[:, None])
        main.putcol("TIME", main.getcol("TIME") + rng.uniform(-0.3, 0.3, 80))
    for name in ("DATA", "M0", "WEIGHT_SPECTRUM"):
        with changed(ms.path, name) as values:
            values[back] = values[back][..., [0, 2, 1, 3]].conj()
    rearrange(ms.path, rng.permutation(np.delete(np.arange(80), [23, 33])))
    drop(ms, np.s_[1, :, 3])
    ms.uvw[1, 3] = 0
    found = read(ms.path, model_columns=["M0"])
    assert_same(found, ms)
    np.testing.assert_allclose(found.model[:, 0], 2 * ms.vis, rtol=1e-6)
    np.testing.assert_allclose(found.observation.times, ms.observation.times, rtol=0, atol=0.15)


def test_the_index_of_a_sorted_file_has_one_run_a_step(ms, monkeypatch):
    monkeypatch.setattr(tables, "CHUNK_ROWS", 7)
    index = pickle.loads(pickle.dumps(scan(ms.path))).timeline
    assert (index.run_start.tolist(), index.run_length.tolist()) == ([0, 10, 20, 30], [10] * 4)


def test_one_step_with_its_baselines_in_another_order(ms):
    assert scan(ms.path).timeline.regular
    rearrange(ms.path, np.r_[0:31, 32, 31, 33:40])
    assert_same(read(ms.path), ms)


def test_duplicate_rows_count_once(ms):
    rearrange(ms.path, np.r_[0:40, 5, 6])
    with changed(ms.path, "FLAG_ROW") as flag_row, changed(ms.path, "TIME") as time:
        flag_row[6] = True
        time[40] += 1e-3
    found = read(ms.path)
    assert_same(found, ms)
    assert found.dropped == {"duplicate": 12, "flagged": 12}


@pytest.mark.parametrize(("stated", "used"), [(6, 6), (0.04, 0.04), (0, 6), (600, 6), (np.nan, 6)])
@pytest.mark.parametrize("stagger", [0, 0.05])
def test_gaps_and_wrong_intervals(tmp_path, stated, used, stagger):
    times = START + np.array([0, 6, 3000, 3006.0])
    ms = make(tmp_path / "a.ms", times=times, intervals=np.full(4, stated, float))
    with changed(ms.path, "TIME") as time:
        time += np.tile(np.repeat([-stagger, stagger], 5), 4)
    found = read(ms.path)
    assert_same(found, ms)
    np.testing.assert_allclose(found.observation.times, times, rtol=0, atol=1e-5)
    np.testing.assert_allclose(found.observation.intervals, used, rtol=1e-5)


def test_one_step_and_one_channel(tmp_path):
    ms = make(tmp_path / "a.ms", steps=1, windows=([1e8],))
    assert_same(read(ms.path), ms)


def test_baseline_dependent_averaging(ms):
    with changed(ms.path, "TIME") as time, changed(ms.path, "INTERVAL") as interval:
        time[[0, 20]] += 3
        interval[[0, 20]] = 12
    rearrange(ms.path, np.delete(np.arange(40), [10, 30]))
    found = read(ms.path)
    assert "baseline-dependent averaging" in found.notes
    assert (found.observation.times - START).tolist() == [0, 3, 6, 12, 15, 18]
    assert found.observation.intervals.tolist() == [6, 12, 6, 6, 12, 6]
    np.testing.assert_array_equal(found.vis[[1, 4], :, 0], ms.vis[[0, 2], :, 0])
    np.testing.assert_array_equal(found.vis[[0, 2, 3, 5], :, 1:], ms.vis[:, :, 1:])
    assert np.count_nonzero(found.weight) == 38 * 12


def test_windows_ascend_while_channels_keep_their_order(tmp_path):
    ms = make(tmp_path / "a.ms", windows=([3.5e8, 3.1e8, 3e8], [1e8], [2e8, 2.7e8]))
    found = read(ms.path)
    order = [3, 4, 5, 0, 1, 2]
    np.testing.assert_array_equal(found.vis, ms.vis[..., order])
    np.testing.assert_array_equal(found.observation.channels.freq, ms.observation.channels.freq[order])
    assert found.observation.channels.window.tolist() == [0, 1, 1, 2, 2, 2]
    assert found.observation.channels.width.tolist() == [1e6] * 6
    assert found.observation.windows == ("spw 1", "spw 2", "spw 0")


@pytest.mark.parametrize(
    ("codes", "slots", "feeds"),
    [
        ([9, 12, 10, 11], [0, 3, 1, 2], "linear"),
        ([5, 6, 7, 8], [0, 1, 2, 3], "circular"),
        ([8, 5], [3, 0], "circular"),
        ([12], [3], "linear"),
        ([1], [0], "linear"),
    ],
)
def test_correlations_are_read_by_type(tmp_path, codes, slots, feeds):
    ms = make(tmp_path / "a.ms", hands=tuple(np.arange(4) < len(codes)))
    with changed(ms.path / "POLARIZATION", "CORR_TYPE") as types:
        types[0] = codes
    found = read(ms.path)
    expected = np.zeros_like(ms.vis)
    expected[:, slots] = ms.vis[:, : len(codes)]
    np.testing.assert_array_equal(found.vis, expected)
    np.testing.assert_array_equal(found.weight > 0, expected != 0)
    assert found.observation.feeds == feeds
    assert found.observation.hands == tuple(hand in slots for hand in range(4))


def test_double_precision_data(ms):
    with writable(ms.path) as main:
        main.addcols(maketabdesc(makearrcoldesc("WIDE", 0j, shape=[3, 4], valuetype="dcomplex")))
        main.putcol("WIDE", main.getcol("DATA").astype(complex))
    assert_same(read(ms.path, column="WIDE"), ms)


def test_sub_bands_match_antennas_by_name_and_steps_by_time(tmp_path):
    low = make(tmp_path / "low.ms", windows=([1e8, 1.1e8],), stations=[0, 1, 2])
    high = make(
        tmp_path / "high.ms",
        2,
        windows=([2e8],),
        stations=[5, 2, 0],
        steps=2,
        times=START + np.r_[6.01, 12.01],
    )
    found = read(high.path, low.path)
    assert_same(read(low.path, high.path), found)
    observation = found.observation
    assert (observation.antennas.names, observation.windows) == (
        ("S0", "S1", "S2", "S5"),
        ("low.ms", "high.ms"),
    )
    assert list(zip(observation.ant1, observation.ant2, strict=True)) == [
        (0, 1),
        (0, 2),
        (0, 3),
        (1, 2),
        (2, 3),
    ]
    expected = np.zeros((4, 4, 5, 3), np.complex64)
    expected[:, :, [0, 1, 3], :2] = low.vis
    expected[1:3, :, [4, 2, 1], 2:] = high.vis[:, [0, 2, 1, 3]].conj()
    np.testing.assert_array_equal(found.vis, expected)
    np.testing.assert_array_equal(found.uvw[1:3, [4, 2]], -high.uvw[:, :2])

    observation, scans = observe([high.path, low.path])
    with StepReader(observation, scans, planes="full", subset=[0]) as reader:
        assert reader.channel_index.tolist() == channel_index(scans, [0]).tolist() == [2]
        np.testing.assert_array_equal(reader.read(1).vis, expected[1, ..., 2:])
        assert not reader.read(0).weight.any()


def test_a_flagged_sub_band_is_only_noted(ms, tmp_path):
    other = make(tmp_path / "b.ms", windows=([2e8],))
    with changed(other.path, "FLAG") as flag:
        flag[:] = True
    found = read(ms.path, other.path)
    assert "b.ms: every selected cross-correlation is flagged" in found.notes
    assert found.weight.any(axis=(0, 1, 2)).tolist() == [True, True, True, False]


def test_more_sub_bands_than_may_stay_open(tmp_path, monkeypatch):
    bands = [make(tmp_path / f"{k}.ms", k, windows=([1e8 + k * 1e6],)) for k in range(4)]
    monkeypatch.setattr(resource, "getrlimit", lambda _: (140, 140))
    found = read(*(band.path for band in bands))
    np.testing.assert_array_equal(found.vis, np.concatenate([band.vis for band in bands], axis=-1))


def test_opposite_uvw_are_noted_and_can_be_flipped(ms):
    with changed(ms.path, "UVW") as uvw:
        uvw *= -1
    found = read(ms.path, flip_uvw=True)
    assert scan(ms.path).reversed_uvw
    assert_same(found, ms)
