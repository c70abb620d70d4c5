"""Soltabs evaluated at other times, frequencies and directions, and the exported file."""

import h5py
import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner

from kalcal_cli.cli.export import command
from kalcal_cli.commands.apply import apply
from kalcal_cli.commands.export.gains import export
from kalcal_cli.commands.simulate.run import simulate
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm import sampler
from kalcal_cli.io.h5parm.reader import Soltab
from kalcal_cli.io.h5parm.sampler import Sampler

SMALL = {"steps": 4, "stations": 6, "channels": 5}


def values(path, *names):
    with h5py.File(path) as file:
        return [file["sol000"][name][:] for name in names]


@pytest.mark.parametrize("block", [1, 50, 1000])
def test_sampling_a_peers_layout(monkeypatch, block):
    monkeypatch.setattr(sampler, "BLOCK_VALUES", block)
    axes = {
        "pol": ("YY", "XX"),
        "freq": np.array([3e8, 1e8, 2e8]),
        "time": 10.0 * np.arange(7),
        "ant": ("b", "a"),
        "dir": ("P", "Q"),
    }
    pol, freq, time, ant, direction = np.indices((2, 3, 7, 2, 2))
    phase = 2.0 * time + 0.1 * pol + 0.01 * freq + 0.001 * ant + 0.0001 * direction
    weight = np.where((time == 5) & (ant == 1), 0, 1)
    soltab = Soltab("p", "phase", "rad", {}, axes, np.angle(np.exp(1j * phase)), None, weight)
    sample = Sampler(soltab, ["a", "absent", "b"], ["Q"], period=2 * np.pi)
    rest = np.array([0.001, np.nan, 0])[:, None, None] + [[0.1], [0]] + np.array([0.01, 0.02, 0]) + 0.0001
    # Beside an unsolved step the nearer one holds, and so do the ends.
    steps = {17: (1.7, 1.7), -99: (0, 0), 43: (4, 4.3), 48: (np.nan, 4.8), 30: (3, 3), 999: (6, 6)}
    for when, (a, b) in steps.items():
        found = sample.at(when, np.array([0.2e8, 2.4e8, 2.6e8]))[:, 0]
        expected = 2 * np.array([a, 0, b])[:, None, None] + rest
        np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * expected))
    with pytest.raises(InputError, match="no solutions toward R"):
        Sampler(soltab, ["a"], ["R"])


@pytest.mark.parametrize(
    ("scene", "options"),
    [
        ("smooth", ["direction=[P7]", "steps=[a,p]", "a.correction=amplitude000", "p.correction=phase000"]),
        ("lba", ["correction=fulljones", "soltab=[amplitude000,phase000]"]),
    ],
)
def test_dp3_corrects_with_the_export_as_we_do_with_the_terms(tmp_path, dp3, scene, options):
    files = simulate("lofar", tmp_path, scene=scene, **SMALL)
    CliRunner().invoke(command, [str(files.truth), "-o", str(tmp_path / "gains.h5")], catch_exceptions=False)
    apply(files.truth, files.ms, direction="P7" if scene == "smooth" else None)
    options = [f"applycal.{option}" for option in (f"parmdb={tmp_path}/gains.h5", *options)]
    dp3(f"msin={files.ms}", "msout=.", "msout.datacolumn=THEIRS", "steps=[applycal]", *options)
    with table(str(files.ms), ack=False) as main:
        ours, theirs = main.getcol("CORRECTED_DATA"), main.getcol("THEIRS")
    assert np.abs(ours - theirs).max() < 1e-5 * np.abs(theirs).max()


def test_a_chosen_grid(tmp_path):
    files, output = simulate("lofar", tmp_path, **SMALL), tmp_path / "gains.h5"
    with h5py.File(files.truth, "r+") as file:
        file["sol000/tec000/weight"][:, 2, 3] = 0
    sizes = export(files.truth, output, time_step=12, freq_step=2.5e6)
    assert sizes == {"time": 2, "freq": 25, "ant": 6, "dir": 9}
    clock, tec = values(files.truth, "clock000/val", "tec000/val")
    phase, amplitude, freq = values(output, "phase000/val", "amplitude000/val", "phase000/freq")
    np.testing.assert_allclose(freq, 95e6 + 2.5e6 * np.arange(25))
    freq = freq[:, None, None]
    expected = 2 * np.pi * freq * clock[2:].mean(0)[:, None] - 8.44797245e9 / freq * tec[2:].mean(0)
    expected[:, 2, 3] = np.nan
    np.testing.assert_allclose(amplitude[1] * np.exp(1j * phase[1]), np.nan_to_num(np.exp(1j * expected)))


