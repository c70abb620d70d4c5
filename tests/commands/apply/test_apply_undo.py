"""What other programs do between two rounds is kept, and what `apply` did can be taken back."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner
from ms_samples import changed, column, column_names, read, writable
from observed import ANTENNAS, miss, observe, random_gains, solved

from kalcal_cli.api import InputError, apply, undo
from kalcal_cli.cli import main
from kalcal_cli.io.ms.marks import MARK
from kalcal_cli.io.ms.weights import COPY_KEYWORD

GAIN = random_gains(ANTENNAS, 1)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Solutions for all stations, and for all but the last."""
    folder = tmp_path_factory.mktemp("solved")
    ms = observe(folder / "a.ms", GAIN)
    return solved(ms, folder), solved(ms, folder, name="lacking.h5", data={"antenna": "!S5"})


@pytest.fixture
def ms(tmp_path):
    return observe(tmp_path / "a.ms", GAIN)


def power(ms):
    """(row, 1, 1) by which the correction multiplies the weights."""
    return np.abs(GAIN[column(ms, "ANTENNA1")] * GAIN[column(ms, "ANTENNA2")])[..., None] ** 2


def flag_a_channel(ms):
    with changed(ms, "FLAG") as flag:
        theirs = np.zeros_like(flag)
        theirs[:, 2] = ~flag[:, 2]
        flag |= theirs
    return theirs


def reweigh(ms, name="WEIGHT_SPECTRUM"):
    """Returns the factor, which singles out one baseline and a few channels."""
    with changed(ms, name) as weight:
        factor = np.ones_like(weight)
        factor[:, :3], factor[::15] = 0.01, 3
        weight *= factor
    return factor


def test_flags_of_a_replaced_apply_go_and_starve_no_run(files, ms, tmp_path):
    apply(files[1], ms)
    theirs, last = flag_a_channel(ms), column(ms, "ANTENNA2") == 5
    assert column(ms, "FLAG")[last].all()
    assert np.count_nonzero(read(ms).weight == 0) == theirs.sum()
    assert np.count_nonzero(read(ms, column="CORRECTED_DATA").weight == 0) == column(ms, "FLAG").sum()
    apply(solved(ms, tmp_path), ms, overwrite=True)
    np.testing.assert_array_equal(column(ms, "FLAG"), theirs)
    assert np.abs(column(ms, "CORRECTED_DATA")[..., ::3] - 1).max() < 0.03


def test_flags_stay_while_any_column_needs_them(files, ms):
    apply(files[1], ms)
    apply(files[1], ms, column="OTHER")
    ours = column(ms, "FLAG")
    apply(files[0], ms, overwrite=True)
    np.testing.assert_array_equal(column(ms, "FLAG"), ours)
    apply(files[0], ms, column="OTHER", spw="0:0~3", overwrite=True)
    np.testing.assert_array_equal(column(ms, "FLAG"), ours & (np.arange(8) > 3)[:, None])


def test_a_copy_of_corrected_data_keeps_their_flags(files, ms):
    apply(files[1], ms)
    with changed(ms, "DATA") as data:
        data[:] = column(ms, "CORRECTED_DATA")
    ours = column(ms, "FLAG")
    apply(files[0], ms, overwrite=True)
    np.testing.assert_array_equal(column(ms, "FLAG"), ours)


@pytest.mark.parametrize("older", [False, True])
def test_changed_weights_last_through_further_rounds(files, ms, older):
    apply(files[0], ms, update_weights=True)
    if older:  # as kalcal 0.2 left it
        with writable(ms) as rows:
            rows.removecolkeyword("WEIGHT_SPECTRUM", COPY_KEYWORD)
            for name in ("CORRECTED_DATA", "CORRECTED_DATA_WEIGHT_SPECTRUM"):
                rows.removecolkeyword(name, MARK)
    factor = reweigh(ms)
    for update in (False, True, True, False):
        apply(files[0], ms, overwrite=True, update_weights=update)
        for name in ("WEIGHT_SPECTRUM", "CORRECTED_DATA_WEIGHT_SPECTRUM"):
            np.testing.assert_allclose(column(ms, name), factor * power(ms), rtol=0.02)
        np.testing.assert_allclose(column(ms, "ORIGINAL_WEIGHT_SPECTRUM"), factor, rtol=1e-5)


