"""Fits of one time step on a part of the array, each judged on baselines that it did not see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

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
from kalcal_cli.solve.step.iteration import converge, refit
from kalcal_cli.terms.modes import kriging_weights
from kalcal_cli.terms.turbulence import Turbulence

_STATIONS, _CHANNELS = 30, 64  # enough to tell a field's sources apart, and few enough to take a second
_MEDIAN_SQUARE = 0.455  # of a unit normal
_HELD_OUT = 4  # one baseline in so many
_SETTLED = 0.02  # rad rms: so near its end, no choice wins by having started nearer
_MOST_THREADS = 4


class NoTrial(Exception):
    """Why the data could decide nothing, as a sentence."""


@dataclass(frozen=True)
class Result:
    """One choice of settings, fitted."""

    fit: Fit
    power: float  # the chi-square of the held-out baselines

    @property
    def strength(self) -> float:
        """The screen's rms difference over 10 km, in TECU, as its finest modes show it."""
        fit = self.fit
        term, part = next((term, part) for term, part in fit.model.parts.items() if term.traits.screen)
        prior, left = (np.diag(one)[part] for one in (fit.prior.belief.covariance, fit.posterior.covariance))
        fine = np.argsort(prior)[: term.size // 2]
        shown = fit.point.values[part][fine] ** 2 / np.maximum(prior - left, 1e-3 * prior)[fine]
        return term.sigma * float(np.sqrt(np.median(shown) / _MEDIAN_SQUARE))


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


def _carried(fit: Fit, model: Model, afresh: Array) -> Array:
    """(value,) another model's that come nearest to a fit's. Under another beam, amplitudes are `afresh`."""
    values, earlier = afresh.copy(), {term.name: term for term in fit.model.terms}
    alike = np.array_equal(fit.model.flux, model.flux)
    for term, part in model.parts.items():
        if (other := earlier.get(term.name)) is None or (term.traits.logarithmic and not alike):
            continue
        own = fit.point.values[fit.model.parts[other]]
        if term.traits.turbulent:
            carry = kriging_weights(fit.model.setting.islands.radec, model.setting.islands.radec)
            own = cast(Turbulence, term).nearest(other.toward(own, 0) @ carry.T)
        values[part] = own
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

    def fit(self, sky: Mapping[str, Any], process: Mapping[str, Any], start: Result | None = None) -> Result:
        """With these sections of a config. Raises NoTrial if most stations show no fringes."""
        config, bands = load_config({"sky": sky, "process": process}), self._bands
        problem = make_problem(config, self._sky, self._observation, self._scans)
        # The mean of the hands is enough to choose by.
        islands = replace(problem.setting.islands, hands=1, summed=True)
        problem = replace(
            problem,
            source=replace(problem.source, planes="scalar"),
            setting=replace(problem.setting, islands=islands),
        )
        if self._survey is None:
            bands.open(problem.source)
            self._survey = survey(bands, self._observation, self._scans[0].path)
        ranking, index = self._survey.ranking, self._survey.best
        model = problem.model(int(ranking[0]), 0)
        bands.each(Band.use, model)
        scale = flux_scale(bands, model, np.zeros(model.size), index)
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
                raise NoTrial(
                    f"A trial locked only {fit.active.sum()} of the {step.heard.sum()} stations that it took."
                )
        else:
            fit = fit.moved(values=_carried(start.fit, model, fit.point.values), phase=start.fit.point.phase)
            fit = converge(fit.anchored(active=start.fit.active, fixed=start.fit.fixed), loose=True)
        fit = refit(fit, _SETTLED)
        totals = fit.measure(present & self._held & model.among(fit.active))
        return Result(fit, float(totals.misfit.sum()))
