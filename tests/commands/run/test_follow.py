"""Runs on data that are still being written. The writer keeps step with the run, not with a clock."""

import json
import shutil
import signal
import subprocess
import sys
import time
from threading import Event

import numpy as np
import pytest
import yaml
from casacore.tables import table
from click.testing import CliRunner
from ms_samples import snapshot
from spoil import CONFIG, Feeder, assert_identical, assert_same, calibrator, errors, load, rebuilt, rms, solve

from kalcal_cli.api import Following, InputError, apply, calibrate
from kalcal_cli.cli import main
from kalcal_cli.io.h5parm.live import LiveSolutions
from kalcal_cli.io.ms.arrivals import Arrivals
from kalcal_cli.io.ms.scan import scan

STEPS, STATIONS, LAG = 36, 7, 4
OFTEN = "output.checkpoint_every=1 ns"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return calibrator(tmp_path_factory.mktemp("follow"), steps=STEPS, stations=STATIONS, channels=16)


@pytest.fixture(scope="module")
def finished(files):
    return solve(files.ms, files.ms.parent)


@pytest.fixture
def feeder(files, tmp_path):
    feeder = Feeder(files.ms, tmp_path / "growing.ms")
    yield feeder
    feeder.close()


def follow(feeder, output, end=STEPS, each=lambda done: None, config=CONFIG, **options):
    """Each step is written when the one before has been filtered. The run is stopped after `end` steps."""

    def progress(done, total):
        if not following.stop.is_set():
            each(done)
            if done >= end:
                following.stop.set()
            elif feeder.row < feeder.edges[done + 1]:
                feeder.until(done + 1)

    class Second(Event):
        """The opening reports no progress, so the second step is written when the run first looks for it."""

        def is_set(self):
            if feeder.row < feeder.edges[2] and LiveSolutions(output).status():
                feeder.until(2)
            return super().is_set()

    following = Following(2.0, Second())
    if not feeder.row:
        feeder.until(1)
    options |= {"follow": following, "lag": LAG, "progress": progress, "overrides": [OFTEN]}
    return load(output, calibrate(config, feeder.target, output, **options))


@pytest.fixture(scope="module")
def followed(files, tmp_path_factory):
    """With the status and the newest block after every step."""
    folder, seen = tmp_path_factory.mktemp("followed"), {}
    feeder, live = Feeder(files.ms, folder / "growing.ms"), LiveSolutions(folder / "solutions.h5")

    def look(done):
        blocks = [load(path) for path in sorted(live.folder.glob("*.h5"))[-3:]]
        seen[done] = live.status(), blocks, live.page.read_text()

    found = follow(feeder, folder / "solutions.h5", each=look)
    feeder.close()
    return found, seen


def test_a_run_that_never_sees_a_later_step_is_as_good_as_one_on_the_finished_file(files, followed, finished):
    found, truth = followed[0], load(files.truth)
    assert found.summary["steps"] == STEPS
    for soltab in ("clock000", "tec000"):
        assert rms(errors(found, truth, soltab)) < 1.2 * rms(errors(finished, truth, soltab))
    assert_same(found, finished, share=0.3)


