"""The report: its verdict, its numbers, its figures and its folder."""

import base64
import json
import os
import subprocess
import sys
import tracemalloc
from html.parser import HTMLParser

import h5py
import matplotlib
import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner

from kalcal_cli.api import calibrate
from kalcal_cli.arrays import wrap
from kalcal_cli.cli.plot import command
from kalcal_cli.commands.plot import diagnostics, screen
from kalcal_cli.commands.plot.health import FLOATING, LOCKED, NO_DATA, UNLOCKED, read_health
from kalcal_cli.commands.plot.report import plot, write_report
from kalcal_cli.commands.plot.style import png
from kalcal_cli.commands.plot.terms import error_figure, term_figure
from kalcal_cli.commands.plot.trace import POINTS, traces
from kalcal_cli.commands.plot.values import Values
from kalcal_cli.commands.plot.verdict import judge
from kalcal_cli.commands.simulate.run import simulate
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.observation import Antennas
from kalcal_cli.terms.registry import soltab_traits

START = 5.1e9
NAMES = [f"S{i}" for i in range(7)]


def new_file(path, names=NAMES, directions=("centre",), **attrs):
    count = len(names)
    antennas = Antennas(tuple(names), np.zeros((count, 3)), np.ones(count), ("",) * count)
    return SolutionWriter(path, antennas, directions, np.zeros((len(directions), 2)), attrs)


def add(writer, name, title, unit, axes, val, sigma=None, **attrs):
    writer.add_soltab(name, title, axes, unit, attrs, sigma=sigma is not None)
    writer.write(name, 0, val, sigma)


def add_diagnostics(writer, times, count, **changes):
    """Those of a good run. A change is (index, value), or a whole dataset."""
    rng, steps = np.random.default_rng(0), len(times)
    chi2 = rng.normal(1, 0.03, (steps, count))
    datasets = {
        "time": times,
        "observed": np.ones(count, np.uint8),
        "lock": np.full((steps, count), LOCKED, np.uint8),
        "chi2": chi2,
        "chi2_total": chi2.mean(axis=1),
        "data_rms": np.full(steps, 9.0),
        "residual_rms": 2 * np.sqrt(chi2.mean(axis=1)),
        "noise_rms": np.full(steps, 2.0),
        "kappa": np.ones(steps),
    }
    for name, change in changes.items():
        if isinstance(change, tuple):
            datasets[name][change[0]] = change[1]
        else:
            datasets[name] = change
    for name, values in datasets.items():
        writer.put(name, values)


