"""The kernels against a plain RIME and against DP3, the two transforms, and reading ahead."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from ms_samples import column, layout
from rime import CORRELATIONS, band_of, field_of, latest_model, plain_rime
from scenes import LOCKED, point_sky, solved
from spoil import assert_identical, assert_same, calibrator, load, solve

from kalcal_cli.api import InputError, simulate
from kalcal_cli.filter.unscented import SigmaPoints
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.io.ms.reader import StepReader
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.likelihood import image
from kalcal_cli.likelihood.sigma_sums import sigma_sums
from kalcal_cli.rime.kernels.packing import pack
from kalcal_cli.rime.model import Point

STATIONS, REFERENCE = 5, 2
HAND, WINDOW, DIRECTION = ({"per": [axis]} for axis in ("polarization", "window", "direction"))
SKY_TERMS = {"position": {"sources": ["s0", "s2"]}, "flux": {"sources": ["s2"]}, "spectral_index": {}}
ROTATED = {"clock": HAND, "faraday": {}, "amplitude": HAND}
SCREEN, PEELED = {"screen": "kolmogorov"}, {"directions": ["s1"]}
# The planes that must be chosen, the terms, and what else differs.
CASES = {
    "station terms": ("scalar", {"clock": {}, "tec": {}, "tec3": {}, "phase": {}, "amplitude": {}}, {}),
    "one channel": ("scalar", {"phase": {}}, {"windows": [1]}),
    "whole blocks": ("scalar", {"clock": WINDOW}, {"windows": [8, 16]}),
    "per window": ("scalar", {"clock": {}, "phase": WINDOW, "amplitude": WINDOW}, {"windows": [3, 14, 9, 1]}),
    "several tiles": ("diagonal", {"clock": HAND, "phase": WINDOW}, {"windows": [100, 50, 141]}),
    "per hand": ("diagonal", {"clock": HAND, "amplitude": HAND, "tec": {}}, {}),
    "per direction": ("scalar", {"clock": {}, "tec": DIRECTION, "amplitude": DIRECTION}, {}),
    "per all": ("diagonal", {"phase": {"per": ["window", "direction", "polarization"]}}, {"sources": 2}),
    "tied": ("diagonal", {"clock": {"tie": [["S0", "S1"], ["S2", "S4"]]} | HAND, "tec": {}}, {}),
    "tied amplitude": ("scalar", {"amplitude": {"tie": [["S0", "S3"]]}}, {}),
    "polarised": ("diagonal", {"clock": {}, "tec": DIRECTION}, {"polarised": True}),
    "legendre": ("scalar", {"clock": {}, "tec": {"screen": "legendre", "degree": 2}}, {}),
    "few coefficients": ("scalar", {"clock": {}, "tec": {"screen": "legendre", "degree": 1}}, {"sources": 6}),
    "few coefficients, full": (
        "full",
        {"faraday": {}, "tec": {"screen": "legendre", "degree": 1}},
        {"sources": 5, "polarised": True},
    ),
    "kolmogorov": ("scalar", {"clock": {}, "tec": {"screen": "kolmogorov"}}, {}),
    "few modes": ("diagonal", {"tec": {"screen": "kolmogorov", "modes": 2}}, {"polarised": True}),
    "pointing": ("scalar", {"pointing": {}, "phase": {}}, {"low": 1.2e9}),
    "pointing, polarised": ("diagonal", {"pointing": {}}, {"low": 1.2e9, "polarised": True}),
    "faraday": ("full", ROTATED, {}),
    "faraday, polarised": ("full", ROTATED | {"tec": DIRECTION}, {"polarised": True}),
    "faraday, circular": ("diagonal", ROTATED, {"feeds": "circular", "polarised": True}),
    "sky terms": ("scalar", {"clock": {}} | SKY_TERMS, {}),
    "sky terms and screen": ("scalar", {"tec": {"screen": "legendre", "degree": 1}} | SKY_TERMS, {}),
    "peeling": ("scalar", {"tec": SCREEN, "amplitude": PEELED, "phase": PEELED}, {}),
    "peeling each hand": ("diagonal", {"tec": SCREEN, "clock": {}, "phase": PEELED | HAND}, {"sources": 4}),
    "peeling matrices": ("full", {"tec": SCREEN, "jones": PEELED}, {"polarised": True}),
    "all at once": ("full", ROTATED | SKY_TERMS | {"tec": SCREEN, "leakage": {}, "beam_amplitude": {}}, {}),
    "two wide bases": (
        "scalar",
        {"tec": {"screen": "legendre", "degree": 4}, "position": {}, "clock": {}},
        {},
    ),
}


class Problem:
    """Noisy, unevenly weighted and partly flagged data of the plain RIME at a random point."""

    def __init__(
        self,
        folder,
        terms,
        windows=(5, 6),
        sources=3,
        polarised=False,
        feeds="linear",
        low=1.2e8,
        evaluate="patches",
    ):
        rng = np.random.default_rng(4)
        freq = np.split(low * np.linspace(1, 1.3, sum(windows)), np.cumsum(windows)[:-1])
        observation = layout(freq, steps=1, stations=range(STATIONS), feeds=feeds)
        antennas = replace(observation.antennas, mounts=("equatorial",) * STATIONS)
        observation = replace(observation, antennas=antennas, all_antennas=antennas)
        stokes = np.c_[rng.uniform(2, 4, sources), polarised * rng.normal(0, 0.6, (sources, 3))]
        sky = point_sky(observation.phase_centre, rng.uniform(-1, 1, (sources, 2)) * 6e6 / low, stokes)
        (folder / "sky.txt").write_text(format_sky(sky))
        self.sky, self.time = read_sky(folder / "sky.txt"), observation.times[0]
        ends = antenna_uvw(antennas.positions, observation.phase_centre, self.time)
        self.uvw, shape = ends[observation.ant2] - ends[observation.ant1], (4, 10, sum(windows))
        described = {"model": str(folder / "sky.txt"), "beam": "wsrt" if "pointing" in terms else "none"}
        config = {"sky": described | {"evaluate": evaluate}, "process": terms, "data": {"noise": "weights"}}

        def field(name, *arrays):
            with create_ms(folder / name, observation) as writer:
                writer.append(0, self.uvw, *arrays)
            return field_of(config, folder / name)

        self.model = field("blank.ms", np.ones(shape)).model(REFERENCE, 0)
        self.scale = np.concatenate([np.full(t.size, min(t.sigma, 3)) for t in self.model.terms])
        self.at = rng.normal(0, 0.3, self.model.size + STATIONS) * np.append(self.scale, np.ones(STATIONS))
        self.point = Point(self.at[:-STATIONS], self.at[-STATIONS:], np.zeros(STATIONS))
        weight, flag = rng.uniform(50, 200, shape), rng.random(shape) < 0.1
        flag[:, 3] = True
        self.residual = rng.uniform(-1.7, 1.7, (*shape, 2)) @ [1, 1j] / np.sqrt(weight)  # with no outliers
        self.field = field("data.ms", self.vis(self.at) + self.residual, weight, flag)
        self.weight = weight * ~flag
        if self.model.planes != "full":
            self.weight[1:3] = 0

    def vis(self, at):
        return plain_rime(self.model, self.sky, self.uvw, at[:-STATIONS], at[-STATIONS:], self.time)

    def information(self, trust):
        """The gradient and the matrix over the values and the free phases, by numerical derivatives."""
        steps = 1e-5 * np.diag(np.append(self.scale, np.ones(STATIONS)))
        slopes = np.array([(self.vis(self.at + d) - self.vis(self.at - d)) / (2 * d.sum()) for d in steps])
        weighted = (slopes.conj() * self.weight * trust[:, None]).reshape(len(steps), -1)
        return (weighted @ self.residual.ravel()).real, (weighted @ slopes.reshape(len(steps), -1).T).real


def assert_information(found, expected, tolerance):
    """In units of each parameter's own sigma."""
    unit = np.sqrt(np.diag(expected[1]) + 1e-9)
    np.testing.assert_allclose(*(m / np.outer(unit, unit) for _, m in (found, expected)), atol=tolerance)
    np.testing.assert_allclose(found[0] / unit, expected[0] / unit, atol=20 * tolerance)


