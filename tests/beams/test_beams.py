"""Dish beams against their formulas and casacore; LOFAR's array factor against EveryBeam."""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from casacore.measures import measures
from casacore.quanta import quantity
from casacore.tables import table

from kalcal_cli.beams.load import load_beam
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.io.ms.scan import observe
from kalcal_cli.observation import Antennas, Channels, Observation

CENTRE = (2.1, 0.6)
TIMES = 4.87e9 + 3600 * np.arange(0.0, 24, 5)
FREQ = np.array([1.2e9, 1.4e9, 1.6e9])
POSITIONS = np.array([[3828763.0, 442449.0, 5064923.0], [3828651.0, 443447.0, 5064921.0]])


def dish(kind, lm, mounts=("equatorial",) * 2, diameters=(25.0, 12.5), positions=POSITIONS, **size):
    antennas = Antennas(("A", "B"), positions, np.array(diameters), mounts)
    channels = Channels(FREQ, np.full(3, 1e6), np.zeros(3, int))
    axes = np.array([0]), np.array([1]), TIMES, np.ones(len(TIMES)), channels, ("0",)
    observation = Observation("test", "field", CENTRE, antennas, antennas, *axes, "linear", (True,) * 4)
    return pickle.loads(pickle.dumps(load_beam(kind, observation, radec_from_lm(lm, CENTRE), "", **size)))


def itrf(radec, time, position):
    frame = measures()
    frame.do_frame(frame.position("ITRF", *(quantity(x, "m") for x in position)))
    frame.do_frame(frame.epoch("UTC", quantity(time, "s")))
    seen = frame.measure(frame.direction("J2000", *(quantity(x, "rad") for x in radec)), "ITRF")
    lon, lat = seen["m0"]["value"], seen["m1"]["value"]
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def test_no_beam():
    assert dish("none", [[0, 0]]) is None


def test_wsrt_beam_with_a_batch_of_pointing_errors():
    rng = np.random.default_rng(0)
    lm, offset = rng.normal(0, 0.01, (20, 2)), rng.normal(0, 1e-3, (4, 5, 2, 2))
    beam = dish("wsrt", lm)
    radius = np.linalg.norm(lm - offset[..., None, :], axis=-1)[..., None, None]
    assert beam.steerable
    expected = np.cos(np.minimum(65 * FREQ / 1e9 * radius, 1.0881)) ** 3
    assert beam.gain(TIMES[0], FREQ, offset) == pytest.approx(expected, abs=1e-12)
    assert np.array_equal(beam.gain(TIMES[0], FREQ), beam.gain(TIMES[0], FREQ, np.zeros((2, 2))))


@pytest.mark.parametrize("kind", ["gaussian", "airy"])
def test_power_halves_at_half_the_fwhm(kind):
    power = dish(kind, [[0, 0], [0.003, 0.004]], fwhm=0.01).gain(TIMES[0], FREQ)[:, :, 0] ** 2
    assert power[:, 0] == pytest.approx(1)
    assert power[:, 1, 1] == pytest.approx(0.5)
    assert np.all(np.diff(power[:, 1]) < 0)
    half_width = 1.029 * 299792458 / FREQ[1] / 25 / 2
    from_ms = dish(kind, [[half_width, 0], [2 * half_width, 0]]).gain(TIMES[0], FREQ)[:, :, 0, 1]
    assert np.diag(from_ms) ** 2 == pytest.approx(0.5, abs=1e-4)
    given = dish(kind, [[half_width, 0]], diameters=(0, 0), diameter=25).gain(TIMES[0], FREQ)
    assert given[..., 1] ** 2 == pytest.approx(0.5, abs=1e-4)


def test_airy_beam_is_the_mean_fringe_over_a_disc():
    angles, x = np.linspace(0, 0.04, 9), np.linspace(-12.5, 12.5, 20001)
    chord = np.sqrt(12.5**2 - x**2)
    expected = np.cos(2 * np.pi * np.outer(angles, x) * FREQ[0] / 299792458) @ chord / chord.sum()
    gain = dish("airy", np.column_stack([angles, 0 * angles])).gain(TIMES[0], FREQ)
    assert gain[0, :, 0, 0] == pytest.approx(expected, abs=1e-5)


def test_a_dish_of_unknown_size_is_refused():
    with pytest.raises(InputError, match=r"DISH_DIAMETER .*\(B is one\)"):
        dish("gaussian", [[0, 0]], diameters=(25, 0))


@pytest.mark.parametrize("time", TIMES)
def test_an_alt_az_offset_is_fixed_in_azimuth_and_elevation(time):
    frame = measures()
    frame.do_frame(frame.position("ITRF", *(quantity(x, "m") for x in POSITIONS[0])))
    frame.do_frame(frame.epoch("UTC", quantity(time, "s")))
    seen = frame.measure(frame.direction("J2000", *(quantity(x, "rad") for x in CENTRE)), "AZELGEO")
    azimuth, elevation = seen["m0"]["value"], seen["m1"]["value"]
    offset = np.array([3e-4, 4e-4])
    # On the meridian, looking south, east lies toward smaller azimuths.
    pointed = azimuth - offset[0] / np.cos(elevation), elevation + offset[1]
    aim = frame.measure(frame.direction("AZELGEO", *(quantity(x, "rad") for x in pointed)), "J2000")
    ra, dec = aim["m0"]["value"], aim["m1"]["value"]
    lm = [(ra - CENTRE[0]) * np.cos(dec), dec - CENTRE[1]]
    beam = dish("gaussian", [lm, offset], mounts=("alt-az", "equatorial"), fwhm=1e-4)
    gain = beam.gain(time, FREQ, np.array([offset, offset]))[:, :, 0, 1]
    assert np.diag(gain) == pytest.approx(1, abs=1e-4)  # within 0.2 arcsec


