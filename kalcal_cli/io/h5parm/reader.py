"""Reads solution files lazily: kalcal's own, and the H5parms of DP3 and LoSoTo."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.covariance import IN_BLOCKS, Expanded
from kalcal_cli.io.h5parm.writer import CACHE_BYTES, FORMAT_VERSION, SOLSET
from kalcal_cli.observation import station_label

# Peers state no units: these are H5parm's.
STANDARD_UNITS = {"clock": "s", "tec": "TECU", "phase": "rad", "rotationmeasure": "rad/m^2"}
# DP3's other names for the same gains.
_SYNONYMS = {
    **{f"{prefix}scalar{title}": title for prefix in ("", "common") for title in ("phase", "amplitude")},
    **dict.fromkeys(("rotationangle", "commonrotationangle"), "rotation"),
}


@dataclass(frozen=True)
class Soltab:
    """One solved quantity. `val`, `sigma` and `weight` are read from disk as they are sliced."""

    name: str
    title: str
    unit: str
    attrs: dict[str, Any]
    axes: dict[str, Any]  # in the file's order: arrays of numbers, or tuples of names
    val: Any
    sigma: Any  # None in a peer's file
    weight: Any
    band_centre: float | None = None  # Hz, of the channels that were solved, if the file tells
    lock: Any = None  # (time, ant), 0 at steps without data; None where that cannot guide interpolation
    barred: Array | None = None  # (freq,) bool: samples that a look-up must pass over


class Solutions:
    """An open solution file."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path = path
        self._file = file
        self._solset = _find_solset(path, file)
        self.attrs = _attrs(self._solset)
        if int(self.attrs.get("format_version", 0)) > FORMAT_VERSION:
            raise InputError(
                f"{path}: written by kalcal {self.attrs.get('kalcal_version', '(unknown)')} in format version"
                f" {self.attrs['format_version']}; this kalcal reads up to {FORMAT_VERSION}. Upgrade kalcal."
            )
        freq = self.dataset("frequency")[:] if self.has("frequency") else ()
        centre = float(np.mean(freq)) if len(freq) else None
        self.soltabs = {
            name: _soltab(path, name, node, centre)
            for name, node in self._solset.items()
            if isinstance(node, h5py.Group)
        }
        # A run on several fields has steps of its own on the targets, which have no data by design.
        if self.has("lock") and not self.has("field_name"):
            lock = self._solset["lock"]
            for name, soltab in self.soltabs.items():
                if tuple(len(soltab.axes.get(axis, ())) for axis in ("time", "ant")) == lock.shape:
                    self.soltabs[name] = replace(soltab, lock=lock)
        self.antennas, self.positions = self._table("antenna", "position", 3, "ant")
        self.directions, self.direction_radec = self._table("source", "dir", 2, "dir")

    @cached_property
    def labels(self) -> dict[str, str]:
        """How to show each antenna to people, by its name: `3 (EF)` for one that is a mere number."""
        stations = self.dataset("antenna_station") if self.has("antenna_station") else self.antennas
        return {name: station_label(name, own) for name, own in zip(self.antennas, stations, strict=False)}

    def has(self, name: str) -> bool:
        """Whether the solset holds a plain dataset of this name."""
        return any(isinstance(self._solset.get(one), h5py.Dataset) for one in (name, name + IN_BLOCKS))

    def dataset(self, name: str) -> Any:
        """A plain dataset, to be sliced. A list of strings comes as an array of `str`.

        A covariance that is held in blocks is expanded as it is sliced.
        """
        if name + IN_BLOCKS in self._solset:
            return Expanded(name, self._dataset)
        dataset = self._dataset(name)
        return np.array(_names(dataset[()]), object) if dataset.dtype.kind == "S" else dataset

    def dataset_attrs(self, name: str) -> dict[str, Any]:
        return _attrs(self._dataset(name))

    def text(self, name: str) -> str:
        """A long text, such as the sky model."""
        return str(self._dataset(name)[()].tobytes(), "utf-8")

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _dataset(self, name: str) -> h5py.Dataset:
        if not self.has(name):
            raise InputError(f"{self.path}: holds no '{name}'. Give a file written by `kalcal run`.")
        return self._solset[name]

    def _table(self, name: str, column: str, size: int, axis: str) -> tuple[tuple[str, ...], Array]:
        """Names and vectors of a table. Without the table: the names on the soltabs' axes, and NaN."""
        if self.has(name) and len(self._solset[name]):
            table = self._solset[name][()]
            return _labels(axis, table["name"]), np.asarray(table[column], np.float64)
        names = tuple(dict.fromkeys(n for soltab in self.soltabs.values() for n in soltab.axes.get(axis, ())))
        return names, np.full((len(names), size), np.nan)


