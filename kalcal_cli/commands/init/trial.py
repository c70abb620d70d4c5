"""Fits of one time step on a part of the array, each judged on baselines that it did not see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.cluster import own_cores
from kalcal_cli.config.load import load_config
from kalcal_cli.filter.update import Prior
from kalcal_cli.io.ms.records import Scan
from kalcal_cli.io.ms.scan import combine
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.observation import Antennas, Observation
from kalcal_cli.problem.build import make_problem
from kalcal_cli.rime.model import Model
from kalcal_cli.sky.model import Sky
from kalcal_cli.solve.dynamics import Dynamics
from kalcal_cli.solve.lock.mapping import acquire_by_maps
from kalcal_cli.solve.lock.state import LockState
from kalcal_cli.solve.opening.survey import Survey, flux_scale, on_scale, survey
from kalcal_cli.solve.step.fit import Fit, Step
from kalcal_cli.solve.step.iteration import converge
from kalcal_cli.solve.step.relaxation import regraded, relax

_STATIONS, _CHANNELS = 30, 64  # enough to tell a field's sources apart, and few enough to take a second
_HELD_OUT = 4  # one baseline in so many
_MOST_THREADS = 4


@dataclass(frozen=True)
class Result:
    """One choice of settings, fitted."""

    fit: Fit
    power: float  # the chi-square of the held-out baselines

    @property
    def modes(self) -> int:
        return sum(term.size for term in self.fit.model.terms if term.traits.screen)

    @property
    def strength(self) -> float:
        """The screen's rms difference over 10 km, in TECU, as this fit shows it."""
        fit = self.fit
        term, part = next((term, part) for term, part in fit.model.parts.items() if term.traits.screen)
        seen = fit.point.values[part] ** 2 + np.diag(fit.posterior.covariance)[part]
        return term.sigma * float(np.sqrt(np.mean(seen / np.diag(fit.prior.belief.covariance)[part])))


def _some_stations(observation: Observation) -> Observation:
    """From the centre to the edge of the array, evenly by rank."""
    antennas = observation.antennas
    order = np.argsort(np.linalg.norm(antennas.positions - np.median(antennas.positions, axis=0), axis=1))
    kept = np.unique(order[np.linspace(0, len(order) - 1, _STATIONS).round().astype(int)])
    parts = {
        name: part[kept] if isinstance(part, np.ndarray) else tuple(part[row] for row in kept if part)
        for name, part in vars(antennas).items()
    }
    among = np.isin(observation.ant1, kept) & np.isin(observation.ant2, kept)
    ant1, ant2 = (np.searchsorted(kept, end[among]) for end in (observation.ant1, observation.ant2))
    return replace(observation, antennas=Antennas(**parts), ant1=ant1, ant2=ant2)  # type: ignore[arg-type]


def _some_subbands(scans: Sequence[Scan]) -> list[Scan]:
    """Spread over the band."""
    ordered = sorted(scans, key=lambda one: one.windows[0].freq[0])
    each = sum(len(window.channels) for window in ordered[0].windows)
    chosen = np.linspace(0, len(ordered) - 1, max(_CHANNELS // each, 4)).round().astype(int)
    return [ordered[index] for index in np.unique(chosen)]


def _carried(fit: Fit, model: Model) -> Array:
    """(value,) another model's values that come nearest to a fit's."""
    values, earlier = np.zeros(model.size), {term.name: term for term in fit.model.terms}
    for term, part in model.parts.items():
        if (other := earlier.get(term.name)) is None:
            continue
        own = fit.point.values[fit.model.parts[other]]
        if not other.traits.screen:
            values[part] = own
        elif (modes := other.separable(0)) is not None and term.traits.screen:
            values[part] = term.nearest(modes.field(own))
    return values


class Trial:
    """Close it after use. The first `fit` searches for the stations, and later ones start from a result."""

    def __init__(self, scans: Sequence[Scan], sky: Sky) -> None:
        self._scans, self._sky = _some_subbands(scans), sky
        self._observation = _some_stations(combine(self._scans))
        self._bands = Bands(min(own_cores(), _MOST_THREADS))
        self._held = np.random.default_rng(0).permutation(len(self._observation.ant1)) % _HELD_OUT == 0
        self._survey: Survey | None = None

    def close(self) -> None:
        self._bands.close()

    def fit(self, settings: Mapping[str, Any], start: Result | None = None) -> Result | None:
        """None if the settings do not take gains at each source, or if most stations show no fringes."""
        config, bands = load_config(settings), self._bands
        problem = make_problem(config, self._sky, self._observation, self._scans)
        if self._survey is None:
            bands.open(problem.source)
            self._survey = survey(bands, self._observation, self._scans[0].path)
        ranking, index = self._survey.ranking, self._survey.best
        model = problem.model(int(ranking[0]), 0)
        bands.each(Band.use, model)
        # The amplitudes that suit one beam are far from those of another.
        afresh = start is None or start.fit.model.setting.beam is not model.setting.beam
        scale = flux_scale(bands, model, np.zeros(model.size), index) if afresh else 1.0
        dynamics = Dynamics(model, config.evolution, on_scale(model, np.zeros(model.size), scale))
        present = bands.sum(Band.load, index) > 0
        step = Step(
            model,
            bands,
            index,
            present & ~self._held,
            ranking,
            dynamics.tikhonov(),
            LockState.blank(model, 0),
        )
        fit = Fit.blank(step, Prior(dynamics.first_belief(), model.size))
        if start is None:
            fit = acquire_by_maps(fit, step.heard)
            if 2 * fit.active.sum() <= step.heard.sum():
                return None
        else:
            values = np.where(model.logarithms & afresh, fit.point.values, _carried(start.fit, model))
            fit = fit.moved(values=values, phase=start.fit.point.phase)
            fit = converge(fit.anchored(active=start.fit.active, fixed=start.fit.fixed))
        # One more iteration, so that no choice wins by having started nearer.
        totals = fit.measure(fit.baselines, slopes=True)
        fit = relax(regraded(fit, bands.sum(Band.gradient, fit.weight)), fit.baselines, totals)[0]
        totals = fit.measure(present & self._held & model.among(fit.active))
        return Result(fit, float(totals.misfit.sum()))