def test_only_a_turning_offset_needs_antenna_positions():
    beam = dish("airy", [[0, 0]], mounts=("alt-az",) * 2, positions=np.zeros((2, 3)))
    assert beam.gain(TIMES[0], FREQ) == pytest.approx(1)
    with pytest.raises(InputError, match="not on the Earth"):
        beam.gain(TIMES[0], FREQ, np.zeros((2, 2)))


def edit(path, name):
    return table(str(path / name), readonly=False, ack=False)


def as_observed(path):
    pass


def break_element(path, pol):
    with edit(path, "LOFAR_ANTENNA_FIELD") as fields:
        flags = fields.getcell("ELEMENT_FLAG", 1)
        flags[np.argmin(flags.all(axis=1)), pol] = True
        fields.putcell("ELEMENT_FLAG", 1, flags)


def with_beams_apart(path):
    with edit(path, "FIELD") as field:
        field.putcol("DELAY_DIR", field.getcol("DELAY_DIR") + 0.01)
        field.putcol("LOFAR_TILE_BEAM_DIR", field.getcol("LOFAR_TILE_BEAM_DIR") - 0.03)
    break_element(path, [0, 1])


def as_lba(path):
    with edit(path, "LOFAR_ANTENNA_FIELD") as fields:
        fields.putcol("NAME", ["LBA"] * fields.nrows())
        fields.removecols("TILE_ELEMENT_OFFSET")
    with edit(path, "OBSERVATION") as observation:
        observation.putcell("LOFAR_ANTENNA_SET", 0, "LBA_OUTER")


def around(observation):
    return radec_from_lm([[0, 0], [0.01, -0.02], [-0.06, 0.03], [0.3, 0.4]], observation.phase_centre)


@pytest.mark.parametrize("variant", [as_observed, with_beams_apart, as_lba])
def test_array_factor_equals_everybeam(real_ms, monkeypatch, variant):
    monkeypatch.setenv("EVERYBEAM_DATADIR", str(Path(sys.prefix) / "share" / "everybeam"))
    everybeam = pytest.importorskip("everybeam")
    path = real_ms("lofar_hba")
    observation, _ = observe([path])
    observation = replace(observation, sub_bands=())  # EveryBeam's call forms the beam at each channel
    variant(path)
    directions, time, freq = around(observation), observation.times[-1], observation.channels.freq[::7]
    beam = pickle.loads(pickle.dumps(load_beam("lofar", observation, directions, path)))
    beam.gain(time, freq / 2)
    gain = beam.gain(time, freq)

    telescope, site = everybeam.load_telescope(str(path)), observation.antennas.positions[0]
    with edit(path, "FIELD") as field:
        centres = [field.getcell(column, 0).ravel() for column in ("DELAY_DIR", "LOFAR_TILE_BEAM_DIR")]
    *seen, station_centre, tile_centre = (itrf(radec, time, site) for radec in [*directions, *centres])
    expected = np.empty_like(gain)
    for ant, direction, chan in np.ndindex(len(gain), len(seen), len(freq)):
        station = observation.all_antennas.names.index(observation.antennas.names[ant])
        jones = telescope.array_factor(
            time, station, freq[chan], seen[direction], station_centre, tile_centre
        )
        expected[ant, direction, :, chan] = np.diag(jones)
    assert not beam.steerable
    assert np.abs(gain - expected).max() < 1e-5


def test_each_polarization_has_its_own_flags(real_ms):
    path = real_ms("lofar_hba")
    observation, _ = observe([path])
    gains = []
    for pol in ([], [1], [0]):
        break_element(path, pol)
        beam = load_beam("lofar", observation, around(observation), path)
        gains.append(beam.gain(observation.times[0], observation.channels.freq)[1])
    whole, half, broken = gains
    assert np.abs(whole - broken).max() > 0.01
    assert half == pytest.approx(np.stack([whole[:, 0], broken[:, 1]], axis=1), abs=1e-6)


def test_a_station_of_two_fields_is_their_weighted_mean(real_ms):
    path = real_ms("lofar_hba")
    observation, _ = observe([path])
    stations = observation.antennas
    arguments = observation.times[0], observation.channels.freq
    with edit(path, "ANTENNA") as antenna:
        antenna.putcell("LOFAR_PHASE_REFERENCE", 1, antenna.getcell("LOFAR_PHASE_REFERENCE", 0))
    apart = load_beam("lofar", observation, around(observation), path).gain(*arguments)
    with edit(path, "LOFAR_ANTENNA_FIELD") as fields:
        working = [np.sum(~fields.getcell("ELEMENT_FLAG", row)) for row in (0, 1)]
        fields.putcell("ANTENNA_ID", 1, 0)
    with pytest.raises(InputError, match=f"does not describe station {stations.names[1]}"):
        load_beam("lofar", observation, around(observation), path)
    two = replace(
        stations, names=(stations.names[2], stations.names[0]), positions=stations.positions[[2, 0]]
    )
    joined = load_beam("lofar", replace(observation, antennas=two), around(observation), path).gain(
        *arguments
    )
    assert joined == pytest.approx(np.array([apart[2], np.average(apart[:2], 0, working)]), abs=1e-6)


def test_the_lofar_beam_needs_its_tables(real_ms):
    path = real_ms("wsrt_3c343")
    observation, _ = observe([path])
    with pytest.raises(InputError, match="LOFAR_ANTENNA_FIELD table, which is absent"):
        load_beam("lofar", observation, around(observation), path)
