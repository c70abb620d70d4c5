"""Writes a folder of CASA's tables, which appear only once all of them are whole."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.commands.apply.plan import make_plan
from kalcal_cli.commands.export.factors import NAMES, Factor, split
from kalcal_cli.errors import InputError
from kalcal_cli.io.casa.table import BY_CHANNEL, Template, create_caltable, read_template
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.storage import check_path
from kalcal_cli.io.ms.tables import chunks
from kalcal_cli.io.room import check_room
from kalcal_cli.solutions.coverage import check_coverage, check_hands
from kalcal_cli.solutions.response import can_derotate, has_feed_rotation
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)

BLOCK_VALUES = 1 << 17  # antennas x channels x steps that are written at once
BYTES_PER_ROW = 200  # its labels, and the heads of its arrays
BYTES_PER_CHANNEL = 33  # the gains of two hands, with their flags, errors and S/N


def export_casa(
    solutions: str | Path,
    ms: str | Path,
    output: str | Path,
    *,
    direction: str | None = None,
    soltabs: Sequence[str] = (),
    input_column: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Writes into the folder `output` the tables whose product is what `apply` takes out of this MS.

    Returns the arguments of CASA's `applycal`. `direction`, `soltabs` and `input_column` are as for `apply`.
    """
    output = Path(output)
    earlier = _earlier_tables(output, overwrite)
    with open_solutions(solutions) as file:
        run = StoredRun(file, soltabs)
        plan = make_plan(run, direction, False, (), False, "linear")
        template = read_template(ms)
        column = input_column or run.setting("data", "column", "DATA")
        if column != "DATA" and (input_column or column in template.columns):
            raise InputError(
                f"{ms}: these solutions are for {column}, and CASA's applycal always starts from DATA. Split "
                f"{column} into a new MS and export for that, or give --input-column DATA if they suit DATA."
            )
        parang = has_feed_rotation(run) and run.whole and can_derotate(template.observation)
        if parang and template.second_hand:
            raise InputError(
                f"{ms}: CASA takes a lone LL for RR, and would turn its feeds the wrong way. "
                "Use `kalcal apply`, or name the terms with --soltab to leave the rotation in the data."
            )
        check_hands(plan.corrected, template.observation, str(ms))
        for note in check_coverage(run, plan.corrected, template.observation, str(ms)):
            log.warning("%s", note)
        factors = split(file, plan.corrected, template, plan.toward)
        done, total = 0, len(template.windows) * sum(len(factor.steps) for factor in factors)
        try:
            output.mkdir(parents=True, exist_ok=True)
            check_room(output, output, _size(factors, template), "Choose another folder, or fewer --soltab.")
            with tempfile.TemporaryDirectory(".partial", "exporting-", output) as folder:
                scratch = Path(folder)
                for factor in factors:
                    for steps in _write(scratch / factor.name, factor, template, file.attrs.get("reference")):
                        done += steps
                        progress(done, total)
                for path in earlier:
                    path.rename(scratch / f"old-{path.name}")
                tables = [str((scratch / factor.name).rename(output / factor.name)) for factor in factors]
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or " ".join(str(error).split())
            raise InputError(f"{output}: cannot be written ({cause}). Choose another folder.") from error
        # Without `flag`, CASA would fill unsolved channels from their neighbours.
        interp = ["nearest" + ",nearestflag" * (factor.kind in BY_CHANNEL) for factor in factors]
        return {"vis": str(ms), "gaintable": tables, "interp": interp, "parang": parang}


def _earlier_tables(output: Path, overwrite: bool) -> list[Path]:
    """What the new tables replace. One left from another export would pass for a part of this one."""
    check_path(output)
    earlier = [output / name for name in NAMES if (output / name).exists()]
    if earlier and not overwrite:
        raise InputError(f"{earlier[0]} exists. Give --overwrite, or choose another folder.")
    return earlier


def _size(factors: Sequence[Factor], template: Template) -> int:
    """Bytes."""
    windows, channels = len(template.windows), len(template.observation.channels.freq)
    return len(template.observation.all_antennas.names) * sum(
        len(one.steps) * (windows * BYTES_PER_ROW + channels * BYTES_PER_CHANNEL * (one.kind in BY_CHANNEL))
        for one in factors
    )


def _write(path: Path, factor: Factor, template: Template, reference: str | None) -> Iterator[int]:
    """Yields the number of steps in each block that it has written."""
    antennas, times = template.observation.all_antennas.names, template.observation.times
    row = antennas.index(reference) if reference in antennas else -1
    with create_caltable(path, factor.kind, template, row) as table:
        for window in template.windows:
            size = max(1, BLOCK_VALUES // (len(antennas) * len(window.freq)))
            for start, length in chunks(len(factor.steps), size):
                steps = factor.steps[start : start + length]
                table.append(
                    window.spw, steps, np.array([factor.at(window.spw, time) for time in times[steps]])
                )
                yield length
