"""A worker's share of a run: its Measurement Sets, and the Band over them."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import scipy.linalg  # noqa: F401  # its BLAS must be loaded before its threads can be limited
from threadpoolctl import threadpool_limits

from kalcal_cli.arrays import Array
from kalcal_cli.cluster.overlap import SharedSetting
from kalcal_cli.cluster.placement import Sighting, look
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.scan import scan
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.frames import Source

_SERIAL_BLAS = SharedSetting(lambda: threadpool_limits(1))


class Share:
    """Its methods run one at a time, in one thread. `total` sums an array over all workers of the run."""

    def __init__(self, total: Callable[[Array], Array]) -> None:
        self._total, self.stack = total, ExitStack()
        self._band: Band | None = None
        self.solutions = ""  # where this worker finds the file to apply

    def settle(self) -> None:
        """Readies the process for work on no more threads than kalcal itself starts."""
        self.stack.enter_context(_SERIAL_BLAS.held())

    def look(self, candidates: Sequence[Sequence[str]]) -> list[Sighting | None]:
        return look(candidates)

    def scan(self, paths: Sequence[tuple[str, str]], selection: dict[str, Any]) -> list[Scan]:
        """Each MS has the name that the user gave it, which messages keep, and its path here."""
        scans = []
        for name, path in paths:
            try:
                found = scan(path, **selection)
            except InputError as error:
                raise InputError(renamed(str(error), path, name)) from None
            notes = tuple(renamed(note, path, name) for note in found.notes)
            scans.append(replace(found, path=name, notes=notes))
        return scans

    def open(self, source: Source, subset: Sequence[int], threads: int) -> Array:
        """Makes the Band, and returns its channels."""
        self.settle()
        total = self._total if len(subset) < len(source.scans) else None
        self._band = self.stack.enter_context(closing(Band(source, subset, threads, total)))
        return self._band.index

    def call(self, method: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return method(self._band, *args, **kwargs)

    def close(self) -> None:
        self.stack.close()
        self._band = None


def renamed(message: str, path: str, name: str) -> str:
    """A message about the file at `path`, under the name that the user knows."""
    return name + message.removeprefix(path) if message.startswith(path) else message
