"""CASA's selections limit the solve, and time chunks make one run."""

import subprocess
from contextlib import suppress

import numpy as np
import pytest
from casacore.tables import table
from manual import ROOT
from ms_samples import START, changed, column, writable
from observed import ANTENNAS, BAND, GAINS, miss, observe, random_gains, solved, with_fields

from kalcal_cli.api import InputError, apply, calibrate, open_solutions
from kalcal_cli.io.ms.expressions import baselines_named, times_named
from kalcal_cli.io.ms.narrowing import narrow
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.ms.scan import combine, scan

GAIN = random_gains(ANTENNAS, 1)


def chosen_samples(path, field=None, **selection):
    """(time, baseline) bool, with the times and the baselines' names."""
    scans = narrow([scan(path, field=field, numbered=True)], **selection)
    observation = combine(scans)
    with StepReader(observation, scans, planes="scalar") as reader:
        used = [reader.read(index).weight[0].any(axis=1) for index in range(len(observation.times))]
    names = observation.antennas.names
    return {
        (round(observation.times[step]), names[observation.ant1[b]], names[observation.ant2[b]])
        for step, b in np.argwhere(used)
    }


@pytest.mark.parametrize(
    ("key", "function", "texts"),
    [
        (
            "antenna",
            "baseline",
            ["S1", "0~2&", "S0,S1&S2,S3", "!S4", "S[0-2]&&;!S0&S1", "!1&2;!3", "S*&5", "<2km"],
        ),
        ("uvrange", "uvdist", [">1500m", "<1.5km", "800~2000m", "0~900m,>2km", ">7.4klambda"]),
    ],
)
def test_selections_equal_casacores(tmp_path, key, function, texts):
    ms = observe(tmp_path / "a.ms", windows=[BAND[:1]])
    for text in texts:
        with table(str(ms), ack=False) as main, main.query(f"mscal.{function}('{text}')") as rows:
            found = zip(*map(rows.getcol, ("TIME", "ANTENNA1", "ANTENNA2")), strict=True)
            expected = {(round(time), f"S{p}", f"S{q}") for time, p, q in found}
        assert 0 < len(expected) < 90 and chosen_samples(ms, **{key: text}) == expected, text


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """Six steps from 2014/02/24/23:06:40, an hour apart, in the scans 1, 1, 2, 2, 5, 5."""
    ms = observe(tmp_path_factory.mktemp("scans") / "a.ms", seconds=3600 * np.arange(6))
    with changed(ms, "SCAN_NUMBER") as numbers:
        numbers[:] = np.repeat([1, 2, 5], 30)
    return ms


