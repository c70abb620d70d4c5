"""`apply --output`: its averages against plain sums, on the data that users have."""

import re
import shutil

import numpy as np
import pytest
from averaged import assert_same_rows, unit_gains
from casacore.tables import table
from command import kalcal
from ms_samples import START, changed, column, make, rearrange, snapshot, writable
from observed import miss, observe, point_at, random_gains, sky_file, solved, with_fields

from kalcal_cli.api import InputError, apply
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.io.ms.scan import scan
from kalcal_cli.io.ms.tables import open_table

FREQ = 1.4e8 + 1e6 * np.arange(5)


def averaged(*paths, name="new.ms", amplitude=1.0, **options):
    output = paths[0].parent / name
    solutions = unit_gains(paths[0], output.with_suffix(".h5"), amplitude, field=options.get("field"))
    apply(solutions, paths, output=output, **options)
    return output


def test_the_mean_has_the_weights_of_the_corrected_samples(tmp_path, caplog):
    ms, gain = make(tmp_path / "a.ms", windows=[FREQ], steps=6).path, np.array([1, 2, 3, 0.5, np.nan])
    with changed(ms, "FLAG") as flag, changed(ms, "DATA") as data, changed(ms, "FLAG_ROW") as whole:
        flag[:] = np.random.default_rng(0).random(flag.shape) < 0.6
        data[0, 0, 0], flag[0, 0, 0], whole[11] = np.nan, False, True
    new = averaged(ms, amplitude=gain, average_time="17 s", average_freq="2 MHz")
    assert "last holds only 1" in caplog.text and "samples without a solution" in caplog.text
    both = (gain[column(ms, "ANTENNA1")] * gain[column(ms, "ANTENNA2")])[:, None, None]
    good = ~flag & ~whole[:, None, None] & np.isfinite(data * both)

    def summed(values):
        return np.add.reduceat(
            np.where(good, values, 0).reshape(2, 3, 10, 5, 4).sum(1), [0, 2, 4], 2
        ).reshape(20, 3, 4)

    weight = column(ms, "WEIGHT_SPECTRUM") * both**2
    sound = summed(weight) > 0
    np.testing.assert_array_equal(column(new, "FLAG"), ~sound)
    np.testing.assert_array_equal(column(new, "FLAG_ROW"), column(new, "ANTENNA2") == 4)
    np.testing.assert_allclose(column(new, "WEIGHT_SPECTRUM")[sound], summed(weight)[sound], 1e-5)
    expected = summed(weight * data * (1 / both))[sound] / summed(weight)[sound]
    np.testing.assert_allclose(column(new, "DATA")[sound], expected, 1e-4)
    np.testing.assert_allclose(column(new, "WEIGHT")[0], summed(weight)[0].sum(0) / sound[0].sum(0), 1e-5)
    np.testing.assert_allclose(column(new, "SIGMA")[0] ** -2, column(new, "WEIGHT")[0], 1e-5)
    np.testing.assert_allclose(column(new / "SPECTRAL_WINDOW", "CHAN_FREQ"), [[140.5e6, 142.5e6, 144e6]])
    np.testing.assert_allclose(column(new / "SPECTRAL_WINDOW", "CHAN_WIDTH"), [[2e6, 2e6, 1e6]])


def test_no_bin_spans_two_scans(tmp_path):
    ms = observe(tmp_path / "a.ms", seconds=[0, 6, 12, 18, 24, 30, 48, 600, 606])
    with changed(ms, "SCAN_NUMBER") as number:
        number[:] = np.repeat([1, 1, 1, 1, 2, 2, 2, 3, 3], 15)
    new = averaged(ms, average_time=3)
    found = {
        name: column(new, name)[::15]
        for name in ("TIME", "INTERVAL", "TIME_CENTROID", "EXPOSURE", "SCAN_NUMBER")
    }
    np.testing.assert_allclose(found["TIME"] - START, [6, 18, 30, 45, 603])
    np.testing.assert_allclose(found["INTERVAL"], [18, 6, 18, 12, 12])
    np.testing.assert_allclose(found["TIME_CENTROID"] - START, [6, 18, 27, 48, 603])
    np.testing.assert_allclose(found["EXPOSURE"], [18, 6, 12, 6, 12])
    assert found["SCAN_NUMBER"].tolist() == [1, 1, 2, 2, 3]
    np.testing.assert_allclose(column(new / "OBSERVATION", "TIME_RANGE") - START, [[-3, 609]])


