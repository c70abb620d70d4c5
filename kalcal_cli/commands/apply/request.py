"""What the user wants done to the data, wherever they are then written."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kalcal_cli.commands.apply.plan import Plan, holds_sources, make_plan
from kalcal_cli.commands.apply.targets import target_scans
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.h5parm.sampler import Interpolation
from kalcal_cli.io.ms.scan import Scan
from kalcal_cli.io.ms.selection import SpwSelection
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """Arguments of `apply`."""

    direction: str | None
    subtract: bool
    keep: Sequence[str]
    extract: str | None
    correct: bool
    soltabs: Sequence[str]
    input_column: str | None
    field: str | int | None
    spw: SpwSelection
    interpolation: Interpolation
    again: bool

    def planned(self, file: Solutions) -> tuple[StoredRun, Plan]:
        run, keep = StoredRun(file, self.soltabs), list(self.keep)
        if self.extract is not None and holds_sources(run, self.extract):
            keep.append(self.extract)
        elif self.extract is not None:  # a faint target need not be in the model
            log.warning("The sky of %s has no source in %s, so all of it goes.", run.path, self.extract)
        return run, make_plan(run, self.direction, self.subtract, keep, self.correct, self.interpolation)

    def scans(
        self, run: StoredRun, paths: Sequence[str | Path], rows: Mapping[str, range] | None = None
    ) -> list[list[Scan]]:
        """Those of each MS, which counts once however often it is named."""
        found = (
            target_scans(run, path, self.subtract, self.input_column, self.field, self.spw, rows)
            for path in paths
        )
        return list({scans[0].folder: scans for scans in found}.values())
