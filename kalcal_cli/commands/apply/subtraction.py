"""The corrupted model that `apply --subtract` takes from the data, through the operator's own sums."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cache

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.cluster import own_cores
from kalcal_cli.commands.apply.plan import Plan
from kalcal_cli.io.h5parm.sampler import is_directional
from kalcal_cli.io.ms.rows import Rows
from kalcal_cli.matrices import Place
from kalcal_cli.observation import Channels, Observation
from kalcal_cli.rime.island_sum import IslandSum, Optics
from kalcal_cli.rime.jones import compose
from kalcal_cli.rime.kernels.packing import unpack
from kalcal_cli.sky.islands import Islands, field_islands
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import check_in_view, darkened
from kalcal_cli.sky.predict import Predictor, is_polarised
from kalcal_cli.solutions.between import Between, has_modes
from kalcal_cli.solutions.gains import Gains
from kalcal_cli.solutions.response import whole_response
from kalcal_cli.solutions.stored import StoredRun
from kalcal_cli.threads import Threads

_MOST_THREADS = 8
_shared_threads = cache(Threads)  # hundreds of sub-bands may be subtracted side by side


def subtraction(run: StoredRun, plan: Plan, observation: Observation, path: str) -> "Subtraction":
    """The model of the plan's directions as the instrument saw it, with the sky grouped as the run had it."""
    file = run.solutions
    if file.has("field_name"):
        sky, observation = (
            run.field_sky(observation.field, observation.phase_centre),
            replace(observation, pointing=None),
        )
        beamed = sky and run.setting("sky", "beam", "none") != "none"
        islands = field_islands(sky, observation.phase_centre, run.freq) if sky and beamed else None
        return (
            _ByDirection(run, plan, observation, path, sky, None)
            if islands is None
            else _Summed(run, plan, observation, path, sky, islands)
        )
    columns = len(run.model_columns)
    patches = list(file.directions[: len(file.directions) - columns])
    sky = run.sky(patches) if patches else None
    if sky is None:
        return _ByDirection(run, plan, observation, path, None, file.direction_radec)
    check_in_view(sky, observation, str(run.path))
    sky = darkened(sky, plan.spared)
    if not file.has("component"):
        radec = np.vstack([run.radec(patches), np.tile(observation.phase_centre, (columns, 1))])
        return _ByDirection(run, plan, observation, path, sky, radec)
    of_source, radec = file.dataset("component")[:], file.dataset("component_direction")[:]
    direction = np.r_[np.zeros(len(radec) - columns, int), len(patches) + np.arange(columns)]
    direction[of_source] = sky.patch
    flux = (
        file.dataset("component_flux")[:]
        if file.has("component_flux")
        else np.bincount(of_source, abs(sky.stokes[:, 0]))
    )
    islands = Islands(
        of_source, radec, direction, flux, columns, True, int(file.dataset("component_hands")[()])
    )
    return _Summed(run, plan, observation, path, sky, islands)


def _window(rows: Rows) -> tuple[bytes, Channels]:
    """A key for their channels, and those."""
    channels = Channels(rows.freq, rows.width, np.zeros(len(rows.freq), int))
    return rows.freq.tobytes() + rows.width.tobytes(), channels


class Subtraction(ABC):
    """The directions that a plan subtracts, as the run's settings predict them."""

    def __init__(self, run: StoredRun, plan: Plan, observation: Observation, sky: Sky | None) -> None:
        self._observation, self._sky = observation, sky
        self._chosen = np.array([run.solutions.directions.index(name) for name in plan.subtracted])
        self._smearing = bool(run.setting("sky", "smearing"))
        self._sign = -1 if run.setting("data", "flip_uvw") else 1

    @abstractmethod
    def model(self, rows: Rows, ant1: Array, ant2: Array) -> Array:
        """(4, row, chan), NaN where a station is unsolved."""