def test_pointing_is_exported_as_the_change_of_the_beam(tmp_path):
    files = simulate("wsrt", tmp_path, grid=3, **SMALL)
    export(files.truth, tmp_path / "gains.h5")
    l, m, freq = values(files.truth, "pointing_l000/val", "pointing_m000/val", "frequency")
    east, scale = np.radians(0.45), 65e-9 * freq[:, None]
    expected = (np.cos(scale * np.hypot(east - l, m)[:, None]) / np.cos(scale * east)) ** 3
    np.testing.assert_allclose(values(tmp_path / "gains.h5", "amplitude000/val")[0][..., 5], expected, 1e-6)


def test_new_directions_without_a_screen_take_the_nearest(tmp_path, caplog):
    files = simulate("lofar", tmp_path, **SMALL)
    (tmp_path / "new.txt").write_text("format = Name, Type, Ra, Dec, I\nnorth, POINT, 120deg, 56deg, 1\n")
    export(files.truth, tmp_path / "new.h5", directions=tmp_path / "new.txt")
    export(files.truth, tmp_path / "old.h5")
    new, names = values(tmp_path / "new.h5", "phase000/val", "phase000/dir")
    assert list(names) == [b"[north]"] and "nearest" in caplog.text
    np.testing.assert_array_equal(new[..., 0], values(tmp_path / "old.h5", "phase000/val")[0][..., 7])


def test_a_screen_is_evaluated_toward_a_new_direction(tmp_path):
    whole = simulate("lofar", tmp_path, scene="turbulent", name="whole", grid=4, **SMALL)
    solved = simulate("lofar", tmp_path, scene="turbulent", grid=7, **SMALL).truth
    with h5py.File(solved, "r+") as file:
        file["sol000/observed"] = np.ones(6, bool)
        file["sol000/tec000"].attrs.update(screen="kolmogorov", strength=0.018, first_parameter=0)
        file["sol000/tec000/sigma"][:, 1:] = 1e-5
    export(solved, tmp_path / "gains.h5", directions=whole.skymodel)
    assert score(tmp_path / "gains.h5", whole.truth)["phase"] < 1e-3


def test_refusals_leave_no_file(tmp_path):
    files, output = simulate("lofar", tmp_path, **SMALL), tmp_path / "gains.h5"
    cases = [
        (files.truth, {"overwrite": True}, "is the input"),
        (files.config, {}, "--overwrite"),
        (output, {"time_step": 0}, "--time-step must be positive"),
        (output, {"freq_step": 2}, "--freq-step"),
        (tmp_path / "absent" / "gains.h5", {}, "cannot be written"),
    ]
    for path, options, cause in cases:
        with pytest.raises(InputError, match=cause):
            export(files.truth, path, **options)
    assert sorted(tmp_path.iterdir()) == sorted(files.files)


@pytest.mark.parametrize(("gap", "count"), [(60, 13), (86400, 2003)])
def test_gaps_between_scans_get_samples(tmp_path, gap, count):
    files = simulate("lofar", tmp_path, scene="calibrator", **SMALL)
    with h5py.File(files.truth, "r+") as file:
        for name in ("time", "clock000/time", "tec000/time"):
            file["sol000"][name][2:] += gap - 6
    export(files.truth, tmp_path / "gains.h5", soltabs=["tec"])
    times, phase, freq = values(tmp_path / "gains.h5", "phase000/time", "phase000/val", "phase000/freq")
    solved, tec = values(files.truth, "time", "tec000/val")
    expected = -8.44797245e9 / freq[0] * np.interp(times, solved, tec[:, -1, 0])
    assert len(times) == count
    np.testing.assert_allclose(np.exp(1j * phase[:, 0, -1, 0]), np.exp(1j * expected))
