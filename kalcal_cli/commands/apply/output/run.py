"""From the user's request to a finished new Measurement Set."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED
from kalcal_cli.commands.apply.output.averager import Averager, Reduction
from kalcal_cli.commands.apply.output.batch import Batch, check_together, make_batch
from kalcal_cli.commands.apply.output.bins import Amount
from kalcal_cli.commands.apply.plan import centre_of
from kalcal_cli.commands.apply.record import Applied, as_keyword, carried, history_lines
from kalcal_cli.commands.apply.request import Request
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import EARTH_ROTATION
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.columns import Rewritten
from kalcal_cli.io.ms.derived import derived_ms
from kalcal_cli.io.ms.history import RECORD, add_history
from kalcal_cli.io.ms.staging import check_output, staged
from kalcal_cli.io.ms.weights import SPECTRUM
from kalcal_cli.io.skymodel.angles import format_dec, format_ra
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)

_TENTH_LOST = 0.25  # turns, over which the mean of a phasor is 0.9


@dataclass(frozen=True)
class Destination:
    """The new MS, as the user asked for it."""

    path: str | Path
    overwrite: bool
    shift: str | None  # a place
    time: Amount
    freq: Amount

    def reduction(self, run: StoredRun) -> Reduction:
        centre = None if self.shift is None else centre_of(run, self.shift)
        return Reduction(self.time, self.freq, centre, -1 if run.setting("data", "flip_uvw") else 1)


def write_output(
    solutions: str | Path,
    paths: Sequence[str | Path],
    request: Request,
    destination: Destination,
    *,
    dry_run: bool,
    progress: Callable[[int, int], None],
) -> dict[str, Rewritten]:
    """All the Measurement Sets are one batch."""
    check_output(destination.path, [solutions, *paths], overwrite=destination.overwrite)
    with open_solutions(solutions) as file:
        if "subarrays" in file.attrs and request.field is None:
            raise InputError(
                f"{solutions}: it is one subarray's, and --output takes one file. Choose its --field, or "
                "apply to a column."
            )
        run, plan = request.planned(file)
        reduction, scans = destination.reduction(run), list(chain(*request.scans(run, paths)))
        if all(one.weighting.unusable for one in scans):
            raise InputError(f"{scans[0].path}: {scans[0].weighting.unusable}.")
        if request.spw is None and run.setting("data", "spw", "*") != "*":
            log.warning("Only the run's windows and channels are written; --spw '*' chooses all.")
        check_together(scans)
        batch = make_batch(run, plan, scans, again=request.again)
        if dry_run:
            return {}
        with staged(destination.path, overwrite=destination.overwrite) as folder:
            written = write_batches(destination.path, folder, reduction, batch, (), progress)
    return {str(destination.path): written}


def write_batches(
    name: str | Path,
    folder: Path,
    reduction: Reduction,
    first: Batch,
    later: Iterable[Batch],
    progress: Callable[[int, int], None],
) -> Rewritten:
    """Makes the MS in `folder`. After each batch, other programs can read the bins that are complete."""
    template = max(first.scans, key=lambda one: len(one.antennas.names))
    with derived_ms(name, folder, template, j2000=reduction.centre is not None) as new:
        averager, record, said = Averager(new, template, reduction), list[Applied](), set[str]()
        for batch in chain([first], later):
            for note in dict.fromkeys(note for note in batch.notes if note not in said):
                log.warning("%s", note)
            said.update(batch.notes)
            averager.add(batch.scans, batch.transforms, progress)
            bands = [spectrum.band for spectrum in averager.windows.spectra]
            record = carried([*record, *batch.record], reduction.centre, bands)
            new.keywords[RECORD] = as_keyword(record)
            new.flush()
        averager.finish()
    lines = [*history_lines("DATA", first.steps), *_settings(first, averager, reduction)]
    add_history(folder, f"kalcal apply wrote {Path(name).name}", lines)
    _tell(averager)
    return Rewritten(averager.samples, averager.flagged, None, SPECTRUM)


def _settings(first: Batch, averager: Averager, reduction: Reduction) -> list[str]:
    """For the HISTORY table."""
    centre = reduction.centre
    return [
        *dict.fromkeys(f"input={one.folder}" for one in first.scans),
        "shift=" + ("" if centre is None else f"{format_ra(centre[0])},{format_dec(centre[1])}"),
        f"averaged_steps={averager.clock.size}",
        f"averaged_channels={','.join(str(one.size) for one in averager.windows.spectra)}",
    ]


def _unsmeared(averager: Averager) -> float:
    """The least radius, in rad, at which a fringe turns by `_TENTH_LOST` within a bin."""
    clock, longest = averager.clock, max(one.uv_extent[1] for one in averager.fields)
    angle = EARTH_ROTATION * clock.size * clock.cadence * (clock.size > 1)
    hertz = max(
        np.hypot(angle * one.band[1], one.width[0] * (one.size > 1)) for one in averager.windows.spectra
    )
    return _TENTH_LOST * LIGHT_SPEED / (longest * hertz) if longest * hertz else np.inf


def _tell(averager: Averager) -> None:
    """An extent is rounded to whole samples, so the user hears what became of it."""
    clock, spectra = averager.clock, averager.windows.spectra
    if clock.size > 1:
        log.info("Averaged %d steps into one of %.4g s.", clock.size, clock.size * clock.cadence)
    for size, width in dict.fromkeys((one.size, f"{one.width[0] / 1e3:.5g}") for one in spectra):
        if size > 1:
            log.info("Averaged %d channels into one of %s kHz.", size, width)
    if np.isfinite(radius := _unsmeared(averager)):
        log.info(
            "The longest baseline keeps 90%% of a source within %.3g arcmin of the centre.",
            60 * np.degrees(radius),
        )
    if averager.flagged:
        log.warning("%d samples without a solution, or with interference, are left out.", averager.flagged)
    if uneven := [one for one in spectra if one.rest]:
        log.warning(
            "The channels do not divide by %d, so a window's last holds only %d.",
            uneven[0].size,
            uneven[0].rest,
        )
