"""The report as one HTML page, with no script and nothing to fetch."""

import base64
import math
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kalcal_cli.commands.plot.folder import PAGE_MARK
from kalcal_cli.commands.plot.health import FLOATING, LOCKED, STATUS, UNLOCKED, Health
from kalcal_cli.commands.plot.trace import Trace
from kalcal_cli.commands.plot.values import observed
from kalcal_cli.commands.plot.verdict import Verdict, summary_of
from kalcal_cli.commands.plot.words import counted, measured, number, percent, time_unit, utc
from kalcal_cli.io.h5parm.reader import Solutions

_HEADLINES = {
    "good": "The run is good",
    "doubtful": "The run is doubtful",
    "bad": "The run is bad",
    "unknown": "No verdict",
}


@dataclass(frozen=True)
class Picture:
    """A figure that has been written."""

    section: str
    file: str
    caption: str
    png: bytes


Drawing = tuple[str, Figure | None, str]  # the file's stem, the figure if there is one, and its caption


@dataclass(frozen=True)
class Supplement:
    """A first section that the solution file alone cannot give."""

    title: str
    drawings: Sequence[Drawing]
    tables: Sequence[str]  # from `table`
    remarks: Sequence[str]


def render(
    solutions: Solutions,
    verdict: Verdict,
    health: Health | None,
    terms: Sequence[Trace],
    pictures: Sequence[Picture],
    remarks: Sequence[str],
    supplement: Supplement | None = None,
) -> str:
    """The whole page. `remarks` say what could not be drawn."""
    sections = list(dict.fromkeys(picture.section for picture in pictures))
    parts = []
    for index, section in enumerate(sections):
        parts.append(f'<h2 id="s{index}">{escape(section)}</h2>')
        parts += [_figure(picture) for picture in pictures if picture.section == section]
        if supplement and section == supplement.title:
            parts += [*supplement.tables, *(f"<p>{escape(text)}</p>" for text in supplement.remarks)]
    if health is not None:
        parts.append(f"<details><summary>Table of the stations</summary>{_station_table(health)}</details>")
    if config := solutions.attrs.get("config"):
        parts.append(f"<details><summary>Config</summary><pre>{escape(str(config))}</pre></details>")
    tables = [_flux_table(summary_of(solutions).get("fields", [])), _term_table(terms)]
    finding = '<li class="{0}"><b>{0}</b><span>{1}</span></li>'
    return Template(Path(__file__).with_suffix(".html").read_text("utf-8")).substitute(
        mark=PAGE_MARK,
        name=escape(solutions.path.name),
        title=_HEADLINES[verdict.grade].lower(),
        facts=escape(" · ".join(_facts(solutions))),
        grade=verdict.grade,
        headline=_HEADLINES[verdict.grade],
        findings="\n".join(finding.format(one.grade, escape(one.text)) for one in verdict.findings),
        tables="\n".join(tables + [f'<p class="remark">{escape(remark)}</p>' for remark in remarks]),
        links="\n".join(f'<a href="#s{index}">{escape(one)}</a>' for index, one in enumerate(sections)),
        sections="\n".join(parts),
    )


def _facts(solutions: Solutions) -> list[str]:
    attrs, summary = solutions.attrs, summary_of(solutions)
    facts = [str(attrs[key]) for key in ("telescope", "field") if attrs.get(key)]
    times = max((soltab.axes.get("time", ()) for soltab in solutions.soltabs.values()), key=len, default=())
    times = solutions.dataset("time")[:] if solutions.has("time") else times
    if len(times):
        span = float(np.ptp(times))
        unit, length = time_unit(span)
        over = f" over {number(span / length)} {unit}" if span else ""
        facts += [utc(min(times)), counted(len(times), "step") + over]
    if solutions.has("frequency") and len(freq := solutions.dataset("frequency")[:] / 1e6):
        band = " to ".join(dict.fromkeys(f"{edge:.6g}" for edge in (freq.min(), freq.max())))
        facts.append(f"{counted(len(freq), 'channel')}, {band} MHz")
    facts += [counted(len(observed(solutions)), "station"), counted(len(solutions.directions), "direction")]
    if "reference" in attrs:
        facts.append(f"reference {attrs['reference']}")
    if "smoothed" in attrs:
        facts.append("smoothed" if attrs["smoothed"] else "not smoothed")
    if "seconds" in summary:
        facts.append(f"solved in {number(summary['seconds'])} s")
    if "kalcal_version" in attrs:
        facts.append(f"kalcal {attrs['kalcal_version']}")
    return facts


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """As HTML. The cells are text."""
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in head)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return '<div class="wide"><table>' + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table></div>"


def _flux_table(fields: Sequence[dict[str, Any]]) -> str:
    def cell(field: dict[str, Any], value: str, sigma: str) -> str:
        return "—" if field.get(value) is None else measured(field[value], field.get(sigma) or math.nan)

    rows = [
        [
            field["name"],
            cell(field, "flux_jy", "flux_sigma_jy"),
            f"{field['reference_freq_hz'] / 1e6:.6g}" if "reference_freq_hz" in field else "—",
            cell(field, "spectral_index", "spectral_index_sigma"),
            field.get("standard", field["role"]),
        ]
        for field in fields
    ]
    return table(["field", "flux (Jy)", "at (MHz)", "spectral index", "origin"], rows) if rows else ""


def _term_table(terms: Sequence[Trace]) -> str:
    head = ["term", "unit", "solved", "median sigma", "rms error", "rms of error / sigma", "within 3 sigma"]
    rows = [
        [
            trace.name,
            trace.unit,
            percent(trace.tally.solved / trace.tally.values),
            *map(number, (trace.typical_sigma, trace.tally.rms_error, trace.tally.error_over_sigma)),
            percent(trace.tally.within_3_sigma),
        ]
        for trace in terms
    ]
    columns = len(head) if any(trace.tally.compared for trace in terms) else 4
    return table(head[:columns], (row[:columns] for row in rows)) if rows else ""


def _station_table(health: Health) -> str:
    rows = []
    columns = health.stations, health.counts.T, health.last, health.station_chi2
    for name, counts, last, chi2 in zip(*columns, strict=True):
        steps = int(counts[UNLOCKED:].sum())
        shares = (counts[status] / steps if steps else math.nan for status in (LOCKED, FLOATING, UNLOCKED))
        rows.append([name, f"{steps:,}", *map(percent, shares), STATUS[last], number(chi2)])
    return table(["station", "steps with data", *STATUS[:0:-1], "at the end", "median chi-square"], rows)


def _figure(picture: Picture) -> str:
    width, height = struct.unpack(">II", picture.png[16:24])
    return (
        f'<figure data-file="{picture.file}"><img width="{width}" height="{height}" alt="{picture.file}"'
        f' src="data:image/png;base64,{base64.b64encode(picture.png).decode()}">'
        f"<figcaption>{escape(picture.caption)}</figcaption></figure>"
    )
