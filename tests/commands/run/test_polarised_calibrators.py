"""Polarization of a whole observation, from `init`."""

from dataclasses import replace

import dishes
import ms_samples
import numpy as np
import pytest
from casacore.tables import table
from polarised import brightness, random_feeds, sky_angles, turned

from kalcal_cli.api import InputError, apply, calibrate, open_solutions, plot
from kalcal_cli.commands.init import suggest_config
from kalcal_cli.config.yaml_text import parse_yaml
from kalcal_cli.io.ms.create import create_ms

FREQ = np.linspace(1.4e9, 1.5e9, 4)
SOURCES = (
    dishes.Source("3C147", (1.4948818, 0.8700806), lambda ghz: 21.0, "CALIBRATE_FLUX"),
    dishes.Source("gain", (2.6, 0.3), lambda ghz: 3.0, "CALIBRATE_PHASE"),
    dishes.Source("target", (2.62, 0.32), lambda ghz: 2.0, "OBSERVE_TARGET"),
    replace(dishes.PRIMARY, intent="CALIBRATE_POL_ANGLE"),
)
ANGLE = np.radians(2 * 33)
FRACTIONS = (
    (0, 0, 0),
    (0.03, -0.02, 0),
    (0.05, 0.04, 0.01),
    (0.095 * np.cos(ANGLE), 0.095 * np.sin(ANGLE), 0),
)
SCAN = np.arange(9).repeat(2)
FIELD = np.array([0, 3, 1, 2, 1, 3, 1, 2, 1])[SCAN]


def observe(path, feeds, freq=FREQ, field=FIELD, ripple=0.01, sources=SOURCES, fractions=FRACTIONS):
    """Each channel has other leakages, and each hand a delay of some turns across the band."""
    rng, seen = np.random.default_rng(5), ms_samples.layout((freq,), len(SCAN), range(6), telescope="VLA")
    times = ms_samples.START + 30.0 * np.arange(len(SCAN)) + 1800.0 * (SCAN - 3)
    seen = replace(seen, times=times, intervals=np.full(len(times), 30.0), feeds=feeds)
    leaks = np.stack([random_feeds(rng, ripple)[1] for _ in freq], axis=1)
    instrument = random_feeds(rng, 0.02)[0] @ leaks
    if freq is not FREQ:
        delays = rng.normal(0, 10e-9, (6, 1, 2, 1)) * freq[:, None, None]
        instrument *= np.exp(2j * np.pi * delays + 0.05j * rng.normal(size=delays.shape))
    with create_ms(path, seen) as writer:
        for step, index in enumerate(field):
            source, positions = sources[index], seen.antennas.positions
            jones = instrument @ turned(sky_angles(positions[0], times[step], source.radec)[0], feeds)
            sky = np.reshape(source.flux(freq / 1e9), (-1, 1, 1)) * brightness((1, *fractions[index]), feeds)
            vis = jones[seen.ant1] @ sky @ jones[seen.ant2].conj().swapaxes(-1, -2)
            vis += 0.01 * rng.normal(size=(*vis.shape, 2)) @ [1, 1j]
            uvw = positions[seen.ant2] - positions[seen.ant1]
            writer.append(step, uvw, np.moveaxis(vis.reshape(15, -1, 4), -1, 0))
    dishes.name_fields(path, sources, times, field, SCAN)
    return parse_yaml(suggest_config([path]), "init")


def left_over(path, feeds, field=2):
    """(baseline, chan, 2, 2): a field's mean corrected data less its true polarization, in units of I."""
    with table(str(path), ack=False) as main:
        data = main.getcol("CORRECTED_DATA")[main.getcol("FIELD_ID") == field]
    data = data.reshape(-1, 15, data.shape[1], 2, 2).mean(axis=0)
    data /= np.trace(data, axis1=-2, axis2=-1).mean(axis=0)[:, None, None] / 2
    return data - brightness((1, *FRACTIONS[field]), feeds)


def solved(config, path, **options):
    summary = calibrate(config, path, path.with_suffix(".h5"), threads=1, **options)
    apply(path.with_suffix(".h5"), path)
    return summary


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_a_target_gets_its_stokes_parameters(tmp_path, feeds):
    path = tmp_path / "a.ms"
    solved(observe(path, feeds), path)
    left = left_over(path, feeds)
    assert np.abs(left.mean(axis=(0, 1))).max() < 0.003 and left.std() < 0.005
    with open_solutions(path.with_suffix(".h5")) as file:
        found = [file.soltabs[f"field_{name}000"].val[0, 0] for name in "qu"]
    assert found == pytest.approx(FRACTIONS[1][:2], abs=0.002)


def test_a_flat_leakage_of_circular_feeds_makes_no_v_of_q_and_u(tmp_path):
    config = observe(path := tmp_path / "a.ms", "circular", ripple=0.0)
    solved(config | {"process": config["process"] | {"leakage": {}}}, path)
    assert np.abs(left_over(path, "circular").mean(axis=(0, 1))).max() < 0.0015


def test_every_channel_of_a_wide_band_is_right_after_an_interruption(tmp_path):
    def interrupt(done, total):
        if done == 17:
            raise KeyboardInterrupt

    config = observe(path := tmp_path / "a.ms", "linear", np.linspace(1.3e9, 1.6e9, 64))
    often = {"overrides": ["output.checkpoint_every=1e-9 s"], "progress": interrupt}
    with pytest.raises(KeyboardInterrupt):
        calibrate(config, path, path.with_suffix(".h5"), threads=1, **often)
    assert not solved(config, path, resume=True)["warnings"]
    assert np.abs(left_over(path, "linear").mean(axis=0)).max() < 0.004
    assert left_over(path, "linear", 0).std() < 0.001
    plot(path.with_suffix(".h5"), tmp_path / "plots")


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_turning_feeds_stand_in_for_an_unpolarised_calibrator(tmp_path, feeds):
    sources = (replace(SOURCES[3], intent="CALIBRATE_FLUX,CALIBRATE_POL_ANGLE"), *SOURCES[1:3])
    given = {"sources": sources, "fractions": (FRACTIONS[3], *FRACTIONS[1:3])}
    path, field = tmp_path / "a.ms", np.array([0, 1, 2, 1, 2, 1, 2, 1, 2])[SCAN]
    (only,) = solved(observe(path, feeds, field=field, **given), path)["warnings"]
    assert "a calibrator on one side only" in only  # it ends on the target
    assert np.abs(left_over(path, feeds).mean(axis=(0, 1))).max() < 0.003
    path, field = tmp_path / "b.ms", np.array([0, 2, 2, 2, 2, 2, 2, 2, 1])[SCAN]
    warnings = solved(observe(path, feeds, field=field, **given), path)["warnings"]
    assert any("leakage that all dishes share" in warning for warning in warnings)


def test_a_polarization_that_cannot_be_had_is_refused(tmp_path):
    config = observe(path := tmp_path / "a.ms", "linear")
    with pytest.raises(InputError, match="known only for 3C286 and 3C138"):
        calibrate(config, path, overrides=["sky.fields.gain.polarization=standard"], dry_run=True)
    with pytest.raises(InputError, match="one constant spectrum"):
        calibrate(config, path, overrides=["process.leakage.constant=false"], dry_run=True)
    del config["sky"]["fields"]["1331+305"]
    config["process"]["far_phase"]["fields"] = ["3C147"]
    with pytest.raises(InputError, match="a calibrator whose angle is known"):
        calibrate(config, path, dry_run=True)
