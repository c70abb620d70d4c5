"""Prediction, against DP3 and against the measurement equation written out."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from casacore.tables import table

from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.observation import Antennas, Channels, Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import with_patches
from kalcal_cli.sky.predict import Predictor, is_polarised
from kalcal_cli.sky.spectra import stokes_i

CENTRE = (2.1, 0.9)
INTERVAL = 30.0
ANT1, ANT2 = np.triu_indices(9, 1)


def band(freq):
    return Channels(np.asarray(freq), np.full(len(freq), 2e5), np.zeros(len(freq), int))


CHANNELS = band(np.linspace(110e6, 170e6, 19))


def random_uvw(scale):
    rng = np.random.default_rng(1)
    stations = rng.normal(0, scale, (9, 3)) * np.geomspace(0.01, 1, 9)[:, None]
    return stations[ANT2] - stations[ANT1]


def random_sky(count=6, spread=0.03, gaussian=False, absolute=False, logarithmic=True, polarised=False):
    rng = np.random.default_rng(2)
    flux = rng.uniform(1, 3, count) * np.resize([1, 1, -1], count)
    return Sky(
        names=tuple(f"s{index}" for index in range(count)),
        radec=radec_from_lm(rng.uniform(-spread, spread, (count, 2)), CENTRE),
        stokes=np.column_stack([flux, polarised * rng.normal(0, 0.3, (count, 3))]),
        reference_freq=rng.uniform(100e6, 200e6, count),
        spectrum=rng.normal(0, 0.7, (count, 3)),
        logarithmic=np.resize(logarithmic, count),
        gaussian=np.resize(gaussian, count),
        shape=rng.uniform([2e-4, 0, 0], [1e-3, 2e-4, np.pi], (count, 3)),
        absolute=np.resize(absolute, count),
        patch=np.arange(count) % 2,
        patch_names=("even", "odd"),
    )


def written_out(sky, uvw, freq):
    """(source, baseline, chan) fringes of points."""
    (ra, dec), (ra0, dec0) = sky.radec.T, CENTRE
    l = np.cos(dec) * np.sin(ra - ra0)
    m = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    path = np.column_stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) @ uvw.T
    return np.exp(2j * np.pi * path[..., None] * freq / 299792458)


@pytest.fixture
def misfit(dp3, tmp_path):
    """The largest difference from DP3's prediction, as a share of its largest visibility."""

    def compare(sky, uvw, centre=CENTRE, smearing=False, model=None):
        positions = np.array([3826577.0, 461022.0, 5064892.0]) + 100 * np.arange(9)[:, None]
        antennas = Antennas(tuple("ABCDEFGHI"), positions, np.full(9, 25.0), ("alt-az",) * 9)
        axes = ANT1, ANT2, np.array([4.87e9]), np.array([INTERVAL]), CHANNELS, ("0",)
        observation = Observation("test", "field", centre, antennas, antennas, *axes, "linear", (True,) * 4)
        ms = tmp_path / "test.ms"
        with create_ms(ms, observation) as writer:
            writer.append(0, uvw, np.ones((4, len(uvw), len(CHANNELS.freq))))
        if model is None:
            model = tmp_path / "test.skymodel"
            model.write_text(format_sky(sky))
        options = [f"predict.correct{axis}smearing={smearing}" for axis in ("time", "freq")]
        dp3(f"msin={ms}", "msout=.", "steps=[predict]", f"predict.sourcedb={model}", "numthreads=1", *options)
        with table(str(ms), ack=False) as main:
            expected = main.getcol("DATA").transpose(2, 0, 1)
        predictor = Predictor(sky, centre, CHANNELS, planes="full", feeds="linear", smearing=smearing)
        return np.abs(predictor(uvw, INTERVAL).sum(axis=0) - expected).max() / np.abs(expected).max()

    return compare


@pytest.mark.parametrize(
    ("options", "scale", "smearing"),
    [
        ({}, 1e6, False),
        ({"logarithmic": False}, 3e4, False),
        ({"polarised": True, "logarithmic": [True, False]}, 3e4, False),
        ({"gaussian": True}, 1e4, False),
        ({"gaussian": True, "spread": 0.6}, 1e4, False),
        ({"gaussian": True, "spread": 0.6, "absolute": True}, 1e4, False),
        ({}, 3e4, True),
        ({"spread": 0.3}, 1e5, True),
        ({"gaussian": [True, False], "absolute": [True, True, False], "polarised": True}, 3e4, True),
    ],
)
def test_prediction_equals_dp3(misfit, options, scale, smearing):
    assert misfit(random_sky(**options), random_uvw(scale), smearing=smearing) < 1e-5


