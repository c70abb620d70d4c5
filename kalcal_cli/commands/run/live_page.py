"""The page of a run that follows its data. It is drawn after every step, so its charts are plain SVG."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from html import escape
from pathlib import Path
from string import Template

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.io.h5parm.live import Status
from kalcal_cli.io.ms.expressions import MJD_ZERO
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.observation import Observation
from kalcal_cli.solve.journal import Record
from kalcal_cli.solve.lock.state import FLOATING, LOCKED, NO_DATA, UNLOCKED

SHOWN_STEPS = 225  # half an hour of 8 s
_LEFT, _TOP, _WIDTH, _HEIGHT = 50, 24, 860, 110  # of a chart's frame
_COLOURS = ("#0064a0", "#c46a00", "#a81c28")
_WAITING = 2.0  # integrations without a step, after which the page says so

Series = dict[str, Array]  # (step,) values by label


@dataclass(frozen=True)
class Moment:
    """What the page shows of one step."""

    time: float  # MJD s
    lock: Array  # (ant,) status
    chi2: float
    residual: float  # over the thermal noise
    delay: float  # s

    @classmethod
    def of(cls, record: Record, time: float, delay: float) -> "Moment":
        residual = float(record["residual_rms"] / record["noise_rms"]) if record["noise_rms"] else np.nan
        return cls(time, record["lock"].copy(), float(record["chi2_total"]), residual, delay)


def _clock(time: float) -> str:
    return f"{MJD_ZERO + timedelta(seconds=round(time)):%H:%M:%S} UTC"


def _chart(title: str, times: Array, series: Series) -> str:
    """From 0 to a round number above the largest value."""
    largest = max(float(np.max(1.0 * one, initial=1, where=np.isfinite(one))) for one in series.values())
    unit = 10 ** np.floor(np.log10(largest))
    top = (np.floor(largest / unit) + 1) * unit
    x, bottom = _LEFT + _WIDTH * (times - times[0]) / (np.ptp(times) or 1), _TOP + _HEIGHT
    parts = []
    for level in (0, top / 2, top):
        y = bottom - _HEIGHT * level / top
        parts.append(f'<path d="M{_LEFT} {y}h{_WIDTH}" stroke="#ddd"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y + 4}" text-anchor="end">{level:.4g}</text>')
    for place, ((label, values), colour) in enumerate(zip(series.items(), _COLOURS, strict=False)):
        known = np.isfinite(values)
        moves = np.where(np.append(False, known[:-1]), "L", "M")
        points = zip(moves[known], x[known], bottom - _HEIGHT * values[known] / top, strict=True)
        line = "".join(f"{move}{a:.1f} {b:.1f}h0" for move, a, b in points)
        pen = f'stroke="{colour}" stroke-width="2" stroke-linecap="round" fill="none"'
        parts.append(f'<path d="{line}" {pen}/>')
        parts.append(f'<text x="{_LEFT + 220 * place}" y="14" fill="{colour}">{label}</text>')
    for at, time, anchor in ((_LEFT, times[0], "start"), (_LEFT + _WIDTH, times[-1], "end")):
        parts.append(f'<text x="{at}" y="{bottom + 18}" text-anchor="{anchor}">{_clock(time)}</text>')
    size = f"0 0 {_LEFT + _WIDTH + 10} {bottom + 24}"
    return f'<h2>{title}</h2><svg viewBox="{size}" role="img" aria-label="{title}">{"".join(parts)}</svg>'


def _charts(history: Sequence[Moment], interval: float) -> str:
    times, lock, chi2, residual, delay = (
        np.array([getattr(moment, name) for moment in history])
        for name in ("time", "lock", "chi2", "residual", "delay")
    )
    names = {"locked": LOCKED, "phase wrap unknown": FLOATING, "no fringes": UNLOCKED}
    charts: dict[str, Series] = {
        "Lock (stations)": {name: (lock == status).sum(axis=1) for name, status in names.items()},
        "Residuals": {"chi-square": chi2, "rms over the thermal noise": residual},
        "Delay behind the data (s)": {"delay": delay, "one step": np.full(len(times), interval)},
    }
    return "\n".join(_chart(title, times, series) for title, series in charts.items())


def _findings(observation: Observation, status: Status, lock: Array) -> list[str]:
    findings = [
        f"Steps filtered: {status.steps}, up to {_clock(status.time)}. Final: {status.final_steps}.",
        f"The last solution came {status.delay:.1f} s after its data.",
        f"Locked: {np.count_nonzero(lock >= FLOATING)} of {len(lock)} stations.",
    ]
    labels = np.array(observation.antennas.labels)
    for cause, own in (("No fringes", lock == UNLOCKED), ("No data", lock == NO_DATA)):
        findings += [f"{cause}: {listing(labels[own].tolist())}."] * bool(own.any())
    return findings


def page(
    name: str, observation: Observation, status: Status, history: Sequence[Moment], silent: float
) -> str:
    """HTML that reloads itself until the run ends. No step has come for `silent` seconds."""
    running, interval = status.state == "running", float(observation.intervals[-1])
    if not running:
        headline = "Ended"
    elif silent > _WAITING * interval:
        headline = f"No new data for {silent:.0f} s"
    else:
        headline = "Keeping up" if status.delay <= interval else f"{status.delay:.0f} s behind the data"
    findings = _findings(observation, status, history[-1].lock)
    return Template(Path(__file__).with_suffix(".html").read_text("utf-8")).substitute(
        refresh='<meta http-equiv="refresh" content="2">' * running,
        name=escape(name),
        headline=headline,
        facts=escape(f"{observation.telescope}, field {observation.field}; steps of {interval:g} s."),
        findings="\n".join(f"<p>{escape(one)}</p>" for one in findings),
        charts=_charts(history, interval),
        running=int(running),
        updated=round(status.updated),
    )