class _ByDirection(Subtraction):
    """Each direction is one island. The beam is taken toward (dir, 2) `radec`, or else is left out."""

    def __init__(
        self,
        run: StoredRun,
        plan: Plan,
        observation: Observation,
        path: str,
        sky: Sky | None,
        radec: Array | None,
    ) -> None:
        super().__init__(run, plan, observation, sky)
        toward = np.array([observation.phase_centre]) if radec is None else radec[self._chosen]
        beam = None if radec is None else run.beam(observation, toward, path)
        response = whole_response(run, observation, toward, path)
        given = run.soltabs, observation.antennas.names, plan.subtracted, observation.feeds
        self._gains = Gains(*given, beam=beam, response=response, interpolation=plan.interpolation)
        self._predictors: dict[bytes, Predictor] = {}  # by window

    def model(self, rows: Rows, ant1: Array, ant2: Array) -> Array:
        patches = 0 if self._sky is None else len(self._sky.patch_names)
        parts = [self._predict(self._sky, rows)] if self._sky and (self._chosen < patches).any() else []
        if rows.models is not None and (self._chosen >= patches).any():
            parts = [
                *(part * _EYE if part.shape[1] == 1 else part for part in parts),
                rows.models[self._chosen[self._chosen >= patches] - patches],
            ]
        return self._gains.at(rows.time, rows.freq).corrupt(np.concatenate(parts), ant1, ant2)

    def _predict(self, sky: Sky, rows: Rows) -> Array:
        window, channels = _window(rows)
        if window not in self._predictors:
            self._predictors[window] = Predictor(
                sky,
                self._observation.phase_centre,
                channels,
                planes="full" if is_polarised(sky) else "scalar",
                feeds=self._observation.feeds,
                smearing=self._smearing,
                groups=np.where(
                    np.isin(sky.patch, self._chosen), np.searchsorted(self._chosen, sky.patch), -1
                ),
            )
        return self._predictors[window](self._sign * rows.uvw, rows.interval)


_EYE = np.eye(2, dtype=np.float32).reshape(4, 1, 1)


class _Summed(Subtraction):
    """The beam, and the soltabs that have modes, act on each island."""

    def __init__(
        self,
        run: StoredRun,
        plan: Plan,
        observation: Observation,
        path: str,
        sky: Sky | None,
        islands: Islands,
    ) -> None:
        super().__init__(run, plan, observation, sky)
        file, names, toward = (
            run.solutions,
            observation.antennas.names,
            islands.beam_radec(observation.phase_centre),
        )
        smooth = [soltab for soltab in run.soltabs if has_modes(file, soltab)]
        others = [soltab for soltab in run.soltabs if not has_modes(file, soltab)]
        self._smooth = [
            Between(file, one, names, islands.radec, islands.direction, plan.interpolation) for one in smooth
        ]
        self._optics = Optics(
            run.beam(observation, toward, path), whole_response(run, observation, toward, path)
        )
        self._gains = Gains(
            others, names, plan.subtracted, observation.feeds, interpolation=plan.interpolation
        )
        apart = any(map(is_directional, others))
        group = np.searchsorted(self._chosen, islands.direction) * apart
        self._islands, self._group = islands, np.where(np.isin(islands.direction, self._chosen), group, -1)
        self._threads = _shared_threads(min(own_cores(), _MOST_THREADS))
        self._sums: dict[bytes, IslandSum] = {}  # by window

    def model(self, rows: Rows, ant1: Array, ant2: Array) -> Array:
        assert self._sky is not None
        window, channels = _window(rows)
        if window not in self._sums:
            given = self._observation, channels, "full", self._smearing, self._threads
            self._sums[window] = IslandSum(self._sky, self._islands, self._optics, *given)  # type: ignore[arg-type]
        total, pointing = self._sums[window], self._gains.pointing(rows.time)
        factors = [*self._gains.factors(rows.time, rows.freq), *total.outside(rows.time)]
        beyond = [(place, one) for place, one in factors if place >= max(total.first, Place.FEED)]
        gains = [one.log_gain(rows.time, rows.freq) for one in self._smooth]
        ends = np.maximum(np.column_stack([ant1, ant2]), 0)  # an antenna that is only autocorrelated has none
        sky = total.coherencies.snapshot(
            rows.time, rows.interval, self._sign * rows.uvw, ends, rows.models, self._threads
        )
        vis = total.predict(
            sky,
            self._group,
            [(np.nan_to_num(values), spectrum) for values, spectrum in gains],
            [(place, np.nan_to_num(one)) for place, one in beyond],
            None if pointing is None else np.nan_to_num(pointing),
        )
        needed = [
            *(values[:, self._group >= 0] for values, _ in gains),
            *(one for _, one in beyond),
            pointing,
        ]
        for part in (part for part in needed if part is not None):
            unsolved = np.flatnonzero(np.isnan(part).reshape(len(part), -1).any(axis=1))
            vis[:, :, np.isin(ends, unsolved).any(axis=1)] = np.nan
        outer = compose(factor for factor in factors if factor[0] < max(total.first, Place.FEED))
        return outer.corrupt(unpack(vis, len(rows.freq)), ant1, ant2)
