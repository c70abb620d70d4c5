"""The solution file: round trips, peers' files, and refusals."""

import json

import h5py
import numpy as np
import pytest
from losoto.h5parm import h5parm

from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import open_solutions, summarise
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.observation import Antennas

NAMES = ("CS001HBA0", "a name longer than sixteen bytes", "Nançay")
ANTENNAS = Antennas(NAMES, 3.8e6 + np.arange(9.0).reshape(3, 3) / 7, np.zeros(3), ("alt-az",) * 3)
TIMES = 5e9 + 6.0 * np.arange(4)
TEC = np.arange(24.0).reshape(4, 3, 2) / 100


@pytest.fixture
def written(tmp_path):
    path = tmp_path / "solutions.h5"
    attrs = {"config": "é" * 100_000, "smoothed": True, "phase_centre": (1.0, 0.5), "beam": None}
    with SolutionWriter(path, ANTENNAS, ["P1", "<b>"], [[1.0, 0.5], [1.1, 0.6]], attrs) as writer:
        axes = {"time": TIMES, "ant": NAMES, "dir": ["P1", "<b>"]}
        writer.add_soltab("tec000", "tec", axes, "TECU", {"direction_dependent": False, "height": 1e5})
        writer.write("tec000", 0, TEC[:1], 0.5)
        writer.write("tec000", 1, np.where(TEC[1:3] == 0.07, np.inf, TEC[1:3]), 0.25)
        writer.add_dataset("state", (4, 2), float, {"unit": "ns"})
        writer.write_dataset("state", 1, [[1, 2]])
        writer.add_dataset("nothing", (0, 2), np.int8)
        writer.put("parameter", ["clock [ns]", "é"])
        writer.put("sky_model", "first")
        writer.put("sky_model", "format = é\n")
        writer.set_attrs({"summary": json.dumps({"warnings": []})})
    return path


def test_round_trip(written):
    with open_solutions(written) as solutions:
        assert (solutions.antennas, solutions.directions) == (NAMES, ("P1", "<b>"))
        np.testing.assert_array_equal(solutions.positions, ANTENNAS.positions)
        assert solutions.attrs["smoothed"] is True and len(solutions.attrs["config"]) == 100_000
        tec = solutions.soltabs["tec000"]
        assert (tec.title, tec.unit, tec.attrs["direction_dependent"]) == ("tec", "TECU", False)
        solved = (TEC != 0.07) & (TEC < 0.18)
        np.testing.assert_array_equal(tec.val[:], np.where(solved, TEC, np.nan))
        np.testing.assert_array_equal(tec.weight[:], solved)
        np.testing.assert_array_equal(tec.sigma[:, 0, 0], [0.5, 0.25, 0.25, np.nan])
        np.testing.assert_array_equal(solutions.dataset("state")[:2], [[np.nan, np.nan], [1, 2]])
        assert solutions.dataset_attrs("state") == {"unit": "ns"}
        assert list(solutions.dataset("parameter")[:]) == ["clock [ns]", "é"]
        assert solutions.text("sky_model") == "format = é\n"
    summary = json.loads(json.dumps(summarise(written)))
    assert summary["steps"] == 4 and summary["soltabs"]["tec000"]["solved"] == 17 / 24


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
def test_losoto_reads_ours(written):
    file = h5parm(str(written))
    solset = file.getSolset("sol000")
    soltab = solset.getSoltab("tec000")
    assert soltab.getType() == "tec" and list(soltab.getAxisValues("dir")) == ["[P1]", "[<b>]"]
    np.testing.assert_array_equal(soltab.getValues(retAxesVals=False)[0], TEC[0])
    np.testing.assert_array_equal(solset.getAnt()["CS001HBA0"], ANTENNAS.positions[0])
    file.close()


def test_we_read_losoto(tmp_path):
    file = h5parm(str(tmp_path / "peer.h5"), readonly=False)
    axes = {"dir": ["[A,B]", "C"], "ant": ["a", "b", "c"], "time": TIMES}
    file.makeSolset("target").makeSoltab(
        "tec", "ion", list(axes), list(axes.values()), vals=TEC.T.copy(), weights=np.ones(TEC.T.shape)
    )
    file.close()
    with open_solutions(tmp_path / "peer.h5") as solutions:
        soltab = solutions.soltabs["ion"]
        assert (list(soltab.axes), soltab.unit, soltab.sigma) == (["dir", "ant", "time"], "TECU", None)
        assert (solutions.antennas, solutions.directions) == (("a", "b", "c"), ("A,B", "C"))
        np.testing.assert_array_equal(soltab.val[:], TEC.T)


def test_refusals_name_their_cause(written, tmp_path):
    (tmp_path / "short.h5").write_bytes(written.read_bytes()[:5000])
    h5py.File(tmp_path / "empty.h5", "w").close()
    (tmp_path / "damaged.h5").write_bytes(written.read_bytes())
    with h5py.File(tmp_path / "damaged.h5", "r+") as file:
        del file["sol000/tec000/weight"]
    with h5py.File(written, "r+") as file:
        file["sol000"].attrs["format_version"] = 99
    causes = {
        "absent.h5": "no such file",
        "short.h5": "truncated",
        "empty.h5": "no solset",
        "damaged.h5": "damaged H5parm",
        written.name: "format version 99.*Upgrade",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            open_solutions(tmp_path / name)
    with pytest.raises(InputError, match="cannot be written"):
        SolutionWriter(tmp_path / "absent" / "x.h5", ANTENNAS, [], [], {})
