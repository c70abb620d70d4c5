"""Whether a run was good, and why. docs/report.md lists the rules."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from kalcal_cli.commands.plot.health import FLOATING, LOCKED, UNLOCKED, Health
from kalcal_cli.commands.plot.names import labelled
from kalcal_cli.commands.plot.trace import Trace, finite_median
from kalcal_cli.commands.plot.words import counted, number, percent, some
from kalcal_cli.fringe.maps import POOR
from kalcal_cli.io.h5parm.reader import Solutions
from kalcal_cli.io.ms.selection import listing

Grade = Literal["bad", "doubtful", "unknown", "note", "good"]
GRADES: tuple[Grade, ...] = ("bad", "doubtful", "unknown", "note", "good")  # worst first
_JUDGED = ("dead", "unlocked", "floating", "misfit", "slipped")  # the summary's lists of stations


@dataclass(frozen=True)
class Finding:
    """One reason. A note does not count toward the verdict."""

    grade: Grade
    text: str


@dataclass(frozen=True)
class Verdict:
    """The findings, worst first."""

    findings: tuple[Finding, ...]

    @property
    def grade(self) -> Grade:
        return next((finding.grade for finding in self.findings if finding.grade != "note"), "unknown")


def summary_of(solutions: Solutions) -> dict[str, Any]:
    """The run's closing summary; empty if the file has none."""
    try:
        summary = json.loads(solutions.attrs.get("summary", "{}"))
    except (ValueError, TypeError):
        return {}
    return summary if isinstance(summary, dict) else {}


def judge(solutions: Solutions, health: Health | None, terms: Sequence[Trace]) -> Verdict:
    """The verdict on a file, from its diagnostics and one trace of each term."""
    findings, summary = [], summary_of(solutions)
    summary |= {key: list(labelled(solutions, summary[key])) for key in _JUDGED if key in summary}
    if not solutions.attrs.get("complete", True):
        findings.append(Finding("bad", "The run did not finish. Continue it with `kalcal run --resume`."))
    if health is None:
        findings.append(Finding("unknown", "The file has no lock status or chi-square to judge by."))
    elif not health.counts[UNLOCKED:].any():
        findings.append(Finding("bad", "No station has data at any step."))
    else:
        growth, levelled = _growth(summary)
        findings += [
            *_locks(health),
            *_fit(health, levelled),
            *_residuals(health, growth, levelled, "gain_error" in summary),
        ]
        findings += _toward_islands(health, summary)
        findings += _written(health, summary)
    if empty := [trace.name for trace in terms if not trace.tally.solved]:
        findings.append(Finding("bad", f"Nothing is solved in {some(empty)}."))
    findings += _errors(terms)
    findings += _warnings(summary)
    return Verdict(tuple(sorted(findings, key=lambda finding: GRADES.index(finding.grade))))


def _grade(value: float, doubtful: float, bad: float = math.inf) -> Grade:
    return "bad" if value > bad else "doubtful" if value > doubtful else "good"


def _stations(names: Sequence[str]) -> str:
    return f"{counted(len(names), 'station')} ({some(names)})"


def _locks(health: Health) -> Iterator[Finding]:
    with_data, locked = health.counts[UNLOCKED:].sum(axis=0), health.counts[[FLOATING, LOCKED]].sum(axis=0)
    if dead := health.named(with_data == 0):
        many = len(dead) > len(health.stations) / 4
        yield Finding("doubtful" if many else "note", f"{_stations(dead)} had no usable data.")
    share = locked.sum() / with_data.sum()
    text = f"Stations were locked for {percent(share)} of their steps with data."
    yield Finding(_grade(1 - share, 0.1, 0.5), text)
    if never := health.named((with_data > 0) & (locked == 0)):
        grade = _grade(len(never) / np.count_nonzero(with_data), 0, 0.25)
        yield Finding(grade, f"{_stations(never)} never locked: dead, too faint, or unlike the sky model.")
    if weak := health.named((locked > 0) & (locked < with_data / 2)):
        yield Finding("doubtful", f"{_stations(weak)} had no lock for most of the run.")
    if floating := health.named(health.last == FLOATING):
        text = "ended with the phase wrap unknown: the phases hold, but clock and TEC are less certain."
        yield Finding("doubtful", f"{_stations(floating)} {text}")


def _growth(summary: dict[str, Any]) -> tuple[float, float]:
    """The file's residual rms over the filter's; and the same if no unwritten amplitude counts against it."""
    found = summary.get("verification", {})
    return found.get("growth", 1.0), found.get("growth_at_free_amplitudes", 1.0)


