"""A simulated MeerKAT observation in the L band: a flux calibrator, a gain calibrator and a target."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from casacore.tables import table

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.commands.simulate.field import RIGHT_ASCENSION, complex_noise, make_observation
from kalcal_cli.commands.simulate.scenes import SCENES
from kalcal_cli.geometry import EARTH_ROTATION
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.observation import Observation

BAND = (856e6, 1712e6)  # Hz
FLAGGED = ((925e6, 960e6), (1525e6, 1610e6))  # Hz: telephones and satellites
INTERVAL, SLEW = 32.0, 64.0  # s
SEFD = 430.0  # Jy
SCANS = ((0, 6), (1, 3), (2, 5), (1, 3), (2, 5), (1, 2))  # field and steps


@dataclass(frozen=True)
class Field:
    """One unpolarised point: log10(flux / Jy) is a polynomial in log10(freq / `unit`), the constant first."""

    name: str
    intent: str
    radec: tuple[float, float]  # degrees
    spectrum: tuple[float, ...]
    unit: float = 1284e6  # Hz
    offset: tuple[float, float] = (0.0, 0.0)  # l and m

    def flux(self, freq: Array) -> Array:
        return 10 ** np.polynomial.polynomial.polyval(np.log10(freq / self.unit), self.spectrum)

    def delay(self, uvw: Array) -> Array:
        """(row,) s: the point's visibility is its flux times exp(2 pi i freq delay)."""
        l, m = self.offset
        return uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / LIGHT_SPEED


FIELDS = (
    Field(
        "J1939-6342",
        "CALIBRATE_BANDPASS#ON_SOURCE,CALIBRATE_FLUX#ON_SOURCE",
        (294.854275, -63.712675),
        (-30.7667, 26.4908, -7.0977, 0.605334),  # Reynolds (1994)
        unit=1e6,
    ),
    Field("secondary", "CALIBRATE_PHASE#ON_SOURCE,CALIBRATE_AMPLI#ON_SOURCE", (305.0, -48.0), (0.3, -0.6)),
    Field("target", "OBSERVE_TARGET#ON_SOURCE", (308.0, -45.0), (-1.0, -0.8), offset=(2e-3, -1e-3)),
)


def write_observation(path: Path, dishes: int = 64, channels: int = 4096, seed: int = 1) -> None:
    """Writes raw XX and YY, behind bandpasses, delays and drifting gains. The full size takes 4.8 GB."""
    rng = np.random.default_rng(seed)
    field, scan = np.repeat(
        [(one, number) for number, (one, _) in enumerate(SCANS, 1)], [n for _, n in SCANS], 0
    ).T
    seen = _observation(dishes, channels, scan)
    freq, ant1, ant2 = seen.channels.freq, seen.ant1, seen.ant2
    bandpass = _bandpass(rng, dishes, freq)
    flag = np.any([(freq > low) & (freq < high) for low, high in FLAGGED], axis=0)
    noise = SEFD / np.sqrt(2 * seen.channels.width[0] * INTERVAL)
    vis = np.zeros((4, len(ant1), channels), np.complex64)
    with create_ms(path, seen) as writer:
        for step, drift in enumerate(_drifts(rng, dishes, seen.times - seen.times[0])):
            source = FIELDS[field[step]]
            stations = antenna_uvw(seen.antennas.positions, np.radians(source.radec), seen.times[step])
            voltage = np.sqrt(source.flux(freq)) * np.exp(
                -2j * np.pi * np.outer(source.delay(stations), freq)
            )
            voltage = voltage.astype(np.complex64)
            for hand, gain in zip((0, 3), (bandpass * drift[..., None]).astype(np.complex64), strict=True):
                # The receivers' noise passes through the same gains as the sky.
                vis[hand] = voltage[ant1] * voltage[ant2].conj() + complex_noise(rng, vis.shape[1:], noise)
                vis[hand] *= gain[ant1] * gain[ant2].conj()
            writer.append(step, stations[ant2] - stations[ant1], vis, flag=flag)
    _name_fields(path, np.repeat(field, len(ant1)), np.repeat(scan, len(ant1)))


