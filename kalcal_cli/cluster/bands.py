"""The whole band as one, with its sub-bands on Dask workers."""

from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from kalcal_cli.cluster import Resources, own_cores
from kalcal_cli.cluster.crew import Crew
from kalcal_cli.cluster.recovery import WorkerLost
from kalcal_cli.cluster.share import Share
from kalcal_cli.cluster.tree import request
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.likelihood.representations import WHOLE_BAND
from kalcal_cli.ms.records import Scan

P = ParamSpec("P")
T = TypeVar("T")


class ClusterBands(Bands):
    """One Band on each worker that holds a Measurement Set. The cluster is started or joined by `scan`."""

    def __init__(self, config: Config, resources: Resources, lost: WorkerLost | None = None) -> None:
        super().__init__(resources.threads_on(own_cores()))
        self._config, self._local_workers = config, resources.workers or 0
        self.crew = Crew(resources, lost)

    def _check_divisible(self, workers: int) -> None:
        name = self._config.representation
        if workers > 1 and name in WHOLE_BAND and not self._config.factored:
            raise InputError(
                f"representation: `{name}` with the full transform needs the whole band at once, but the "
                f"sub-bands lie on {workers} workers. Use `complex`, `real` or `phase`, or `auto` or `float` "
                "with `transform: factored`, or run in one process."
            )

    def scan(self, paths: Sequence[str], **selection: Any) -> list[Scan]:
        """Shares out the Measurement Sets, and has each indexed where it will be read."""
        if not paths:
            return []
        self._check_divisible(min(self._local_workers, len(paths)))
        self.crew.gather(paths)
        members = self.crew.members
        self._check_divisible(len(members))
        found = self.crew.ask([request(Share.scan, [*one.holds.values()], selection) for one in members])
        scans: dict[int, Scan] = {}
        for member, own in zip(members, found, strict=True):
            scans.update(zip(member.holds, own, strict=True))
        return [scans[ms] for ms in range(len(paths))]

    def open(self, source: Source) -> None:
        crew = self.crew
        self.indices = crew.ask(
            [request(Share.open, source, [*member.holds], crew.threads(member)) for member in crew.members]
        )

    def each(self, method: Callable[Concatenate[Band, P], T], *args: P.args, **kwargs: P.kwargs) -> list[T]:
        return self.crew.ask_all(request(Share.call, method, args, kwargs), summed=False)

    def sum(self, method: Callable[Concatenate[Band, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        return cast(T, self.crew.ask_all(request(Share.call, method, args, kwargs), summed=True)[0])

    def close(self) -> None:
        self.crew.close()
