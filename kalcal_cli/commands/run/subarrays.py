"""A config of several documents: a run for each subarray, whose files the first one names."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.subarrays import name_subarrays, subarray_path
from kalcal_cli.solve.workspace import Workspace

log = logging.getLogger(__name__)


def solve_each(run: Callable[..., dict[str, Any]], count: int, options: dict[str, Any]) -> dict[str, Any]:
    """`options` are those of `run`. Returns the first one's summary, with the others under `subarrays`."""
    if options["follow"] is not None:
        raise InputError(f"{options['config']}: --follow takes one subarray. Give each document a file.")
    outputs = [subarray_path(Path(options["output"]), number) for number in range(1, count + 1)]
    for output in outputs:  # a later one's refusal would come after a whole run
        Workspace(output).check(options["overwrite"] or options["dry_run"], options["resume"])
    summaries = []
    for number, output in enumerate(outputs, 1):
        log.info("Subarray %d of %d:", number, count)
        summaries.append(run(**options | {"output": output, "subarray": number}))
    if not options["dry_run"]:
        name_subarrays(outputs[0], outputs[1:])
    return summaries[0] | {"subarrays": summaries[1:]}
