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


def make_batch(run: StoredRun, plan: Plan, scans: Sequence[Scan], *, again: bool) -> Batch:
    """Refuses scans that do not make one observation. One that is wholly flagged just stays so."""
    notes, file = merged_notes(scans), run.solutions
    scans = [replace(one, weighting=replace(one.weighting, unusable="")) for one in scans]
    others = list(scans)
    while others:
        first = others[0]
        combine([one for one in others if same_field(one, first)])
        others = [one for one in others if not same_field(one, first)]
    digest, steps, record, transforms = digest_of(file), list[Applied](), list[Applied](), []
    for one in scans:
        check_correlations(one)
        steps.append(planned(file.path, digest, plan, one))
        record += recorded_after(one.path, steps[-1], again=again)
        notes += (job := Job(run, plan, one)).notes
        transforms.append(as_transform({id(one): job}, Flagger(file) if file.has("interference") else None))
    return Batch(scans, transforms, steps, record, notes)
