"""Polarization of a whole observation, from `init`."""

from dataclasses import replace

import dishes
import ms_samples
import numpy as np
import pytest
from casacore.tables import table
from polarised import brightness, random_feeds, sky_angles, turned

from kalcal_cli.api import InputError, apply, calibrate, open_solutions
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


def observe(path, feeds):
    """Each channel has other leakages."""
    rng, seen = np.random.default_rng(5), ms_samples.layout((FREQ,), len(SCAN), range(6), telescope="VLA")
    times = ms_samples.START + 30.0 * np.arange(len(SCAN)) + 1800.0 * (SCAN - 3)
    seen = replace(seen, times=times, intervals=np.full(len(times), 30.0), feeds=feeds)
    leaks = np.stack([random_feeds(rng, 0.01)[1] for _ in FREQ], axis=1)
    instrument = random_feeds(rng, 0.02)[0] @ leaks
    with create_ms(path, seen) as writer:
        for step, field in enumerate(FIELD):
            source, positions = SOURCES[field], seen.antennas.positions
            jones = instrument @ turned(sky_angles(positions[0], times[step], source.radec)[0], feeds)
            sky = np.reshape(source.flux(FREQ / 1e9), (-1, 1, 1)) * brightness((1, *FRACTIONS[field]), feeds)
            vis = jones[seen.ant1] @ sky @ jones[seen.ant2].conj().swapaxes(-1, -2)
            vis += 0.01 * rng.normal(size=(*vis.shape, 2)) @ [1, 1j]
            uvw = positions[seen.ant2] - positions[seen.ant1]
            writer.append(step, uvw, np.moveaxis(vis.reshape(15, 4, 4), -1, 0))
    dishes.name_fields(path, SOURCES, times, FIELD, SCAN)
    return parse_yaml(suggest_config([path]), "init")


@pytest.mark.parametrize(("feeds", "limit"), [("linear", 0.003), ("circular", 0.005)])
def test_a_target_gets_its_stokes_parameters(tmp_path, feeds, limit):
    path, output = tmp_path / "a.ms", tmp_path / "a.h5"
    calibrate(observe(path, feeds), path, output, threads=1)
    apply(output, path)
    with table(str(path), ack=False) as main:
        data = (
            main.getcol("CORRECTED_DATA")[main.getcol("FIELD_ID") == 2].reshape(4, 15, 4, 2, 2).mean(axis=0)
        )
    data /= np.trace(data, axis1=-2, axis2=-1).mean(axis=0)[:, None, None] / 2
    left = data - brightness((1, *FRACTIONS[2]), feeds)
    assert np.abs(left.mean(axis=(0, 1))).max() < limit and left.std() < 0.005
    with open_solutions(output) as file:
        solved = [file.soltabs[f"field_{name}000"].val[0, 0] for name in "qu"]
    assert solved == pytest.approx(FRACTIONS[1][:2], abs=0.002)


def test_a_polarization_that_cannot_be_had_is_refused(tmp_path):
    config = observe(path := tmp_path / "a.ms", "linear")
    with pytest.raises(InputError, match="known only for 3C286 and 3C138"):
        calibrate(config, path, overrides=["sky.fields.gain.polarization=standard"], dry_run=True)
    del config["sky"]["fields"]["1331+305"]
    config["process"]["far_phase"]["fields"] = ["3C147"]
    with pytest.raises(InputError, match="a calibrator whose angle is known"):
        calibrate(config, path, dry_run=True)
