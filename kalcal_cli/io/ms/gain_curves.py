"""The GAIN_CURVE subtable, which CASA's importers write: each dish's sensitivity against elevation."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Polynomial

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.subbands import antenna_index, ordered_windows
from kalcal_cli.io.ms.tables import PathLike, Table, open_table, optional_subtable
from kalcal_cli.observation import Observation

LOWEST = 5.0  # degrees: the polynomials were fitted above this, and are held below it
_TABLE = "GAIN_CURVE"
_COLUMNS = ("ANTENNA_ID", "SPECTRAL_WINDOW_ID", "TIME", "TYPE", "NUM_POLY", "GAIN", "SENSITIVITY")
_EXPONENTS = {"POWER": 1, "VOLTAGE": 2}  # that make a power of it
_ANGLES = {"(EL)": Polynomial([0, 1]), "(ZA)": Polynomial([90, -1])}  # in degrees of elevation
_ALL_WINDOWS = -1


def has_gain_curves(path: PathLike) -> bool:
    """Whether the MS has any."""
    with open_table(path) as main, optional_subtable(path, main, _TABLE, "GAIN") as table:
        return table is not None


def read_gain_curves(scans: Sequence[Scan], observation: Observation) -> Array:
    """(coefficient, ant, window, hand) of the power gain, a polynomial in degrees of elevation.

    It includes SENSITIVITY, as in CASA's gencal. Of several rows the nearest in time counts. A dish and
    window without a usable row have NaN.
    """
    windows, found = [holders[0] for holders in ordered_windows(scans)], {}
    for column, (index, window) in enumerate(windows):
        scan, spw = scans[index], window.setup.spw
        place, time = antenna_index(scan.antennas, observation.antennas), np.median(scan.timeline.times)
        with open_table(scan.folder) as main, optional_subtable(scan.folder, main, _TABLE, "GAIN") as table:
            for antenna, row in _rows(table, spw, time, scan.path).items() if table else ():
                if 0 <= antenna < len(place) and place[antenna] >= 0 and (curves := _curves(table, row)):
                    found[place[antenna], column] = curves
    count = max((len(one.coef) for curves in found.values() for one in curves), default=1)
    coefficients = np.full((count, len(observation.antennas.names), len(windows), 2), np.nan)
    for (antenna, column), curves in found.items():
        coefficients[:, antenna, column] = np.transpose(
            [np.pad(one.coef, (0, count - len(one.coef))) for one in curves]
        )
    return coefficients


def _rows(table: Table, spw: int, time: float, path: str) -> dict[int, int]:
    """By antenna, the row for one window."""
    if lacking := [name for name in _COLUMNS if name not in table.colnames()]:
        raise InputError(
            f"{path}: its {_TABLE} table lacks {lacking[0]}. Leave `gain_curve` out of the config."
        )
    antenna, window, when = map(table.getcol, _COLUMNS[:3])
    rows = np.lexsort((np.abs(when - time), window != spw))
    return {int(antenna[row]): int(row) for row in rows[::-1] if window[row] in (spw, _ALL_WINDOWS)}


def _curves(table: Table, row: int) -> list[Polynomial]:
    """One for each hand. There are none if the type is unknown, or the power is not positive over the sky."""
    if not all(table.iscelldefined(name, row) for name in _COLUMNS):
        return []
    kind, count, gain, sensitivity = (table.getcell(name, row) for name in _COLUMNS[3:])
    exponent, angle = _EXPONENTS.get(kind[:-4]), _ANGLES.get(kind[-4:])
    if exponent is None or angle is None or not gain[:count].size or not sensitivity.size:
        return []
    curves = [
        Polynomial(gain[:count, hand].astype(float))(angle) ** exponent * float(sensitivity[hand])
        for hand in (0, -1)
    ]
    return curves if all((one(np.linspace(LOWEST, 90)) > 0).all() for one in curves) else []
