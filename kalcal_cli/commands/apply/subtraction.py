"""The corrupted model that `apply --subtract` takes from the data."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.plan import Plan
from kalcal_cli.commands.apply.wide import WideModel
from kalcal_cli.io.ms.columns import Rows
from kalcal_cli.observation import Channels, Observation
from kalcal_cli.sky.patches import check_near
from kalcal_cli.sky.predict import Predictor, is_polarised
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.solutions.response import whole_response
from kalcal_cli.solutions.stored import StoredRun


class Subtraction:
    """The model of some directions as the instrument saw it."""

    def __init__(self, run: StoredRun, plan: Plan, observation: Observation, path: str) -> None:
        self._observation = observation
        self._columns = [run.solutions.directions.index(name) for name in plan.subtracted]
        self._sky = None
        if run.solutions.has("field_name"):
            self._sky = run.field_sky(observation.field, observation.phase_centre)
        elif not run.model_columns:
            self._sky = run.sky(plan.subtracted)
            check_near(run.sky(run.solutions.directions), observation.phase_centre, str(run.path))
        self._smearing = bool(run.setting("sky", "smearing"))
        self._sign = -1 if run.setting("data", "flip_uvw") else 1
        self._predictors: dict[bytes, Predictor] = {}  # by window
        self._wide = WideModel(run, plan, observation, path) if run.solutions.has("component") else None
        self._gains = Gains(
            self._wide.others if self._wide else run.soltabs,
            observation.antennas.names,
            plan.subtracted,
            observation.feeds,
            beam=None if self._wide else run.beam(observation, run.radec(plan.subtracted), path),
            response=whole_response(run, observation, run.radec(plan.subtracted), path),
            interpolation=plan.interpolation,
        )

    def model(self, rows: Rows, ant1: Array, ant2: Array) -> Array:
        """(4, row, chan)."""
        if self._wide:
            sky = self._wide.model(rows, self._sign * rows.uvw, ant1, ant2)
        else:
            sky = self._predict(rows) if self._sky or rows.models is None else rows.models[self._columns]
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
