"""Gains toward sources, positions and regions, facets of any number, and the screen's structure."""

import json

import numpy as np
import pytest
from casacore.tables import table
from click.testing import CliRunner

from kalcal_cli.api import InputError, apply, calibrate, export, open_solutions, simulate
from kalcal_cli.cli import main
from kalcal_cli.geometry import lmn, radec_from_lm
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.io.regions import read_regions
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.solutions.stored import StoredRun


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    files = simulate(
        "lofar", folder, scene="target", stations=20, steps=8, channels=16, sources=30, directions=4
    )
    calibrate(files.config, files.ms, folder / "s.h5")
    return files, folder / "s.h5", read_sky(files.skymodel)


def written(night, **options):
    files, solutions, _ = night
    apply(solutions, files.ms, column="R", overwrite=True, **options)
    with table(str(files.ms), ack=False) as rows, table(f"{files.ms}/SPECTRAL_WINDOW", ack=False) as window:
        return rows.getcol("R")[..., 0], rows.getcol("UVW"), window.getcol("CHAN_FREQ")[0]


def test_a_kept_source_is_a_point_once_corrected_toward_itself(night, tmp_path):
    _, solutions, sky = night
    name, radec = sky.names[2], sky.radec[2]
    ra, dec = np.degrees(radec)
    (tmp_path / "a.reg").write_text(f'fk5\ncircle({ra},{dec},20")\n')
    results = []
    for place in (name, f"{ra}deg,{dec}deg", str(tmp_path / "a.reg")):
        (kept, uvw, freq), (rest, *_) = (
            written(night, subtract=True, keep=keep, direction=place) for keep in ([place], [])
        )
        results.append(kept - rest)
    np.testing.assert_allclose(results[1:], [results[0]] * 2, atol=1e-3)
    with open_solutions(solutions) as file:
        offset = lmn(radec, file.attrs["phase_centre"]) - [0, 0, 1]
    fringe = np.exp(2j * np.pi * np.outer(uvw @ offset, freq) / 299792458)
    assert np.abs(np.angle(results[0] / fringe)).max() < 0.02  # the beam stays in the data
    patch = sky.patch_names[sky.patch[2]]
    coarse = (
        written(night, subtract=True, keep=[name], direction=patch)[0]
        - written(night, subtract=True, direction=patch)[0]
    )
    assert np.abs(np.angle(coarse / fringe)).max() > 0.1


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("nowhere", "a source of its sky"),
        ("10,20", "lacks a unit"),
        ("10deg,20deg", "no source there"),
        ("x.reg", "does not exist"),
    ],
)
def test_an_unknown_place_is_refused(night, place, cause):
    with pytest.raises(InputError, match=cause):
        written(night, subtract=True, keep=[place])


def test_the_shapes_of_ds9(tmp_path):
    centre = np.radians([150, 40])
    north_west, north_east, far = radec_from_lm(np.radians([[-0.1, 0.1], [0.1, 0.1], [0, 1]]), centre)
    shapes = {
        "ellipse(10:00:00,+40:00:00,12',2',45) # color=red": [True, False, False],
        "box(150,40,0.4,0.05,135)": [False, True, False],
        "polygon(150,39.9,150.5,40.2,149.5,40.2)": [True, True, False],
    }
    for shape, inside in shapes.items():
        (tmp_path / "a.reg").write_text(f"# Region file format: DS9\nglobal width=1\nfk5;{shape}\n")
        assert (
            read_regions(tmp_path / "a.reg")[0].holds(np.array([north_west, north_east, far])).tolist()
            == inside
        )
    (tmp_path / "a.reg").write_text("image\ncircle(10,10,3)\n")
    with pytest.raises(InputError, match=r"line 2.*fk5"):
        read_regions(tmp_path / "a.reg")


def test_facets_come_on_a_grid_as_coarse_as_the_tolerance(night, tmp_path):
    fine = export(night[1], tmp_path / "fine.h5", facets=9, tolerance=1e-6)
    coarse = export(night[1], tmp_path / "coarse.h5", facets=9, tolerance=0.1)
    assert (fine["time"], fine["freq"], coarse["dir"]) == (8, 16, 9) and coarse["time"] * coarse["freq"] <= 32
    assert (tmp_path / "coarse-facets.reg").read_text().count("polygon") == 9
    with open_solutions(tmp_path / "fine.h5") as one, open_solutions(tmp_path / "coarse.h5") as other:
        true, stepped = one.soltabs["phase000"], other.soltabs["phase000"]
        nearest = [
            np.abs(true.axes[axis][:, None] - stepped.axes[axis]).argmin(axis=1) for axis in ("time", "freq")
        ]
        error = np.angle(np.exp(1j * (stepped.val[:][np.ix_(*nearest)] - true.val[:])))
    assert np.sqrt(np.mean(error**2)) < 0.1


def test_info_gives_the_slope_and_scale_of_a_screen(night, tmp_path):
    with open_solutions(night[1]) as file:
        antennas, times = StoredRun(file).antennas, file.dataset("time")[0] + np.arange(24.0)
    distance = np.linalg.norm(antennas.positions[:, None] - antennas.positions, axis=-1)
    structure = (distance / 7e3) ** 1.8 * (150e6 / 8.44797245e9) ** 2
    covariance = (structure[:1] + structure[:, :1] - structure) / 2
    tec = np.random.default_rng(0).multivariate_normal(np.zeros(len(distance)), covariance, (24, 30))
    names, pole = [f"P{k}" for k in range(30)], np.tile([0, np.pi / 2], (30, 1))
    with SolutionWriter(tmp_path / "s.h5", antennas, names, pole, {}) as file:
        file.add_soltab(
            "tec000", "tec", {"time": times, "ant": antennas.names, "dir": names}, "TECU", {"height": 3e5}
        )
        file.write("tec000", 0, tec.swapaxes(1, 2) / np.sin(np.radians(52.9)))  # the pole's slant at LOFAR
    found = json.loads(CliRunner().invoke(main, ["info", "--json", str(tmp_path / "s.h5")]).stdout)[
        "screens"
    ]["tec000"]
    assert found["slope"] == pytest.approx(1.8, abs=0.05)
    assert found["diffractive_scale_m"] == pytest.approx(7e3, rel=0.05)
    assert "diffractive scale" in CliRunner().invoke(main, ["info", str(night[1])]).stdout
