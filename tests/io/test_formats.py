"""What a run writes carries its format's version, and a newer one is refused."""

import h5py
import numpy as np
import pytest
from spoil import CONFIG, calibrator

from kalcal_cli.api import InputError, apply, calibrate, export, open_solutions, plot

OFTEN = ["output.checkpoint_every=1 ns"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return calibrator(tmp_path_factory.mktemp("calibrator"), stations=5, channels=8, steps=8)


def test_a_solution_file_is_of_version_3_and_nothing_takes_a_newer_one(files, tmp_path):
    output = tmp_path / "solutions.h5"
    calibrate(CONFIG, files.ms, output)
    with h5py.File(output, "r+") as file:
        assert file["sol000"].attrs["format_version"] == 3
        file["sol000"].attrs["format_version"] = 4
    users = [
        lambda: open_solutions(output),
        lambda: apply(output, files.ms),
        lambda: export(output, tmp_path / "gains.h5"),
        lambda: plot(output, tmp_path / "plots"),
        lambda: calibrate(
            CONFIG, files.ms, tmp_path / "next.h5", overrides=[f"process.clock.start={output}"]
        ),
    ]
    for use in users:
        with pytest.raises(InputError, match=r"solutions\.h5.*format version 4.*Upgrade"):
            use()
    assert list(tmp_path.iterdir()) == [output]


def test_a_checkpoint_is_of_version_3_and_a_newer_one_is_refused_and_kept(files, tmp_path):
    def interrupt(done, total):
        if done == total - 1:
            raise KeyboardInterrupt

    output, checkpoint = tmp_path / "solutions.h5", tmp_path / "solutions.h5.partial" / "checkpoint.npz"
    overrides = [*OFTEN, "evolution.adaptive=none"]
    with pytest.raises(KeyboardInterrupt):
        calibrate(CONFIG, files.ms, output, overrides=overrides, progress=interrupt)
    with np.load(checkpoint) as file:
        saved = dict(file)
    assert saved["format_version"] == 3 and saved["done"] > 0
    np.savez(checkpoint, **saved | {"format_version": 4})
    newer = checkpoint.read_bytes()
    for resume in (True, False):
        with pytest.raises(InputError, match=r"checkpoint\.npz.*newer kalcal.*Upgrade"):
            calibrate(CONFIG, files.ms, output, overrides=overrides, resume=resume)
        assert checkpoint.read_bytes() == newer and not output.exists()
    np.savez(checkpoint, **saved)
    assert calibrate(CONFIG, files.ms, output, overrides=overrides, resume=True)["solved"] == 5
