"""MeerKAT's beam against katbeam, FITS cubes against QuartiCal's predictor, and pointing through both."""

import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
import yaml
from astropy.io import fits
from casacore.measures import measures
from casacore.quanta import quantity
from command import kalcal
from katbeam import JimBeam
from ms_samples import column
from observed import sky_file

from kalcal_cli.api import InputError, calibrate, open_solutions
from kalcal_cli.beams.load import load_beam
from kalcal_cli.commands.simulate.field import make_observation
from kalcal_cli.commands.simulate.scenes import SCENES
from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.io.beam_cubes import read_cube
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw

ARCMIN, NOISE = np.radians(1 / 60), 0.005
SCENE = replace(SCENES["meerkat"]["pointing"], stations=9, channels=4, steps=8, interval=1800.0)
SEEN = make_observation(replace(SCENE, band=(1.41e9, 1.49e9)))
FREQ, CENTRE = SEEN.channels.freq, SEEN.phase_centre
RNG = np.random.default_rng(4)
LM = RNG.uniform(-36, 36, (10, 2)) * ARCMIN
FLUX, OFFSETS = 1 / np.arange(1, 11) ** 0.5, RNG.normal(0, ARCMIN, (9, 2))


def parallactic(time):
    """(ant,) by casacore."""
    frame, angles = measures(), []
    frame.do_frame(frame.epoch("UTC", quantity(time, "s")))
    source = frame.direction("J2000", *(quantity(x, "rad") for x in CENTRE))
    for position in SEEN.antennas.positions:
        frame.do_frame(frame.position("ITRF", *(quantity(x, "m") for x in position)))
        angles.append(frame.posangle(source, frame.direction("AZELGEO", "0deg", "90deg")).get_value("rad"))
    return np.array(angles)


def on_dish(time, offsets=0 * OFFSETS):
    """x and y (ant, source), turned as QuartiCal turns them."""
    cos, sin, (l, m) = np.cos(parallactic(time))[:, None], np.sin(parallactic(time))[:, None], LM.T
    return l * cos - m * sin - offsets[:, :1], l * sin + m * cos - offsets[:, 1:]


def katbeam(x, y, freq, band="L"):
    """(..., 2, 2)."""
    model, where = JimBeam(f"MKAT-AA-{band}-JIM-2020"), (np.degrees(x), np.degrees(y), freq / 1e6)
    return np.stack([model.HH(*where), model.VV(*where)], -1)[..., None] * np.eye(2)


def holography(x, y, freq):
    """(..., 2, 2): lopsided, with a phase across it and lobes of leakage."""
    u, v = x * freq / 3e7, y * freq / 3e7
    hands = [np.exp(-1.4 * (u - s) ** 2 - 1.1 * (v + 2 * s) ** 2 + 0.1j * (u + v * v)) for s in (0.03, -0.02)]
    leak = hands[0] * (0.3 * u * v + 0.05j * u)
    return np.stack([hands[0], leak, 0.04 * v * hands[1] - leak, hands[1]], -1).reshape(*u.shape, 2, 2)


def write_cubes(folder, name="b_{}_{}.fits", hands="xy", freq=(1.3e9, 1.4e9, 1.42e9, 1.46e9, 1.5e9), **keys):
    """Of `holography`, with an l axis that descends and uneven planes."""
    x, y = np.meshgrid(np.radians(1.2 - 0.03 * np.arange(81)), np.radians(0.04 * np.arange(61) - 1.2))
    cube = np.array([holography(x, y, one) for one in freq])
    header = {"CTYPE1": "X", "CRPIX1": 41, "CDELT1": -0.03, "CUNIT1": "deg", "CTYPE3": "FREQ", "CRPIX3": 1}
    header |= {"CTYPE2": "Y", "CRPIX2": 1, "CRVAL2": -1.2, "CDELT2": 0.04, "CUNIT2": "DEG"}
    header |= {f"GFREQ{n + 1}": one for n, one in enumerate(freq)} | keys
    for i, j in np.ndindex(2, 2):
        for word, part in (("re", cube.real), ("im", cube.imag)):
            words = hands[i] + hands[j], word
            path = folder / name.format(*(map(str.upper, words) if name[0].isupper() else words))
            fits.writeto(path, part[..., i, j].astype("f4"), fits.Header(header), overwrite=True)
    return folder / name.format(*(("$(CORR)", "$(REIM)") if name[0].isupper() else ("$(corr)", "$(reim)")))


