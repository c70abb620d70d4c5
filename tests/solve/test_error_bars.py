"""Sigma against the true error, over random skies that the model lacks and random bandpasses."""

import numpy as np
import pytest
from ms_samples import read
from spoil import assert_identical, assert_same, calibrator, errors, load, rebuilt, rms, solve

from kalcal_cli.api import open_solutions
from kalcal_cli.likelihood.noise.coherence import Coherence

C, FLUX, NOISE, SOURCES = 299792458.0, 20.0, 0.5, 40
SIZE = {"stations": 20, "channels": 32, "steps": 24, "noise": 0.0}
BANDPASS = "process.bandpass={}"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return calibrator(tmp_path_factory.mktemp("clean"), **SIZE)


def spoiled(clean, folder, seed, field=0.0, ripple=0.0):
    """With noise, and maybe a `field` of so many Jy rms, or a bandpass `ripple` of so many rad."""
    rng, old = np.random.default_rng(seed), read(clean.ms)
    freq, first, second = old.observation.channels.freq, old.observation.ant1, old.observation.ant2
    noise = NOISE * rng.standard_normal((*old.vis.shape, 2)) @ [1, 1j]
    factor = np.ones(old.vis[:, 0].shape, complex)
    for lm in np.radians(rng.normal(0, 1, (SOURCES, 2))) if field else []:
        path = old.uvw[..., :2] @ lm
        factor += field / FLUX / np.sqrt(SOURCES) * np.exp(2j * np.pi * path[..., None] * freq / C)
    delay, start = rng.uniform([5e-8, 0], [2e-7, 1], (SIZE["stations"], 1, 2)).transpose(2, 0, 1)
    wave = ripple * np.sin(2 * np.pi * (delay * freq + start))
    factor *= np.exp(1j * (wave[first] - wave[second]))

    def change(vis):
        vis[:] = vis * factor[:, None] + noise

    return rebuilt(clean.ms, folder / f"{seed}.ms", change=change)


def systematic(found):
    with open_solutions(found.path) as file:
        return file.dataset("systematic_covariance")[:] if file.has("systematic_covariance") else None


def trials(clean, folder, *overrides, seeds=3, **faults):
    """Over some draws: the rms of error / sigma of each soltab, and the last solutions."""
    truth, pulls = load(clean.truth), {"clock000": [], "tec000": [], "phase000": []}
    for seed in range(seeds):
        found = solve(spoiled(clean, folder, seed, **faults), folder, *overrides, name=f"{seed}.h5")
        assert not np.isnan(found.val["tec000"]).any()
        for name, own in pulls.items():
            own.append(errors(found, truth, name) / found.sigma[name])
    return np.array([rms(own) for own in pulls.values()]), found


def test_sigma_is_honest_with_an_incomplete_sky(clean, tmp_path):
    ratios, _ = trials(clean, tmp_path, field=3.0)
    assert ((ratios > 0.7) & (ratios < 1.4)).all(), ratios


def test_sigma_holds_what_clock_and_tec_take_from_a_bandpass(clean, tmp_path):
    ratios, found = trials(clean, tmp_path, BANDPASS, ripple=0.05)
    assert ((ratios > 0.5) & (ratios < 1.4)).all(), ratios

    # That error is constant, and the three terms' shares of it cancel in the band.
    with open_solutions(found.path) as file:
        names, freq = file.dataset("parameter")[:], file.dataset("frequency")[:]
    station = found.names[found.reference - 1]
    own = [i for i, name in enumerate(names) if f"[{station}]" in name]
    slopes = np.array([2e-9 * np.pi * freq, -8.44797245e9 / freq, np.ones_like(freq)])
    covariance = found.data["covariance"][0][np.ix_(own, own)]
    assert np.sqrt(covariance[2, 2]) > 0.3
    assert np.sqrt(np.einsum("ic,ij,jc->c", slopes, covariance, slopes)).max() < 0.1
    assert covariance[1, 1] == pytest.approx(found.sigma["tec000"][0, found.reference - 1].item() ** 2, 1e-4)
    assert covariance[1, 1] - systematic(found)[own[1], own[1]] < 0.01 * covariance[1, 1]


def test_a_flat_bandpass_leaves_sigma_useful(clean, tmp_path):
    ratios, _ = trials(clean, tmp_path, BANDPASS, seeds=2)
    assert ((ratios > 0.6) & (ratios < 1.4)).all(), ratios


def test_thermal_noise_is_neither_weighted_down_nor_added_to_sigma(clean, tmp_path, monkeypatch):
    ms = spoiled(clean, tmp_path, 0)
    found = solve(ms, tmp_path)
    assert systematic(found) is None
    monkeypatch.setattr(Coherence, "after", lambda self, *_: self)
    assert_identical(found, solve(ms, tmp_path, name="plain.h5"))


def test_weights_are_the_same_after_a_resume_and_on_workers(clean, tmp_path):
    whole = spoiled(clean, tmp_path, 0, field=3.0)
    parts = [
        rebuilt(whole, tmp_path / f"part{k}.ms", [range(*span)]) for k, span in enumerate([(11,), (11, 32)])
    ]
    fixed = "evolution.adaptive=none", "output.checkpoint_every=1 ns"
    alone = solve(parts, tmp_path, *fixed, name="alone.h5")
    assert systematic(alone) is not None

    def interrupt(done, total):
        if done == 15:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(parts, tmp_path, *fixed, progress=interrupt)
    steps = []
    shared = solve(
        parts, tmp_path, *fixed, resume=True, workers=2, progress=lambda done, _: steps.append(done)
    )
    assert steps[0] >= 15
    assert_same(shared, alone)
