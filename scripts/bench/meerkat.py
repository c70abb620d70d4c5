"""A simulated MeerKAT observation in the L band: a flux calibrator, a gain calibrator and a target.

It may hold interference, or polarization with a scan of 3C286.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from casacore.tables import table

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.commands.simulate.field import RIGHT_ASCENSION, complex_noise, make_observation
from kalcal_cli.commands.simulate.scenes import SCENES
from kalcal_cli.geometry import EARTH_ROTATION, parallactic_angle
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw, track
from kalcal_cli.observation import Observation

BAND = (856e6, 1712e6)  # Hz
FLAGGED = ((925e6, 960e6), (1525e6, 1610e6))  # Hz: telephones and satellites
INTERVAL, SLEW = 32.0, 64.0  # s
SEFD = 430.0  # Jy
SCANS = ((0, 6), (1, 3), (2, 5), (1, 3), (2, 5), (1, 2))  # field and steps
ANGLE_SCAN, ANGLE_LEAD = (3, 3), 5 * 3600.0  # 3C286 sets so many s before the others are seen
NAVIGATION, NEAR = ((1166e6, 1186e6), (1217e6, 1237e6), (1268e6, 1290e6)), 1000.0  # Hz; m of baseline
SUB_BANDS = 8  # in which the Stokes parameters are measured


@dataclass(frozen=True)
class Field:
    """One point: log10(flux / Jy) is a polynomial in log10(freq / `unit`), the constant first."""

    name: str
    intent: str
    radec: tuple[float, float]  # degrees
    spectrum: tuple[float, ...]
    unit: float = 1284e6  # Hz
    offset: tuple[float, float] = (0.0, 0.0)  # l and m
    polarization: tuple[float, float, float] = (0.0, 0.0, 0.0)  # Q, U and V over I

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
    Field(
        "secondary",
        "CALIBRATE_PHASE#ON_SOURCE,CALIBRATE_AMPLI#ON_SOURCE",
        (305.0, -48.0),
        (0.3, -0.6),
        polarization=(0.015, -0.01, 0.0),
    ),
    Field(
        "target",
        "OBSERVE_TARGET#ON_SOURCE",
        (308.0, -45.0),
        (-1.0, -0.8),
        offset=(2e-3, -1e-3),
        polarization=(0.05, -0.03, 0.01),
    ),
    Field(
        "3C286",
        "CALIBRATE_POL_ANGLE#ON_SOURCE",
        (202.784533, 30.509155),
        (1.2481, -0.4507, -0.1798, 0.0357),  # Perley and Butler (2017)
        unit=1e9,
        polarization=(0.092 * np.cos(np.radians(66)), 0.092 * np.sin(np.radians(66)), 0.0),
    ),
)
TARGET = 2


def write_observation(
    path: Path,
    dishes: int = 64,
    channels: int = 4096,
    seed: int = 1,
    interference: bool = False,
    polarization: bool = False,
) -> None:
    """Writes raw XX and YY, behind bandpasses, delays and drifting gains. The full size takes 4.8 GB.

    With `polarization` it writes all four correlations, of polarised sources seen through leaking feeds.
    """
    rng, scans = np.random.default_rng(seed), (ANGLE_SCAN,) * polarization + SCANS
    field, scan = np.repeat(
        [(one, number) for number, (one, _) in enumerate(scans, 1)], [n for _, n in scans], 0
    ).T
    seen = _observation(dishes, channels, scan)
    if polarization:
        seen = replace(seen, times=seen.times - ANGLE_LEAD * (scan == 1), hands=(True,) * 4)
    freq, ant1, ant2 = seen.channels.freq, seen.ant1, seen.ant2
    bandpass, (of_feeds, of_air) = _bandpass(rng, dishes, freq), rng.spawn(2)
    leakage, spoil = _leakage(of_feeds, dishes, freq), _interference(of_air, seen)
    flag = _within(freq, FLAGGED)
    noise = SEFD / np.sqrt(2 * seen.channels.width[0] * INTERVAL)
    vis = np.zeros((4, len(ant1), channels), np.complex64)
    with create_ms(path, seen) as writer:
        for step, drift in enumerate(_drifts(rng, dishes, seen.times - seen.times[0])):
            source, time = FIELDS[field[step]], seen.times[step]
            stations = antenna_uvw(seen.antennas.positions, np.radians(source.radec), time)
            voltage = np.sqrt(source.flux(freq)) * np.exp(
                -2j * np.pi * np.outer(source.delay(stations), freq)
            )
            # (hand, wave, ant, chan): how each receptor answers the source's independent waves.
            waves = _waves(source, leakage, seen, time) if polarization else np.ones((2, 1, 1, 1))
            waves = (waves * voltage).astype(np.complex64)
            gain, added = (
                (bandpass * drift[..., None]).astype(np.complex64),
                next(spoil) if interference else 0,
            )
            for hand in np.flatnonzero(seen.hands):
                first, second = divmod(hand, 2)
                vis[hand] = sum(
                    p[ant1] * q[ant2].conj() for p, q in zip(waves[first], waves[second], strict=True)
                )
                # The receivers' noise passes through the same gains as the sky.
                vis[hand] += complex_noise(rng, vis.shape[1:], noise) + added * noise
                vis[hand] *= gain[first, ant1] * gain[second, ant2].conj()
            writer.append(step, stations[ant2] - stations[ant1], vis, flag=flag)
    _name_fields(path, np.repeat(field, len(ant1)), np.repeat(scan, len(ant1)))


def _within(freq: Array, ranges: tuple[tuple[float, float], ...]) -> Array:
    return np.any([(freq > low) & (freq < high) for low, high in ranges], axis=0)


def _observation(dishes: int, channels: int, scan: Array) -> Observation:
    scene = replace(
        SCENES["meerkat"]["pointing"], stations=dishes, channels=channels, band=BAND, width=np.inf
    )
    seen = make_observation(replace(scene, steps=len(scan), interval=INTERVAL))
    transit = (np.radians(FIELDS[1].radec[0]) - RIGHT_ASCENSION) / EARTH_ROTATION
    times = seen.times + round(transit) + SLEW * scan
    return replace(seen, times=times, hands=(True, False, False, True))


def _leakage(rng: np.random.Generator, dishes: int, freq: Array) -> Array:
    """(ant, chan, 2, 2): leakages of 2%, with a ripple of 1% whose period is 100 to 400 MHz."""
    shape = (dishes, 1, 2, 2)
    ripple = np.exp(2j * np.pi * freq[:, None, None] / rng.uniform(100e6, 400e6, shape))
    level, swing = complex_noise(rng, (2, *shape), np.sqrt(0.5))
    return np.eye(2) + (1 - np.eye(2)) * (0.02 * level + 0.01 * swing * ripple)


def _waves(source: Field, leakage: Array, seen: Observation, time: float) -> Array:
    """(hand, wave, ant, chan): leakage x feed rotation x a square root of the source's brightness."""
    ra, dec = np.radians(source.radec)
    toward = track([(ra, dec), (ra, dec + 1e-4)], [time], seen.antennas.positions).at(time)
    angle = parallactic_angle(seen.antennas.positions, *toward)
    turn = np.moveaxis([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], -1, 0)
    q, u, v = source.polarization
    root = np.linalg.cholesky([[1 + q, u + 1j * v], [u - 1j * v, 1 - q]])
    return (leakage @ (turn @ root)[:, None]).transpose(2, 3, 0, 1)


