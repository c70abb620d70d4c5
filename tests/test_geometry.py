"""Geometry and ephemeris, against astropy's ERFA routines and casacore."""

import os
import pickle
import subprocess
import sys

import erfa
import numpy as np
import pytest
from casacore.measures import measures
from casacore.quanta import quantity

from kalcal_cli import geometry
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.ephemeris import antenna_uvw, track

ARCSEC = np.radians(1 / 3600)
TIME = 4.87e9
CENTRE = (2.1, 0.9)
LONGITUDE, LATITUDE = np.radians([[6.87, 6.6, 7.1], [52.91, 52.7, 53.2]])
POSITIONS = erfa.gd2gc(1, LONGITUDE, LATITUDE, [50.0, 20.0, 80.0])


def casacore_frame(time):
    frame = measures()
    frame.do_frame(frame.position("ITRF", *(quantity(x, "m") for x in POSITIONS[0])))
    frame.do_frame(frame.epoch("UTC", quantity(time, "s")))
    return frame, frame.direction("J2000", *(quantity(x, "rad") for x in CENTRE))


def test_direction_cosines_and_separations():
    ra, dec = np.random.default_rng(0).uniform([0, -1.5], [6.28, 1.5], (50, 2)).T
    radec = np.column_stack([ra, dec])
    distance, angle = erfa.seps(*CENTRE, ra, dec), erfa.pas(*CENTRE, ra, dec)
    expected = np.column_stack(
        [np.sin(distance) * np.sin(angle), np.sin(distance) * np.cos(angle), np.cos(distance)]
    )
    assert geometry.lmn(radec, CENTRE) == pytest.approx(expected, abs=1e-14)
    assert geometry.separation(radec, CENTRE) == pytest.approx(distance, abs=1e-14)
    front = expected[:, 2] > 0
    assert geometry.radec_from_lm(expected[front, :2], CENTRE) == pytest.approx(radec[front], abs=1e-12)


def test_local_frame_is_geodetic():
    origin, axes = geometry.local_frame(POSITIONS)
    assert np.array_equal(origin, np.median(POSITIONS, axis=0))
    place = np.array(erfa.gc2gd(1, origin))
    for axis, step in zip(axes, np.diag([1e-6, 1e-6, 10]), strict=True):
        move = erfa.gd2gc(1, *(place + step)) - erfa.gd2gc(1, *(place - step))
        assert axis == pytest.approx(move / np.linalg.norm(move), abs=1e-9)


def test_flat_pierce_points():
    origin, (east, north, up) = geometry.local_frame(POSITIONS)
    positions = origin + np.array([0 * east, 1e3 * east, -1e3 * east])
    directions = np.array([up, 0.6 * north + 0.8 * up, -up])
    points, slant = geometry.flat_pierce_points(positions, directions, 100e3)
    assert points[1, :2] == pytest.approx(np.array([[1e3, 0], [1e3, 75e3]]), abs=1e-6)
    assert slant[:2] == pytest.approx([1, 1.25])
    assert 1 < slant[2] < 20


def test_shell_pierce_points():
    directions = track([CENTRE, (0.3, 1.2)], [TIME], POSITIONS).at(TIME)
    points, slant = geometry.shell_pierce_points(POSITIONS, directions, 250e3)
    ground = np.linalg.norm(POSITIONS, axis=1)
    radius = np.median(ground) + 250e3
    assert np.linalg.norm(points, axis=-1) == pytest.approx(radius, abs=1e-6)
    rays = points - POSITIONS[:, None]
    assert np.allclose(rays / np.linalg.norm(rays, axis=-1, keepdims=True), directions, rtol=0, atol=1e-12)
    zenith_angle = erfa.sepp(POSITIONS[:, None], directions)
    assert slant == pytest.approx(1 / np.cos(np.arcsin(ground[:, None] / radius * np.sin(zenith_angle))))
    with pytest.raises(InputError, match="below some antennas"):
        geometry.shell_pierce_points(POSITIONS, directions, 1.0)


def test_track_equals_casacore_between_its_knots():
    times = TIME + np.append(np.arange(0, 30000, 1234.5), 3e7)
    path = pickle.loads(pickle.dumps(track([CENTRE], times, POSITIONS)))
    assert len(path.times) < 25
    for time in times:
        frame, source = casacore_frame(time)
        seen = frame.measure(source, "ITRF")
        assert (
            erfa.sepp(path.at(time)[0], erfa.s2c(seen["m0"]["value"], seen["m1"]["value"])) < 0.005 * ARCSEC
        )


@pytest.mark.parametrize("hours", [0, 5, 11, 17])
def test_parallactic_angle_equals_the_textbook_one(hours):
    time = TIME + 3600 * hours
    observed = erfa.atco13(*CENTRE, 0, 0, 0, 0, 2400000.5, time / 86400, 0, LONGITUDE, LATITUDE, *[0] * 7)
    # The pole of the date, unlike that of J2000, is the Earth's axis.
    centre = track([CENTRE], [time], POSITIONS).at(time)[0]
    angle = geometry.parallactic_angle(POSITIONS, centre, np.array([0, 0, 1.0]))
    assert angle == pytest.approx(erfa.hd2pa(observed[2], observed[3], LATITUDE), abs=2e-4)


def test_uvw_equal_those_of_casacore():
    frame, source = casacore_frame(TIME)
    frame.do_frame(source)
    baseline = POSITIONS[2] - POSITIONS[1]
    expected = frame.to_uvw(frame.baseline("ITRF", *(quantity(x, "m") for x in baseline)))["xyz"].get_value()
    uvw = antenna_uvw(POSITIONS, CENTRE, TIME)
    assert uvw[2] - uvw[1] == pytest.approx(expected, abs=1e-4 * np.linalg.norm(baseline))
    assert np.linalg.norm(uvw[2] - uvw[1]) == pytest.approx(np.linalg.norm(baseline), rel=1e-12)


@pytest.mark.parametrize("positions", [np.zeros((3, 3)), POSITIONS / 1e3, POSITIONS * [[1], [np.nan], [1]]])
def test_positions_off_the_earth_are_refused(positions):
    for needs_them in (
        lambda: track([CENTRE], [TIME], positions),
        lambda: antenna_uvw(positions, CENTRE, TIME),
        lambda: geometry.flat_pierce_points(positions, np.eye(3), 1e5),
        lambda: geometry.shell_pierce_points(positions, np.eye(3), 1e5),
    ):
        with pytest.raises(InputError, match="not on the Earth"):
            needs_them()


def test_ephemeris_is_quiet_beyond_its_tables_and_needs_no_home(tmp_path):
    script = (
        "import sys, numpy; from kalcal_cli.io.ms.ephemeris import track;"
        f"track([(1, 1)], [5.6e9], numpy.array({POSITIONS.tolist()})); print('heard', file=sys.stderr)"
    )
    env = os.environ | {"HOME": str(tmp_path / "absent")}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "heard\n")
    assert not list(tmp_path.iterdir())
