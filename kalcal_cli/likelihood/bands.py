"""The whole band as one, wherever its parts are reduced."""

from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.scan import scan
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.frames import Source

P = ParamSpec("P")
T = TypeVar("T")


def added(parts: Sequence[Any]) -> Any:
    """The sum of arrays or numbers, or of tuples of them part by part."""
    first, *rest = parts
    if isinstance(first, tuple):
        return tuple(map(added, zip(*parts, strict=True)))
    return sum(rest, first)


def _joined(parts: Sequence[Any], order: Array) -> Any:
    first = parts[0]
    if isinstance(first, dict):
        return {name: _joined([part[name] for part in parts], order) for name in first}
    if isinstance(first, tuple):
        return tuple(_joined(own, order) for own in zip(*parts, strict=True))
    return np.concatenate(parts, axis=-1)[..., order]


class Bands:
    """Runs a function of a `Band` on every part of the band, as in `bands.sum(Band.load, step)`.

    This one holds all sub-bands in this process. The cluster's holds them on workers.
    """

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

    def each(self, method: Callable[Concatenate[Band, P], T], *args: P.args, **kwargs: P.kwargs) -> list[T]:
        """Every Band's result, in the order of `indices`."""
        assert self._band is not None
        return [method(self._band, *args, **kwargs)]

    def close(self) -> None:
        if self._band is not None:
            self._band.close()

    def sum(self, method: Callable[Concatenate[Band, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """The sum of the results, or a tuple of sums."""
        return added(self.each(method, *args, **kwargs))

    def join(self, method: Callable[Concatenate[Band, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """The results, or each of their parts, joined along their last axis, which is chan."""
        return _joined(self.each(method, *args, **kwargs), np.argsort(np.concatenate(self.indices)))
