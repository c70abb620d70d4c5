"""Scans that are checked and ready to be averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from kalcal_cli.commands.apply.interference import Flagger
from kalcal_cli.commands.apply.job import Job, as_transform
from kalcal_cli.commands.apply.output.averager import same_field
from kalcal_cli.commands.apply.plan import Plan
from kalcal_cli.commands.apply.record import Applied, digest_of, planned, recorded_after
from kalcal_cli.io.ms.columns import check_correlations
from kalcal_cli.io.ms.rows import Transform
from kalcal_cli.io.ms.scan import Scan, combine, merged_notes
from kalcal_cli.solutions.stored import StoredRun


@dataclass(frozen=True)
class Batch:
    """With what is done to each scan."""

    scans: Sequence[Scan]
    transforms: list[Transform]
    steps: Sequence[Applied]
    record: Sequence[Applied]  # those steps, after what the inputs have had
    notes: Sequence[str]


def check_together(scans: Sequence[Scan]) -> None:
    """Refuses scans of a field that are not its sub-bands and time chunks."""
    others = [_as_usable(one) for one in scans]
    while others:
        first = others[0]
        combine([one for one in others if same_field(one, first)])
        others = [one for one in others if not same_field(one, first)]


def _as_usable(scan: Scan) -> Scan:
    """A sub-band or a chunk that is wholly flagged keeps its place, and stays flagged."""
    return replace(scan, weighting=replace(scan.weighting, unusable=""))


def make_batch(run: StoredRun, plan: Plan, scans: Sequence[Scan], *, again: bool) -> Batch:
    """Refuses what cannot be applied."""
    notes, file, scans = merged_notes(scans), run.solutions, [_as_usable(one) for one in scans]
    digest, steps, record, transforms = digest_of(file), list[Applied](), list[Applied](), []
    for one in scans:
        check_correlations(one)
        steps.append(planned(file.path, digest, plan, one))
        record += recorded_after(one.path, steps[-1], again=again)
        notes += (job := Job(run, plan, one)).notes
        transforms.append(as_transform({id(one): job}, Flagger(file) if file.has("interference") else None))
    return Batch(scans, transforms, steps, record, notes)
