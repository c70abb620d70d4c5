"""A line in the bandpass calibrator, which must not be printed on the target."""

from dataclasses import replace

import dishes
import numpy as np
import pytest

from kalcal_cli.api import InputError, apply, calibrate, open_solutions
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml
from kalcal_cli.terms.gaps import bridged

(FREQ,) = dishes.BAND
LINE = np.abs(FREQ - 1.25e9) < 35e6  # four channels
ABSORBED = replace(dishes.PRIMARY, flux=lambda ghz: dishes.flux_of_3c286(ghz) * (1 - 0.3 * LINE))


def calibrated(seen, *overrides):
    """The summary, and the target's (chan,) spectrum over its true one."""
    output, config = seen.path.with_suffix(".h5"), parse_yaml(suggest_config([seen.path]), "init")
    summary = calibrate(config, seen.path, output, overrides=overrides, threads=1, overwrite=True)
    apply(output, seen.path, overwrite=True)
    data, sky = seen.corrected()[seen.field == 2], seen.sky[seen.field == 2, ..., None]
    return summary, (data * sky.conj()).mean(axis=(0, 1, 3)) / (np.abs(sky) ** 2).mean(axis=(0, 1, 3))


def test_the_target_keeps_its_spectrum_across_the_line(tmp_path):
    seen = dishes.observe(tmp_path / "a.ms", (ABSORBED, *dishes.SOURCES[1:]), stations=12)
    assert not (np.abs(calibrated(seen)[1][LINE] - 1) < 0.2).any()
    summary, spectrum = calibrated(seen, "process.bandpass.bridge=1215~1285 MHz")
    # Each dish's gains scatter by 3% from channel to channel, which no bridge can know.
    assert np.abs(spectrum[LINE] - 1).max() < 0.04 and np.abs(spectrum[~LINE] - 1).max() < 0.02
    assert summary["fields"][1]["flux_jy"] == pytest.approx(2.0, rel=0.005) and not summary["warnings"]
    with open_solutions(seen.path.with_suffix(".h5")) as file:
        assert np.median(file.soltabs["bandpass_phase000"].sigma[0][LINE]) > 0.03
    for wrong, cause in (("2~3 GHz", "holds no channel"), ("1~1.1GHz", "an end"), ("1 GHz", "a range")):
        with pytest.raises(InputError, match=cause):
            calibrated(seen, f"process.bandpass.bridge={wrong}")


def test_a_bridge_crosses_a_phase_wrap_and_needs_both_ends():
    true = np.exp((0.01 + 0.3j) * np.arange(20)) * np.ones((2, 1))
    gap = (np.arange(20) > 8) & (np.arange(20) < 13)
    sigma = np.where(gap, np.nan, np.full((2, 20), 0.01))
    sigma[1, 13] = np.nan
    gain, error = bridged(np.where(gap, 1, true), sigma, gap)
    np.testing.assert_allclose(gain[0], true[0])
    assert (error[0, gap] < 0.01).all() and np.isnan(error[1, gap]).all()


def test_a_bridge_admits_the_ripple_that_it_misses():
    rng, channel = np.random.default_rng(2), np.arange(200)
    turns = rng.uniform(0.02, 0.06, (2, 300, 1)) * channel + rng.random((2, 300, 1))
    true, gap = np.exp(0.03 * np.exp(2j * np.pi * turns).sum(axis=0)), np.abs(channel - 100) < 5
    gain, error = bridged(np.where(gap, 1, true), np.where(gap, np.nan, 1e-4 + 0 * turns[0]), gap)
    assert 0.5 < (np.log(gain / true).real / error)[:, gap].std() < 1.2
