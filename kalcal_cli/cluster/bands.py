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
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.subbands import band_groups
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.likelihood.representations import WHOLE_BAND

P = ParamSpec("P")
T = TypeVar("T")


class ClusterBands(Bands):
    """One Band on each worker that holds a Measurement Set. The cluster is started or joined by `scan`."""

    def __init__(self, config: Config, resources: Resources, lost: WorkerLost | None = None) -> None:
        super().__init__(resources.threads_on(own_cores()))
        self._config = config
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
        crew = self.crew
        crew.recruit(paths)
        found: dict[tuple[str, int], Scan] = {}  # by worker and MS, since a scan holds that worker's path

        def scanned(groups: Sequence[Sequence[int]]) -> list[Scan]:
            crew.share_out(groups)
            new = [
                {ms: at for ms, at in m.holds.items() if (m.address, ms) not in found} for m in crew.members
            ]
            answers = crew.ask([request(Share.scan, [*own.values()], selection) for own in new])
            for member, own, scans in zip(crew.members, new, answers, strict=True):
                found.update(zip(((member.address, ms) for ms in own), scans, strict=True))
            held = {ms: found[member.address, ms] for member in crew.members for ms in member.holds}
            return [held[ms] for ms in range(len(paths))]

        # Only their scans tell which MSs are time chunks of one sub-band, and so must lie on one worker.
        scans = scanned(band_groups(scanned([[ms] for ms in range(len(paths))])))
        crew.muster()
        self._check_divisible(len(crew.members))
        return scans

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
