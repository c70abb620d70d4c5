"""The Python API, through the examples of docs/api.md."""

import sys
import tomllib

import numpy as np
import pytest
from casacore.tables import table
from manual import blocks, page, shell

from kalcal_cli import api
from kalcal_cli.terms.registry import TYPES

FIRST_STEPS, TERM, USE_OF_TERM = blocks("docs/api.md", "python")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder that holds the manual's term, which is forgotten afterwards."""
    (tmp_path / "ripple.py").write_text(TERM, "utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    TYPES.pop("ripple", None)
    sys.modules.pop("ripple", None)


def simulate_with(log_gain):
    """A 20 Jy calibrator whose stations have further gains, exp(value x log_gain(freq)). Gives the values."""
    files = api.simulate("lofar", "sim", scene="calibrator", stations=12, steps=10)
    values = np.random.default_rng(1).normal(0, 0.2, 12)
    with table(f"{files.ms}/SPECTRAL_WINDOW", ack=False) as windows:
        gain = np.exp(np.outer(values, log_gain(windows.getcell("CHAN_FREQ", 0))))
    with table(str(files.ms), readonly=False, ack=False) as rows:
        both = gain[rows.getcol("ANTENNA1")] * gain[rows.getcol("ANTENNA2")].conj()
        rows.putcol("DATA", rows.getcol("DATA") * both[..., None])
    return values


def echo(freq):
    return 1j * np.sin(2 * np.pi * freq / 10e6)


def assert_recovered_and_removed(injected):
    with api.open_solutions("ripple.h5") as solutions:
        ripple = solutions.soltabs["ripple000"]
        error = ripple.val[-1] - (injected - injected[solutions.antennas.index(solutions.attrs["reference"])])
        assert (np.abs(error) <= 4 * ripple.sigma[-1]).all() and ripple.sigma[-1].max() < 0.005
    with table("sim/lofar.ms", ack=False) as rows:
        left = rows.getcol("CORRECTED_DATA")[..., ::3] - 20
    assert np.sqrt(np.mean(np.abs(left) ** 2) / 2) == pytest.approx(2, rel=0.02)


def test_simulate_calibrate_read(folder):
    found = {}
    exec(FIRST_STEPS, found)
    assert found["summary"]["solved"] == 12 and found["summary"]["chi2"] == pytest.approx(1, abs=0.1)
    assert found["covariance"].shape == (found["summary"]["parameters"],) * 2
    with api.open_solutions(found["files"].truth) as truth:
        error = found["delay"] - truth.soltabs["clock000"].val[-1]
    assert np.ptp(error) < 0.5e-9


def test_a_registered_term_is_recovered_and_applied(folder):
    injected = simulate_with(echo)
    exec(USE_OF_TERM, {})
    assert_recovered_and_removed(injected)


def test_the_command_finds_a_term_by_its_entry_point(folder):
    injected = simulate_with(echo)
    [(group, points)] = tomllib.loads(blocks("docs/api.md", "toml")[0])["project"]["entry-points"].items()
    installed = folder / "ripple-1.0.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: ripple\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text(f"[{group}]\nripple = {points['ripple']}\n")
    commands = """
        kalcal run sim/lofar.yaml sim/lofar.ms -o ripple.h5 --set 'process.ripple={}'
        kalcal apply ripple.h5 sim/lofar.ms
    """
    shell(commands, folder, PYTHONPATH=str(folder))
    assert_recovered_and_removed(injected)


def test_an_amplitude_term_is_absolute(folder, monkeypatch):
    class Tilt(api.StationTerm):
        title, unit, relative = "tilt", "", False
        defaults = api.Defaults(sigma=0.5, rate=1e-5, process_noise=1e-3, order=0, constant=True)

        @staticmethod
        def spectrum(freq):
            return np.log(freq / 125e6)

    monkeypatch.setitem(TYPES, "tilt", Tilt)
    injected = simulate_with(Tilt.spectrum)
    api.calibrate("sim/lofar.yaml", "sim/lofar.ms", overrides=["process.tilt={}"])
    with api.open_solutions("solutions.h5") as solutions:
        assert solutions.soltabs["tilt000"].val[-1] == pytest.approx(injected, abs=0.04)


def test_a_name_is_registered_once():
    with pytest.raises(api.InputError, match="exists already"):
        api.register_term("clock", api.StationTerm)


def test_matplotlib_loads_only_with_plot(tmp_path):
    code = "import sys, kalcal_cli.api as a; print('matplotlib' in sys.modules, a.plot.__name__)"
    assert shell(f'python -c "{code}"', tmp_path).split() == ["False", "plot"]
    assert not hasattr(api, "plots")


def test_every_public_name_is_documented():
    assert all(getattr(api, name).__doc__ and name in page("docs/api.md") for name in api.__all__)
