"""Which fields of a dish observation are calibrators, and which of them sets the flux scale."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kalcal_cli.commands.init.sample import Sample, is_point
from kalcal_cli.geometry import separation
from kalcal_cli.io.ms.fields import ObservedField
from kalcal_cli.sky.standards import Standard, standard_at

_FLUX, _BANDPASS = "CALIBRATE_FLUX", "CALIBRATE_BANDPASS"
GAINS = frozenset({_FLUX, _BANDPASS, "CALIBRATE_PHASE", "CALIBRATE_AMPLI", "CALIBRATE_DELAY"})
POLARIZATION = frozenset({"CALIBRATE_POL_ANGLE", "CALIBRATE_POL_LEAKAGE", "CALIBRATE_POLARIZATION"})
_LOOKED_AT = 24  # fields whose data are sampled, which spares most pointings of a mosaic
# The steady and compact ones lead. The last three vary, and those that are not listed are extended.
_PREFERRED = ("PKS1934-638", "3C286", "J0408-6545", "3C147", "3C48", "3C138")


@dataclass(frozen=True)
class Roles:
    """Fields are given by their index. Those that are no calibrators are targets."""

    primary: int  # it sets the flux scale
    standard: Standard | None  # the primary's
    calibrators: dict[int, str]  # each with the reason, the primary first
    far: list[int]  # the calibrators from which no target takes its phases


def assign_roles(
    fields: list[ObservedField], sample: Callable[[int], Sample | None], use_standards: bool
) -> Roles | None:
    """By intents where there are any, and else by position and by the data. None without a calibrator.

    `sample` gives None for a field that cannot be read. VLBI resolves the flux standards out, and so
    does not `use_standards`.
    """
    standards = {
        index: one
        for index, field in enumerate(fields)
        if use_standards and (one := standard_at(field.radec))
    }
    reasons = {
        index: "its intent is " + ", ".join(sorted(field.intents & GAINS))
        for index, field in enumerate(fields)
        if field.intents & GAINS
    }
    if not reasons:
        reasons = {index: "it lies at a flux standard" for index in standards}
        reasons = _point_sources(fields, sample, list(standards)) | reasons
    for index, field in enumerate(fields):
        if field.intents & POLARIZATION:
            reasons.setdefault(index, "its intent is " + ", ".join(sorted(field.intents & POLARIZATION)))
    usable = _samples(reasons, sample)
    if not usable:
        return None

    def merit(index: int) -> tuple[bool, bool, int, float]:
        name = standards[index].name if index in standards else ""
        meant = fields[index].intents & ({_FLUX} if name else {_FLUX, _BANDPASS})
        rank = -_PREFERRED.index(name) if name in _PREFERRED else -len(_PREFERRED)
        return bool(name), bool(meant), rank, usable[index].signal * len(fields[index].times)

    primary = max(usable, key=merit)
    calibrators = {index: reasons[index] for index in (primary, *sorted(usable))}
    return Roles(primary, standards.get(primary), calibrators, _far(fields, list(calibrators)))


def _far(fields: list[ObservedField], calibrators: list[int]) -> list[int]:
    """A target's own is a phase calibrator by intent, or else that most often beside it, or the nearest."""
    near = {index for index in calibrators if "CALIBRATE_PHASE" in fields[index].intents}
    visits = _visits(fields)
    beside = Counter(map(frozenset, pairwise(visits)))
    for target in set(visits) - set(calibrators) if not near else ():
        ranks = {
            one: (-beside[frozenset((one, target))], separation(fields[one].radec, fields[target].radec))
            for one in calibrators
        }
        near.add(min(ranks, key=ranks.__getitem__))
    return [index for index in calibrators if near and index not in near]


def _samples(fields: Iterable[int], sample: Callable[[int], Sample | None]) -> dict[int, Sample]:
    """Of those fields that have data."""
    return {index: one for index in fields if (one := sample(index)) is not None and one.weight.any()}


def _point_sources(
    fields: list[ObservedField], sample: Callable[[int], Sample | None], standards: list[int]
) -> dict[int, str]:
    """The compact sources, but for those that the schedule treats as targets."""
    visits = _visits(fields)
    most_visited = np.argsort(-np.bincount(visits, minlength=len(fields)), kind="stable")[
        :_LOOKED_AT
    ].tolist()
    samples = _samples([*standards, *most_visited], sample)

    def worth(index: int) -> float:
        """Beyond an S/N of 1 in each sample, only more steps make a field a better template."""
        return samples[index].signal / (samples[index].signal + 1) * len(fields[index].times)

    bright = [index for index in standards if index in samples] or [
        index for index, one in samples.items() if one.signal > 0 and is_point(one, one)
    ]
    if not bright:
        return {}
    template = samples[max(bright, key=worth)]
    points = [index for index, one in samples.items() if is_point(one, template)]
    return {
        index: "the data show a point source"
        for index in points
        if not any(_brackets(visits, other, index, fields) for other in points)
    }


def _visits(fields: list[ObservedField]) -> list[int]:
    """The fields in the order in which the array went to them."""
    owner = np.repeat(np.arange(len(fields)), [len(field.times) for field in fields])
    owner = owner[np.argsort(np.concatenate([field.times for field in fields]), kind="stable")]
    return owner[np.diff(owner, prepend=-1) != 0].tolist()


def _brackets(visits: list[int], outer: int, inner: int, fields: list[ObservedField]) -> bool:
    """Whether one field has less time than another, and comes before and after at least half its scans."""
    between = sum(
        triple == (outer, inner, outer) for triple in zip(visits, visits[1:], visits[2:], strict=False)
    )
    return len(fields[outer].times) < len(fields[inner].times) and 2 * between >= visits.count(inner)
