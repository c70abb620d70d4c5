"""The whole band as one, wherever its parts are reduced."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.measurement.band import Band
from kalcal_cli.measurement.frames import Source
from kalcal_cli.ms.records import Scan
from kalcal_cli.ms.scan import scan


class Bands:
    """Calls methods of `Band` by name. This one holds all sub-bands in this process."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.indices: list[Array] = []  # each Band's channels
        self._band: Band | None = None

    def scan(self, paths: Sequence[str], **selection: Any) -> list[Scan]:
        """Indexes the Measurement Sets."""
        return [scan(path, **selection) for path in paths]

    def open(self, source: Source) -> None:
        """Makes the Bands."""
        self._band = Band(source, None, self.threads)
        self.indices = [self._band.index]

    def each(self, method: str, *arguments: Any) -> list[Any]:
        """Every Band's result, in the order of `indices`."""
        return [getattr(self._band, method)(*arguments)]

    def close(self) -> None:
        if self._band is not None:
            self._band.close()

    def sum(self, method: str, *arguments: Any) -> Any:
        """The sum of the results, or a tuple of sums."""
        first, *rest = self.each(method, *arguments)
        if isinstance(first, tuple):
            return tuple(sum(others, part) for part, *others in zip(first, *rest, strict=True))
        return sum(rest, first)

    def join(self, method: str, *arguments: Any) -> Any:
        """The results, or each of their parts, joined along their last axis, which is chan."""
        results = self.each(method, *arguments)
        order = np.argsort(np.concatenate(self.indices))

        def joined(parts: Sequence[Array]) -> Array:
            return np.concatenate(parts, axis=-1)[..., order]

        if isinstance(results[0], dict):
            return {name: joined([result[name] for result in results]) for name in results[0]}
        return (
            tuple(map(joined, zip(*results, strict=True)))
            if isinstance(results[0], tuple)
            else joined(results)
        )