def _observation(dishes: int, channels: int, scan: Array) -> Observation:
    scene = replace(
        SCENES["meerkat"]["pointing"], stations=dishes, channels=channels, band=BAND, width=np.inf
    )
    seen = make_observation(replace(scene, steps=len(scan), interval=INTERVAL))
    transit = (np.radians(FIELDS[1].radec[0]) - RIGHT_ASCENSION) / EARTH_ROTATION
    times = seen.times + round(transit) + SLEW * scan
    return replace(seen, times=times, hands=(True, False, False, True))


def _bandpass(rng: np.random.Generator, dishes: int, freq: Array) -> Array:
    """(pol, ant, chan): steep edges, a slope, the ripples of three reflections, a delay and a phase."""
    shape, x = (2, dishes, 1), 2 * (freq - freq.mean()) / np.ptp(freq)
    log_gain = rng.normal(0, 0.1, shape) + rng.normal(-0.1, 0.05, shape) * x - 1.5 * x**40
    for _ in range(3):
        turns = freq * rng.uniform(10e-9, 200e-9, shape) + rng.random(shape)
        log_gain = log_gain + 0.015 * np.exp(2j * np.pi * turns)
    return np.exp(log_gain + 2j * np.pi * (freq * rng.normal(0, 2e-9, shape) + rng.random(shape)))


def _drifts(rng: np.random.Generator, dishes: int, elapsed: Array) -> Iterator[Array]:
    """(pol, ant) gains at each step. They swing by 1% and 0.2 rad, with periods of half an hour or more."""
    period, start = rng.uniform(1800, 7200, (2, 1, dishes)), rng.uniform(0, 2 * np.pi, (2, 1, dishes))
    for time in elapsed:
        amplitude, phase = np.sin(2 * np.pi * time / period + start)
        yield np.exp(0.01 * amplitude + 0.2j * phase)


def _name_fields(path: Path, field: Array, scan: Array) -> None:
    """Turns an MS of one field into one of several, by the (row,) numbers of field and scan."""
    with table(str(path), readonly=False, ack=False) as main:
        for name, values in (("FIELD_ID", field), ("STATE_ID", field), ("SCAN_NUMBER", scan)):
            main.putcol(name, values)
    with table(str(path / "FIELD"), readonly=False, ack=False) as fields:
        fields.addrows(len(FIELDS) - 1)
        fields.putcol("NAME", [one.name for one in FIELDS])
        for name in ("TIME", "SOURCE_ID"):
            fields.putcol(name, np.full(len(FIELDS), fields.getcell(name, 0)))
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            fields.putcol(name, np.radians([[one.radec] for one in FIELDS]))
    with table(str(path / "STATE"), readonly=False, ack=False) as states:
        states.addrows(len(FIELDS))
        states.putcol("OBS_MODE", [one.intent for one in FIELDS])
        states.putcol("SIG", np.ones(len(FIELDS), bool))


def recovered_fluxes(path: Path) -> Array:
    """(field,) each source's flux in CORRECTED_DATA over its true one, from a matched filter."""
    with table(str(path / "SPECTRAL_WINDOW"), ack=False) as windows:
        freq = windows.getcell("CHAN_FREQ", 0)
    sums = np.zeros((2, len(FIELDS)))
    with table(str(path), ack=False) as main:
        for step in main.iter("TIME", sort=False):
            field = step.getcell("FIELD_ID", 0)
            source = FIELDS[field]
            turns = np.outer(source.delay(step.getcol("UVW")), freq)
            model = (source.flux(freq) * np.exp(2j * np.pi * turns))[..., None] * ~step.getcol("FLAG")
            data = np.nan_to_num(step.getcol("CORRECTED_DATA"))
            sums[:, field] += np.vdot(model, data).real, np.vdot(model, model).real
    return sums[0] / sums[1]