def test_a_scan_number_for_each_step_does_not_stop_the_average(real_ms):
    ms = real_ms("wsrt_3c343")
    new = averaged(ms, average_time="3 min", average_freq=4)
    expected = np.add.reduceat(column(ms, "EXPOSURE")[::6], [0, 3, 9, 15])  # a gap follows the third step
    np.testing.assert_allclose(column(new, "EXPOSURE")[::6], expected)
    old, found = (column(one / "SPECTRAL_WINDOW", "CHAN_WIDTH") for one in (ms, new))
    np.testing.assert_allclose(found, 4 * old[:, :4])


def test_rows_may_be_shuffled_reversed_or_missing(tmp_path):
    sample = make(tmp_path / "a.ms", windows=[FREQ])
    ms, place = sample.path, "1.01rad,0.89rad"
    with changed(ms, "ANTENNA2") as second, changed(ms, "UVW") as uvw:
        second[9::10], uvw[9::10] = 3, 0  # an autocorrelation
    plain = averaged(ms, name="plain.ms", shift=place, average_time=2)
    np.testing.assert_array_equal(column(plain, "UVW")[9], 0)
    with writable(ms) as main:
        old = {
            name: main.getcol(name, 10, 9)
            for name in ("ANTENNA1", "ANTENNA2", "UVW", "DATA", "WEIGHT_SPECTRUM")
        }
        main.putcol("ANTENNA1", old["ANTENNA2"], 10, 9)
        main.putcol("ANTENNA2", old["ANTENNA1"], 10, 9)
        main.putcol("UVW", -old["UVW"], 10, 9)
        for name in ("DATA", "WEIGHT_SPECTRUM"):
            main.putcol(name, old[name][..., [0, 2, 1, 3]].conj(), 10, 9)
    rearrange(ms, np.r_[39:30:-1, :20, 21:30])  # the second bin lacks the first baseline
    new = averaged(ms, shift=place, average_time=2)
    (rows,) = np.nonzero(column(new, "ANTENNA1") != column(new, "ANTENNA2"))
    rows = rows[rows != rows[9]]
    for name in ("DATA", "WEIGHT_SPECTRUM", "UVW"):
        np.testing.assert_allclose(column(new, name)[rows], column(plain, name)[np.r_[:9, 15:23]], 1e-5)
    assert column(new, "FLAG")[14].all() and column(new, "EXPOSURE")[14] == 0
    ends = antenna_uvw(sample.observation.antennas.positions, (1.01, 0.89), START + 15)
    np.testing.assert_allclose(column(new, "UVW")[14], ends[1] - ends[0], atol=0.01)


def log_pointing(ms):
    times = np.unique(column(ms, "TIME"))
    with writable(ms / "POINTING") as log:
        log.addrows(len(times))
        log.putcol("TIME", times)


def test_time_chunks_and_sub_bands_give_what_the_whole_gives(tmp_path):
    whole, parts = make(tmp_path / "a.ms", windows=[FREQ], steps=7), []
    for band, channels in enumerate((slice(0, 3), slice(3, 5))):
        for chunk, steps in enumerate((slice(0, 4), slice(4, 7))):
            times = whole.observation.times[steps]
            part = make(
                tmp_path / f"{band}{chunk}.ms", windows=[FREQ[channels]], steps=len(times), times=times
            ).path
            for name in ("DATA", "WEIGHT_SPECTRUM", "UVW"):
                with changed(part, name) as values:
                    own = column(whole.path, name)[10 * steps.start : 10 * steps.stop]
                    values[:] = own if name == "UVW" else own[:, channels]
            log_pointing(part)
            parts.insert(0, part)
    for ms, where in ((parts[0], np.s_[:]), (whole.path, np.s_[40:, 3:])):
        with changed(ms, "FLAG") as flag:
            flag[where] = True
    options = {"shift": "1.01rad,0.89rad", "average_time": 3, "average_freq": 2}
    new, expected = averaged(*parts, **options), averaged(whole.path, name="whole.ms", **options)
    assert_same_rows(new, expected)
    np.testing.assert_array_equal(column(new, "EXPOSURE"), column(expected, "EXPOSURE"))
    np.testing.assert_array_equal(column(new / "POINTING", "TIME"), whole.observation.times)
    assert len(column(new / "FEED", "ANTENNA_ID")) == 5
    with pytest.raises(InputError, match="same channels at the same times"):
        averaged(parts[1], shutil.copytree(parts[1], tmp_path / "twin.ms"), name="twice.ms")


