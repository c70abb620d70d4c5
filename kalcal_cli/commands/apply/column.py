"""Writes corrected data or residuals into a column of Measurement Sets."""

import logging
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.interference import Flagger
from kalcal_cli.commands.apply.job import Job, as_transform
from kalcal_cli.commands.apply.record import digest_of, history_lines, new_record, planned
from kalcal_cli.commands.apply.request import Request
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.ms.columns import Rewritten, check_writable, rewrite
from kalcal_cli.io.ms.history import RECORD, add_history
from kalcal_cli.io.ms.rows import Rows, Scaling, Transform
from kalcal_cli.io.ms.scan import Scan, merged_notes
from kalcal_cli.io.ms.weights import ORIGINAL

log = logging.getLogger(__name__)


def write_columns(
    file: Solutions,
    paths: Sequence[str | Path],
    request: Request,
    column: str,
    *,
    overwrite: bool,
    update_weights: bool | None,
    dry_run: bool,
    progress: Callable[[int, int], None],
) -> dict[str, Rewritten]:
    """Every MS is checked before any is written."""
    run, plan = request.planned(file)
    if update_weights is None:
        update_weights = file.has("field_name") and bool(plan.corrected) and column == "CORRECTED_DATA"
    by_ms = request.scans(run, paths)
    for one in chain(*by_ms):
        check_writable(one.path, one, column, overwrite=overwrite, update_weights=update_weights)
    digest = digest_of(file)
    steps = [[planned(file.path, digest, plan, one) for one in scans] for scans in by_ms]
    records = [
        new_record(scans[0].path, column, own, again=request.again)
        for scans, own in zip(by_ms, steps, strict=True)
    ]
    jobs = [{id(one): Job(run, plan, one) for one in scans} for scans in by_ms]
    if request.spw is None and run.setting("data", "spw", "*") != "*":
        log.warning("Only the run's windows and channels are changed; --spw '*' chooses all.")
    notes = [note for own in jobs for job in own.values() for note in job.notes]
    for note in dict.fromkeys([*merged_notes(list(chain(*by_ms))), *notes]):
        log.warning("%s", note)
    if dry_run:
        return {}
    written: dict[str, Rewritten] = {}
    for scans, own, record in zip(by_ms, steps, records, strict=True):
        path = scans[0].path
        written[path] = rewrite(
            path,
            scans,
            column,
            # A finished job lets go of the solutions that it read.
            _reporting(
                as_transform(jobs.pop(0), Flagger(file) if file.has("interference") else None),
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


def _reporting(transform: Transform, scans: list[Scan], progress: Callable[[int], None]) -> Transform:
    """The same transform, which also tells how many percent of the MS lie before its rows."""
    times = np.sort(np.concatenate([one.timeline.times for one in scans]))

    def reporting(rows: Rows) -> Scaling | tuple[Array | None, ...]:
        progress(int(100 * np.searchsorted(times, rows.time) / len(times)))
        return transform(rows)

    return reporting
