"""Limiting a solve to some scans, times, baselines and uv distances."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms import expressions
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.ms.subbands import all_antennas, antenna_index
from kalcal_cli.options.base import shown

log = logging.getLogger(__name__)

_EXAMPLES = {
    "scan": "`1,4~7` or `>3`",
    "timerange": "`09:10:00~09:40:00`, `>2019/04/13/09:10:00` or `09:10:00+0:30:00`",
    "antenna": "`!ea05`, `CS*&` or `ea01,ea02&ea03;ea04&ea05`",
    "uvrange": "`>150m`, `0.1~20km` or `<50klambda`",
}


def narrow(
    scans: Sequence[Scan],
    *,
    scan: str | None = None,
    timerange: str | None = None,
    antenna: str | None = None,
    uvrange: str | None = None,
) -> list[Scan]:
    """The scans with only what these CASA expressions choose. `scan` needs scans made with `numbered`.

    They are judged together, so a time chunk may be left without steps. Pointing, focus and set-up scans are
    left out, unless `scan` is given or a field has nothing else.
    """
    if scans:
        scans = _with_steps(scans, scan, timerange)
    if scans and antenna:
        scans = _with_baselines(scans, antenna)
    if scans and uvrange:
        scans = _with_uv_ranges(scans, uvrange)
    return list(scans)


@contextmanager
def _explained(scans: Sequence[Scan], key: str, text: str, present: str) -> Iterator[None]:
    """Turns an expression's failure into a message that tells what the data hold."""
    where = f"{scans[0].path}: data.{key}"
    try:
        yield
    except LookupError as error:
        raise InputError(
            f"{where}: {shown(error.args[0] if error.args else text)} chooses nothing. "
            f"The data hold {present}. Correct data.{key}."
        ) from None
    except ValueError as error:
        raise InputError(
            f"{where}: cannot read {shown(error.args[0] or text)}. The data hold {present}. "
            f"Write it as in {_EXAMPLES[key]}."
        ) from None


def _stamp(time: float) -> str:
    return f"{expressions.MJD_ZERO + timedelta(seconds=round(time)):%Y/%m/%d/%H:%M:%S}"


def _with_steps(scans: Sequence[Scan], scan: str | None, timerange: str | None) -> list[Scan]:
    times = np.concatenate([one.timeline.times for one in scans])
    keep = np.ones(len(times), bool)
    if scan:
        numbers = np.concatenate([np.asarray(one.scan_numbers) for one in scans])
        with _explained(scans, "scan", scan, f"the scans {listing(np.unique(numbers).tolist())}"):
            keep = expressions.scans_named(scan, numbers)
    if timerange:
        intervals = np.concatenate([one.timeline.intervals for one in scans])
        span = f"{_stamp(times[keep].min())}~{_stamp(times[keep].max())}" + " in those scans" * bool(scan)
        with _explained(scans, "timerange", timerange, span):
            keep &= expressions.times_named(timerange, times, intervals)
            if not keep.any():
                raise LookupError
    if not scan and any(one.set_up for one in scans):
        unlabelled = (np.zeros((2, len(one.timeline.times)), int) for one in scans)
        set_up, field = np.hstack([one.set_up or none for one, none in zip(scans, unlabelled, strict=True)])
        if (left_out := keep & (set_up > 0) & np.isin(field, field[keep & (set_up == 0)])).any():
            log.info(
                "Pointing, focus and set-up scans are left out by their intents. data.scan can name them."
            )
            keep &= ~left_out
    if keep.all():
        return list(scans)
    masks = np.split(keep, np.cumsum([len(one.timeline.times) for one in scans])[:-1])
    return [one.with_steps(mask) for one, mask in zip(scans, masks, strict=True)]


def _with_baselines(scans: Sequence[Scan], text: str) -> list[Scan]:
    everyone, narrowed = all_antennas(scans), []
    with _explained(scans, "antenna", text, f"the antennas {listing(everyone.labels)}"):
        chosen = expressions.baselines_named(text, everyone)
        for one in scans:
            baselines = one.timeline.baselines
            keep = chosen[tuple(antenna_index(one.antennas, everyone)[baselines.T])]
            narrowed.append(replace(one, timeline=replace(one.timeline, baselines=baselines[keep])))
        if not any(one.timeline.baselines.size for one in narrowed):
            raise LookupError
    return narrowed


def _with_uv_ranges(scans: Sequence[Scan], text: str) -> list[Scan]:
    reach = np.concatenate([_uv_reach(one) for one in scans])
    low, high = np.nanmin(reach, axis=0), np.nanmax(reach, axis=0)
    present = f"about {low[0]:.0f}~{high[0]:.0f}m, which is {low[1] / 1e3:.3g}~{high[1] / 1e3:.3g}klambda"
    with _explained(scans, "uvrange", text, present):
        ranges = expressions.length_ranges(text)
        if not any(
            one.low <= high[int(one.wavelengths)] and one.high >= low[int(one.wavelengths)] for one in ranges
        ):
            raise LookupError
    return [replace(one, uv_ranges=ranges) for one in scans]


def _uv_reach(one: Scan) -> Array:
    """(2, 2): the shortest and the longest uv distance, each in m and in wavelengths."""
    freq = np.concatenate([window.freq for window in one.windows])
    per_metre = np.array([[1, freq.min() / LIGHT_SPEED], [1, freq.max() / LIGHT_SPEED]])
    return np.array(one.uv_extent)[:, None] * per_metre