@pytest.mark.parametrize("update", [False, True])
@pytest.mark.parametrize("name", ["WEIGHT_SPECTRUM", "CORRECTED_DATA_WEIGHT_SPECTRUM"])
def test_a_run_on_corrected_data_reads_the_latest_weights(files, ms, update, name):
    apply(files[0], ms, update_weights=update)
    reweigh(ms, name)
    found = read(ms, column="CORRECTED_DATA").weight.transpose(0, 2, 3, 1).reshape(-1, 8, 4)
    np.testing.assert_array_equal(found, column(ms, name))


@pytest.mark.parametrize("others", [False, True])
def test_undo_keeps_the_work_of_others(files, ms, others):
    names = set(column_names(ms))
    apply(files[1], ms, update_weights=True)
    apply(files[1], ms, column="RESIDUAL", subtract=True)
    theirs, factor = (flag_a_channel(ms), reweigh(ms)) if others else (False, 1)
    done = CliRunner().invoke(main, ["undo", str(ms)])
    assert done.exit_code == 0 and "Warning" not in done.output
    assert set(column_names(ms)) == names and undo(ms) == []
    np.testing.assert_array_equal(column(ms, "FLAG"), theirs)
    np.testing.assert_allclose(column(ms, "WEIGHT_SPECTRUM"), factor, rtol=1e-5)


def test_undo_removes_no_data_that_cannot_be_made_again(files, ms, caplog):
    apply(files[1], ms, update_weights=True)
    with changed(ms, "CORRECTED_DATA") as data, changed(ms, "WEIGHT_SPECTRUM") as weight:
        data[:], weight[:] = 7, 5  # as CASA's applycal would refill them
    assert "CORRECTED_DATA" not in undo(ms) and "CORRECTED_DATA stays" in caplog.text
    assert (column(ms, "CORRECTED_DATA") == 7).all() and (column(ms, "WEIGHT_SPECTRUM") == 5).all()
    apply(files[1], ms, column="DATA", overwrite=True)
    with pytest.raises(InputError, match="has replaced DATA"):
        undo(ms)


def killed_at(call, name, *arguments):
    """Whether `apply`, in a child, died as it came to rename a file of this name for the `call`th time."""
    if not (child := os.fork()):
        rename, seen = Path.replace, []

        def dying(path, target):
            seen.extend([path] * (path.name == name))
            return os._exit(9) if len(seen) == call else rename(path, target)

        Path.replace = dying
        try:
            apply(*arguments, overwrite=True)
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("call", [1, 2, 3])
def test_a_multi_ms_survives_a_kill_at_each_header(files, tmp_path, call):
    """The third is that of HISTORY."""
    parts = [observe(tmp_path / f"{k}.ms", GAIN, seconds=range(18 * k, 18 * k + 18, 6)) for k in (0, 1)]
    with table([str(part) for part in parts], ack=False) as joined:
        joined.rename(str(multi := tmp_path / "all.mms"))
    del joined
    apply(files[0], multi)
    entries = [len(os.listdir(folder)) for folder in (*parts, multi)]
    assert killed_at(call, "table.dat", files[0], multi)
    apply(files[0], multi, overwrite=True)
    assert miss(multi) < 0.03 and len(column(parts[0] / "HISTORY", "MESSAGE")) == 2
    assert [len(os.listdir(folder)) for folder in (*parts, multi)] == entries


def test_a_history_that_an_older_kill_stranded_comes_back(files, ms):
    shutil.move(ms / "HISTORY", ms / ".kalcal-history-old")
    apply(files[0], ms)
    assert column(ms / "HISTORY", "MESSAGE") == ["kalcal apply wrote CORRECTED_DATA"]


def test_a_reference_table_is_read_as_its_source_and_not_written(files, ms, tmp_path):
    apply(files[1], ms)
    with table(str(ms), ack=False) as rows:
        rows.query("TIME > 0", name=str(reference := tmp_path / "sorted.ms"), sortlist="ANTENNA2").close()
    for name in ("DATA", "CORRECTED_DATA"):
        np.testing.assert_array_equal(read(reference, column=name).weight, read(ms, column=name).weight)
    with pytest.raises(InputError, match="only refers to another table's rows"):
        apply(files[0], reference, overwrite=True)
