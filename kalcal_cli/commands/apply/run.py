"""Writes corrected data or residuals into a column of Measurement Sets."""

import logging
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.cluster import Resources
from kalcal_cli.commands.apply.interference import Flagger
from kalcal_cli.commands.apply.job import Job
from kalcal_cli.commands.apply.plan import make_plan
from kalcal_cli.commands.apply.record import digest_of, history_lines, new_record, planned
from kalcal_cli.commands.apply.targets import target_scans
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.h5parm.sampler import Interpolation
from kalcal_cli.io.ms.columns import Rewritten, check_writable, rewrite
from kalcal_cli.io.ms.history import RECORD, add_history
from kalcal_cli.io.ms.rows import Rows, Scaling, Transform
from kalcal_cli.io.ms.scan import Scan, merged_notes
from kalcal_cli.io.ms.selection import SpwSelection
from kalcal_cli.io.ms.weights import ORIGINAL
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)


def apply(
    solutions: str | Path,
    ms: str | Path | Sequence[str | Path],
    *,
    column: str = "CORRECTED_DATA",
    direction: str | None = None,
    subtract: bool = False,
    keep: Sequence[str] = (),
    correct: bool = False,
    soltabs: Sequence[str] = (),
    input_column: str | None = None,
    field: str | int | None = None,
    spw: SpwSelection = None,
    interpolation: Interpolation = "linear",
    overwrite: bool = False,
    update_weights: bool | None = None,
    again: bool = False,
    dry_run: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Rewritten]:
    """Corrects each MS toward `direction` into `column`, and tells by path what was written.

    With `subtract` it writes the data less the corrupted model of every direction but those in `keep`.
    Those residuals are corrected only if `correct` is set or a direction is given. `soltabs` limits the
    terms. `input_column`, `field` and `spw` default to the run's. Every MS is checked before any is written.

    `update_weights` puts the corrected data's weights into WEIGHT_SPECTRUM, where imagers look. That is
    the default when a run on several fields corrects into CORRECTED_DATA, which is then ready to image.
    `again` lets solutions be applied to a column whose record says that it has had them.
    `dry_run` only checks. `workers` and `scheduler` share out the MSs as in a run.
    """
    options = dict(locals())
    paths = [ms] if isinstance(ms, str | Path) else ms
    if (resources := Resources(None, workers, scheduler)).distributed and paths:
        from kalcal_cli.cluster.applying import apply_on_workers

        return apply_on_workers(apply, options, [str(path) for path in paths], resources)
    with open_solutions(solutions) as file:
        run = StoredRun(file, soltabs)
        plan = make_plan(run, direction, subtract, keep, correct, interpolation)
        if update_weights is None:
            update_weights = file.has("field_name") and bool(plan.corrected) and column == "CORRECTED_DATA"
        found = (target_scans(run, path, subtract, input_column, field, spw) for path in paths)
        by_ms = list({scans[0].folder: scans for scans in found}.values())
        for one in chain(*by_ms):
            check_writable(one.path, one, column, overwrite=overwrite, update_weights=update_weights)
        digest = digest_of(file)
        steps = [[planned(file.path, digest, plan, one) for one in scans] for scans in by_ms]
        records = [
            new_record(scans[0].path, column, own, again=again)
            for scans, own in zip(by_ms, steps, strict=True)
        ]
        jobs = [{id(one): Job(run, plan, one) for one in scans} for scans in by_ms]
        if spw is None and run.setting("data", "spw", "*") != "*":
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
                _transform(
                    jobs.pop(0),
                    scans,
                    Flagger(file) if file.has("interference") else None,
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


def _transform(
    jobs: dict[int, Job], scans: list[Scan], flagger: Flagger | None, progress: Callable[[int], None]
) -> Transform:
    """Hands rows to the job of their scan, and tells how many percent of the MS lie before them."""
    times = np.sort(np.concatenate([one.timeline.times for one in scans]))

    def transform(rows: Rows) -> Scaling | tuple[Array | None, ...]:
        progress(int(100 * np.searchsorted(times, rows.time) / len(times)))
        rows.rejected = flagger(rows) if flagger else None
        return jobs[id(rows.scan)].transform(rows)

    return transform
