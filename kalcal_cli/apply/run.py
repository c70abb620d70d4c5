"""Writes corrected data or residuals into a column of Measurement Sets."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from kalcal_cli.apply.job import Job
from kalcal_cli.apply.plan import make_plan
from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.ms.columns import Rewritten, Rows, check_writable, rewrite
from kalcal_cli.ms.scan import Scan, merged_notes, scan
from kalcal_cli.ms.selection import SpwSelection
from kalcal_cli.solutions.reader import open_solutions
from kalcal_cli.solutions.sampler import Interpolation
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
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Rewritten]:
    """Corrects each MS toward `direction` into `column`, and tells by path what was written.

    With `subtract` it writes the data less the corrupted model of every direction but those in `keep`.
    Those residuals are corrected only if `correct` is set or a direction is given. `soltabs` limits the
    terms. `input_column`, `field` and `spw` default to the run's. Every MS is checked before any is written.
    """
    with open_solutions(solutions) as file:
        run = StoredRun(file, soltabs)
        plan = make_plan(run, direction, subtract, keep, correct, interpolation)
        paths = [ms] if isinstance(ms, str | Path) else ms
        found = (_scan(run, path, subtract, input_column, field, spw) for path in paths)
        scans = list({one.folder: one for one in found}.values())
        for one in scans:
            check_writable(one.path, one, column, overwrite=overwrite)
        jobs = [Job(run, plan, one) for one in scans]
        if spw is None and run.setting("data", "spw", "*") != "*":
            log.warning("Only the run's windows and channels are changed; --spw '*' chooses all.")
        for note in dict.fromkeys([*merged_notes(scans), *(note for job in jobs for note in job.notes)]):
            log.warning("%s", note)
        written: dict[str, Rewritten] = {}
        for one in scans:
            job = jobs.pop(0)  # a finished job lets go of the solutions that it read

            def transform(rows: Rows, job: Job = job) -> tuple[Array | None, ...]:
                progress(100 * len(written) + job.percent(rows), 100 * len(scans))
                return job.transform(rows)

            written[one.path] = rewrite(one.path, one, column, transform, overwrite=overwrite)
    return written


def _scan(
    run: StoredRun,
    path: str | Path,
    subtract: bool,
    column: str | None,
    field: str | int | None,
    spw: SpwSelection,
) -> Scan:
    def of_field(name: str | int | None) -> Scan:
        return scan(
            path,
            column=column or run.setting("data", "column", "DATA"),
            model_columns=run.model_columns if subtract else (),
            field=name,
            spw=run.setting("data", "spw") if spw is None else spw,
        )

    if field is not None or run.setting("data", "field") is None:
        return of_field(field)
    try:
        return of_field(run.setting("data", "field"))
    except InputError:  # another MS, such as the target's, need not hold the field that was solved
        return of_field(None)