def test_sub_bands_far_apart_stay_windows_and_antennas_match_by_name(tmp_path, caplog):
    low = make(tmp_path / "a.ms", windows=[FREQ], stations=[4, 2, 1]).path
    high = make(tmp_path / "b.ms", windows=[FREQ[:4] + 3e7]).path
    new = averaged(high, low, average_freq=2)
    assert "no even grid" in caplog.text
    assert column(new / "SPECTRAL_WINDOW", "NUM_CHAN").tolist() == [3, 2]
    with table(str(new), ack=False) as main, main.query("DATA_DESC_ID == 0") as rows:
        assert rows.getcol("ANTENNA1")[:3].tolist() == [4, 4, 2]
        np.testing.assert_allclose(rows.getcol("DATA")[:, 2], column(low, "DATA")[:, 4], 1e-6)
    with pytest.raises(InputError, match="one ANTENNA table cannot serve both"):
        averaged(high, make(tmp_path / "c.ms", windows=[FREQ], stations=[0, 9]).path, name="x.ms")


def test_a_chosen_window_becomes_the_first_in_every_table(real_ms):
    ms = real_ms("vla_unequal_windows")
    new = averaged(ms, spw="1:1~3", average_freq=3)
    with table(f"{ms}/SPECTRAL_WINDOW", ack=False) as old:
        np.testing.assert_allclose(
            column(new / "SPECTRAL_WINDOW", "CHAN_FREQ"), old.getcell("CHAN_FREQ", 1)[2]
        )
    for name in ("FEED", "SOURCE", "CALDEVICE", "DATA_DESCRIPTION"):
        with open_table(ms / name) as old:  # the archive lacks the lock files, which hold the row counts
            before, after = old.getcol("SPECTRAL_WINDOW_ID"), column(new / name, "SPECTRAL_WINDOW_ID")
        assert after.tolist() == [0] * np.count_nonzero(before == 1) != [], name


def test_every_field_is_written_unless_the_data_are_shifted(tmp_path):
    ms = observe(tmp_path / "a.ms", random_gains(6, 1), seconds=range(0, 54, 6))
    with_fields(ms, [("unseen", 2, 0.5), ("cal", 1, 0.9), ("target", 1.02, 0.9)], np.repeat([1, 2, 1], 3))
    solutions = solved(ms, tmp_path, sky={"fields": {"cal": {"flux": "1 Jy"}}})
    apply(solutions, ms, output=(new := tmp_path / "new.ms"), average_time=2)
    assert column(new / "FIELD", "NAME") == ["cal", "target"]
    assert column(new, "FIELD_ID")[::15].tolist() == [0, 0, 1, 1, 0, 0]
    assert miss(new, name="DATA") < 0.03
    with pytest.raises(InputError, match="Choose one with --field"):
        apply(solutions, ms, output=tmp_path / "x.ms", shift="1rad,0.91rad")
    apply(solutions, ms, output=tmp_path / "x.ms", shift="1rad,0.91rad", field="target")
    assert (
        column(tmp_path / "x.ms/FIELD", "NAME") == ["target"]
        and not column(tmp_path / "x.ms", "FIELD_ID").any()
    )


@pytest.mark.parametrize("flipped", [False, True])
def test_an_extracted_source_is_alone_at_the_centre(tmp_path, flipped):
    (here, wanted), (there, other) = (point_at(offset, (1.0, 0.9)) for offset in ((0.2, 0.1), (-0.1, 0.3)))
    ms = observe(tmp_path / "a.ms", random_gains(6, 1), lambda uvw: wanted(uvw) + 3 * other(uvw))
    with changed(ms, "UVW") as uvw:
        uvw *= -1 if flipped else 1
    sky = sky_file(tmp_path / "a.skymodel", [(*here, 1), (*there, 3)])
    solutions = solved(ms, tmp_path, sky={"model": sky}, data={"flip_uvw": flipped})
    new, place = tmp_path / "new.ms", f"{here[0]:.12f}rad,{here[1]:.12f}rad"
    result = kalcal(
        "apply",
        solutions,
        ms,
        "--output",
        new,
        "--extract",
        place,
        "--average-time",
        "36s",
        "--average-freq",
        8,
    )
    assert "Averaged 6 steps into one of 36 s" in result.stderr and "Wrote" in result.stderr
    assert column(new, "DATA").shape == (15, 1, 4) and miss(new, name="DATA") < 0.005
    np.testing.assert_allclose([scan(new).phase_centre, scan(new).pointing], [here, (1.0, 0.9)])
    assert "averaged_steps=6" in column(new / "HISTORY", "APP_PARAMS")["array"]
    with pytest.raises(InputError, match="subtracted already"):
        apply(solutions, new, subtract=True)
    result = kalcal("apply", solutions, ms, "-o", new, "--overwrite", "--extract", "1rad,0.9rad")
    assert "no source in" in result.stderr and np.abs(column(new, "DATA")).max() < 0.05


