"""`kalcal plot`: the figures of a solution file, and one page that shows them under a verdict."""

import gc
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from kalcal_cli.commands.plot import diagnostics, fields, screen
from kalcal_cli.commands.plot.bandpass import bandpass_figure
from kalcal_cli.commands.plot.folder import Folder
from kalcal_cli.commands.plot.health import COLUMNS, Health, read_health
from kalcal_cli.commands.plot.interference import interference_figure
from kalcal_cli.commands.plot.leakage import leakage_figure
from kalcal_cli.commands.plot.page import Drawing, Picture, Supplement, render
from kalcal_cli.commands.plot.style import png
from kalcal_cli.commands.plot.terms import error_figure, term_figure
from kalcal_cli.commands.plot.trace import POINTS, Trace, traces
from kalcal_cli.commands.plot.values import Values
from kalcal_cli.commands.plot.verdict import Verdict, judge
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import Solutions, open_solutions
from kalcal_cli.io.h5parm.sampler import SAME_TIME
from kalcal_cli.solutions.structure import structure_function

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]


def plot(solutions: str | Path, directory: str | Path = "plots", truth: str | Path | None = None) -> Path:
    """Writes PNG figures and `index.html` into a folder, and returns the page's path.

    `truth` is a simulation's truth file, or any solutions to compare with.
    """
    return write_report(solutions, directory, truth)[0]


def write_report(
    solutions: str | Path,
    directory: str | Path = "plots",
    truth: str | Path | None = None,
    progress: Progress = lambda done, total: None,
    supplement: Supplement | None = None,
) -> tuple[Path, Verdict]:
    """As `plot`, and also returns the verdict."""
    with ExitStack() as stack:
        solved = stack.enter_context(open_solutions(solutions))
        true = None if truth is None else stack.enter_context(open_solutions(truth))
        if true is not None:
            _check_truth(solved, true)
        try:
            return _write(solved, true, Folder(Path(directory)), progress, supplement)
        except OSError as error:  # the folder reports its own
            files = solved.path if true is None else f"{solved.path} or {true.path}"
            raise InputError(f"{files}: cannot be read ({error}). Make the file again.") from error


def _check_truth(solutions: Solutions, truth: Solutions) -> None:
    remedy = "Give --truth the NAME-truth.h5 of the simulation that was solved."
    if not set(solutions.antennas) & set(truth.antennas):
        raise InputError(f"{truth.path}: shares no station with {solutions.path}. {remedy}")
    if solutions.has("time") and truth.has("time"):
        own, true = solutions.dataset("time")[:], truth.dataset("time")[:]
        if len(true) and not np.any((own > true.min() - SAME_TIME) & (own < true.max() + SAME_TIME)):
            raise InputError(f"{truth.path}: covers none of the times of {solutions.path}. {remedy}")


def _write(
    solutions: Solutions,
    truth: Solutions | None,
    folder: Folder,
    progress: Progress,
    supplement: Supplement | None,
) -> tuple[Path, Verdict]:
    pictures: list[Picture] = []
    terms: list[Trace] = []
    remarks: list[str] = []

    def keep(section: str, drawings: Iterable[Drawing]) -> None:
        for stem, figure, caption in drawings:
            if figure is not None:
                content = png(figure)
                pictures.append(Picture(section, folder.add_figure(stem, content), caption, content))

    if supplement:
        keep(supplement.title, supplement.drawings)
    health = read_health(solutions)
    if health is not None:
        keep("Lock and fit", _fit(health))
        keep("Residuals", _residuals(solutions, health))
        keep("Gains and corrected data", _overview(solutions))
    total = len(solutions.soltabs) + 2
    for done, name in enumerate(solutions.soltabs, 1):
        progress(done, total)
        try:
            values = Values(solutions, name, truth)
            views = traces(values)
            terms.append(views[0])
            keep(name, _leakage(solutions, values))
            keep(name, _term(values, views))
            if screen.is_screen(solutions, values.soltab):
                keep(f"Screen of {name}", _screen(solutions, values))
        except InputError as error:
            remarks.append(str(error))
            log.warning("%s", error)
        gc.collect()  # figures are full of cycles, and each holds its pixels
    keep("Correlations", _correlations(solutions))
    verdict = judge(solutions, health, terms)
    index = folder.finish(render(solutions, verdict, health, terms, pictures, remarks, supplement))
    progress(total, total)
    return index, verdict


