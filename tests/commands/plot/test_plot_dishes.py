"""The report of a dish observation of three fields, against what was simulated."""

import re
import runpy
import shutil

import numpy as np
import pytest
from casacore.tables import table
from manual import ROOT

from kalcal_cli.api import calibrate, open_solutions, plot
from kalcal_cli.commands.plot import fields
from kalcal_cli.commands.plot.bandpass import bandpass_figure

MEERKAT = runpy.run_path(str(ROOT / "scripts/bench/meerkat.py"))
HOSTILE = "<b>$x^$"
CONFIG = {
    "sky": {"fields": {"J1939-6342": {"flux": "standard"}, HOSTILE: {"flux": "solve"}}},
    "process": {
        "clock": {"constant": True, "per": ["polarization"]},
        "phase": {"per": ["polarization"]},
        "amplitude": {"per": ["polarization"]},
        "bandpass": {},
    },
}
DISHES, CHANNELS, ODD = 7, 32, 4


@pytest.fixture(scope="module")
def solutions(tmp_path_factory):
    """One dish has a dip in its band, and its phase turns by 5 degrees a minute. The MS is then removed."""
    folder = tmp_path_factory.mktemp("dishes")
    ms = folder / "obs.ms"
    MEERKAT["write_observation"](ms, DISHES, CHANNELS)
    with table(str(ms), readonly=False, ack=False) as main:
        sign = (main.getcol("ANTENNA1") == ODD) * 1 - (main.getcol("ANTENNA2") == ODD)
        minutes = (main.getcol("TIME") - main.getcell("TIME", 0)) / 60
        data = main.getcol("DATA") * np.exp(1j * np.radians(5 * minutes * sign))[:, None, None]
        data[sign != 0, 10:14] *= 0.4
        main.putcol("DATA", data)
    with table(str(ms / "FIELD"), readonly=False, ack=False) as rows:
        rows.putcell("NAME", 1, HOSTILE)
    with table(str(ms / "ANTENNA"), readonly=False, ack=False) as rows:
        rows.putcol("NAME", list(map(str, range(DISHES))))
        rows.putcell("STATION", ODD, "EF")
    calibrate(CONFIG | {"reference": "0"}, ms, folder / "solutions.h5", threads=1)
    shutil.rmtree(ms)
    return folder / "solutions.h5"


def test_the_page_has_the_figures_and_the_fluxes(solutions, tmp_path):
    page = plot(solutions, tmp_path).read_text()
    for name in ("bandpasses", "gains-amplitude", "gains-phase", "uv-distance"):
        assert f'data-file="{name}.png"' in page
    assert HOSTILE not in page
    flux, mhz, index = re.search(r"x\^\$</td><td>(\S+) ± \S+</td><td>(\S+)</td><td>(\S+) ±", page).groups()
    assert float(flux) == pytest.approx(MEERKAT["FIELDS"][1].flux(float(mhz) * 1e6), rel=0.02)
    assert float(index) == pytest.approx(-0.6, abs=0.03)


def test_the_odd_dish_stands_out(solutions):
    with open_solutions(solutions) as file:
        legend = bandpass_figure(file).axes[0].get_legend()
        known = fields.read_fields(file)
        history = fields.gain_history(file, known)
    assert [text.get_text() for text in legend.texts][:2] == ["median", "4 (EF)"]
    slopes = np.polyfit((history.times - history.times[0]) / 60, history.phase[..., 0], 1)[0]
    assert slopes[ODD] == pytest.approx(5, abs=2) and np.abs(np.delete(slopes, ODD)).max() < 3
    assert known.targets.tolist() == [False, False, True]
    assert np.isfinite(history.phase[history.field == 2]).all() and (history.field == 2).any()


def test_the_corrected_calibrators_are_points_of_their_true_flux(solutions):
    with open_solutions(solutions) as file:
        figure = fields.uv_figure(file, fields.read_fields(file))
        freq, ends = file.dataset("frequency")[:], file.positions
    longest = np.linalg.norm(ends - ends[:, None], axis=-1).max() / 1e3
    for source, (left, right) in zip(MEERKAT["FIELDS"][:2], np.reshape(figure.axes, (2, 2)), strict=True):
        (distance, amplitude), phase = left.lines[0].get_data(), right.lines[0].get_ydata()
        assert np.median(amplitude) == pytest.approx(source.flux(freq).mean(), rel=0.05)
        assert amplitude.std() < 0.02 * amplitude.mean() and np.abs(phase).max() < 1
        assert 0.7 * longest < distance.max() <= longest
