"""A user's copies of the amplitude, phase and clock terms are as good as the built-in ones."""

import numpy as np
import pytest
from casacore.tables import table
from spoil import calibrator, copied

from kalcal_cli import api
from kalcal_cli.arrays import wrap
from kalcal_cli.commands.plot.values import Values
from kalcal_cli.io.casa.table import read_template
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.terms.registry import TYPES

GAIN = 2.0  # of every station, which the data's flux scale must not swallow


class MyAmplitude(api.StationTerm):
    title, unit, relative = "my_amplitude", "", False
    defaults = TYPES["amplitude"].defaults

    @staticmethod
    def spectrum(freq):
        return np.ones(len(freq))


class MyPhase(api.StationTerm):
    title, unit, file_unit = "my_phase", "rad", "rad"
    defaults = TYPES["phase"].defaults

    @staticmethod
    def spectrum(freq):
        return np.full(len(freq), 1j)


class MyClock(api.StationTerm):
    title, unit, file_unit, to_file = "my_clock", "ns", "s", 1e-9
    defaults = TYPES["clock"].defaults

    @staticmethod
    def spectrum(freq):
        return 2j * np.pi * freq * 1e-9


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    """The fourth station's clock jumps by 60 ns halfway."""
    files = calibrator(tmp_path_factory.mktemp("own"), stations=8, steps=12)
    with table(f"{files.ms}/SPECTRAL_WINDOW", ack=False) as windows:
        freq = windows.getcell("CHAN_FREQ", 0)
    with table(str(files.ms), readonly=False, ack=False) as rows:
        sign = (rows.getcol("ANTENNA1") == 3) * 1.0 - (rows.getcol("ANTENNA2") == 3)
        late = rows.getcol("TIME") > np.median(rows.getcol("TIME"))
        jump = np.exp(2j * np.pi * 60e-9 * np.outer(sign * late, freq))
        rows.putcol("DATA", rows.getcol("DATA") * GAIN**2 * jump[..., None])
    return files.ms


def solved(ms, folder, prefix, options):
    """Each term's values and sigma, and the corrected data."""
    folder.mkdir()
    process = {name: {"type": prefix + name, **own} for name, own in options.items()} | {"tec": {}}
    api.calibrate({"sky": {"flux": "20 Jy"}, "process": process}, ms, folder / "out.h5", threads=1)
    api.apply(folder / "out.h5", copy := copied(ms, folder))
    with api.open_solutions(folder / "out.h5") as file, table(str(copy), ack=False) as rows:
        soltabs = {name: file.soltabs[f"{name}000"] for name in process}
        return {name: (one.val[:], one.sigma[:]) for name, one in soltabs.items()}, rows.getcol(
            "CORRECTED_DATA"
        )


@pytest.mark.parametrize("phase", [{"constant": True}, {}, {"constant": True, "per": ["polarization"]}])
def test_copies_give_the_solutions_of_the_built_in_terms(ms, tmp_path, phase):
    options = {"clock": {}, "phase": phase, "amplitude": {}}
    for kind in (MyAmplitude, MyPhase, MyClock):
        api.register_term(kind.title, kind)
    try:
        own, corrected = solved(ms, tmp_path / "own", "my_", options)
    finally:
        for name in options:
            del TYPES[f"my_{name}"]
    built_in, expected = solved(ms, tmp_path / "built_in", "", options)

    assert np.mean(own["amplitude"][0]) == pytest.approx(np.log(GAIN), abs=0.01)
    # The built-in soltabs hold the amplitude itself, and phases within half a turn.
    amplitude, sigma = built_in["amplitude"]
    built_in["amplitude"] = np.log(amplitude), sigma / amplitude
    for name, (val, sigma) in built_in.items():
        change = own[name][0] - val
        assert (np.abs(np.angle(np.exp(1j * change))) <= 1e-3 * sigma + 1e-20).all(), name
        np.testing.assert_allclose(own[name][1], sigma, rtol=1e-3, err_msg=name)
    np.testing.assert_allclose(corrected, expected, atol=1e-3)
    assert np.sqrt(np.mean(np.abs(corrected[..., ::3] - 20) ** 2) / 2) == pytest.approx(2, rel=0.03)


class Degrees(MyPhase):
    """A phase that its file holds in degrees."""

    title, file_unit, to_file = "degrees", "deg", 180 / np.pi


class Lag(MyClock):
    """A delay of the other sign, which its file holds in ns."""

    title, file_unit, to_file = "lag", "ns", 1.0

    @staticmethod
    def spectrum(freq):
        return -MyClock.spectrum(freq)


def test_files_of_own_terms_are_interpolated_exported_and_shown_as_ours(ms, tmp_path, monkeypatch):
    """Between two scans the clocks move by over a turn, and the phases make up for that."""
    for kind in (Degrees, Lag):
        monkeypatch.setitem(TYPES, kind.title, kind)
    observation = read_template(ms).observation
    antennas, freq = observation.all_antennas, observation.channels.freq
    times = observation.times[[0, 1, 2, -3, -2, -1]]
    delay = np.outer(np.arange(6) > 2, np.linspace(0, 2.3, len(antennas.names))) / freq.mean()
    phase = wrap(3 - 2 * np.pi * freq.mean() * delay)
    files = {
        "ours": {"clock": delay, "phase": phase},
        "own": {"lag": -1e9 * delay, "degrees": np.degrees(phase) + 720 * np.arange(6)[:, None]},
    }
    tables, shown = {}, {}
    for name, soltabs in files.items():
        with SolutionWriter(tmp_path / name, antennas, ["sky"], [observation.phase_centre], {}) as writer:
            writer.put("frequency", freq)
            for title, values in soltabs.items():
                writer.add_soltab(title, title, {"time": times, "ant": antennas.names}, "")
                writer.write(title, 0, values)
        with api.open_solutions(tmp_path / name) as file:
            gains = Gains(file.soltabs.values(), antennas.names, ["sky"], "linear")
            between = gains.at(times[2:4] @ [0.7, 0.3], freq.mean(keepdims=True)).diagonal
            np.testing.assert_allclose(between, np.exp(3j), atol=1e-9)
            shown[name] = [Values(file, title) for title in soltabs]
            assert [(one.unit, one.relative, one.wraps) for one in shown[name]] == [
                ("ns", True, False),
                ("rad", True, True),
            ]
            np.testing.assert_allclose(shown[name][1].read(slice(6), np.arange(1)).val.squeeze(), phase)
        tables[name] = api.export_casa(tmp_path / name, ms, tmp_path / f"{name}_tables")["gaintable"]
        assert [path[-1] for path in tables[name]] == ["K", "G"]
    for ours, own, column in zip(*tables.values(), ("FPARAM", "CPARAM"), strict=True):
        with table(ours, ack=False) as expected, table(own, ack=False) as found:
            np.testing.assert_allclose(found.getcol(column), expected.getcol(column), atol=1e-5)