def open_solutions(path: str | Path) -> Solutions:
    """Opens an H5parm: its solset `sol000`, or its only one."""
    path = Path(path)
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "no such file"
        raise InputError(f"{path}: {cause}. Give a solution file (.h5), as `kalcal run` writes.")
    try:
        file = h5py.File(path, "r", rdcc_nbytes=CACHE_BYTES)
    except BlockingIOError as error:
        raise InputError(f"{path}: another program is writing it. Wait until that ends.") from error
    except PermissionError as error:
        raise InputError(f"{path}: permission denied. Make the file readable.") from error
    except OSError as error:
        raise InputError(f"{path}: not an HDF5 file, or a truncated one. Give a solution file.") from error
    try:
        return Solutions(path, file)
    except InputError:
        file.close()
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        file.close()
        raise InputError(f"{path}: a damaged H5parm ({error}). Make the file again.") from error


def summarise(path: str | Path) -> dict[str, Any]:
    """What a solution file holds, ready for JSON."""
    with open_solutions(path) as solutions:
        attrs = solutions.attrs
        known = (
            "kalcal_version",
            "format_version",
            "telescope",
            "field",
            "reference",
            "smoothed",
            "complete",
        )
        return {
            **{key: attrs[key] for key in known if key in attrs},
            "antennas": list(solutions.antennas),
            "antenna_labels": list(solutions.labels.values()),
            "directions": list(solutions.directions),
            "steps": max((len(tab.axes.get("time", ())) for tab in solutions.soltabs.values()), default=0),
            "soltabs": {name: _describe(soltab) for name, soltab in solutions.soltabs.items()},
            "summary": json.loads(attrs.get("summary", "{}")),
        }


def _describe(soltab: Soltab) -> dict[str, Any]:
    rows = max(1, (1 << 20) * len(soltab.val) // max(1, soltab.val.size))
    solved = sum(
        int(np.count_nonzero((soltab.weight[i : i + rows] > 0) & np.isfinite(soltab.val[i : i + rows])))
        for i in range(0, len(soltab.val), rows)
    )
    return {
        "type": soltab.title,
        "unit": soltab.unit,
        "axes": {axis: len(values) for axis, values in soltab.axes.items()},
        "solved": solved / max(1, soltab.val.size),
    }


def _find_solset(path: Path, file: h5py.File) -> h5py.Group:
    solsets = {name: node for name, node in file.items() if isinstance(node, h5py.Group) and _is_solset(node)}
    if SOLSET in solsets or len(solsets) == 1:
        return solsets[SOLSET if SOLSET in solsets else next(iter(solsets))]
    if solsets:
        raise InputError(
            f"{path}: holds the solsets {', '.join(solsets)} and no {SOLSET}."
            " Copy the one to use into a file of its own (LoSoTo's H5parm_split.py does that)."
        )
    raise InputError(f"{path}: an HDF5 file, but no H5parm: it has no solset. Give a solution file.")


def _is_solset(group: h5py.Group) -> bool:
    return "h5parm_version" in group.attrs or any(
        isinstance(node, h5py.Group) and "val" in node for node in group.values()
    )


def _soltab(path: Path, name: str, group: h5py.Group, band_centre: float | None) -> Soltab:
    attrs = _attrs(group)
    val, weight = group["val"], group["weight"]
    axes = {axis: _axis(axis, group[axis][()]) for axis in _decode(val.attrs["AXES"]).split(",")}
    if not tuple(map(len, axes.values())) == val.shape == weight.shape:
        raise InputError(f"{path}: the axes of {name} do not fit its values. Make the file again.")
    title = attrs.pop("TITLE")
    title = _SYNONYMS.get(title, title)
    unit = attrs.pop("unit", STANDARD_UNITS.get(title, ""))
    return Soltab(name, title, unit, attrs, axes, val, group.get("sigma"), weight, band_centre)


def _axis(axis: str, values: Array) -> Any:
    return _labels(axis, values) if values.dtype.kind in "SO" else np.asarray(values, np.float64)


def _labels(axis: str, values: Array) -> tuple[str, ...]:
    names = _names(values)
    if axis == "dir":
        return tuple(name[1:-1] if name[:1] + name[-1:] == "[]" else name for name in names)
    return names


def _names(values: Array) -> tuple[str, ...]:
    return tuple(_decode(value) for value in values)


def _decode(value: Any) -> Any:
    """An attribute or a name as a plain Python value. C writers leave rubbish after a string's null."""
    if isinstance(value, np.generic):
        value = bool(value) if isinstance(value, np.uint8) else value.item()
    return value.split(b"\0")[0].decode(errors="replace") if isinstance(value, bytes) else value


def _attrs(node: h5py.HLObject) -> dict[str, Any]:
    return {key: _decode(value) for key, value in node.attrs.items() if not isinstance(value, h5py.Empty)}