def _interference(rng: np.random.Generator, seen: Observation) -> Iterator[Array]:
    """(baseline, chan) for each step, in units of the noise. It spoils an eighth of the samples or less.

    Navigation satellites are always there on short baselines. Transmitters in 1% of the channels are on for a
    fifth of the steps, on all baselines. In a tenth of the steps a burst covers the band on 5% of them.
    """
    freq, ant1, ant2, positions = seen.channels.freq, seen.ant1, seen.ant2, seen.antennas.positions
    length, band = np.linalg.norm(positions[ant1] - positions[ant2], axis=1), _within(freq, NAVIGATION)
    lasting = np.ix_(length < NEAR, band)
    strength = 10 ** rng.uniform(1.3, 2.3, band.sum())
    transmitters = rng.choice(len(freq), 1 + len(freq) // 100, replace=False)
    while True:
        added = np.zeros((len(ant1), len(freq)), np.complex64)
        added[lasting] = strength * np.exp(2j * np.pi * rng.random((len(lasting[0]), 1)))
        on = transmitters[rng.random(len(transmitters)) < 0.2]
        voltage = 10 ** rng.uniform(0.7, 1.5, len(on)) * np.exp(
            2j * np.pi * rng.random((len(positions), len(on)))
        )
        added[:, on] += voltage[ant1] * voltage[ant2].conj()
        struck = (rng.random(len(ant1)) < 0.05) & (rng.random() < 0.1)
        added[struck] += complex_noise(rng, (struck.sum(), len(freq)), 30.0)
        yield added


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
    used = FIELDS[: field.max() + 1]
    with table(str(path), readonly=False, ack=False) as main:
        for name, values in (("FIELD_ID", field), ("STATE_ID", field), ("SCAN_NUMBER", scan)):
            main.putcol(name, values)
    with table(str(path / "FIELD"), readonly=False, ack=False) as fields:
        fields.addrows(len(used) - 1)
        fields.putcol("NAME", [one.name for one in used])
        for name in ("TIME", "SOURCE_ID"):
            fields.putcol(name, np.full(len(used), fields.getcell(name, 0)))
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            fields.putcol(name, np.radians([[one.radec] for one in used]))
    with table(str(path / "STATE"), readonly=False, ack=False) as states:
        states.addrows(len(used))
        states.putcol("OBS_MODE", [one.intent for one in used])
        states.putcol("SIG", np.ones(len(used), bool))


@dataclass(frozen=True)
class Recovered:
    """What CORRECTED_DATA holds. All samples that are not flagged count alike."""

    fluxes: Array  # (field,) over the true ones
    noise: float  # Jy: that of an image of the target's I, from its residuals, on the true flux scale
    kept: float  # the share of the target's samples that is not flagged
    stokes: Array  # (sub-band, 3) the target's Q, U and V over its I; NaN without cross hands


def recovered(path: Path) -> Recovered:
    """By a matched filter for each field's source."""
    with table(str(path / "SPECTRAL_WINDOW"), ack=False) as windows:
        freq = windows.getcell("CHAN_FREQ", 0)
    starts = np.arange(SUB_BANDS) * len(freq) // SUB_BANDS
    cross, energy = np.zeros((2, len(FIELDS), SUB_BANDS, 4), complex)
    misfit, kept, count = 0.0, 0, 0
    with table(str(path), ack=False) as main:
        for step in main.iter("TIME", sort=False):
            field, good = step.getcell("FIELD_ID", 0), ~step.getcol("FLAG")
            source, hands = FIELDS[field], [0, 3] if good.shape[2] == 2 else [0, 1, 2, 3]
            turns = np.outer(source.delay(step.getcol("UVW")), freq)
            model = (source.flux(freq) * np.exp(2j * np.pi * turns)).astype(np.complex64)[..., None] * good
            data = np.where(good, step.getcol("CORRECTED_DATA"), 0)
            for sums, values in ((cross, data), (energy, model)):
                sums[field][:, hands] += np.add.reduceat((values * model.conj()).sum(axis=0), starts)
            if field == TARGET:
                q = source.polarization[0] * (len(hands) == 4)
                left = data[..., [0, -1]] - model[..., [0, -1]] * [1 + q, 1 - q]
                misfit += np.vdot(left, left).real / 2
                kept, count = kept + np.count_nonzero(good[..., [0, -1]]), count + left.size
    with np.errstate(invalid="ignore"):
        fluxes = cross[..., ::3].sum(axis=(1, 2)) / energy[..., ::3].sum(axis=(1, 2))
        xx, xy, yx, yy = (cross[TARGET] / energy[TARGET]).T
        stokes = np.real([xx - yy, xy + yx, (xy - yx) / 1j] / (xx + yy)).T
    return Recovered(
        fluxes.real[: TARGET + 1], np.sqrt(misfit) / max(kept, 1) / fluxes[TARGET].real, kept / count, stokes
    )
