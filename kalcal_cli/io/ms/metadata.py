"""The subtables of a Measurement Set, as plain records."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.tables import PathLike, Table, open_subtable, optional_subtable
from kalcal_cli.observation import Antennas, Feeds

# casacore's Stokes codes, in the canonical order of the hands.
CORRELATION_CODES: dict[Feeds, tuple[int, ...]] = {"linear": (9, 10, 11, 12), "circular": (5, 6, 7, 8)}
_CORRELATION_NAMES = dict(enumerate(["I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], 1))
_REQUIRED_COLUMNS = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "UVW", "FIELD_ID", "DATA_DESC_ID")
# In scans of these intents the dishes look beside the source or out of focus, or the signal path is changing.
SET_UP = {
    "SYSTEM_CONFIGURATION",
    *(
        f"CALIBRATE_{one}"
        for one in ("POINTING", "FOCUS", "FOCUS_X", "FOCUS_Y", "ATMOSPHERE", "SIDEBAND_RATIO")
    ),
}

# The codes that a per-row frame column uses when its keywords do not list them.
_FRAMES = (
    "J2000 JMEAN JTRUE APP B1950 B1950_VLA BMEAN BTRUE GALACTIC HADEC AZEL AZELSW AZELGEO AZELSWGEO JNAT "
    "ECLIPTIC MECLIPTIC TECLIPTIC SUPERGAL ITRF TOPO ICRS"
)
_BODIES = "MERCURY VENUS MARS JUPITER SATURN URANUS NEPTUNE PLUTO SUN MOON COMET"
_FRAME_CODES = dict(enumerate(_FRAMES.split())) | dict(enumerate(_BODIES.split(), 32))


@dataclass(frozen=True)
class Field:
    """A row of FIELD."""

    id: int
    name: str
    direction: tuple[float, float]  # rad, in `frame`
    frame: str
    moving: bool  # follows an ephemeris or a polynomial


@dataclass(frozen=True)
class Setup:
    """A row of DATA_DESCRIPTION: one spectral window with one set of correlations."""

    id: int
    spw: int
    freq: Array  # (chan,) Hz
    width: Array  # (chan,) Hz, positive
    correlations: tuple[str, ...]  # in the file's order
    reference: float  # Hz, REF_FREQUENCY

    @property
    def shape(self) -> tuple[int, int]:
        """Of a data cell: (chan, correlation)."""
        return len(self.freq), len(self.correlations)

    @property
    def feeds(self) -> Feeds:
        """Stokes I counts as linear."""
        return "circular" if any(name[0] in "RL" for name in self.correlations) else "linear"

    @property
    def hands(self) -> tuple[int, ...]:
        """Where XX, XY, YX and YY (RR, RL, LR, LL) lie in a cell, or -1. Stokes I stands in for XX."""
        names = [_CORRELATION_NAMES[code] for code in CORRELATION_CODES[self.feeds]]
        if "I" in self.correlations:
            names[0] = "I"
        return tuple(self.correlations.index(name) if name in self.correlations else -1 for name in names)


def check_main_table(path: PathLike, main: Table) -> None:
    """Refuse a table that is no Measurement Set, or an empty one."""
    columns = main.colnames()
    if missing := [name for name in _REQUIRED_COLUMNS if name not in columns]:
        raise InputError(
            f"{path}: a casacore table, but not a Measurement Set: it lacks {', '.join(missing)}. "
            "Give the table that holds the visibilities."
        )
    if main.nrows() == 0:
        raise InputError(f"{path}: the Measurement Set has no rows. Check the step that made it.")


def data_columns(main: Table) -> list[str]:
    """The columns that can hold visibilities."""
    return [name for name in main.colnames() if main.coldatatype(name) in ("complex", "dcomplex")]


def _texts(subtable: Table, column: str) -> list[str]:
    if column not in subtable.colnames():
        return [""] * subtable.nrows()
    return [text.strip(" \t\r\n\0") for text in subtable.getcol(column)]


def unique_names(names: list[str], stations: list[str]) -> tuple[str, ...]:
    """Blank names become the station's, and repeated ones gain the station or else the row number."""
    named = [name or pad or f"ANT{row}" for row, (name, pad) in enumerate(zip(names, stations, strict=True))]
    uses, pair_uses = Counter(named), Counter(zip(named, stations, strict=True))
    taken = {name for name in named if uses[name] == 1}
    for row, (name, pad) in enumerate(zip(named, stations, strict=True)):
        if uses[name] > 1:
            named[row] = f"{name}@{pad}" if pad and pair_uses[name, pad] == 1 else f"{name}_{row}"
            while named[row] in taken:
                named[row] += "_"
            taken.add(named[row])
    return tuple(named)