@pytest.mark.parametrize(
    ("selection", "steps"),
    [
        ({"scan": "1,5"}, {0, 1, 4, 5}),
        ({"scan": "2~9"}, {2, 3, 4, 5}),
        ({"scan": "<=2"}, {0, 1, 2, 3}),
        ({"timerange": "<23:30:00"}, {0}),
        ({"timerange": ">25/02:06:40"}, {3, 4, 5}),
        ({"timerange": "2014/02/25/00:00:00~01:30:"}, {1, 2}),
        ({"timerange": "23:00:00+2:10:00", "scan": "2"}, {2}),
        ({"timerange": "23:06:41, 02/25/04:06:38.5"}, {0, 5}),
    ],
)
def test_scans_and_times(scans, selection, steps):
    assert {round((time - START) / 3600) for time, *_ in chosen_samples(scans, **selection)} == steps


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"scan": [1, 3]}, "`3` chooses nothing. The data hold the scans 1, 2, 5"),
        ({"timerange": "10:00:00~11:00:00"}, "hold 2014/02/24/23:06:40~2014/02/25/04:06:40"),
        ({"timerange": "2014/13/01/0:0"}, "cannot read"),
        ({"antenna": "S1&S9"}, "`S9` chooses nothing. The data hold the antennas S0, S1"),
        ({"antenna": "S1&&&"}, "chooses nothing"),
        ({"antenna": "S1') or ('"}, "chooses nothing"),
        ({"uvrange": ">100km"}, r"chooses nothing. The data hold about \d+~\d+m"),
        ({"uvrange": ">3 furlongs"}, "cannot read .* Write it as in"),
    ],
)
def test_a_bad_selection_lists_what_exists(scans, tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        solved(scans, tmp_path, data=data)


@pytest.mark.parametrize("data", [{"uvrange": ">1km"}, {"uvrange": ">4.7klambda"}, {"antenna": "!S0&S1"}])
def test_rows_that_were_left_out_are_corrected(tmp_path, data):
    def sky(uvw):
        extra = np.hypot(uvw[:, 0], uvw[:, 1]) < 950 if "uvrange" in data else np.arange(len(uvw)) == 0
        assert extra.any()
        return 1 + 0.5 * extra[:, None]

    ms = observe(tmp_path / "a.ms", GAIN, sky)
    apply(solved(ms, tmp_path, data=data), ms)
    assert miss(ms, np.concatenate([sky(uvw) for uvw in np.split(column(ms, "UVW"), 6)])[..., None]) < 0.03


def test_time_chunks_of_sub_bands_equal_one_file(tmp_path):
    def chunk(band, part):
        path = observe(
            tmp_path / f"{band}{part}.ms",
            GAIN,
            windows=[BAND + 1e7 * band],
            seconds=range(36 * part, 36 * part + 36, 6),
        )
        with changed(path, "SCAN_NUMBER") as numbers:
            numbers[:] = part
        return path

    paths = [chunk(*which) for which in [(1, 1), (0, 0), (0, 1), (1, 0)]]
    with open_solutions(solved(paths, tmp_path)) as file:
        assert len(file.dataset("time")) == 12 and len(file.dataset("frequency")) == 16
        state = file.dataset("state")[:]
    apply(tmp_path / "solutions.h5", paths)
    assert max(map(miss, paths)) < 0.03
    with open_solutions(solved(sorted(paths), tmp_path)) as file:
        np.testing.assert_allclose(file.dataset("state")[:], state, atol=1e-6)
    with open_solutions(solved(paths, tmp_path, data={"scan": 1})) as file:
        np.testing.assert_array_equal(file.dataset("time")[:], START + np.arange(36, 72, 6))
    with pytest.raises(InputError, match="same channels at the same times"):
        solved([paths[1], observe(tmp_path / "again.ms", seconds=range(30, 60, 6))], tmp_path)


def test_stations_name_antennas_that_are_numbered(tmp_path):
    ms = observe(tmp_path / "a.ms", GAIN)
    with writable(ms / "ANTENNA") as antenna:
        antenna.putcol("NAME", list("123456"))
        antenna.putcol("STATION", ["JB", "WB", "EF", "MC", "NT", "O8"])
    assert chosen_samples(ms, antenna="EF&@MC") == chosen_samples(ms, antenna="3&4")
    with changed(ms, "FLAG") as flag:
        flag[column(ms, "ANTENNA2") == 5] = True
    process = {"phase": {}, "amplitude": {"tie": [["JB", "WB"]]}}
    summary = calibrate(GAINS | {"reference": "EF", "process": process}, ms, tmp_path / "s.h5", threads=1)
    assert summary["reference"] == "3" and "for 6 (O8)." in " ".join(summary["warnings"])


def test_generated_antenna_selections_equal_casacores(tmp_path):
    """Names that are numbers out of order, and stations that look like names."""
    ms, rng = observe(tmp_path / "a.ms", seconds=[0], windows=[BAND[:1]]), np.random.default_rng(4)
    with writable(ms / "ANTENNA") as antenna:
        antenna.putcol("NAME", ["1", "2", "3", "S4", "10", "E-5"])
        antenna.putcol("STATION", ["W1", "W2", "S1", "EF", "N1", "O8"])
    words = "0 1 3 4 5 03 10 0~2 3~5 S4 E-5 EF S* W? "
    words += '?1 S[^1] S[1-4] [^SW]* ^S4 ^W* "S{1,4}" @W* @S1 1~3@W* S4@EF *'
    lengths, antennas = ["<2km", ">1500m", "100.0~2000.0", "1.0~2.5km"], scan(ms).antennas

    def some():
        return ",".join(rng.choice(words.split(), rng.integers(1, 3)))

    def part():
        forms = [some(), f"{some()}&", f"{some()}&{some()}", f"{some()}&&{some()}", rng.choice(lengths)]
        return rng.choice(["", "", "!"]) + rng.choice(forms)

    with table(str(ms), ack=False) as main:
        pairs = main.getcol("ANTENNA1"), main.getcol("ANTENNA2")
        for text in (";".join(part() for _ in range(rng.integers(1, 4))) for _ in range(400)):
            expected = main.query(f"mscal.baseline('{text}')").rownumbers(main)
            assert np.flatnonzero(baselines_named(text, antennas)[pairs]).tolist() == list(expected), text


@pytest.mark.parametrize(
    ("text", "steps"),
    [
        ("23:06:40+10:00", [0, 1]),
        ("23:06:40+600", [0, 1]),
        ("23:06:40+90:00", range(10)),
        (">23:30", range(12)),
        (">23:30:", range(3, 12)),
        ("2014/02/25/00:00:00~20:00", [6, 7]),
    ],
)
def test_a_time_loses_fields_from_the_left(text, steps):
    """The steps are those that CASA 6.7 chooses."""
    assert np.flatnonzero(times_named(text, START + 600 * np.arange(12), np.full(12, 6))).tolist() == [*steps]


def test_set_up_scans_are_left_out_unless_they_are_asked_for(tmp_path):
    ms = with_fields(observe(tmp_path / "a.ms"), [("cal", 1.0, 0.9), ("peak", 1.1, 0.9)], [0] * 5 + [1])
    modes = ["SYSTEM_CONFIGURATION#UNSPECIFIED", "CALIBRATE_FOCUS#ON_SOURCE", "CALIBRATE_FLUX#ON_SOURCE"]
    with writable(ms / "STATE") as state:
        state.addrows(4)
        state.putcol("OBS_MODE", [*modes, "CALIBRATE_POINTING#ON_SOURCE,CALIBRATE_WVR#ON_SOURCE"])
    with changed(ms, "STATE_ID") as ids:
        ids[:] = np.repeat([0, 1, 2, 3, 2, 3], 15)
    for selection, steps in [({}, {2, 4, 5}), ({"scan": "1"}, set(range(6)))]:
        assert {(time - START) / 6 for time, *_ in chosen_samples(ms, (0, 1), **selection)} == steps


def test_generated_times_scans_and_distances_equal_casas(tmp_path):
    casa = ROOT / "scripts/casa.sh"
    if subprocess.run([casa, "-c", ""], capture_output=True).returncode:
        pytest.skip("CASA is not installed: run scripts/casa.sh --install")
    ms = observe(tmp_path / "a.ms", seconds=3600 + 600 * np.arange(12), windows=[BAND[:1]])
    with changed(ms, "SCAN_NUMBER") as numbers:
        numbers[:] = np.repeat(np.arange(1, 7), 30)
    rng = np.random.default_rng(5)

    def moment(hour):
        minute, second = rng.choice([6, 16, 31, 46]), rng.choice([0, 40, 41.5])
        clock = rng.choice(
            [f"{hour}:{minute}:{second:g}", f"0{hour}:{minute}:"] + [f"{minute}:00"] * (not hour)
        )
        return rng.choice(["", "2014/02/25/"]) + clock

    cases = []
    for _ in range(12):
        (a, b), (low, high) = np.sort(rng.choice(6, 2, replace=False) + 1), np.sort(rng.uniform(300, 3000, 2))
        times = [f"{moment(0)}~{moment(1)}", f">{moment(0)}", f"<{moment(1)}", f"{moment(0)}+{a}{b}:00"]
        cases += [("timerange", "time", text) for text in times]
        cases += [("scan", "scan", text) for text in (f"{a}~{b}", f"{a},{b}", f"<{b + 1}", f">={a}")]
        lengths = [f"{low:.0f}~{high + 500:.0f}m", f">{low / 1e3:.2f}km", f"<{high / 150:.1f}klambda"]
        cases += [("uvrange", "uvdist", text) for text in lengths]
    script = f"""import casatools
for _, key, text in {[tuple(map(str, case)) for case in cases]}:
    ms = casatools.ms(); ms.open({str(ms)!r}); ms.msselect({{key: text}}); print(ms.nrow(True)); ms.close()"""
    done = subprocess.run([casa, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    for (key, _, text), rows in zip(cases, done.stdout.split(), strict=True):
        found = set()
        with suppress(InputError):
            found = chosen_samples(ms, **{key: text})
        assert len(found) == int(rows), text