def _written(health: Health, summary: dict[str, Any]) -> Iterator[Finding]:
    if misfit := summary.get("misfit"):
        grade = _grade(len(misfit) / len(health.stations), 0, 0.25)
        yield Finding(grade, f"The written solutions of {_stations(misfit)} do not fit the data.")
    elif "verification" in summary:
        steps = counted(len(summary["verification"]["steps"]), "step")
        yield Finding("good", f"Subtracted as written, at {steps}, no station's solution stands out.")


def _toward_islands(health: Health, summary: dict[str, Any]) -> Iterator[Finding]:
    if "gain_error" not in summary:
        return
    grade = _grade(summary["gain_error"], POOR, 2 * POOR)
    said = (warning for warning in summary.get("warnings", ()) if warning.startswith("The gains toward"))
    yield Finding(
        grade,
        next(
            said,
            f"The gains toward the model's sources fit to {percent(summary['gain_error'])} of their signal.",
        ),
    )
    if slipped := summary["slipped"]:
        grade = _grade(len(slipped) / len(health.stations), 0, 0.25)
        yield Finding(grade, f"{_stations(slipped)} slipped a turn of phase toward some sources.")


def _fit(health: Health, growth: float) -> Iterator[Finding]:
    chi2 = health.series["chi2_total"] * growth**2
    median = finite_median(chi2)
    if math.isnan(median):
        yield Finding("doubtful", "No step has a chi-square.")
        return
    text = f"The median reduced chi-square is {number(median)}"
    if median < 0.5:
        yield Finding("doubtful", f"{text}: the noise is overrated, or the terms fit the noise.")
    elif median > 1.5:
        yield Finding(_grade(median, 1.5, 5), f"{text}: the sky model and the terms do not explain the data.")
    else:
        yield Finding("good", f"{text}; pure noise gives 1.")
    high = 2 * max(median, 1)
    if (share := np.sum(chi2 > high) / np.isfinite(chi2).sum()) > 0.1:
        yield Finding("doubtful", f"Chi-square is above {number(high)} at {percent(share)} of the steps.")
    if poor := health.named(health.station_chi2 * growth**2 > high):
        yield Finding("doubtful", f"{_stations(poor)} fit poorly, with chi-square above {number(high)}.")


def _residuals(health: Health, growth: float, levelled: float, gains_judged: bool) -> Iterator[Finding]:
    residual, noise, data = (health.series[f"{name}_rms"] for name in ("residual", "noise", "data"))
    with np.errstate(all="ignore"):
        over_noise, over_data = (
            growth * finite_median(residual / noise),
            levelled * finite_median(residual / data),
        )
    if over_data > 1.05:
        yield Finding("bad", f"Subtracting the model raises the data's rms {number(over_data)} times.")
    elif over_data > 0.9 and over_noise > 3:
        text = "The model takes next to nothing from data that are far above the noise: its locks are false."
        yield Finding("bad", text)
    if math.isfinite(over_noise):
        grade = _grade(over_noise, 1.5)
        cause = "" if grade == "good" else ": the sky model or the terms leave something out"
        if gains_judged and grade != "good":  # no field's model is complete
            grade, cause = "note", ", which includes the sources that the model lacks"
        yield Finding(grade, f"The residuals are {over_noise:.2f} times the thermal noise{cause}.")


def _warnings(summary: dict[str, Any]) -> Iterator[Finding]:
    """The run's warnings, less those that the rules above restate. What it has dealt with is a note."""

    def lists(warning: str, key: str) -> bool:
        return any(f" {listing(summary.get(key, []))}{end}" in warning for end in ".:")

    for warning in summary.get("warnings", ()):
        if warning.startswith(("Down-weighted", "Not locked at some steps")):
            yield Finding("note", warning)
        elif not (
            warning.startswith(("The residuals are", "The gains toward"))
            or any(lists(warning, key) for key in _JUDGED)
        ):
            yield Finding("doubtful", warning)


def _errors(terms: Sequence[Trace]) -> Iterator[Finding]:
    honest = []
    for trace in terms:
        tally = trace.tally
        if not tally.judged:
            continue
        if tally.within_3_sigma >= 0.9 and tally.error_over_sigma <= 3:
            honest.append(trace.name)
            continue
        yield Finding(
            "bad" if tally.beyond_10_sigma > tally.judged / 4 else "doubtful",
            f"{trace.name} is further from the truth than its sigma says: error / sigma has an rms of"
            f" {number(tally.error_over_sigma)}, and {percent(tally.within_3_sigma)} lie within 3 sigma.",
        )
    if honest:
        yield Finding(
            "good", f"The errors against the truth are no larger than sigma allows in {some(honest, 12)}."
        )
