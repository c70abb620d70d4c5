"""What is done to the rows of one Measurement Set."""

import numpy as np

from kalcal_cli.apply.plan import Plan
from kalcal_cli.apply.subtraction import Subtraction
from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import separation
from kalcal_cli.ms.columns import Rows
from kalcal_cli.ms.scan import Scan, combine
from kalcal_cli.solutions.coverage import check_coverage
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.solutions.stored import StoredRun

SAME_FIELD = np.radians(1 / 60)


class Job:
    """The plan, made ready for the antennas and windows of one MS."""

    def __init__(self, run: StoredRun, plan: Plan, one: Scan) -> None:
        self._observation = observation = combine([one])
        used = run.soltabs if plan.subtracted else list(plan.corrected)
        self.notes = check_coverage(run, used, observation, one.path)
        index = {name: row for row, name in enumerate(observation.antennas.names)}
        self._antenna = np.array([index.get(name, -1) for name in one.antennas.names])
        self._correction = self._correcting_gains(run, plan, one.path) if plan.corrected else None
        self._subtraction = Subtraction(run, plan, observation, one.path) if plan.subtracted else None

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