@pytest.mark.parametrize("rewritten", [False, True])
def test_rotation_measures_equal_dp3(misfit, tmp_path, rewritten):
    place = f"{CENTRE[0] + 0.01}rad, {CENTRE[1] - 0.02}rad"
    rows = [
        "0.3, -0.2, 0, , , ",
        "0.3, 0.2, 1.5, , , ",
        "0.1, 0.4, -2, , , 1.7",
        ", , 0, 0.2, 0.7, ",
        ", , 3, 0.3, 2, ",
        "0.2, 0.1, , , , ",
    ]
    model = tmp_path / "rm.skymodel"
    model.write_text(
        "format = Name, Type, Ra, Dec, I, V='0.1', SpectralIndex='[-0.8, 0.2]', ReferenceFrequency='1e8', "
        "Q, U, RotationMeasure, PolarizedFraction, PolarizationAngle, ReferenceWavelength\n"
        + "".join(f"s{k}, POINT, {place}, 2, , , , {row}\n" for k, row in enumerate(rows))
    )
    sky = with_patches(read_sky(model), 9)
    assert misfit(sky, random_uvw(3e3), model=None if rewritten else model) < 1e-5


def test_sources_beyond_90_degrees_equal_dp3(misfit):
    sky = random_sky(gaussian=[True, False], absolute=True)
    assert misfit(replace(sky, radec=sky.radec + np.array([2.5, -0.8])), random_uvw(3e3)) < 1e-5


def test_thousands_of_real_components_equal_dp3(misfit, shared_data):
    model = shared_data / "skymodels" / "prefactor_3C196-offringa.skymodel"
    assert misfit(read_sky(model), random_uvw(3e4), centre=(2.15, 0.84), model=model) < 1e-5


@pytest.mark.parametrize("channels", [1, 7, 511, 2049])
def test_any_list_of_frequencies(channels):
    freq = np.random.default_rng(3).uniform(1e8, 2e8, channels)
    sky, uvw = random_sky(), random_uvw(1e5)
    terms = stokes_i(sky, freq)[:, None] * written_out(sky, uvw, freq)
    vis = Predictor(sky, CENTRE, band(freq), planes="scalar", feeds="linear")(uvw, INTERVAL)
    assert vis.dtype == np.complex64 and vis.flags.c_contiguous
    assert np.abs(vis[:, 0] - [terms[::2].sum(axis=0), terms[1::2].sum(axis=0)]).max() < 2e-5


@pytest.mark.parametrize("polarised", [False, True])
@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_planes_and_feeds(feeds, polarised):
    sky, uvw = replace(random_sky(1, polarised=polarised), spectrum=np.zeros((1, 0))), random_uvw(1e3)
    assert is_polarised(sky) == polarised
    i, q, u, v = sky.stokes[0]
    full = (
        [i + q, u + 1j * v, u - 1j * v, i - q]
        if feeds == "linear"
        else [i + v, q + 1j * u, q - 1j * u, i - v]
    )
    for planes, brightness in {"full": full, "diagonal": full[::3], "scalar": [i]}.items():
        vis = Predictor(sky, CENTRE, CHANNELS, planes=planes, feeds=feeds)(uvw, INTERVAL)
        expected = np.array(brightness)[:, None, None] * written_out(sky, uvw, CHANNELS.freq)
        assert vis[0] == pytest.approx(expected, abs=1e-5)
        assert not vis[1].any()


def test_groups_replace_patches():
    sky, uvw = random_sky(4), random_uvw(1e3)
    groups = np.array([2, -1, 0, 2])
    vis = Predictor(sky, CENTRE, CHANNELS, planes="scalar", feeds="linear", groups=groups)(uvw, INTERVAL)
    terms = stokes_i(sky, CHANNELS.freq)[:, None] * written_out(sky, uvw, CHANNELS.freq)
    assert vis[:, 0] == pytest.approx(np.array([terms[2], 0 * terms[1], terms[0] + terms[3]]), abs=1e-5)


def test_a_source_at_the_phase_centre_gives_its_spectrum():
    sky = replace(random_sky(1), radec=np.array([CENTRE]), spectrum=np.array([[-0.7]]))
    vis = Predictor(sky, CENTRE, CHANNELS, planes="diagonal", feeds="linear", smearing=True)(
        random_uvw(1e6), 9
    )
    spectrum = sky.stokes[0, 0] * (CHANNELS.freq / sky.reference_freq) ** -0.7
    assert vis[0] == pytest.approx(np.broadcast_to(spectrum, (2, len(ANT1), len(spectrum))), rel=1e-6)


def test_threads_and_pickling_change_nothing():
    sky, uvw = random_sky(3000, gaussian=[True, False], polarised=True), random_uvw(1e4)
    one, three = (Predictor(sky, CENTRE, CHANNELS, planes="full", feeds="linear", threads=n) for n in (1, 3))
    assert np.abs(pickle.loads(pickle.dumps(three))(uvw, INTERVAL) - one(uvw, INTERVAL)).max() < 1e-3
