"""Mounts and receptors, and which telescopes have dishes."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from ms_samples import START, column, layout, writable
from polarised import SOURCE, STOKES, brightness, observe, sky_angles, turned

from kalcal_cli.api import apply, calibrate, export, open_solutions
from kalcal_cli.beams.feeds import FeedRotation
from kalcal_cli.geometry import horizon_axes
from kalcal_cli.io.ms.ephemeris import track
from kalcal_cli.solutions.stored import CONVENTIONS

PHASES = {"phase": {"constant": True}}


def test_mirrors_add_the_elevation_and_the_azimuth():
    observation = layout(phase_centre=SOURCE)
    mounts = ("", "alt-az+rotator", "alt-az+bwg-r", "alt-az+bwg-l", "orbiting")
    positions = observation.antennas.positions[[0] * 5]
    antennas = replace(observation.antennas, mounts=mounts, positions=positions)
    angle, elevation = sky_angles(positions[0], START)
    east, north, _ = horizon_axes(positions)[0] @ track(SOURCE, [START], positions).at(START)[0]
    expected = (
        angle * np.array([1, 1, 1, 1, 0]) + (elevation - np.arctan2(east, north)) * np.r_[0, 0, 1, -1, 0]
    )
    found = FeedRotation(replace(observation, antennas=antennas)).angles(START)
    np.testing.assert_allclose(found, expected, atol=3e-3)


def test_each_window_is_turned_back_by_its_own_receptor_angle(tmp_path):
    ms, sky = observe(tmp_path)
    with writable(ms / "FEED") as feed:
        feed.copyrows(feed)
        feed.putcol("SPECTRAL_WINDOW_ID", np.ones(6, int), 6)
        feed.putcol("RECEPTOR_ANGLE", np.tile([0.7, 0.7 + np.pi / 2], (6, 1)), 6)
    with writable(ms) as rows:
        turn = turned(0.7 * rows.getcol("DATA_DESC_ID"), "linear")[:, None]
        data = turn @ rows.getcol("DATA").reshape(-1, 4, 2, 2) @ turn.swapaxes(-1, -2)
        rows.putcol("DATA", data.reshape(-1, 4, 4))
    summary = calibrate({"sky": sky, "process": PHASES}, ms, tmp_path / "s.h5", threads=1)
    apply(tmp_path / "s.h5", ms)
    error = column(ms, "CORRECTED_DATA") - brightness(STOKES, "linear").ravel()
    assert np.abs(error).max() < 0.2 and summary["residual_over_noise"] < 1.1
    export(tmp_path / "s.h5", tmp_path / "gains.h5")
    with open_solutions(tmp_path / "gains.h5") as file:
        gains = file.soltabs["amplitude000"].val[0] * np.exp(1j * file.soltabs["phase000"].val[0])
    first, last = gains[[0, -1], 0, 0].reshape(2, 2, 2)
    np.testing.assert_allclose(last @ np.linalg.inv(first), turned(0.7, "linear"), atol=1e-5)


def test_older_solutions_keep_the_mounts_that_they_were_solved_with(tmp_path):
    ms, sky = observe(tmp_path)
    with writable(ms / "ANTENNA") as antennas:
        antennas.putcol("MOUNT", [""] * 6)
    calibrate({"sky": sky, "process": PHASES}, ms, tmp_path / "s.h5", threads=1)
    apply(tmp_path / "s.h5", ms, column="NOW")
    with h5py.File(tmp_path / "s.h5", "r+") as file:
        del file["sol000"].attrs[CONVENTIONS]
    apply(tmp_path / "s.h5", ms, column="THEN")
    assert np.abs(column(ms, "NOW") - brightness(STOKES, "linear").ravel()).max() < 0.2
    assert np.abs(column(ms, "THEN") - column(ms, "DATA")).max() < 0.02


@pytest.mark.parametrize(
    ("telescope", "mount", "diameter", "freq", "dishes"),
    [
        ("OSKAR 2.8.3", "alt-az", 35, 1.4e9, False),
        ("SKA1_LOW", "alt-az", 35, 1e8, False),
        ("New", "fixed", 35, 1e8, False),
        ("New", "alt-az", 2, 1e8, False),
        ("New", "alt-az", 45, 1e8, True),
        ("New", "x-y", 26, 1.4e9, True),
    ],
)
def test_an_unknown_telescope_is_judged_by_its_antennas(telescope, mount, diameter, freq, dishes):
    observation = layout([[freq]], telescope=telescope)
    antennas = replace(observation.antennas, mounts=(mount,) * 5, diameters=np.full(5, diameter))
    assert replace(observation, antennas=antennas).dishes == dishes
