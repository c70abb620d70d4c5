"""`apply --follow --output`. Data and solutions arrive from its own progress, so no test waits on a race."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from averaged import assert_same_rows, unit_gains
from casacore.tables import table
from command import kalcal
from ms_samples import column, make, writable
from observed import GAINS, miss, observe, random_gains

from kalcal_cli.api import Following, InputError, apply, calibrate
from kalcal_cli.io.h5parm.live import LiveSolutions

LAG, STEPS, ROWS = 4, 14, 15
OPTIONS = {"average_time": 3, "average_freq": 4}


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """The whole MS and the blocks of a run, with phases that turn by 0.4 rad in a bin."""
    folder = tmp_path_factory.mktemp("night")
    turning = np.exp(0.04j * np.arange(STEPS)[:, None, None] * np.arange(6)[:, None])
    ms = observe(folder / "whole.ms", random_gains(6, 1) * turning, seconds=6 * np.arange(STEPS))
    calibrate(GAINS, ms, folder / "s.h5", threads=1, follow=Following(0.3), lag=LAG)
    return ms, LiveSolutions(folder / "s.h5")


class Replay:
    """The night again: an MS that grows, or a folder of chunks, and a run that is `final` up to some step."""

    def __init__(self, night, folder, chunked):
        (self.whole, original), self.chunked, self.steps = night, chunked, 0
        self.solutions, self.source, self.output = folder / "s.h5", folder / "incoming", folder / "new.ms"
        self.live, self.last = LiveSolutions(self.solutions), original.status()
        shutil.copytree(original.folder, self.live.folder)
        if chunked:
            self.source.mkdir()

    def advance(self, steps, final, state="running"):
        with (
            table(str(self.whole), ack=False) as main,
            main.selectrows(range(ROWS * self.steps, ROWS * steps)) as rows,
        ):
            if self.chunked or not self.steps:
                rows.copy(
                    str(self.source / f"{steps}.ms" if self.chunked else self.source), deep=True
                ).close()
            else:
                with writable(self.source) as growing:
                    rows.copyrows(growing)
        self.steps = steps
        self.live.announce(replace(self.last, state=state, steps=steps, final_steps=final))

    def follow(self, progress=lambda done, total: None, following=None, **options):
        options |= {"follow": following or Following(30), "progress": progress, **OPTIONS}
        apply(self.solutions, self.source, output=self.output, **options)


@pytest.mark.parametrize("chunked", [False, True])
def test_each_bin_is_readable_once_its_solutions_are_final(night, tmp_path, chunked):
    replay, readable = Replay(night, tmp_path, chunked), []
    replay.advance(8, 4)

    def progress(done, total):
        assert not replay.output.exists()
        readable.append(len(column(tmp_path / "new.ms.partial/new.ms", "TIME")) // ROWS)
        if done < 12:
            replay.advance(*{4: (13, 8), 8: (STEPS, STEPS, "ended")}[done])

    replay.follow(progress)
    assert readable == [1, 2, 4, 4] and not (tmp_path / "new.ms.partial").exists()
    assert miss(replay.output, name="DATA") < 0.01
    apply(night[1].folder.with_suffix(""), replay.whole, output=tmp_path / "later.ms", **OPTIONS)
    assert_same_rows(replay.output, tmp_path / "later.ms", tolerance=0.01)


def test_a_dead_run_leaves_its_filtered_solutions(night, tmp_path, caplog):
    replay = Replay(night, tmp_path, False)
    replay.advance(STEPS, 0)
    replay.live.announce(replace(replay.last, state="running", steps=8, final_steps=4))
    replay.follow(following=Following(0.5))
    assert column(replay.output, "EXPOSURE")[::ROWS].tolist() == [18, 18, 12]
    assert caplog.text.count("used unsmoothed") == 1 and "later steps of the data are left out" in caplog.text


def test_a_signal_ends_it_cleanly_and_an_error_loses_nothing(night, tmp_path):
    replay, following = Replay(night, tmp_path, False), Following(30)
    replay.advance(STEPS, 8)
    replay.live.block(1).write_text("damaged")
    with pytest.raises(InputError, match="not an HDF5 file"):
        replay.follow()
    with pytest.raises(InputError, match="what an earlier --follow wrote"):
        replay.follow()
    assert len(column(tmp_path / "new.ms.partial/new.ms", "TIME")) == ROWS and not replay.output.exists()
    replay.follow(lambda done, total: following.stop.set(), following, overwrite=True)
    assert column(replay.output, "EXPOSURE")[::ROWS].tolist() == [18, 6]


def test_finished_solutions_serve_until_the_data_fall_silent(tmp_path):
    ms = make(tmp_path / "a.ms").path
    words = "apply", unit_gains(ms, tmp_path / "unit.h5"), ms, "--average-time", 3, "-o"
    assert kalcal(*words, tmp_path / "followed.ms", "--follow", "--silence", "0.3s").exit_code == 0
    kalcal(*words, tmp_path / "plain.ms")
    assert_same_rows(tmp_path / "followed.ms", tmp_path / "plain.ms")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "Name it with --output"),
        ("-o incoming/new.ms", "would change the input"),
        ("-o new.ms", "no step came with its solutions"),
    ],
)
def test_what_cannot_be_followed_is_refused(tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "incoming").mkdir()
    result = kalcal("apply", "s.h5", "incoming", "--follow", "--silence", "0.2s", *words.split())
    assert result.exit_code == 2 and cause in result.stderr
    assert [path.name for path in tmp_path.rglob("*")] == ["incoming"]
