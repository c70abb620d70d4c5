"""What is done to the rows of one Measurement Set."""

from copy import copy
from dataclasses import replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.response import Response
from kalcal_cli.commands.apply.interference import Flagger
from kalcal_cli.commands.apply.plan import Plan
from kalcal_cli.commands.apply.subtraction import subtraction
from kalcal_cli.commands.apply.targets import SAME_FIELD
from kalcal_cli.geometry import separation
from kalcal_cli.io.h5parm.windows import rival_frequencies, without
from kalcal_cli.io.ms.rows import Rows, Scaling, Transform
from kalcal_cli.io.ms.scan import Scan, combine
from kalcal_cli.io.ms.subbands import antenna_index, ordered_windows
from kalcal_cli.observation import Observation
from kalcal_cli.rime.jones import Jones
from kalcal_cli.solutions.coverage import check_coverage, check_hands
from kalcal_cli.solutions.gains import Gains, steers_beam
from kalcal_cli.solutions.response import can_derotate, correcting_response, has_feed_rotation
from kalcal_cli.solutions.stored import StoredRun


class Job:
    """The plan, made ready for the antennas and windows of one field of one MS."""

    def __init__(self, run: StoredRun, plan: Plan, one: Scan) -> None:
        observation = combine([one])
        used = run.soltabs if plan.subtracted else list(plan.corrected)
        self.notes = check_coverage(run, used, observation, one.path)
        windows = [holders[0][1] for holders in ordered_windows([one])]
        made: dict[bytes, _Transform] = {}
        self._by_setup: dict[int, _Transform] = {}
        for window, rivals in zip(windows, rival_frequencies(run.solutions, windows, one.path), strict=True):
            if rivals.tobytes() not in made:
                own_run = copy(run)
                own_run.soltabs = [without(soltab, rivals) for soltab in run.soltabs]
                own_plan = replace(
                    plan, corrected=tuple(without(soltab, rivals) for soltab in plan.corrected)
                )
                made[rivals.tobytes()] = _Transform(own_run, own_plan, one, observation, self.notes)
            self._by_setup[window.setup.id] = made[rivals.tobytes()]

    def transform(self, rows: Rows) -> Scaling | tuple[Array | None, ...]:
        """What `rewrite` asks for."""
        return self._by_setup[rows.window.setup.id](rows)


def as_transform(jobs: dict[int, Job], flagger: Flagger | None) -> Transform:
    """Hands rows to the job that stands under the id of their scan."""

    def transform(rows: Rows) -> Scaling | tuple[Array | None, ...]:
        rows.rejected = flagger(rows) if flagger else None
        return jobs[id(rows.scan)].transform(rows)

    return transform


class _Transform:
    """The subtraction and the correction, for windows that look their solutions up alike."""

    def __init__(
        self, run: StoredRun, plan: Plan, one: Scan, observation: Observation, notes: list[str]
    ) -> None:
        self._observation, self.notes = observation, notes
        self._antenna = antenna_index(one.antennas, observation.antennas)
        self._correction = self._correcting_gains(run, plan, one.path) if plan.corrected else None
        self._subtraction = subtraction(run, plan, observation, one.path) if plan.subtracted else None
        self._latest: tuple[tuple[float, int], Jones, Scaling | None] | None = None

    def _correcting_gains(self, run: StoredRun, plan: Plan, path: str) -> Gains:
        observation, soltabs, beam = self._observation, plan.corrected, None
        check_hands(soltabs, observation, path)
        if any(map(steers_beam, soltabs)):
            attrs = run.solutions.attrs
            centre = "pointing_centre" if "pointing_centre" in attrs else "phase_centre"  # as in format 1
            if separation(getattr(observation, centre), attrs[centre]) < SAME_FIELD:
                beam = run.beam(observation, plan.toward_radec(run), path)
            else:
                self.notes.append("The pointing errors are left out: they were solved on another field.")
        return Gains(
            soltabs,
            observation.antennas.names,
            plan.toward,
            observation.feeds,
            beam=beam,
            response=self._response(run, plan, path),
            nominal_beam=False,
            interpolation=plan.interpolation,
        )

    def _response(self, run: StoredRun, plan: Plan, path: str) -> Response | None:
        observation, solved = self._observation, run.solutions.attrs.get("phase_centre")
        if has_feed_rotation(run) and not can_derotate(observation):
            self.notes.append("The feed rotation stays in the data: undoing it takes all four correlations.")
            return None
        own = plan.toward and solved is not None and separation(observation.phase_centre, solved) < SAME_FIELD
        radec = plan.toward_radec(run) if own else np.array([observation.phase_centre])
        return correcting_response(run, observation, radec, path)

    def _gains(self, rows: Rows) -> tuple[Jones, Scaling | None]:
        """The correction, also as a Scaling if it can be one. A wide window comes in many pieces a step."""
        assert self._correction is not None
        key = rows.time, rows.window.setup.id
        if self._latest is None or self._latest[0] != key:
            jones, scaling = self._correction.at(rows.time, rows.freq), None
            if jones.matrix is None and self._subtraction is None:
                with np.errstate(all="ignore"):
                    inverse = 1 / jones.diagonal[self._antenna, 0].astype(np.complex64)
                inverse[self._antenna < 0] = np.nan  # those have only autocorrelations
                scaling = Scaling.of(inverse, rows.window)
            self._latest = key, jones, scaling
        return self._latest[1:]

    def __call__(self, rows: Rows) -> Scaling | tuple[Array | None, ...]:
        jones, scaling = self._gains(rows) if self._correction else (None, None)
        if scaling is not None:
            return scaling
        ant1, ant2 = self._antenna[rows.ant1], self._antenna[rows.ant2]
        vis = rows.vis
        if self._subtraction is not None:
            # A model holds no system temperature, so autocorrelations stay as they are.
            vis = vis - np.where((ant1 != ant2)[:, None], self._subtraction.model(rows, ant1, ant2), 0)
        if jones is None:
            return vis, None
        bad = (ant1 < 0)[:, None]  # those have only autocorrelations
        if jones.mixes_hands:  # one flagged correlation then spoils all four
            bad = bad | rows.flagged.any(axis=0) & ~rows.flagged
        return jones.correct(vis, ant1, ant2), bad, jones.weight_factor(ant1, ant2)
