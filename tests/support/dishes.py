"""Small observations of several fields with dishes, written without kalcal's own prediction."""

from dataclasses import dataclass, replace

import ms_samples
import numpy as np
from casacore.tables import table

from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw

INTERVAL, SLEW = 10.0, 30.0  # s
BAND = (np.linspace(1.0e9, 1.5e9, 24),)


@dataclass(frozen=True)
class Source:
    """A field with points of one spectrum, at (l, m) offsets in rad."""

    name: str
    radec: tuple
    flux: object  # Jy, from frequencies in GHz
    intent: str = ""
    offsets: tuple = ((0.0, 0.0),)


def flux_of_3c286(ghz):
    """Perley and Butler 2017, table 5."""
    x = np.log10(ghz)
    return 10 ** (1.2481 - 0.4507 * x - 0.1798 * x**2 + 0.0357 * x**3)


PRIMARY = Source("1331+305", tuple(np.radians([202.784533, 30.509155])), flux_of_3c286)
SECONDARY = Source("nearby", (3.7, 0.4), lambda ghz: 2.0 * (ghz / 1.25) ** -0.7)
TARGET = Source(
    "galaxy", (3.72, 0.42), lambda ghz: 0.5 + 0 * ghz, offsets=((4e-4, 0), (-3e-4, 6e-4), (0, -7e-4))
)
SOURCES = (PRIMARY, SECONDARY, TARGET)
SCANS = ((0, 6), (1, 3), (2, 10), (1, 3), (2, 10), (1, 3))  # field and steps


@dataclass
class Observed:
    path: object
    field: np.ndarray  # (time,)
    times: np.ndarray
    sky: np.ndarray  # (time, baseline, chan) Jy
    names: tuple = ()  # of the stations

    def corrected(self, column="CORRECTED_DATA"):
        """(time, baseline, chan, hand), NaN where flagged."""
        with table(str(self.path), ack=False) as main:
            rows = main.sort("TIME, ANTENNA1, ANTENNA2, DATA_DESC_ID")
            data = np.where(rows.getcol("FLAG"), np.nan, rows.getcol(column))
        return data.reshape(*self.sky.shape, -1)[..., [0, -1]]


def observe(
    path,
    sources=SOURCES,
    scans=SCANS,
    windows=BAND,
    noise=0.05,
    gains=None,
    flag=None,
    seed=1,
    stations=8,
    spoil=None,
    pause=None,
    feeds="linear",
):
    """Dishes with delays, rippled bandpasses with steep edges, and phases that drift.

    `gains(step)` gives further (ant,) factors, and `flag(step)` the (baseline,) rows to flag, or the
    (hand, baseline, chan) samples. A day passes before the scan `pause`.
    `spoil(step, sky)` gives the (hand, baseline, chan) signal that takes the sky's place.
    """
    rng = np.random.default_rng(seed)
    field, scan = np.repeat([(one, k) for k, (one, _) in enumerate(scans)], [n for _, n in scans], 0).T
    seen = ms_samples.layout(
        windows, len(field), range(stations), telescope="VLA", hands=(True, False, False, True), feeds=feeds
    )
    times = (
        seen.times[0] + INTERVAL * np.arange(len(field)) + SLEW * scan + 86164 * (scan >= (pause or np.inf))
    )
    seen = replace(seen, times=times, intervals=np.full(len(times), INTERVAL))
    freq, window, p, q = seen.channels.freq, seen.channels.window, seen.ant1, seen.ant2
    across = np.concatenate([np.linspace(-1, 1, len(one)) for one in windows])
    shape = (2, stations, len(freq))
    log_gain = 0.03 * (rng.normal(size=shape) + 1j * rng.normal(size=shape)) - 2 * across**20
    log_gain += (
        rng.normal(-1, 0.2, (2, stations, 1)) + 2j * np.pi * rng.normal(0, 2e-9, (2, stations, 1)) * freq
    )
    log_gain += 2j * np.pi * rng.random((2, stations, len(windows)))[..., window]
    drift = np.cumsum(
        rng.normal(0, 0.002, (len(times), stations)) * np.diff(times, prepend=times[0])[:, None] ** 0.5, 0
    )
    skies = []
    with create_ms(path, seen) as writer:
        for step, source in enumerate(sources[k] for k in field):
            ends = antenna_uvw(seen.antennas.positions, source.radec, times[step])
            uvw = ends[q] - ends[p]
            turns = (uvw[:, :2] @ np.transpose(source.offsets))[..., None] * freq / 299792458.0
            skies.append(source.flux(freq / 1e9) * np.exp(2j * np.pi * turns).sum(axis=1))
            vis = np.zeros((4, len(p), len(freq)), complex)
            gain = np.exp(log_gain + 1j * drift[step, :, None])
            extra = np.ones(stations) if gains is None else gains(step)
            sky = skies[-1] * (extra[p] * extra[q].conj())[:, None]
            sky = sky if spoil is None else spoil(step, sky)
            white = rng.normal(size=vis[::3].shape) + 1j * rng.normal(size=vis[::3].shape)
            vis[::3] = (sky + noise * white) * gain[:, p] * gain[:, q].conj()
            flags = np.zeros(vis.shape, bool)
            if flag is not None:
                flags[::3] = flag(step) if np.ndim(flag(step)) > 1 else flag(step)[:, None]
            writer.append(step, uvw, vis.astype(np.complex64), flag=flags)
    name_fields(path, sources, times, field, scan)
    return Observed(path, field, times, np.array(skies), seen.antennas.names)


def name_fields(path, sources, times, field, scan):
    with ms_samples.writable(path) as main:
        step = np.abs(main.getcol("TIME")[:, None] - times).argmin(axis=1)
        for name, values in (("FIELD_ID", field), ("STATE_ID", field), ("SCAN_NUMBER", scan + 1)):
            main.putcol(name, values[step])
    with ms_samples.writable(path / "FIELD") as fields:
        fields.addrows(len(sources) - 1)
        fields.putcol("NAME", [one.name for one in sources])
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            fields.putcol(name, np.array([[one.radec] for one in sources]))
    with ms_samples.writable(path / "STATE") as states:
        states.addrows(len(sources))
        states.putcol("OBS_MODE", [one.intent for one in sources])