def observe(folder, pattern, feeds="linear", gains=np.ones(9)):  # noqa: B008
    """Mispointed dishes. Returns the MS and the sky model."""
    rng, p, q = np.random.default_rng(0), SEEN.ant1, SEEN.ant2
    toward = np.column_stack([LM, np.sqrt(1 - (LM**2).sum(axis=1)) - 1])
    with create_ms(folder / "a.ms", replace(SEEN, feeds=feeds)) as writer:
        for step, time in enumerate(SEEN.times):
            ends, where = antenna_uvw(SEEN.antennas.positions, CENTRE, time), on_dish(time, OFFSETS)
            uvw = ends[q] - ends[p]
            jones = np.array([pattern(*where, one) for one in FREQ]) * gains[:, None, None, None]
            sky = FLUX * np.exp(2j * np.pi * FREQ[:, None, None] * (uvw @ toward.T) / 299792458)
            vis = np.einsum("cbsik,cbs,cbsjk->ijbc", jones[:, p], sky, jones[:, q].conj()).reshape(4, -1, 4)
            writer.append(step, uvw, vis + NOISE * (rng.normal(size=(*vis.shape, 2)) @ [1, 1j]))
    return folder / "a.ms", sky_file(folder / "sky.txt", np.column_stack([radec_from_lm(LM, CENTRE), FLUX]))


def solve(ms, output, sky, **process):
    """The summary, and the (ant, 2) errors of the offsets and their sigma, in arcsec."""
    config = {"sky": sky, "process": {"pointing": {"constant": True}} | process}
    summary = calibrate(config, ms, output, threads=1, overwrite=True)
    with open_solutions(output) as file:
        tables = [file.soltabs[f"pointing_{axis}000"] for axis in "lm"]
        value, sigma = np.transpose([(one.val[-1], one.sigma[-1]) for one in tables], (1, 2, 0))
    return summary, np.degrees(value - OFFSETS) * 3600, np.degrees(sigma) * 3600


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.fixture(scope="module")
def meerkat(tmp_path_factory):
    gains = np.exp(np.random.default_rng(1).normal(0, [0.1, 1], (9, 2)) @ [1, 1j])
    return observe(tmp_path_factory.mktemp("meerkat"), katbeam, gains=gains)


@pytest.mark.parametrize(
    ("band", "asked", "ends"),
    [("L", None, (9e8, 17e8)), ("UHF", None, (6e8, 1e9)), ("UHF", "uhf", (9e8, 1e9))],
)
def test_meerkat_is_katbeam_on_a_turning_dish(band, asked, ends):
    seen, time = make_observation(replace(SCENE, band=ends)), SEEN.times[1]
    beam = pickle.loads(pickle.dumps(load_beam("meerkat", seen, radec_from_lm(LM, CENTRE), "", band=asked)))
    expected = [katbeam(*on_dish(time, OFFSETS), one, band).sum(axis=-1) for one in seen.channels.freq]
    assert beam.gain(time, seen.channels.freq, OFFSETS) == pytest.approx(np.stack(expected, -1), abs=1e-4)
    assert not beam.pattern.cautions(LM[:, 0], seen.channels.freq)


def test_meerkat_outside_or_between_its_bands():
    with pytest.raises(InputError, match="from 2000 to 2500 MHz"):
        load_beam("meerkat", make_observation(replace(SCENE, band=(2e9, 2.5e9))), np.array([CENTRE]), "")
    both = load_beam("meerkat", make_observation(replace(SCENE, band=(9e8, 1e9))), np.array([CENTRE]), "")
    assert "beam_band" in both.pattern.cautions(np.zeros(1), FREQ)[0]


@pytest.mark.parametrize(("l_axis", "m_axis"), [("X", "Y"), ("~X", "Y"), ("L", "~M")])
def test_cubes_are_read_and_turned_as_quartical_does(tmp_path, l_axis, m_axis):
    from africanus.rime import beam_cube_dde
    from africanus.util.beams import beam_filenames, beam_grids

    pattern, time = write_cubes(tmp_path, "B_{}_{}.fits"), SEEN.times[0]
    files = beam_filenames(str(pattern), [9, 10, 11, 12]).values()
    values = np.stack([(fits.getdata(re) + 1j * fits.getdata(im)).T for re, im in files], -1)
    axes = beam_grids(fits.getheader(next(iter(files))[0]), *(a.replace("~", "-") for a in (l_axis, m_axis)))
    (_, l), (_, m), (_, planes) = axes
    freq, grid = np.array([1.2e9, 1.41e9, 1.42e9, 1.47e9, 1.6e9]), np.array([l[[0, -1]], m[[0, -1]]])
    unchanged = np.zeros((1, 9, 5, 2)), np.ones((9, 5, 2))
    expected = beam_cube_dde.py_func(values, grid, planes, LM, parallactic(time)[None], *unchanged, freq)
    seen = make_observation(replace(SCENE, band=(1.2e9, 1.6e9), channels=30))
    cube = read_cube(pattern, seen, l_axis, m_axis)
    gain = load_beam("fits", seen, radec_from_lm(LM, CENTRE), "", cube=cube).gain(time, freq)
    assert gain == pytest.approx(
        expected[:, 0].transpose(1, 0, 3, 2), abs=1e-3
    )  # its interpolation is linear


