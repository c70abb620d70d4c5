"""From J2000 to the rotating Earth, with casacore's measures."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
from numpy.typing import ArrayLike

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import Track, check_on_earth, radec_from_vectors, sky_axes, unit_vectors

_KNOT_SPACING = 1800.0  # s; between knots a Track is then good to a few milliarcseconds
_LOCK = threading.Lock()


@contextmanager
def silence() -> Iterator[None]:
    """Discard what casacore's C++ writes to stderr about old leap-second and Earth-orientation tables.

    Neither matters here. A missed leap second delays precession by one second. Unknown UT1 turns the whole
    sky, beam centres included, by under 14 arcsec, and phases come from the MS's own UVW.
    """
    with _LOCK, ExitStack() as undo:
        with suppress(OSError), open(os.devnull, "wb") as sink:  # stderr may be closed
            saved = os.dup(2)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, 2)
            os.dup2(sink.fileno(), 2)
        yield


def _to_itrf(radec: Array, times: Array, positions: Array) -> Array:
    """(time, dir, 3) apparent ITRF unit vectors toward (dir, 2) J2000 directions."""
    from casacore.measures import measures
    from casacore.quanta import quantity

    check_on_earth(positions)
    # An antenna, because the middle of a continental array is deep underground.
    site = positions[np.argmin(np.linalg.norm(positions - np.median(positions, axis=0), axis=-1))]
    angles = np.empty((len(times), len(radec), 2))
    try:
        with silence():
            frame = measures()
            frame.do_frame(frame.position("ITRF", *(quantity(float(x), "m") for x in site)))
            sources = frame.direction("J2000", *(quantity(angle.tolist(), "rad") for angle in radec.T))
            for knot, time in enumerate(times):
                frame.do_frame(frame.epoch("UTC", quantity(float(time), "s")))
                seen = frame.measure(sources, "ITRF")
                angles[knot, :, 0], angles[knot, :, 1] = seen["m0"]["value"], seen["m1"]["value"]
    except RuntimeError as error:
        raise InputError(
            f"casacore cannot convert J2000 directions ({error}). Unset AIPSPATH and CASACORE_DATADIR and "
            "check ~/.casarc, so that it finds the measures data that come with python-casacore."
        ) from error
    return unit_vectors(angles)


def track(radec: ArrayLike, times: ArrayLike, positions: Array) -> Track:
    """Follow (dir, 2) J2000 directions over these MJD seconds, from (ant, 3) ITRF positions."""
    cells = np.floor(np.ravel(times) / _KNOT_SPACING)
    knots = np.array(sorted({*cells, *(cells + 1)})) * _KNOT_SPACING
    return Track(knots, _to_itrf(np.asarray(radec, dtype=float).reshape(-1, 2), knots, positions))


def antenna_uvw(positions: Array, centre: ArrayLike, time: float) -> Array:
    """(ant, 3) J2000 UVW in m, from the median position. A baseline's is that of ant2 minus that of ant1."""
    _, north, toward = sky_axes(centre)
    # Aberration shifts the centre and a close neighbour alike, so the pair gives the direction of north.
    pair = radec_from_vectors(np.array([toward, toward + 1e-4 * north]))
    w, neighbour = _to_itrf(pair, np.array([time]), positions)[0]
    u = np.cross(neighbour, w)
    u /= np.linalg.norm(u)
    return (positions - np.median(positions, axis=0)) @ np.array([u, np.cross(w, u), w]).T
