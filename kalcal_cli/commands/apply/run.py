"""Writes corrected data or residuals: into a column of Measurement Sets, or as a new one."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

from kalcal_cli.cluster import Resources
from kalcal_cli.commands.apply.column import write_columns
from kalcal_cli.commands.apply.output.bins import Amount
from kalcal_cli.commands.apply.output.follow import follow_output
from kalcal_cli.commands.apply.output.run import Destination, write_output
from kalcal_cli.commands.apply.request import Request
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.h5parm.sampler import Interpolation
from kalcal_cli.io.h5parm.subarrays import other_subarrays
from kalcal_cli.io.ms.arrivals import Following
from kalcal_cli.io.ms.columns import Rewritten
from kalcal_cli.io.ms.selection import SpwSelection

_OF_OUTPUT = ("extract", "shift", "average_time", "average_freq", "follow")  # the options that need one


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
    output: str | Path | None = None,
    extract: str | None = None,
    shift: str | None = None,
    average_time: int | str | None = None,
    average_freq: int | str | None = None,
    follow: Following | None = None,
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

    With `output` the inputs stay as they are, and all go into that one new MS. Its phase centre is the place
    `shift`, and it is averaged by a number of samples or by a quantity such as "2 min". To `extract` a place
    is to subtract all else, and to correct toward it and shift there. With `follow` the data may still
    be arriving, and `solutions` may be the output of a run that follows them.
    """
    options = dict(locals())
    paths, resources = [ms] if isinstance(ms, str | Path) else ms, Resources(None, workers, scheduler)
    wanted = {one.name: options[one.name] for one in fields(Request)}
    if output is not None:
        if not paths:
            raise InputError("No Measurement Set was given. Name at least one.")
        if resources.distributed:
            raise InputError(
                "One process writes the new MS. Leave out --workers and --scheduler, or --output."
            )
        if column not in ("DATA", "CORRECTED_DATA"):
            raise InputError(f"The new MS has its visibilities in DATA. Leave out --column {column}.")
        if extract is not None:
            wanted |= {"subtract": True, "direction": direction or extract}
        destination = Destination(
            output,
            overwrite,
            shift or extract,
            Amount.parse("--average-time", average_time, "s"),
            Amount.parse("--average-freq", average_freq, "Hz"),
        )
        if follow is not None and not dry_run:
            return follow_output(solutions, paths, Request(**wanted), destination, follow, progress)
        return write_output(
            solutions, paths, Request(**wanted), destination, dry_run=dry_run, progress=progress
        )
    if name := next((name for name in _OF_OUTPUT if options[name] is not None), None):
        raise InputError(f"--{name.replace('_', '-')} makes a new Measurement Set. Name it with --output.")
    if resources.distributed and paths:
        from kalcal_cli.cluster.applying import apply_on_workers

        return apply_on_workers(apply, options, [str(path) for path in paths], resources)
    with open_solutions(solutions) as file, ExitStack() as stack:
        return write_columns(
            [file, *(stack.enter_context(open_solutions(path)) for path in other_subarrays(file))],
            paths,
            Request(**wanted),
            column,
            overwrite=overwrite,
            update_weights=update_weights,
            dry_run=dry_run,
            progress=progress,
        )