def test_a_shift_from_b1950_ends_in_j2000(tmp_path):
    ms = observe(tmp_path / "a.ms")
    with writable(ms / "FIELD") as field, writable(ms) as main:
        main.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "B1950"})
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            field.putcolkeyword(name, "MEASINFO", {"type": "direction", "Ref": "B1950"})
    old = scan(ms)
    here = np.add(old.phase_centre, 0.003)
    back = "{:.12f}rad,{:.12f}rad".format(*old.phase_centre)
    new = averaged(ms, shift="{:.12f}rad,{:.12f}rad".format(*here))
    np.testing.assert_allclose([scan(new).phase_centre, scan(new).pointing], [here, old.phase_centre])
    again = averaged(new, name="again.ms", shift=back, again=True)
    assert scan(again).north_angle == 0 != old.north_angle and miss(again, name="DATA") < 0.02
    turn = [column(one, "UVW") @ [1j, 1, 0] for one in (again, ms)]
    np.testing.assert_allclose(np.angle(turn[0] / turn[1]), old.north_angle, atol=1e-9)


def test_a_source_at_the_stated_radius_keeps_nine_tenths(tmp_path):
    ms = observe(tmp_path / "a.ms", noise=0)
    words = "apply", unit_gains(ms, tmp_path / "unit.h5"), ms, "-o", tmp_path / "new.ms", "--average-freq", 8
    radius = float(re.search(r"within (\S+) arcmin", kalcal(*words).stderr)[1]) / 60
    uv = column(ms, "UVW") @ [1, 1j, 0]
    offset = radius * np.exp(1j * np.angle(uv[np.abs(uv).argmax()]))
    ms = observe(tmp_path / "b.ms", sky=point_at((offset.real, offset.imag), (1.0, 0.9))[1], noise=0)
    found = column(averaged(ms, name="smeared.ms", average_freq=8), "DATA")[..., 0]
    assert np.abs(found).min() == pytest.approx(0.9, abs=0.005)


@pytest.fixture
def given(tmp_path):
    ms = make(tmp_path / "a.ms", steps=6).path
    return unit_gains(ms, tmp_path / "unit.h5"), ms


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--shift 1rad,1rad", "Name it with --output"),
        ("-o a.ms --overwrite", "would change the input"),
        ("-o a.ms/new.ms", "would change the input"),
        ("-o . --overwrite", "would change the input"),
        ("-o notes --overwrite", "is no Measurement Set"),
        ("-o old.ms", "give --overwrite"),
        ("-o mine", "is in the way"),
        ("-o nowhere/new.ms", "does not exist"),
        ("-o new.ms --average-time 0", "--average-time"),
        ("-o new.ms --average-time 2.5", "has no unit"),
        ("-o new.ms --average-freq 2min", "no unit of frequency"),
        ("-o new.ms --shift nowhere", "no direction 'nowhere'"),
        ("-o new.ms --column R", "Leave out --column"),
        ("-o new.ms --workers 2", "One process"),
    ],
)
def test_a_refusal_changes_nothing(given, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    for name in ("notes/a.txt", "old.ms/table.dat", "mine.partial/a.txt"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text("precious")
    before = snapshot(tmp_path)
    result = kalcal("apply", *given, *words.split())
    assert result.exit_code == 2 and cause in result.stderr
    assert snapshot(tmp_path) == before


def test_an_old_output_lasts_until_the_new_one_is_whole(given, tmp_path):
    new = tmp_path / "new.ms"
    apply(*given, output=new)
    before = snapshot(new)

    def stop(done, total):
        if done == 4:
            with pytest.raises(InputError, match="another kalcal is writing it"):
                apply(*given, output=new, overwrite=True)
            shutil.copytree(tmp_path / "new.ms.partial", tmp_path / "as-killed")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        apply(*given, output=new, overwrite=True, average_time=2, progress=stop)
    assert snapshot(new) == before and not (tmp_path / "new.ms.partial").exists()
    (tmp_path / "as-killed").rename(tmp_path / "new.ms.partial")
    apply(*given, output=new, overwrite=True, average_time=2)
    assert len(column(new, "TIME")) == 30 and not (tmp_path / "new.ms.partial").exists()


@pytest.mark.parametrize("from_step", [0, 3])
def test_a_full_disk_leaves_nothing(given, tmp_path, monkeypatch, from_step):
    full = shutil.disk_usage(tmp_path)._replace(free=1000)

    def fill(done, total):
        if done == from_step:
            monkeypatch.setattr(shutil, "disk_usage", lambda path: full)

    fill(0, 0)
    with pytest.raises(InputError, match=r"new\.ms: needs .* the free space is"):
        apply(*given, output=tmp_path / "new.ms", progress=fill)
    assert not list(tmp_path.glob("new.ms*"))
