"""Writes a solution file: an H5parm that DP3, LoSoTo and WSClean accept, a block of times at a time."""

import io
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from kalcal_cli import __version__
from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.observation import Antennas

FORMAT_VERSION = 3
SOLSET = "sol000"
CHUNK_BYTES = 1 << 16
CACHE_BYTES = 4 * CHUNK_BYTES  # per dataset; kept small so that memory does not grow as the file fills

Attrs = Mapping[str, Any]


class _Sink(io.FileIO):
    """HDF5 crashes after a failed write, so it is never told of one. The writer raises `failure` instead."""

    failure: OSError | KeyboardInterrupt | None = None

    def write(self, data: Any) -> int:
        view, done = memoryview(data).cast("B"), 0
        try:
            while done < len(view) and not self.failure:
                done += super().write(view[done:])
        except (OSError, KeyboardInterrupt) as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def check(self) -> None:
        if isinstance(self.failure, KeyboardInterrupt):
            raise self.failure
        if self.failure:
            raise OSError(self.failure.errno, self.failure.strerror, os.fspath(self.name))


class SolutionWriter:
    """A new solution file. It replaces whatever is at `path`."""

    def __init__(
        self,
        path: str | Path,
        antennas: Antennas,
        direction_names: Sequence[str],
        direction_radec: ArrayLike,
        attrs: Attrs,
    ) -> None:
        try:
            self._sink = _Sink(path, "w+")
            self._file = h5py.File(self._sink, "w", rdcc_nbytes=CACHE_BYTES)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else "it is open elsewhere"
            raise InputError(f"{path}: cannot be written ({cause}). Choose another output.") from error
        self._solset = self._file.create_group(SOLSET)
        self._open: dict[str, h5py.Dataset] = {}  # looking a dataset up costs more than writing a row
        self._solset["antenna"] = _table(antennas.names, 16, "position", antennas.positions, 3)
        self._solset["source"] = _table(_bracketed(direction_names), 128, "dir", direction_radec, 2)
        self.put("antenna_diameter", antennas.diameters)
        self.put("antenna_mount", antennas.mounts)
        self.put("antenna_station", antennas.stations or antennas.names)
        self._solset.attrs["h5parm_version"] = np.bytes_("1.0")
        self.set_attrs({**attrs, "format_version": FORMAT_VERSION, "kalcal_version": __version__})

    def add_soltab(
        self,
        name: str,
        title: str,
        axes: Mapping[str, Any],
        unit: str,
        attrs: Attrs | None = None,
        *,
        sigma: bool = True,
    ) -> None:
        """Adds a soltab that starts as NaN with weight 0. `axes` maps names to values, time first."""
        group = self._solset.create_group(name)
        # DP3 reads fixed-length strings only.
        group.attrs["TITLE"] = np.bytes_(title)
        _set_attrs(group, {**(attrs or {}), "unit": unit})
        for axis, values in axes.items():
            if axis in ("ant", "dir", "pol"):
                group[axis] = _strings(_bracketed(values) if axis == "dir" else values)
            else:
                group[axis] = np.asarray(values, np.float64)
        shape = tuple(len(values) for values in axes.values())
        for part, dtype, fill in (("val", "f8", np.nan), ("sigma", "f4", np.nan), ("weight", "f4", 0.0)):
            if sigma or part != "sigma":
                self._create(f"{name}/{part}", shape, dtype, fill).attrs["AXES"] = np.bytes_(",".join(axes))

    def write(self, name: str, start: int, val: ArrayLike, sigma: ArrayLike | None = None) -> None:
        """Writes a block of times of a soltab. NaN in `val` means unsolved; `sigma` broadcasts to it."""
        solved = np.isfinite(val)
        self.write_dataset(f"{name}/val", start, np.where(solved, val, np.nan))
        self.write_dataset(f"{name}/weight", start, solved)
        if sigma is not None:
            self.write_dataset(f"{name}/sigma", start, np.where(solved, sigma, np.nan))

    def add_dataset(
        self, name: str, shape: Sequence[int], dtype: DTypeLike, attrs: Attrs | None = None
    ) -> None:
        """Adds a plain dataset to be filled along its first axis. It starts as NaN, or 0 if not real."""
        fill = np.nan if np.dtype(dtype).kind == "f" else None
        _set_attrs(self._create(name, tuple(shape), dtype, fill), attrs or {})

    def write_dataset(self, name: str, start: int, block: ArrayLike) -> None:
        """Writes rows of a dataset, from `start` on."""
        self._sink.check()
        dataset = self._open[name]
        rows = np.asarray(block, dataset.dtype)
        if dataset.chunks == rows.shape and len(rows) == 1:  # a whole chunk needs no cache
            corner = (start,) + (0,) * (rows.ndim - 1)
            dataset.id.write_direct_chunk(corner, np.ascontiguousarray(rows))
        else:
            dataset[start : start + len(rows)] = rows

    def put(self, name: str, value: Any, attrs: Attrs | None = None) -> None:
        """Stores a whole array, a list of strings or a long text, in place of any of that name."""
        if isinstance(value, str):
            value = np.frombuffer(value.encode(), np.uint8)
        elif np.asarray(value).dtype.kind == "U":
            value = _strings(value)
        self._solset.pop(name, None)
        _set_attrs(self._solset.create_dataset(name, data=value), attrs or {})

    def set_attrs(self, attrs: Attrs) -> None:
        """Sets attributes of the solset; None leaves one out."""
        _set_attrs(self._solset, attrs)

    def flush(self) -> None:
        """Hands everything written so far to the operating system."""
        self._file.flush()
        self._sink.check()

    def close(self) -> None:
        self._file.close()
        self._sink.close()
        self._sink.check()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _create(self, name: str, shape: tuple[int, ...], dtype: DTypeLike, fill: Any) -> h5py.Dataset:
        """Chunks of whole rows are filled only when touched. No compression: DP3 cannot read it."""
        chunks = None
        if math.prod(shape) > 0:
            row_bytes = math.prod(shape[1:]) * np.dtype(dtype).itemsize
            chunks = (min(shape[0], max(1, CHUNK_BYTES // row_bytes)), *shape[1:])
        self._open[name] = self._solset.create_dataset(name, shape, dtype, chunks=chunks, fillvalue=fill)
        return self._open[name]


def amend_attrs(path: Path, attrs: Attrs) -> None:
    """Sets attributes of the solset in a file that a SolutionWriter has closed."""
    with h5py.File(path, "r+") as file:
        _set_attrs(file["sol000"], attrs)


def _bracketed(names: Sequence[str]) -> list[str]:
    return [f"[{name}]" for name in names]


def _strings(names: Sequence[str], width: int = 1) -> Array:
    """Fixed-length UTF-8 with room for the null that DP3 needs."""
    encoded = [name.encode() for name in names]
    return np.array(encoded, f"S{max([width, *(len(name) + 1 for name in encoded)])}")


def _table(names: Sequence[str], width: int, column: str, values: ArrayLike, size: int) -> Array:
    """An H5parm table of names, each with a vector of `size` numbers."""
    strings = _strings(names, width)
    table = np.zeros(len(strings), [("name", strings.dtype), (column, "f8", (size,))])
    table["name"], table[column] = strings, np.reshape(values, (-1, size))
    return table


def _set_attrs(node: h5py.HLObject, attrs: Attrs) -> None:
    for key, value in attrs.items():
        if isinstance(value, bool | np.bool_):
            node.attrs[key] = np.uint8(value)  # LoSoTo warns of h5py's booleans
        elif value is not None:
            node.attrs[key] = str(value) if isinstance(value, str | Path) else value
