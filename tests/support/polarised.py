"""Observations of a polarised point, through feeds whose angles come from casacore's measures."""

from dataclasses import replace

import numpy as np
from casacore.measures import measures
from casacore.quanta import quantity
from casacore.tables import table
from ms_samples import START, layout

from kalcal_cli.io.ms.create import create_ms

SOURCE = (2.6, 0.3)  # it transits in the middle of the observation
STOKES = np.array([10.0, 0.5, -0.9, 0.0])
NOISE = 0.03
TO_CIRCULAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)


def sky_angles(position, time, source=SOURCE):
    """The parallactic angle and the elevation."""
    frame = measures()
    frame.do_frame(frame.position("ITRF", *(quantity(x, "m") for x in position)))
    frame.do_frame(frame.epoch("UTC", quantity(time, "s")))
    toward = frame.direction("J2000", *(quantity(x, "rad") for x in source))
    zenith = frame.direction("AZELGEO", "0deg", "90deg")
    return frame.posangle(toward, zenith).get_value("rad"), frame.measure(toward, "AZELGEO")["m1"]["value"]


def brightness(stokes, feeds):
    i, q, u, v = stokes
    linear = np.array([[i + q, u + 1j * v], [u - 1j * v, i - q]])
    return linear if feeds == "linear" else TO_CIRCULAR @ linear @ TO_CIRCULAR.conj().T


def turned(angle, feeds):
    """(..., 2, 2): receptors at this position angle."""
    cos, sin = np.cos(angle), np.sin(angle)
    linear = np.moveaxis(np.array([[cos, sin], [-sin, cos]]), (0, 1), (-2, -1))
    return linear if feeds == "linear" else TO_CIRCULAR @ linear @ TO_CIRCULAR.conj().T


def random_feeds(rng, leakage=0.03, stations=6):
    """(ant, 1, 2, 2) gains times leakages, and the leakage matrices alone."""
    leaks = np.eye(2) + leakage * (1 - np.eye(2)) * (rng.normal(size=(stations, 1, 2, 2, 2)) @ [1, 1j])
    gains = rng.uniform(0.8, 1.2, (stations, 1, 2, 1)) * np.exp(1j * rng.uniform(-3, 3, (stations, 1, 2, 1)))
    return gains * leaks, leaks[:, 0]


def observe(
    folder,
    instrument=None,
    *,
    feeds="linear",
    stokes=STOKES,
    holds_rotation=True,
    continental=False,
    mounts=("alt-az",) * 6,
    receptors=(0.0,) * 6,
    measures=(0.0,) * 6,
    **changes,
):
    """Writes an MS and a sky model, and returns the former's path and the `sky` section.

    `instrument` broadcasts to (time, ant, chan, 2, 2). `measures` are Faraday rotation measures.
    """
    freq, times = np.linspace(1.2e9, 1.4e9, 8), START + 1800.0 * (np.arange(12) - 6)
    base = layout(windows=np.split(freq, 2), steps=12, stations=range(6))
    positions = base.antennas.positions
    if continental:
        longitude = np.linspace(-0.3, 0.3, 6)
        across = (positions[:, 0] + 1j * positions[:, 1]) * np.exp(1j * longitude)
        positions = np.column_stack([across.real, across.imag, positions[:, 2]])
    antennas = replace(base.antennas, positions=positions, mounts=tuple(mounts))
    observation = replace(
        base,
        antennas=antennas,
        all_antennas=antennas,
        times=times,
        phase_centre=SOURCE,
        feeds=feeds,
        **changes,
    )
    jones = np.broadcast_to(np.eye(2) if instrument is None else instrument, (12, 6, 8, 2, 2))
    faraday = turned(-np.outer(measures, (299792458 / freq) ** 2), feeds)
    elevations = np.array([("nasmyth-r" in mount) - ("nasmyth-l" in mount) for mount in mounts])
    rng, path = np.random.default_rng(7), folder / "polarised.ms"
    with create_ms(path, observation) as writer:
        for step, time in enumerate(times):
            angle, elevation = np.transpose([sky_angles(position, time) for position in positions])
            angle = angle * np.char.startswith(mounts, "alt") + elevations * elevation + receptors
            whole = jones[step] @ turned(angle * holds_rotation, feeds)[:, None] @ faraday
            right = whole[observation.ant2].conj().swapaxes(-1, -2)
            vis = whole[observation.ant1] @ brightness(stokes, feeds) @ right
            vis = vis + NOISE * rng.normal(size=(*vis.shape, 2)) @ [1, 1j]
            uvw = positions[observation.ant2] - positions[observation.ant1]
            writer.append(step, uvw, np.moveaxis(vis.reshape(15, 8, 4), -1, 0))
    with table(f"{path}/FEED", readonly=False, ack=False) as feed:
        feed.putcol("RECEPTOR_ANGLE", np.add.outer(receptors, [0, np.pi / 2]))
    model = folder / "polarised.skymodel"
    fluxes = ", ".join(map(str, stokes))
    model.write_text(
        f"format = Name, Type, Ra, Dec, I, Q, U, V\ns, POINT, {SOURCE[0]}, {SOURCE[1]}, {fluxes}\n"
    )
    return path, {"model": str(model)}
