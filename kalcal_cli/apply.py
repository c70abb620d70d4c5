"""Writes corrected data or residuals into a column of Measurement Sets."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.ms.columns import Rewritten, Rows, check_writable, rewrite
from kalcal_cli.ms.scan import Scan, combine, merged_notes, scan
from kalcal_cli.ms.selection import SpwSelection, listing
from kalcal_cli.observation import Channels, Observation
from kalcal_cli.sky.patches import check_near
from kalcal_cli.sky.predict import Predictor, is_polarised
from kalcal_cli.solutions.coverage import check_coverage
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.solutions.reader import Soltab, open_solutions
from kalcal_cli.solutions.sampler import Interpolation, is_directional
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)

SAME_FIELD = np.radians(1 / 60)


@dataclass(frozen=True)
class Plan:
    """What is done to every MS: first the subtraction, then the correction."""

    subtracted: tuple[str, ...]  # directions
    corrected: tuple[Soltab, ...]
    toward: tuple[str, ...]  # the direction of the correction, if it has one
    interpolation: Interpolation


def apply(
    solutions: str | Path,
    ms: str | Path | Sequence[str | Path],
    *,
    column: str = "CORRECTED_DATA",
    direction: str | None = None,
    subtract: bool = False,
    keep: Sequence[str] = (),
    correct: bool = False,
    soltabs: Sequence[str] = (),
    input_column: str | None = None,
    field: str | int | None = None,
    spw: SpwSelection = None,
    interpolation: Interpolation = "linear",
    overwrite: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Rewritten]:
    """Corrects each MS toward `direction` into `column`, and tells by path what was written.

    With `subtract` it writes the data less the corrupted model of every direction but those in `keep`.
    Those residuals are corrected only if `correct` is set or a direction is given. `soltabs` limits the
    terms. `input_column`, `field` and `spw` default to the run's. Every MS is checked before any is written.
    """
    with open_solutions(solutions) as file:
        run = StoredRun(file, soltabs)
        plan = _plan(run, direction, subtract, keep, correct, interpolation)
        paths = [ms] if isinstance(ms, str | Path) else ms
        found = (_scan(run, path, subtract, input_column, field, spw) for path in paths)
        scans = list({one.folder: one for one in found}.values())
        for one in scans:
            check_writable(one.path, one, column, overwrite=overwrite)
        jobs = [_Job(run, plan, one) for one in scans]
        if spw is None and run.setting("data", "spw", "*") != "*":
            log.warning("Only the run's windows and channels are changed; --spw '*' chooses all.")
        for note in dict.fromkeys([*merged_notes(scans), *(note for job in jobs for note in job.notes)]):
            log.warning("%s", note)
        written: dict[str, Rewritten] = {}
        for one in scans:
            job = jobs.pop(0)  # a finished job lets go of the solutions that it read

            def transform(rows: Rows, job: _Job = job) -> tuple[Array | None, ...]:
                progress(100 * len(written) + job.percent(rows), 100 * len(scans))
                return job.transform(rows)

            written[one.path] = rewrite(one.path, one, column, transform, overwrite=overwrite)
    return written


def _plan(
    run: StoredRun,
    direction: str | None,
    subtract: bool,
    keep: Sequence[str],
    correct: bool,
    interpolation: Interpolation,
) -> Plan:
    directions = run.solutions.directions
    if keep and not subtract:
        raise InputError("--keep names what --subtract leaves in the data. Give both, or neither.")
    if subtract and not (run.solutions.has("sky_model") or run.model_columns):
        raise InputError(f"{run.path}: holds no sky model to subtract. Give a file written by `kalcal run`.")
    kept = {run.direction(name) for name in keep}
    subtracted = tuple(name for name in directions if subtract and name not in kept)
    if subtract and not subtracted:
        raise InputError(f"{run.path}: --keep names every direction, so nothing is subtracted. Keep fewer.")
    if subtract and not correct and direction is None:
        return Plan(subtracted, (), (), interpolation)

    toward = (run.direction(direction),) if direction is not None else directions * (len(directions) == 1)
    usable = [tab for tab in run.soltabs if toward or not (is_directional(tab) or tab.title == "pointing")]
    left_out = listing([tab.name for tab in run.soltabs if all(tab is not other for other in usable)])
    remedy = f"To correct for {left_out}, choose a --direction from {listing(directions)}."
    if not usable and left_out:
        raise InputError(f"{run.path}: every term depends on the direction. {remedy}")
    if not usable:
        raise InputError(
            f"{run.path}: holds no term to correct the data for. Use --subtract, or another file."
        )
    if left_out:
        log.warning("Correcting only for the direction-independent terms. %s", remedy)
    return Plan(subtracted, tuple(usable), toward, interpolation)


def _scan(
    run: StoredRun,
    path: str | Path,
    subtract: bool,
    column: str | None,
    field: str | int | None,
    spw: SpwSelection,
) -> Scan:
    def of_field(name: str | int | None) -> Scan:
        return scan(
            path,
            column=column or run.setting("data", "column", "DATA"),
            model_columns=run.model_columns if subtract else (),
            field=name,
            spw=run.setting("data", "spw") if spw is None else spw,
        )

    if field is not None or run.setting("data", "field") is None:
        return of_field(field)
    try:
        return of_field(run.setting("data", "field"))
    except InputError:  # another MS, such as the target's, need not hold the field that was solved
        return of_field(None)


class _Job:
    """The plan, made ready for the antennas and windows of one MS."""

    def __init__(self, run: StoredRun, plan: Plan, one: Scan) -> None:
        self._observation = observation = combine([one])
        used = run.soltabs if plan.subtracted else list(plan.corrected)
        self.notes = check_coverage(run, used, observation, one.path)
        index = {name: row for row, name in enumerate(observation.antennas.names)}
        self._antenna = np.array([index.get(name, -1) for name in one.antennas.names])
        self._correction = self._correcting_gains(run, plan, one.path) if plan.corrected else None
        self._subtraction = _Subtraction(run, plan, observation, one.path) if plan.subtracted else None

    def _correcting_gains(self, run: StoredRun, plan: Plan, path: str) -> Gains:
        observation, soltabs, beam = self._observation, plan.corrected, None
        titles = {soltab.title: soltab.name for soltab in soltabs}
        if "rotationmeasure" in titles and observation.feeds == "linear" and not all(observation.hands):
            raise InputError(
                f"{path}: undoing Faraday rotation takes all four correlations of linear feeds."
                f" Name the terms other than {titles['rotationmeasure']} with --soltab."
            )
        if "pointing" in titles:
            if separation(observation.phase_centre, run.solutions.attrs["phase_centre"]) < SAME_FIELD:
                beam = run.beam(observation, run.radec(plan.toward), path)
            else:
                self.notes.append("The pointing errors are left out: they were solved on another field.")
        return Gains(
            soltabs,
            observation.antennas.names,
            plan.toward,
            observation.feeds,
            beam=beam,
            nominal_beam=False,
            interpolation=plan.interpolation,
        )

    def percent(self, rows: Rows) -> int:
        """How far through the MS these rows are."""
        times = self._observation.times
        return int(100 * np.searchsorted(times, rows.time) / len(times))

    def transform(self, rows: Rows) -> tuple[Array | None, ...]:
        """Visibilities, the samples without a solution, and the factor on the weights, for `rewrite`."""
        ant1, ant2 = self._antenna[rows.ant1], self._antenna[rows.ant2]
        vis = rows.vis
        if self._subtraction is not None:
            # A model holds no system temperature, so autocorrelations stay as they are.
            vis = vis - np.where((ant1 != ant2)[:, None], self._subtraction.model(rows, ant1, ant2), 0)
        if self._correction is None:
            return vis, None
        jones = self._correction.at(rows.time, rows.freq)
        only_autocorrelated = (ant1 < 0)[:, None]
        return jones.correct(vis, ant1, ant2), only_autocorrelated, jones.weight_factor(ant1, ant2)


class _Subtraction:
    """The model of some directions as the instrument saw it."""

    def __init__(self, run: StoredRun, plan: Plan, observation: Observation, path: str) -> None:
        self._observation = observation
        self._columns = [run.solutions.directions.index(name) for name in plan.subtracted]
        self._sky = None if run.model_columns else run.sky(plan.subtracted)
        if self._sky is not None:
            check_near(run.sky(run.solutions.directions), observation.phase_centre, str(run.path))
        self._smearing = bool(run.setting("sky", "smearing"))
        self._sign = -1 if run.setting("data", "flip_uvw") else 1
        self._predictors: dict[bytes, Predictor] = {}  # by window
        self._gains = Gains(
            run.soltabs,
            observation.antennas.names,
            plan.subtracted,
            observation.feeds,
            beam=run.beam(observation, run.radec(plan.subtracted), path),
            interpolation=plan.interpolation,
        )

    def model(self, rows: Rows, ant1: Array, ant2: Array) -> Array:
        """(4, row, chan)."""
        sky = self._predict(rows) if rows.models is None else rows.models[self._columns]
        return self._gains.at(rows.time, rows.freq).corrupt(sky, ant1, ant2)

    def _predict(self, rows: Rows) -> Array:
        assert self._sky is not None
        window = rows.freq.tobytes() + rows.width.tobytes()
        if window not in self._predictors:
            self._predictors[window] = Predictor(
                self._sky,
                self._observation.phase_centre,
                Channels(rows.freq, rows.width, np.zeros(len(rows.freq), int)),
                planes="full" if is_polarised(self._sky) else "scalar",
                feeds=self._observation.feeds,
                smearing=self._smearing,
            )
        return self._predictors[window](self._sign * rows.uvw, rows.interval)