def test_only_the_planes_and_hands_of_the_data_are_read(tmp_path):
    pattern = write_cubes(tmp_path)
    cube = read_cube(pattern, replace(SEEN, hands=(True, False, False, True)))
    assert cube.values.shape == (81, 61, 2, 4) and cube.freq[0] == 1.4e9
    beam = load_beam("fits", SEEN, radec_from_lm(LM, CENTRE), "", cube=cube)
    expected = holography(*on_dish(SEEN.times[2]), 1.42e9)[..., [0, 1], [0, 1]]
    assert beam.gain(SEEN.times[2], np.array([1.42e9]))[..., 0] == pytest.approx(expected, abs=5e-5)
    assert not beam.pattern.cautions(np.radians([1.1]), FREQ)
    assert len(beam.pattern.cautions(np.radians([1.3]), FREQ * 1.1)) == 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"hands": "rl"}, "b_xx_re.fits: no such file. The data have linear feeds"),
        ({"CTYPE1": "RA---SIN"}, "has the axes RA---SIN, Y, FREQ"),
        ({"CUNIT1": "", "CDELT1": 0.1}, "Set its CUNITs"),
        ({"CUNIT1": "furlong"}, "known units"),
        ({"GFREQ2": 1.3e9}, "distinct"),
    ],
)
def test_bad_cubes_are_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        read_cube(write_cubes(tmp_path, **keys), SEEN)


def test_cubes_must_be_whole_and_alike(tmp_path):
    pattern, path = write_cubes(tmp_path), tmp_path / "b_yy_im.fits"
    with pytest.raises(InputError, match="must stand for all cubes"):
        read_cube(path, SEEN)
    fits.setval(path, "CRVAL2", value=-1.0)
    with pytest.raises(InputError, match="its axes differ"):
        read_cube(pattern, SEEN)
    write_cubes(tmp_path)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="not a whole FITS cube"):
        read_cube(pattern, SEEN)


GAINS = {"phase": {"constant": True}, "amplitude": {"constant": True}}


def test_pointing_with_meerkats_beam_is_honest_and_a_round_beam_is_admitted(meerkat, tmp_path):
    ms, sky = meerkat
    summary, error, sigma = solve(ms, tmp_path / "s.h5", {"model": sky, "beam": "meerkat"}, **GAINS)
    assert rms(sigma) < 2 and 0.5 < rms(error / sigma) < 1.5 and summary["warnings"] == []
    summary, error, sigma = solve(ms, tmp_path / "s.h5", {"model": sky, "beam": "airy"}, flux={}, **GAINS)
    assert rms(error / sigma) > 3 and 1 / 3 < np.degrees(summary["pointing_bias"]) * 3600 / rms(error) < 3
    assert any("pointing offsets may be wrong" in one for one in summary["warnings"])


@pytest.mark.parametrize(
    ("feeds", "evaluate"), [("linear", "patches"), ("linear", "sources"), ("circular", "sources")]
)
def test_pointing_through_cubes_is_applied_and_exported_without_them(tmp_path, feeds, evaluate):
    (tmp_path / "cubes").mkdir()
    pattern = write_cubes(tmp_path / "cubes", hands="xy" if feeds == "linear" else "rl", freq=tuple(FREQ))
    (ms, model), output = observe(tmp_path, holography, feeds), tmp_path / "s.h5"
    sky = {"model": model, "beam": "fits", "beam_files": str(pattern), "evaluate": evaluate}
    summary, error, sigma = solve(ms, output, sky)
    assert rms(sigma) < 2 and 0.5 < rms(error / sigma) < 1.5 and summary["warnings"] == []
    shutil.rmtree(tmp_path / "cubes")
    assert kalcal("apply", output, ms, "--subtract", "--column", "LEFT").exit_code == 0
    assert rms(column(ms, "LEFT")) < 1.05 * NOISE * 2**0.5
    assert kalcal("export", output, "-o", tmp_path / "gains.h5").exit_code == 0
    with open_solutions(tmp_path / "gains.h5") as file:
        table = file.soltabs["amplitude000"]
        source = np.argmin(np.abs(radec_from_lm(LM, CENTRE) - file.direction_radec[0]).sum(axis=1))
        step = np.searchsorted(table.axes["time"], SEEN.times[3])
        moved, still = (holography(*on_dish(SEEN.times[3], one), FREQ[1]) for one in (OFFSETS, 0 * OFFSETS))
        expected = np.abs(moved / still)[:, source, [0, 1], [0, 1]]
        assert table.val[step, 1, :, 0] == pytest.approx(expected, abs=1e-3)


def test_init_takes_meerkats_beam_for_intrinsic_fluxes_only(meerkat, tmp_path):
    ms, sky = meerkat
    assert yaml.safe_load(kalcal("init", ms, "--sky", sky).stdout)["sky"]["beam"] == "meerkat"
    seen = FLUX * katbeam(*LM.T, FREQ.mean())[:, 0, 0] ** 2
    apparent = sky_file(tmp_path / "seen.txt", np.column_stack([radec_from_lm(LM, CENTRE), seen]))
    text = kalcal("init", ms, "--sky", apparent).stdout
    assert "beam" not in yaml.safe_load(text)["sky"] and "# beam: meerkat" in text