def read_antennas(path: PathLike, main: Table) -> tuple[Antennas, list[bool]]:
    """Every row of ANTENNA, and whether it had to be renamed."""
    with open_subtable(path, main, "ANTENNA") as antenna:
        given, stations = _texts(antenna, "NAME"), _texts(antenna, "STATION")
        names = unique_names(given, stations)
        known = "DISH_DIAMETER" in antenna.colnames()
        diameters = antenna.getcol("DISH_DIAMETER") if known else np.zeros(len(names))
        mounts = tuple(mount.lower() for mount in _texts(antenna, "MOUNT"))
        antennas = Antennas(
            names, antenna.getcol("POSITION"), np.fmax(diameters, 0.0), mounts, tuple(stations)
        )
    return antennas, [old != new for old, new in zip(given, names, strict=True)]


def read_telescope(path: PathLike, main: Table) -> str:
    """The telescope's name; empty where the MS does not say."""
    with optional_subtable(path, main, "OBSERVATION", "TELESCOPE_NAME") as observation:
        return "" if observation is None else _texts(observation, "TELESCOPE_NAME")[0]


def read_intents(path: PathLike, main: Table) -> dict[int, set[str]]:
    """By row of STATE, the intents without their sub-intents. Many files have no such table."""
    with optional_subtable(path, main, "STATE", "OBS_MODE") as state:
        modes = state.getcol("OBS_MODE") if state is not None and "STATE_ID" in main.colnames() else []
    return {
        row: {part.strip().upper().replace(".", "#").partition("#")[0] for part in mode.split(",")} - {""}
        for row, mode in enumerate(modes)
    }


def direction_frames(field: Table, column: str = "PHASE_DIR") -> list[str]:
    """The frame of a direction in each row of FIELD: one for all, or given by another column."""
    info = field.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in info:
        return [str(info.get("Ref", "J2000")).upper()] * field.nrows()
    names = _FRAME_CODES
    if "TabRefCodes" in info:
        names = dict(zip(map(int, info["TabRefCodes"]), info["TabRefTypes"], strict=True))
    return [str(names.get(code, code)).upper() for code in field.getcol(info["VarRefCol"])]


def read_fields(path: PathLike, main: Table) -> list[Field]:
    """Every row of FIELD."""
    fields = []
    with open_subtable(path, main, "FIELD") as field:
        has_ephemerides = "EPHEMERIS_ID" in field.colnames() and any(Path(path).glob("FIELD/EPHEM*"))
        for row, (name, frame) in enumerate(zip(_texts(field, "NAME"), direction_frames(field), strict=True)):
            terms = np.reshape(field.getcell("PHASE_DIR", row), (-1, 2))
            moving = terms[1:].any() or (has_ephemerides and field.getcell("EPHEMERIS_ID", row) >= 0)
            fields.append(Field(row, name, (float(terms[0, 0]), float(terms[0, 1])), frame, bool(moving)))
    return fields


def read_setups(path: PathLike, main: Table) -> list[Setup]:
    """Every row of DATA_DESCRIPTION that points to a window and to correlations."""
    with open_subtable(path, main, "DATA_DESCRIPTION") as description:
        links = zip(
            description.getcol("SPECTRAL_WINDOW_ID"), description.getcol("POLARIZATION_ID"), strict=True
        )
    setups = []
    with (
        open_subtable(path, main, "SPECTRAL_WINDOW") as spws,
        open_subtable(path, main, "POLARIZATION") as pols,
    ):
        for row, (spw, pol) in enumerate(links):
            if 0 <= spw < spws.nrows() and 0 <= pol < pols.nrows() and spws.iscelldefined("CHAN_FREQ", spw):
                freq, width = spws.getcell("CHAN_FREQ", spw), np.abs(spws.getcell("CHAN_WIDTH", spw))
                codes = pols.getcell("CORR_TYPE", pol)
                names = tuple(_CORRELATION_NAMES.get(code, f"type {code}") for code in codes)
                setups.append(Setup(row, int(spw), freq, width, names, spws.getcell("REF_FREQUENCY", spw)))
    return setups