@pytest.mark.parametrize("case", CASES)
def test_the_kernels_equal_a_plain_rime(tmp_path, case):
    planes, terms, options = CASES[case]
    problem, trust = Problem(tmp_path, terms, **options), np.linspace(0.5, 1, 10)
    model = problem.field.model(REFERENCE, 0)
    assert model.planes == planes
    with band_of(problem.field, model) as band:
        band.measure(problem.point, np.ones(10, bool), slopes=True)
        expected = problem.vis(problem.at)[CORRELATIONS[planes]]
        present = np.arange(10) != 3
        assert np.abs(latest_model(band) - expected)[:, present].max() < 1e-5 * np.abs(expected).max()
        factored, (gradient, matrix) = band.inform(trust), problem.information(trust)
        assert_information(factored, (gradient, matrix), 1e-3 if "pointing" in terms else 1e-4)

        # Sigma points that move the model by a thousandth see its slopes alone.
        size, power = model.size, (problem.weight * np.abs(problem.vis(problem.at)) ** 2).sum()
        root = np.diag(np.minimum(1e-3 * np.sqrt(power / np.diag(matrix)[:size]), 1e-2 * problem.scale))
        sigma, mean = SigmaPoints(size), problem.point.values
        points = replace(problem.point, values=sigma.points(mean, root))
        sums = sigma_sums(band, sigma, points, trust, np.zeros(10, bool), "complex", False)
        full = sigma.information(sums, mean, root)
        assert_information((full.gradient, full.matrix), (gradient[:size], matrix[:size, :size]), 5e-3)


