"""Writes corrected data or residuals into a column of Measurement Sets."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.interference import Flagger
from kalcal_cli.commands.apply.job import Job, as_transform
from kalcal_cli.commands.apply.plan import Plan
from kalcal_cli.commands.apply.record import digest_of, history_lines, new_record, planned
from kalcal_cli.commands.apply.request import Request
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.ms.columns import Rewritten, check_writable, rewrite
from kalcal_cli.io.ms.history import RECORD, add_history
from kalcal_cli.io.ms.rows import Rows, Scaling, Transform
from kalcal_cli.io.ms.scan import Scan, combine, merged_notes
from kalcal_cli.io.ms.weights import ORIGINAL
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Part:
    """What one subarray's file does."""

    run: StoredRun
    plan: Plan
    digest: str

    def holds(self, scan: Scan) -> int:
        """How many of a field's stations it has solved on."""
        file = self.run.solutions
        observed = np.compress(file.dataset("observed")[:], file.antennas)
        return int(np.isin(combine([scan]).antennas.names, observed).sum())


def write_columns(
    files: Sequence[Solutions],
    paths: Sequence[str | Path],
    request: Request,
    column: str,
    *,
    overwrite: bool,
    update_weights: bool | None,
    dry_run: bool,
    progress: Callable[[int, int], None],
) -> dict[str, Rewritten]:
    """Every MS is checked before any is written. The `files` are one for each subarray."""
    parts = [_Part(*request.planned(file), digest_of(file)) for file in files]
    file, run, plan = files[0], parts[0].run, parts[0].plan
    if update_weights is None:
        update_weights = file.has("field_name") and bool(plan.corrected) and column == "CORRECTED_DATA"
    by_ms = request.scans(run, paths)
    for one in chain(*by_ms):
        check_writable(one.path, one, column, overwrite=overwrite, update_weights=update_weights)
    chosen = [
        [(one, max(parts, key=lambda part: part.holds(one)) if parts[1:] else parts[0]) for one in scans]
        for scans in by_ms
    ]
    steps = [[planned(part.run.path, part.digest, part.plan, one) for one, part in own] for own in chosen]
    records = [
        new_record(scans[0].path, column, own, again=request.again)
        for scans, own in zip(by_ms, steps, strict=True)
    ]
    jobs = [{id(one): Job(part.run, part.plan, one) for one, part in own} for own in chosen]
    if request.spw is None and run.setting("data", "spw", "*") != "*":
        log.warning("Only the run's windows and channels are changed; --spw '*' chooses all.")
    notes = [note for own in jobs for job in own.values() for note in job.notes]
    for note in dict.fromkeys([*merged_notes(list(chain(*by_ms))), *notes]):
        log.warning("%s", note)
    if dry_run:
        return {}
    written: dict[str, Rewritten] = {}
    for scans, own, record, pairs in zip(by_ms, steps, records, chosen, strict=True):
        path = scans[0].path
        written[path] = rewrite(
            path,
            scans,
            column,
            # A finished job lets go of the solutions that it read.
            _reporting(
                _by_subarray(jobs.pop(0), pairs),
                scans,
                lambda part: progress(100 * len(written) + part, 100 * len(by_ms)),
            ),
            overwrite=overwrite,
            update_weights=update_weights,
            keywords={RECORD: record},
        )
        add_history(path, f"kalcal apply wrote {column}", history_lines(column, own))
    if update_weights:
        log.info("WEIGHT_SPECTRUM now suits %s; %s holds it without our gains.", column, ORIGINAL)
    if stale := [done.weight_column for done in written.values() if done.stale_weights]:
        log.warning(
            "WEIGHT_SPECTRUM, which imagers read, does not suit %s%s. Give --update-weights to mend that.",
            *(column, f", whose weights are in {stale[0]}" if stale[0] else ""),
        )
    return written


def _by_subarray(jobs: dict[int, Job], pairs: list[tuple[Scan, _Part]]) -> Transform:
    files = {id(part): part.run.solutions for _, part in pairs}
    made = {
        key: as_transform(jobs, Flagger(file) if file.has("interference") else None)
        for key, file in files.items()
    }
    transforms = {id(scan): made[id(part)] for scan, part in pairs}
    return lambda rows: transforms[id(rows.scan)](rows)


def _reporting(transform: Transform, scans: list[Scan], progress: Callable[[int], None]) -> Transform:
    """The same transform, which also tells how many percent of the MS lie before its rows."""
    times = np.sort(np.concatenate([one.timeline.times for one in scans]))

    def reporting(rows: Rows) -> Scaling | tuple[Array | None, ...]:
        progress(int(100 * np.searchsorted(times, rows.time) / len(times)))
        return transform(rows)

    return reporting