def add_state(writer, times, parameters):
    rng = np.random.default_rng(1)
    root = rng.normal(size=(len(parameters), len(parameters) + 3))
    writer.put("parameter", parameters)
    writer.put("covariance", np.stack([root @ root.T, np.full((len(root), len(root)), np.nan)]))
    writer.put("covariance_time", times[[0, -1]])
    writer.put("residual_image", rng.normal(size=(3, 33, 33)), {"half_width": 0.05})
    writer.put("residual_image_time", times[[0, len(times) // 2, -1]])


def clock_run(path, names=NAMES, steps=20, attrs=None, **changes):
    """A run with drifting clocks, in which stations without data have no solutions."""
    times, rng = START + 6.0 * np.arange(steps), np.random.default_rng(2)
    val = 1e-9 * np.arange(len(names)) * (1 + np.linspace(0, 0.1, steps))[:, None]
    sigma = np.append(0, np.full(len(names) - 1, 1e-11))
    val += sigma * rng.normal(size=val.shape)
    if "lock" in changes and changes["lock"][1] == NO_DATA:
        val[changes["lock"][0]] = np.nan
    with new_file(path, names, **{"reference": names[0], "complete": True} | (attrs or {})) as writer:
        add(writer, "clock000", "clock", "s", {"time": times, "ant": names}, val, sigma)
        add_diagnostics(writer, times, len(names), **changes)
        add_state(writer, times, [f"clock[{name}] (ns)" for name in names[1:]])
    return path


def noisy_copy(truth, path, reference=2, understate=1):
    """Solutions with known errors about a truth, relative to another station."""
    rng = np.random.default_rng(3)
    with open_solutions(truth) as true:
        names, times = true.antennas, true.dataset("time")[:]
        antennas = Antennas(names, true.positions, np.ones(len(names)), ("",) * len(names))
        attrs = true.attrs | {"reference": names[reference]}
        with SolutionWriter(path, antennas, true.directions, true.direction_radec, attrs) as writer:
            for name, tab in true.soltabs.items():
                val = tab.val[:]
                constant = not np.ptp(val, axis=0).any()
                sigma = np.full(val.shape, 0.005 * np.abs(val).max() or 0.01)
                if soltab_traits(tab.title).relative:
                    axis = list(tab.axes).index("ant")
                    val -= val.take([reference], axis)
                    sigma.swapaxes(0, axis)[reference] = 0
                val += sigma * rng.normal(size=val[: 1 if constant else None].shape)
                val = wrap(val) if tab.title == "phase" else val
                add(writer, name, tab.title, tab.unit, tab.axes, val, sigma / understate, **tab.attrs)
            add_diagnostics(writer, times, len(names))
            add_state(writer, times, [f"{tab}[{name}] (unit)" for tab in true.soltabs for name in names])
    return path


def views_of(path, name, truth=None):
    with open_solutions(path) as solved, open_solutions(truth or path) as true:
        return traces(Values(solved, name, true if truth else None))


def verdict_of(path, truth=None):
    with open_solutions(path) as solutions:
        terms = [views_of(path, name, truth)[0] for name in solutions.soltabs]
        return judge(solutions, read_health(solutions), terms)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))
        self.files = [attrs["data-file"] for tag, attrs in self.tags if tag == "figure"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def smooth(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smooth")
    truth = simulate("lofar", folder, scene="smooth", steps=12, stations=14, channels=2).truth
    return noisy_copy(truth, folder / "solutions.h5"), truth


def test_the_page_embeds_every_figure_and_fetches_nothing(smooth, tmp_path):
    index = plot(smooth[0], tmp_path / "a" / "b", smooth[1])
    page = Page(index)
    assert page.files == [
        *("stations.png", "chi2.png", "residuals.png", "residual-images.png"),
        *("term-clock000.png", "term-clock000-error.png", "term-tec000.png", "term-tec000-error.png"),
        *("screen-tec000.png", "screen-tec000-time.png", "screen-tec000-structure.png", "correlation.png"),
    ]
    assert {path.name for path in index.parent.iterdir()} == {"index.html", *page.files}
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs]
    for file, source in zip(page.files, sources, strict=True):
        assert (
            base64.b64decode(source.removeprefix("data:image/png;base64,"))
            == (index.parent / file).read_bytes()
        )
    assert all(attrs["href"].startswith(("#", "data:")) for _, attrs in page.tags if "href" in attrs)
    assert "The run is good" in page.text


def test_errors_are_relative_to_the_solutions_reference(smooth):
    expected = score(*smooth)["soltabs"]
    for name, scale in (("clock000", 1e9), ("tec000", 1e3)):
        (trace,) = views_of(smooth[0], name, smooth[1])
        assert np.all(trace.true[:, 2] == 0)
        assert trace.tally.error_over_sigma == pytest.approx(expected[name]["error_over_sigma"])
        assert trace.tally.within_3_sigma == pytest.approx(expected[name]["within_3_sigma"])
        assert trace.tally.rms_error == pytest.approx(trace.typical_sigma, rel=0.15)
        with open_solutions(smooth[0]) as solutions:
            assert trace.val.ravel() == pytest.approx(scale * solutions.soltabs[name].val[:].ravel())


@pytest.mark.parametrize(("understate", "grade"), [(1, "good"), (3, "doubtful"), (50, "bad")])
def test_overconfidence_spoils_the_verdict(smooth, tmp_path, understate, grade):
    path = noisy_copy(smooth[1], tmp_path / "s.h5", understate=understate)
    assert verdict_of(path, smooth[1]).grade == grade
    assert verdict_of(path).grade == "good"


@pytest.mark.parametrize(
    ("changes", "grade", "reason"),
    [
        ({}, "good", "locked for 100%"),
        ({"lock": (np.s_[0], UNLOCKED)}, "good", "locked for 95%"),
        ({"lock": (np.s_[:, 3], NO_DATA)}, "good", "1 station (S3) had no usable data"),
        ({"lock": (np.s_[:, 3:], NO_DATA)}, "doubtful", "4 stations (S3, S4, S5, S6) had no usable data"),
        ({"lock": (np.s_[:], NO_DATA)}, "bad", "No station has data"),
        ({"lock": (np.s_[:, 4], UNLOCKED)}, "doubtful", "1 station (S4) never locked"),
        ({"lock": (np.s_[:, 4:], UNLOCKED)}, "bad", "3 stations (S4, S5, S6) never locked"),
        ({"lock": (np.s_[8:, 4], UNLOCKED)}, "doubtful", "(S4) had no lock for most"),
        ({"lock": (np.s_[5:], UNLOCKED)}, "bad", "locked for 25%"),
        ({"lock": (np.s_[:9], FLOATING)}, "good", "locked for 100%"),
        ({"lock": (np.s_[:, 5], FLOATING)}, "doubtful", "(S5) ended with the phase wrap unknown"),
        ({"chi2_total": (np.s_[:], 2)}, "doubtful", "chi-square is 2"),
        ({"chi2_total": (np.s_[:], 30)}, "bad", "chi-square is 30"),
        ({"chi2_total": (np.s_[:], 0.1)}, "doubtful", "overrated"),
        ({"chi2_total": (np.s_[:5], 9)}, "doubtful", "at 25% of the steps"),
        ({"chi2": (np.s_[:, 1], 5)}, "doubtful", "(S1) fit poorly"),
        ({"residual_rms": (np.s_[:], 4)}, "doubtful", "2.00 times the thermal noise"),
        ({"residual_rms": (np.s_[:], 18)}, "bad", "raises the data's rms 2.00 times"),
        ({"attrs": {"complete": False}}, "bad", "--resume"),
        ({"attrs": {"summary": json.dumps({"warnings": ["a narrow band"]})}}, "doubtful", "a narrow band"),
    ],
)
def test_verdict(tmp_path, changes, grade, reason):
    verdict = verdict_of(clock_run(tmp_path / "s.h5", **changes))
    assert verdict.grade == grade
    assert reason in " ".join(finding.text for finding in verdict.findings)


def test_a_real_run_with_a_flagged_station_and_a_noisy_channel_is_good(tmp_path):
    files = simulate("lofar", tmp_path, scene="calibrator", steps=10, stations=10)
    with table(str(files.ms), readonly=False, ack=False) as ms:
        flags, data = ms.getcol("FLAG"), ms.getcol("DATA")
        flags[ms.getcol("ANTENNA2") == 9] = True
        data[:, 7] += 100 * np.random.default_rng(0).normal(size=(*data[:, 7].shape, 2)) @ [1, 1j]
        ms.putcol("FLAG", flags)
        ms.putcol("DATA", data)
    summary = calibrate(files.config, files.ms, tmp_path / "s.h5")
    index, verdict = write_report(tmp_path / "s.h5", tmp_path / "plots")
    notes = [finding.text for finding in verdict.findings if finding.grade != "good"]
    assert verdict.grade == "good"
    assert len(notes) == 2 and summary["dead"][0] in notes[0] and "Down-weighted" in notes[1]
    assert {"residual-images.png", "term-phase000.png", "correlation.png"} <= set(Page(index).files)


def test_stations_outside_the_selection_are_not_shown(tmp_path):
    path = clock_run(tmp_path / "s.h5", observed=(np.s_[3:], 0), lock=(np.s_[:, 3:], NO_DATA))
    assert verdict_of(path).grade == "good"
    assert views_of(path, "clock000")[0].panels == ("S0", "S1", "S2")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("stations", "steps", "dead"), [(7, 1, np.s_[:, 3]), (2, 3, np.s_[:]), (256, 5000, np.s_[:, 3])]
)
def test_extreme_sizes_and_stations_without_solutions(tmp_path, stations, steps, dead):
    names = [f"S{i}" for i in range(stations)]
    path = clock_run(tmp_path / "s.h5", names, steps, lock=(dead, NO_DATA), chi2=(dead, np.nan))
    page = Page(plot(path, tmp_path, path))
    assert {"stations.png", "term-clock000.png", "correlation.png"} <= set(page.files)
    assert ("Nothing is solved in clock000" if stations == 2 else "(S3) had no usable data") in page.text


def test_one_bad_step_of_thousands_stays_visible(tmp_path):
    path = clock_run(tmp_path / "s.h5", steps=5000, lock=(np.s_[2501, 4], UNLOCKED))
    with h5py.File(path, "r+") as file:
        file["sol000/clock000/val"][2501, 4] = 100e-9
    (trace,) = views_of(path, "clock000")
    assert len(trace.x) == POINTS
    assert trace.high[:, 4].max() == pytest.approx(100.01)
    with open_solutions(path) as solutions:
        assert np.argwhere(read_health(solutions).lock == UNLOCKED).tolist() == [[250, 4]]


def test_memory_does_not_grow_with_the_steps(tmp_path):
    peaks = []
    for steps in (5000, 25000):
        path = clock_run(tmp_path / "s.h5", [f"S{i}" for i in range(128)], steps)
        tracemalloc.start()
        verdict_of(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.15 * peaks[0]


@pytest.mark.filterwarnings("error")
def test_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "$x_1$", r"$\nosuch{$", "a&b\x1b[2J", "望远镜", "_x", "n" * 300]
    attrs = {"field": "<b>f</b>", "config": "</pre><script>", "summary": '{"warnings": ["<script>"]}'}
    path = clock_run(tmp_path / "<i>.h5", names, attrs=attrs, lock=(np.s_[:, 3], UNLOCKED))
    with h5py.File(path, "r+") as file:
        file["sol000"].move("clock000", '..<script> "$^$')
        file["sol000"]['..<script> "$^$'].attrs["unit"] = "$_$"
    with matplotlib.rc_context({"text.usetex": True}):
        result = CliRunner().invoke(command, [str(path), "-o", str(tmp_path / "out")], catch_exceptions=False)
    assert "Verdict: doubtful" in result.stderr and "a&b" in result.stderr and "\x1b" not in result.stderr
    page = Page(tmp_path / "out" / "index.html")
    assert not {"script", "i"} & {tag for tag, _ in page.tags}
    assert all(text in page.text for text in (*names, "<b>f</b>", "</pre><script>"))
    assert "term-_script_.png" in page.files


def test_every_kind_of_term_gets_the_view_that_suits_it(tmp_path):
    times, freq, rng = START + np.arange(5.0), np.linspace(1e8, 2e8, 9), np.random.default_rng(0)
    shapes = {
        "bandpass_amplitude000": {"time": times[:1], "freq": freq, "ant": NAMES[:2], "pol": ["XX", "YY"]},
        "windows000": {"time": times, "freq": freq, "ant": NAMES[:2]},
        "flux000": {"time": times, "dir": ["a", "b"]},
        "mine000": {"time": times},
    }
    with new_file(tmp_path / "s.h5") as writer:
        for name, axes in shapes.items():
            add(writer, name, "own", "", axes, rng.normal(size=[len(axis) for axis in axes.values()]), 0.1)
    found = {
        name: [(t.along, t.panels, t.curves) for t in views_of(tmp_path / "s.h5", name)] for name in shapes
    }
    assert found == {
        "bandpass_amplitude000": [("frequency", ("S0", "S1"), ("XX", "YY"))],
        "windows000": [
            ("time", ("S0", "S1"), ("112.5 MHz", "137.5 MHz", "162.5 MHz", "187.5 MHz")),
            ("frequency", ("S0", "S1"), ("",)),
        ],
        "flux000": [("time", ("a", "b"), ("",))],
        "mine000": [("time", ("",), ("",))],
    }
    assert len(Page(plot(tmp_path / "s.h5", tmp_path)).files) == 5


def test_phases_are_compared_around_the_circle(tmp_path):
    axes = {"time": START + np.arange(3.0), "ant": NAMES[:3]}
    for name, phases, sigma in (("true", [1.0, 1 + 3.14, 0], 0), ("solved", [0, -3.14, -1], [0, 0.01, 0.01])):
        with new_file(tmp_path / name, NAMES[:3], reference="S0") as writer:
            add(writer, "phase000", "phase", "rad", axes, wrap(np.tile(phases, (3, 1))), sigma)
    (trace,) = views_of(tmp_path / "solved", "phase000", tmp_path / "true")
    assert trace.constant
    dots = error_figure(trace).axes[0].lines[0]
    assert dots.get_ydata() == pytest.approx([0, 2 * np.pi - 6.28, 0])


def test_a_peers_file_is_drawn_without_a_verdict(tmp_path):
    """LoSoTo's order of axes, flags as weights, no sigma, no tables, and soltabs that cannot be drawn."""
    axes = {"pol": [b"XX", b"XY", b"YX", b"YY"], "ant": [b"A", b"B"], "freq": [2e8, 1e8], "time": [1.0, 2, 3]}
    val = np.arange(48.0).reshape(4, 2, 2, 3)
    with h5py.File(tmp_path / "peer.h5", "w") as file:
        for name, own, values in (
            ("amplitude000", axes, val),
            ("empty000", {"time": []}, np.zeros(0)),
            ("odd000", {"ant": [b"A"], "order": [0, 1]}, np.ones((1, 2))),
        ):
            group = file.create_group(f"calibrator/{name}")
            group.attrs["TITLE"] = "amplitude"
            group.update(own | {"val": values, "weight": (values != 3).astype(np.float16)})
            group["val"].attrs["AXES"] = ",".join(own)
    in_time, in_frequency = views_of(tmp_path / "peer.h5", "amplitude000")
    assert np.isnan(in_time.val[:, 0, 4]).tolist() == [True, False, False]
    assert in_frequency.x.tolist() == [100, 200]
    assert np.array_equal(in_frequency.val, val[:, :, ::-1, -1].T)
    index, verdict = write_report(tmp_path / "peer.h5", tmp_path)
    page = Page(index)
    assert verdict.grade == "unknown"
    assert page.files == ["term-amplitude000.png", "term-amplitude000-frequency.png", "term-odd000.png"]
    assert "empty000 holds no real numbers" in page.text and "Of the axis order" in page.text


def test_a_truth_file_alone_shows_its_terms_and_screen(smooth, tmp_path):
    page = Page(plot(smooth[1], tmp_path))
    assert "No verdict" in page.text
    assert page.files == [
        "term-clock000.png",
        "term-tec000.png",
        "screen-tec000.png",
        "screen-tec000-time.png",
        "screen-tec000-structure.png",
    ]


def test_a_truth_of_something_else(smooth, tmp_path):
    path = clock_run(tmp_path / "s.h5")
    with pytest.raises(InputError, match="shares no station"):
        plot(path, tmp_path / "out", smooth[1])
    with pytest.raises(InputError, match="covers none of the times"):
        plot(path, tmp_path / "out", clock_run(tmp_path / "t.h5", time=np.arange(20.0)))
    assert not (tmp_path / "out").exists()
    with new_file(tmp_path / "t.h5") as writer:
        axes = {"time": [START], "ant": NAMES, "pol": ["XX", "YY"]}
        add(writer, "clock000", "clock", "s", axes, np.zeros((1, 7, 2)))
    (trace,) = views_of(path, "clock000", tmp_path / "t.h5")
    assert not trace.tally.compared and "depends on polarization" in trace.notes[0]


def test_a_peers_channel_phases_are_not_held_against_the_true_constant_phase(tmp_path):
    for name, band in (("true", {}), ("peer", {"freq": [1e8, 2e8]})):
        axes = {"time": [START], **band, "ant": NAMES}
        with new_file(tmp_path / name) as writer:
            add(writer, "phase000", "phase", "rad", axes, np.ones([len(axis) for axis in axes.values()]))
    (trace,) = views_of(tmp_path / "peer", "phase000", tmp_path / "true")
    assert not trace.tally.compared and "all terms at once" in trace.notes[0]


def test_the_map_recovers_a_screen_from_differences():
    rng = np.random.default_rng(0)
    points = rng.uniform(-30, 30, (40, 1, 2)) + rng.uniform(-8, 8, (5, 2))
    pixels = rng.uniform(-20, 20, (200, 2))

    def layer(place):
        return 0.5 * place[..., 0] + 10 * np.sin(place[..., 1] / 20)

    tec = layer(points) - layer(points[3])
    tec[7] = np.nan
    found = screen.interpolate(points, tec[..., None], np.zeros(tec.shape), 3, pixels)[:, 0]
    assert np.std(found - layer(pixels)) < 0.02 * np.std(layer(pixels))


def test_the_estimated_screen_lies_beside_the_true_one(smooth):
    with open_solutions(smooth[0]) as solved, open_solutions(smooth[1]) as true:
        frames = screen.screen_frames(solved, Values(solved, "tec000", true))
    assert [len(frames), frames[0].when, frames[-1].when] == [6, "0 s", "66 s"]
    last = frames[-1]
    assert len(last.points) == 14 * 9
    assert 0 < np.nanstd(last.solved - last.true) < 0.1 * np.nanstd(last.true)


def test_the_correlation_is_of_the_last_stored_covariance(tmp_path):
    covariance = np.array([np.eye(2), [[4e-20, -1e-10], [-1e-10, 1]], np.full((2, 2), np.nan)])
    changes = {
        "covariance": covariance,
        "covariance_time": START + np.arange(3),
        "parameter": ["a[x]", "b[x]"],
    }
    with new_file(tmp_path / "s.h5") as writer:
        add_diagnostics(writer, START + np.arange(3), 7, **changes)
    with open_solutions(tmp_path / "s.h5") as solutions:
        shown = diagnostics.correlation_figure(solutions).axes[0].images[0].get_array()
    assert np.allclose(shown, [[1, -0.5], [-0.5, 1]])


def test_a_figure_can_be_saved_by_a_script(tmp_path):
    (trace,) = views_of(clock_run(tmp_path / "s.h5", ["A", r"$\nosuch$"]), "clock000")
    figure = term_figure(trace)
    figure.savefig(tmp_path / "clock.pdf")
    assert (tmp_path / "clock.pdf").read_bytes().startswith(b"%PDF") and png(figure).startswith(b"\x89PNG")


def test_only_an_earlier_reports_files_are_replaced(tmp_path):
    out, path = tmp_path / "out", tmp_path / "s.h5"
    with new_file(path) as writer:
        add(writer, "a000", "own", "", {"time": [START], "ant": NAMES}, np.ones((1, 7)), 0.1)
    out.mkdir()
    (out / "term-a000.png").write_text("mine")
    (out / "term-a000-2.png").symlink_to(tmp_path / "nowhere")
    assert Page(plot(path, out, path)).files == ["term-a000-3.png", "term-a000-error.png"]
    (out / "kept.png").write_bytes((out / "term-a000-error.png").read_bytes())
    assert Page(plot(path, out)).files == ["term-a000-3.png"]
    left = {"index.html", "kept.png", "term-a000.png", "term-a000-2.png", "term-a000-3.png"}
    assert {file.name for file in out.iterdir()} == left
    assert (out / "term-a000.png").read_text() == "mine" and not (tmp_path / "nowhere").exists()
    (out / "index.html").write_text("my page")
    with pytest.raises(InputError, match="no report of kalcal"):
        plot(path, out)
    assert (out / "index.html").read_text() == "my page"
    with pytest.raises(InputError, match="it is a file"):
        plot(path, path)


def test_it_needs_no_home_and_no_display(smooth, tmp_path):
    env = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "MPL", "DISPLAY"))}
    script = "from kalcal_cli.cli import main; main()"
    arguments = [sys.executable, "-c", script, "plot", smooth[1]]
    done = subprocess.run(
        arguments, env=env | {"HOME": os.devnull}, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "matplotlib" not in done.stderr.lower()
    assert (tmp_path / "plots" / "screen-tec000.png").exists()