@pytest.mark.parametrize("case", [name for name, case in CASES.items() if "legendre" not in str(case)])
def test_summed_islands_give_the_plain_rime_and_its_gradient(tmp_path, case):
    planes, terms, options = CASES[case]
    problem, trust = Problem(tmp_path, terms, evaluate="sources", **options), np.linspace(0.5, 1, 10)
    model = problem.field.model(REFERENCE, 0)
    assert model.planes == planes and model.setting.islands.summed
    with band_of(problem.field, model) as band:
        band.measure(problem.point, np.ones(10, bool), slopes=True)
        expected, present = problem.vis(problem.at)[CORRELATIONS[planes]], np.arange(10) != 3
        assert np.abs(latest_model(band) - expected)[:, present].max() < 1e-3 * np.abs(expected).max()
        (found, near), (gradient, matrix) = band.inform(trust), problem.information(trust)
        unit = np.sqrt(np.diag(matrix) + 1e-9)
        np.testing.assert_allclose(found / unit, gradient / unit, atol=0.05)
        np.testing.assert_allclose(band.gradient(trust), found)
        # The matrix leaves out what islands say of each other, which on ten baselines is much.
        assert np.linalg.eigvalsh(near / np.outer(unit, unit)).min() > -1e-4
        seen = np.diag(matrix) > 1e-3
        assert np.median(np.abs(np.log(np.diag(near)[seen] / np.diag(matrix)[seen]))) < 0.4


@pytest.mark.parametrize(
    ("scene", "terms"),
    [("smooth", {"clock": {}, "tec": DIRECTION}), ("lba", {"clock": {}, "tec": {}, "faraday": {}})],
)
def test_the_solvers_model_equals_dp3s(tmp_path, dp3, scene, terms):
    files = simulate("lofar", tmp_path, scene=scene, steps=2, stations=7, channels=10)
    if "faraday" in terms:
        sky = replace(read_sky(files.skymodel), stokes=np.array([[20.0, 3, -5, 2]]))
        files.skymodel.write_text(format_sky(sky))
    order = sorted(terms, key=lambda name: name != "faraday")
    options = [f"parmdb={files.truth}", "correction=tec000", f"steps=[{','.join(order)}]"]
    options += [f"{name}.correction={name}000" for name in terms]
    options = [f"h5parmpredict.applycal.{option}" for option in options]
    sky = f"h5parmpredict.sourcedb={files.skymodel}"
    dp3(f"msin={files.ms}", "msout=.", "msout.datacolumn=THEIRS", "steps=[h5parmpredict]", sky, *options)
    field = field_of({"sky": {"model": str(files.skymodel)}, "process": terms}, files.ms)
    model, truth = field.model(0, 0), load(files.truth)
    units = {"clock": 1e9, "tec": 1, "faraday": 1}
    values = np.concatenate([truth.val[f"{name}000"][1, 1:].ravel() * units[name] for name in terms])
    with band_of(field, model, step=1) as band:
        band.measure(Point(values, *np.zeros((2, 7))), np.ones(21, bool))
        theirs = column(files.ms, "THEIRS")[21:].transpose(2, 0, 1)[CORRELATIONS[model.planes]]
        assert np.abs(latest_model(band) - theirs).max() < 1e-5 * np.abs(theirs).max()