def _fit(health: Health) -> Iterator[Drawing]:
    caption = (
        "A station is locked while the filter follows its signal. Chi-square is 1 where only noise is left."
    )
    if len(health.times) > COLUMNS:
        caption += " Each column shows the worst status and the mean chi-square of several steps."
    yield "stations", diagnostics.station_figure(health), caption
    yield "chi2", diagnostics.chi2_figure(health), "All stations together. The dashed line marks pure noise."


def _residuals(solutions: Solutions, health: Health) -> Iterator[Drawing]:
    if np.isfinite(health.series["residual_rms"]).any():
        caption = "What is left once the model, with the solved terms, is subtracted from the data."
        yield "residuals", diagnostics.residual_figure(health), caption
    caption = (
        "Snapshots in the data's unit, each on its own scale. Noise alone peaks at about 4 times its rms."
    )
    yield "residual-images", diagnostics.image_figure(solutions), caption
    caption = "How often each baseline and channel stood out of the residuals, and was left out."
    yield "interference", interference_figure(solutions), caption


def _overview(solutions: Solutions) -> Iterator[Drawing]:
    caption = "Each grey line is a station. Those farthest from the median are named."
    yield "bandpasses", bandpass_figure(solutions), caption
    known = fields.read_fields(solutions)
    if len(known.names) > 1 and (history := fields.gain_history(solutions, known)):
        caption = (
            "All terms but the bandpass together. The gains on a target come from the calibrators around it."
            " A step between two calibrators points to a wrong flux or position of one of them."
        )
        for quantity in ("amplitude", "phase"):
            yield f"gains-{quantity}", fields.gain_figure(history, known, quantity), caption
    caption = (
        "Each dot is one baseline at one of a few steps, averaged over channels from across the band and over"
        " the parallel hands. A point source at the phase centre is flat in amplitude, with a phase of zero."
    )
    yield "uv-distance", fields.uv_figure(solutions, known), caption


def _term(values: Values, views: list[Trace]) -> Iterator[Drawing]:
    for trace in views:
        stem = f"term-{trace.name}" + ("-frequency" if trace is not views[0] else "")
        points = trace.along == "time" and trace.constant
        notes = ["One value holds for the whole run." if points else "Each panel has its own scale."]
        if values.reference and values.relative and "leakage" not in values.soltab.attrs:
            notes.append(f"Values are relative to {values.reference}.")
        if not points and len(values.times if trace.along == "time" else values.freq) > POINTS:
            notes.append("Each point stands for several samples, and the band encloses them all.")
        yield stem, term_figure(trace), " ".join(notes + trace.notes)
        if trace.tally.compared:
            caption = "Solution minus truth." + (
                "" if points else " Outliers sit on the edge of their panel."
            )
            yield f"{stem}-error", error_figure(trace), caption


def _leakage(solutions: Solutions, amplitude: Values) -> Iterator[Drawing]:
    name = amplitude.soltab.attrs.get("leakage")
    if not amplitude.wraps and f"{name}_phase000" in solutions.soltabs:
        caption = (
            "Each station's mean, with its sigma. Faint dots show how it varies in time and frequency."
            " An unpolarised source leaves a shift unknown that all stations share."
        )
        yield f"leakage-{name}", leakage_figure(amplitude, Values(solutions, f"{name}_phase000")), caption


def _screen(solutions: Solutions, values: Values) -> Iterator[Drawing]:
    frames, name = screen.screen_frames(solutions, values), values.soltab.name
    if frames:
        caption = (
            f"The layer at {values.soltab.attrs['height'] / 1e3:g} km, interpolated between the pierce points"
            " (dots), less its mean, which an interferometer cannot see. It fades far from them."
        )
        yield f"screen-{name}", screen.screen_figure(frames[-1], values.unit), caption
    if len(frames) > 1:
        caption = "The same through time. Each map is centred on its pierce points, which move with the sky."
        yield f"screen-{name}-time", screen.screen_history_figure(frames, values.unit), caption
    if found := structure_function(solutions, values.soltab):
        caption = (
            "Of the vertical TEC between stations. Kolmogorov's turbulence has a slope of 1.67, and the"
            " diffractive scale is the baseline with a variance of 1 rad². Few modes make it too steep."
        )
        yield f"screen-{name}-structure", screen.structure_figure(found), caption


def _correlations(solutions: Solutions) -> Iterator[Drawing]:
    caption = (
        "Strong colour between two terms means that the data hardly tell them apart. Within a term it mostly"
        " shows the error of the reference station, which all others share."
    )
    yield "correlation", diagnostics.correlation_figure(solutions), caption