def test_each_solution_is_readable_at_once_and_final_after_the_lag(followed, finished):
    found, seen = followed
    live = LiveSolutions(found.path)
    for done, (status, blocks, _) in seen.items():
        assert (status.steps, status.final_steps) == (done, max(done // LAG - 1, 0) * LAG)
        assert blocks[-1].data["time"][-1] == status.time == finished.data["time"][done - 1]
        assert np.isfinite(blocks[-1].val["tec000"]).all()
        for block in blocks:
            if status.final_time and block.data["time"][-1] <= status.final_time:
                assert_identical(block, load(block.path))
    assert (live.status().state, live.status().final_steps) == ("ended", STEPS)


def test_a_final_block_is_smoothed_over_the_next(feeder, followed, tmp_path):
    """As in a run that ends with that next block."""
    ended, steps = follow(feeder, tmp_path / "solutions.h5", end=8 * LAG), slice(6 * LAG, 7 * LAG)
    filtered, final = followed[1][7 * LAG][1][-1], load(LiveSolutions(followed[0].path).block(6))
    assert rms(errors(final, ended, "tec000", steps)) < 1e-6 * rms(errors(filtered, ended, "tec000", steps))


def test_a_block_corrects_its_own_steps(files, followed, tmp_path):
    ms = rebuilt(files.ms, tmp_path / "part.ms", steps=slice(LAG, 2 * LAG))
    apply(LiveSolutions(followed[0].path).block(1), ms, subtract=True)
    with table(str(ms), ack=False) as done:
        assert rms(np.abs(done.getcol("CORRECTED_DATA")[..., 0])) < 0.2 * rms(
            np.abs(done.getcol("DATA")[..., 0])
        )


def test_the_page_renews_itself_until_the_run_ends(followed):
    found, seen = followed
    running, ended = seen[STEPS - 1][2], LiveSolutions(found.path).page.read_text()
    assert 'http-equiv="refresh"' in running
    assert 'http-equiv="refresh"' not in ended
    assert f"Steps filtered: {STEPS - 1}," in running
    assert f"Locked: {STATIONS} of {STATIONS}" in running


class Killed(Exception):
    pass


@pytest.mark.parametrize(("how", "after"), [("stopped", 30), ("killed", 30), ("stopped", 6)])
def test_a_resumed_run_gives_the_solutions_of_an_unbroken_one(feeder, followed, tmp_path, how, after):
    def kill(done):
        if done == after:
            raise Killed

    output = tmp_path / "solutions.h5"
    if how == "killed":
        with pytest.raises(Killed):
            follow(feeder, output, each=kill)
    else:
        assert follow(feeder, output, end=after).summary["steps"] == after
    with pytest.raises(InputError, match="began with --follow"):
        calibrate(CONFIG, feeder.target, output, resume=True)
    feeder.until(after + 3)
    found = follow(feeder, output, resume=True)
    assert_same(found, followed[0], share=1e-6)
    assert LiveSolutions(output).status().final_steps == STEPS


def test_a_folder_of_chunks_gives_the_solutions_of_a_growing_ms(files, followed, tmp_path):
    feeder = Feeder(files.ms, tmp_path / "chunks", chunks=True)
    found = follow(feeder, tmp_path / "solutions.h5")
    feeder.close()
    assert_same(found, followed[0], share=1e-6)


def test_a_stop_with_steps_waiting_ends_at_the_step_that_was_reached(feeder, tmp_path):
    feeder.until(STEPS)
    before = snapshot(feeder.target)
    config = CONFIG | {"process": CONFIG["process"] | {"bandpass": {}}}
    found = follow(feeder, tmp_path / "solutions.h5", end=5, config=config, threads=2)
    assert len(found.val["tec000"]) == 5
    assert np.isfinite(found.val["tec000"]).all()
    assert snapshot(feeder.target) == before


def arrivals(*sources, silence=600.0):
    return Arrivals(sources, lambda path, rows: [scan(path, rows=rows)], Following(silence))


def steps_of(pieces):
    return [len(piece.timeline.times) for piece in pieces]


def test_half_a_step_waits_for_the_rest(feeder):
    waiting = arrivals(feeder.target)
    assert waiting.poll() == []  # the MS does not exist yet
    feeder.rows(10)
    assert waiting.poll() == []
    feeder.rows(feeder.edges[2] + 10)
    assert steps_of(waiting.poll()) == [2]
    assert waiting.poll() == []
    feeder.until(3)
    assert [piece.timeline.rows(0) for piece in waiting.poll()] == [range(*feeder.edges[2:4])]


@pytest.mark.parametrize("lacking", ["all", "DATA", "WEIGHT_SPECTRUM"])
def test_rows_that_are_not_filled_yet_wait(files, feeder, lacking):
    waiting, (first, end) = arrivals(feeder.target), feeder.edges[2:4]
    feeder.until(2)
    assert steps_of(waiting.poll()) == [2]
    feeder.main.addrows(end - first)
    with table(str(files.ms), ack=False) as source:
        for name in ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "UVW", "WEIGHT", "DATA", "WEIGHT_SPECTRUM"):
            if lacking not in ("all", name):
                feeder.main.putcol(name, source.getcol(name, first, end - first), first, end - first)
    feeder.main.flush()
    assert waiting.poll() == []
    feeder.until(3)
    assert steps_of(waiting.poll()) == [1]


def test_sub_bands_wait_for_each_other_but_not_for_ever(files, tmp_path, caplog):
    halves = [rebuilt(files.ms, tmp_path / f"{n}.ms", [range(n, n + 8)], slice(8)) for n in (0, 8)]
    fast, slow = (Feeder(ms, ms.with_suffix(".growing")) for ms in halves)
    waiting = arrivals(fast.target, slow.target, silence=3.0)
    fast.until(4), slow.until(2)
    assert steps_of(waiting.poll()) == [2, 2]
    assert waiting.poll() == []
    assert steps_of(waiting.wait()) == [2]
    assert "8.growing, which fell behind" in caplog.text
    fast.until(6), slow.until(5)
    assert steps_of(waiting.poll()) == [1, 1]
    assert "8.growing: some steps came after later ones" in caplog.text
    fast.close(), slow.close()


def test_a_chunk_that_is_still_being_copied_is_waited_for(files, tmp_path):
    feeder = Feeder(files.ms, tmp_path / "chunks", chunks=True)
    waiting = arrivals(feeder.target)
    feeder.until(2)
    assert steps_of(waiting.wait()) == [2]
    feeder.until(4), feeder.until(6), feeder.close()
    file = max(sorted(feeder.target.iterdir())[1].glob("table.f*"), key=lambda path: path.stat().st_size)
    shutil.move(file, tmp_path / "aside")
    assert waiting.poll() == []
    shutil.move(tmp_path / "aside", file)
    assert steps_of(waiting.poll()) == [2, 2]


def test_the_command_starts_from_init_on_one_step_and_a_half_and_outlives_its_writer(files, feeder, tmp_path):
    feeder.rows(feeder.edges[1] + 9)
    config, output = tmp_path / "init.yaml", tmp_path / "solutions.h5"
    config.write_text(
        CliRunner().invoke(main, ["init", str(feeder.target), "--sky", str(files.skymodel)]).stdout
    )
    feeder.rows(feeder.edges[3] + 9)
    words = ["run", config, feeder.target, "-o", output, "--follow", "--silence", "0.3s"]
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    assert "was never completed" in result.stderr
    assert load(output).data["lock"].min(axis=1).tolist() >= [2] * 3


def test_a_signal_ends_the_command_with_a_whole_file(feeder, tmp_path):
    config, output = tmp_path / "config.yaml", tmp_path / "solutions.h5"
    config.write_text(yaml.safe_dump(CONFIG))
    feeder.until(3)
    live = LiveSolutions(output)
    with subprocess.Popen(
        [sys.executable, "-m", "kalcal_cli", "run", config, feeder.target, "-o", output, "--follow"]
    ) as run:
        while run.poll() is None and not (live.status() and live.status().steps == 3):
            time.sleep(0.05)
        run.send_signal(signal.SIGTERM)
    assert run.returncode == 0
    assert len(load(output).data["time"]) == 3
    assert json.loads((live.folder / "status.json").read_text())["state"] == "ended"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--follow --silence 0.1s", "no whole step came in 0.1 s"),
        ("--follow --silence 5", "has no unit"),
        ("--follow --set data.scan=1", "takes every step as it comes"),
        ("--lag 3", "no meaning without --follow"),
    ],
)
def test_what_cannot_be_followed_is_refused(files, tmp_path, words, message):
    given = ["run", str(files.config), str(tmp_path / "absent.ms"), "-o", str(tmp_path / "s.h5")]
    result = CliRunner().invoke(main, given + words.split())
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def test_workers_take_the_later_chunks_of_their_sub_bands(files, tmp_path):
    pytest.importorskip("distributed")
    halves = [rebuilt(files.ms, tmp_path / f"{n}.ms", [range(n, n + 8)], slice(6)) for n in (0, 8)]
    feeders, following = [Feeder(ms, tmp_path / "chunks", chunks=True) for ms in halves], Following()

    def progress(done, total):
        for feeder in feeders:
            feeder.until(6)
        if done == 6:
            following.stop.set()

    for feeder in feeders:
        feeder.until(3)
    found = solve(tmp_path / "chunks", tmp_path, follow=following, progress=progress, workers=2)
    assert_same(found, solve(halves, tmp_path, name="finished.h5"), share=0.3)
    for feeder in feeders:
        feeder.close()