@pytest.mark.parametrize(
    ("telescope", "scene"), [("lofar", "smooth"), ("lofar", "calibrator"), ("wsrt", "paper")]
)
def test_factored_and_full_agree_when_locked(tmp_path, telescope, scene):
    size = {"stations": 20 if telescope == "lofar" else 14, "steps": 8, "channels": 30}
    files, factored = solved(tmp_path, scene, "transform=factored", telescope=telescope, **size)
    full = solve(files.ms, tmp_path, "transform=full", config=files.config, name="full.h5")
    assert (factored.data["lock"] == LOCKED).all() and (full.data["lock"] == LOCKED).all()
    if telescope == "lofar":
        assert_same(full, factored, 0.1)
    else:
        for name, sigma in factored.sigma.items():
            # The beam is curved over a cold start's prior, which takes some steps to be forgotten.
            gap = np.abs(full.val[name] - factored.val[name]) / sigma
            assert gap[5:].max() < 0.1 and gap.max() < 0.3
            np.testing.assert_allclose(full.sigma[name], sigma, rtol=0.1)


@pytest.mark.parametrize("delay", [0, 0.03], ids=["quick disk", "slow disk"])
def test_reading_ahead_changes_nothing(tmp_path, monkeypatch, delay):
    files, read, ahead = calibrator(tmp_path, steps=30, stations=6, channels=13), StepReader.read, set()

    def watched(self, index):
        if threading.current_thread() is not threading.main_thread():
            ahead.add(index)
            time.sleep(delay)
        return read(self, index)

    monkeypatch.setattr(StepReader, "read", watched)
    alone = solve(files.ms, tmp_path, threads=1, name="alone.h5")
    assert not ahead
    assert_identical(solve(files.ms, tmp_path, threads=2), alone)
    assert ahead >= set(range(2, 30))


def test_an_error_in_reading_ahead_reaches_the_caller_and_leaves_no_thread(tmp_path, monkeypatch):
    files, read = calibrator(tmp_path, steps=12, stations=6, channels=13), StepReader.read

    def failing(self, index):
        if index == 7 and threading.current_thread() is not threading.main_thread():
            raise InputError("the disk is gone")
        return read(self, index)

    monkeypatch.setattr(StepReader, "read", failing)
    before = set(threading.enumerate())
    with pytest.raises(InputError, match="the disk is gone"):
        solve(files.ms, tmp_path, threads=2)
    assert set(threading.enumerate()) <= before and not (tmp_path / "solutions.h5").exists()


def test_a_residual_image_shows_a_source_at_its_place():
    uvw, freq = np.random.default_rng(0).normal(0, 200, (2000, 3)), np.array([140e6, 150e6])
    axis = np.linspace(-0.05, 0.05, image.PIXELS)
    vis = 3 * np.exp(2j * np.pi * np.outer(uvw[:, :2] @ [axis[60], axis[40]], freq) / 299792458)
    picture = image.image(*image.grid(uvw, freq, vis, np.ones(vis.shape), 0.05))
    assert np.unravel_index(picture.argmax(), picture.shape) == (40, 60)
    assert picture.max() == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize("count", [1, 7, 8, 9, 16, 30])
def test_packing_keeps_every_channel_and_pads_with_zeros(count):
    spectra = np.random.default_rng(count).normal(size=(3, 2, 2 * count, 2))[:, :, ::2] @ [1, 1j]
    padded = np.pad(spectra, [(0, 0), (0, 0), (0, -count % 8)]).astype(np.complex64)
    np.testing.assert_array_equal(pack(spectra), np.stack([padded.real, padded.imag], axis=-2))
    np.testing.assert_array_equal(pack(spectra.imag), padded.imag)
