"""A filter on open data: its start, each step with what goes beside it, and its checkpoint."""

import logging
from collections import Counter
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.filter.update import Belief
from kalcal_cli.geometry import separation
from kalcal_cli.likelihood import image
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.scene.build import Field
from kalcal_cli.sky.patches import patch_centres
from kalcal_cli.solve.bandpass import BandpassSolver
from kalcal_cli.solve.bridging import bridged
from kalcal_cli.solve.dynamics import Dynamics
from kalcal_cli.solve.estimator import Estimator
from kalcal_cli.solve.journal import Journal, SteadyJournal, record_type
from kalcal_cli.solve.lock.state import FLOATING, UNLOCKED
from kalcal_cli.solve.opening.cross_hand import cross_hand_prior
from kalcal_cli.solve.opening.rehearsal import (
    at_rehearsed_amplitudes,
    carried_constants,
    rehearse,
    rough_log_fluxes,
)
from kalcal_cli.solve.opening.start import starting_values
from kalcal_cli.solve.opening.survey import Survey, flux_scale, on_scale, stretch
from kalcal_cli.solve.steady import SteadyEstimator
from kalcal_cli.solve.step.tracker import Outcome, Tracker
from kalcal_cli.solve.workspace import Workspace
from kalcal_cli.terms.bandpass import Estimate

log = logging.getLogger(__name__)

_PROBES = 10  # tries at the start, at most
_SAME_NOISE, _RESCALE = 0.2, 0.6  # in log variance
_NEAR_NOISE = 0.7  # the same for a rehearsal, whose fit is not kept
_OVERRATED = 2.0  # times the data's flux scale: a fringe then has a quarter of the power expected of it
_SNAPSHOTS = 3  # residual images: the start, the middle and the end
_MOVED = np.radians(1 / 3600)  # a smaller move changes neither a screen nor a beam
_SIGNIFICANT = 9  # sigma^2: a smaller offset of a source may be noise
_LONG_RUN = 10  # steps, in which the running mean of the noise forgets its start
_MOST = 75  # the percentile of the channels whose noise must have settled; the rest may hold interference


class Session:
    """Call `begin` or `resume`, then `step` until all steps are done."""

    estimator: Estimator
    dynamics: Dynamics
    bandpass: BandpassSolver | None

    def __init__(
        self, config: Config, field: Field, model: Model, bands: Bands, workspace: Workspace
    ) -> None:
        self.config, self.field, self.model, self.bands, self.workspace = (
            config,
            field,
            model,
            bands,
            workspace,
        )
        self.half_width = field.image_half_width()
        self.images: dict[int, Array] = {}  # by step
        self.notes: list[str] = []
        self._status = np.zeros((len(model.observation.times), model.stations), np.int8)  # of each lock
        self._dropped_earlier: dict[str, int] = {}
        self._resumed_at = 0
        self._journal: Journal | None = None

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()
            self._journal = None

    def _use(self, reference: int, survey: Survey, scale: float | None = None) -> None:
        """Builds the model about a reference, on the data's flux scale."""
        if (reference, survey.best_window) != (self.model.setting.reference, self.model.setting.best_window):
            self.model = self.field.model(reference, survey.best_window)
        model, self.survey = self.model, survey
        self._start = starting_values(model)
        self.bands.each(Band.use, model)
        self._rehearsed = bool(model.bandpass) or not survey.opens_well
        self.bandpass = (
            BandpassSolver(model.bandpass, model, self.bands, survey.best) if model.bandpass else None
        )
        step = survey.best if self._rehearsed else survey.first
        self.scale = scale or flux_scale(self.bands, model, np.nan_to_num(self._start), step)
        self._start = on_scale(model, self._start, self.scale)
        if self.bandpass:
            self.bandpass.restart_from_guess()
            if self.bandpass.bandpass.options.direct and not scale:
                point = Point(np.nan_to_num(self._start), *np.zeros((2, model.stations)))
                self.bandpass.restart_directly(step, point)

    def _rewind(self, known: tuple[Array, Belief] | None = None) -> None:
        model, ranking = self.model, self.survey.ranking
        self.dynamics = Dynamics(model, self.config.evolution, self._start, known)
        ranking = np.append(model.setting.reference, ranking[ranking != model.setting.reference])
        level = 0.5 * np.log(self.scale) * model.free_level
        tracker = Tracker(self.config, model, self.bands, ranking, self.dynamics.tikhonov())
        self.close()
        path, record = self.workspace.journal, record_type(model.size, self.dynamics.size, model.stations)
        if model.wide:
            self._journal = journal = SteadyJournal(path, record)
            self.estimator = SteadyEstimator(self.config, self.dynamics, tracker, journal, level)
        else:
            self._journal = Journal(path, record)
            self.estimator = Estimator(self.config, self.dynamics, tracker, self._journal, level)

    def begin(self, survey: Survey, named: int | None) -> None:
        """Tries some data until the reference works and the noise is that of the residuals.

        The first step serves, and its last try stands. But a bandpass or a poor start calls for a rehearsal.
        """
        names = self.model.observation.antennas.names
        self._use(int(survey.ranking[0]) if named is None else named, survey)
        outcome, tried = None, None
        for probe in range(_PROBES):
            self._rewind()
            before = self.bands.join(Band.variance)
            self.bands.each(Band.forget_residuals)
            had_bandpass = self._has_bandpass()
            outcome, tried = self._try(outcome if tried is self.model else None, before), self.model
            locked, reference = outcome.lock.tracked, self.model.setting.reference
            if probe == _PROBES - 1 or not self.estimator.tracker.guided:
                break
            if locked.any() and not locked[reference] and not self._comes_later(outcome, named):
                better = int(survey.ranking[locked[survey.ranking]][0])
                if reference == named:
                    self.notes.append(
                        f"{names[reference]} shows no fringes, so {names[better]} is the reference."
                    )
                    log.warning("%s", self.notes[-1])
                self._use(better, survey)
            elif self._follow_sources(outcome.posterior.belief):
                self._use(reference, survey)
            elif scale := self._lower_scale(outcome):
                self._use(reference, survey, scale)
            elif self._noise_settled(before) and had_bandpass == self._has_bandpass():
                break
        if self._rehearsed and outcome is not None:
            self._start_from(outcome)
        if known := cross_hand_prior(self.dynamics, self.bands):
            self._rewind(known)

    def _lower_scale(self, outcome: Outcome) -> float | None:
        """The flux scale of the stations that locked, if the others were sought with far too bright a model.

        The first guess counts the power of unmodelled sources too. A faint fringe then passes for a dead one.
        """
        model, lock = self.model, outcome.lock
        if self.scale <= 1 or model.bandpass or not (lock.tracked.any() and (lock.status == UNLOCKED).any()):
            return None
        level = (lock.level - 0.5 * np.log(self.scale)) * model.free_level
        if term := model.amplitude:
            moved = (outcome.posterior.values - np.nan_to_num(self._start))[model.parts[term]]
            level = term.traits.amplitude * term.quantities(moved, outcome.fit.step.time).mean(axis=1)
        factor = float(np.exp(2 * np.median(level[lock.tracked])))
        return self.scale * factor if factor < 1 / _OVERRATED else None

    def _has_bandpass(self) -> bool:
        return self.bandpass is not None and bool(np.isfinite(self.bandpass.estimate.sigma).any())

    def _try(self, previous: Outcome | None, variance: Array) -> Outcome:
        if not self._rehearsed:
            while self.estimator.done < self.survey.first:
                self.step()
            return self.step()
        # Starting values belong to the beginning, unless that is too poor to try them on.
        started = self.survey.opens_well and any(term.options.start for term in self.model.terms)
        steps = stretch(self.model.observation, self.survey.first if started else self.survey.best)
        outcome = rehearse(self.estimator, steps, None if started or self.model.directional else previous)
        if self.bandpass:
            self.bandpass.restart_from_rehearsal(np.maximum(variance / self.bands.join(Band.variance), 1))
        return outcome

    def _start_from(self, rehearsal: Outcome) -> None:
        """Goes to the first step, with what the rehearsal found of the constants if they need it."""
        if rehearsal.baselines.any():
            self.bands.each(Band.refine_thermal, rehearsal.baselines)
        known = (
            None if self.survey.opens_well else carried_constants(self.dynamics, rehearsal.posterior.belief)
        )
        self._start = at_rehearsed_amplitudes(self.model, self._start, rehearsal.posterior.belief)
        if term := self.model.field_spectra:
            fluxes = rough_log_fluxes(self.model, self.bands, rehearsal.fit.point)
            self._start[self.model.parts[term]][:: len(term.components)] = fluxes
        self._rewind(known)

    def _follow_sources(self, belief: Belief) -> bool:
        """Takes screens and beam towards where the sources turn out to be. Tells whether they moved."""
        sky, model = self.field.source.sky, self.model
        terms = [term for term in model.terms if term.traits.moves_sources]
        if sky is None or not terms or not (model.directional or model.setting.beam):
            return False
        for term in terms:
            mean, variance = belief.mean[model.parts[term]], np.diag(belief.covariance)[model.parts[term]]
            sky = term.refined(sky, np.where(mean**2 > _SIGNIFICANT * variance, mean, 0))
        radec = patch_centres(sky)
        if separation(radec, model.setting.direction_radec).max() < _MOVED:
            return False
        self._aim(radec)
        return True

    def _aim(self, radec: Array) -> None:
        self.field = self.field.towards(self.config, radec)
        self.model = self.field.model(self.model.setting.reference, self.model.setting.best_window)

    def _noise_settled(self, before: Array) -> bool:
        """Whether the step just tried can stand, although it was weighted with the variances `before`."""
        change = np.log(self.bands.join(Band.known_variance) / before)
        change = change[np.isfinite(change)]
        # A wide field's first step is dear, and its baselines' weights have made up for a wrong noise.
        if not change.size or self.model.wide:
            return True
        # A change that all channels share needs no new search.
        common = float(np.median(change))
        rescale = abs(common) < _RESCALE and not (self._rehearsed or self.estimator.tracker.tikhonov[1].any())
        # A long run goes on learning; a short one has only these tries.
        tolerance = (_NEAR_NOISE if self._rehearsed else _SAME_NOISE) * min(
            1, len(self.estimator.times) / _LONG_RUN
        )
        if np.percentile(np.abs(change - common * rescale), _MOST) > tolerance:
            return False
        if rescale:
            self.estimator.reweigh(np.exp(-common))
        return True

    def _comes_later(self, outcome: Outcome, named: int | None) -> bool:
        """Whether the user's reference is merely flagged in the data that were tried."""
        reference = self.model.setting.reference
        return (
            reference == named and not outcome.lock.status[reference] and bool(self.survey.heard[reference])
        )

    def step(self) -> Outcome:
        """Filters one step."""
        estimator, steps = self.estimator, len(self.model.observation.times)
        index, first, unlocked = estimator.done, self.survey.first, estimator.ever < FLOATING
        outcome = estimator.step()
        self._status[index] = outcome.lock.status
        if outcome.baselines.any() and index == first and not self._rehearsed:
            self.bands.each(Band.refine_thermal, outcome.baselines)
        if outcome.baselines.any() and index in np.linspace(first, steps - 1, _SNAPSHOTS).astype(int):
            self.images[index] = image.image(*self.bands.sum(Band.grid, outcome.baselines, self.half_width))
        if self.bandpass:
            self.bandpass.after_step(index, unlocked & outcome.lock.tracked)
        return outcome

    def bridged(self) -> Array | None:
        """(time, ant) bool: the steps without data to which the smoother carries a station's gains."""
        return bridged(self.model.observation, self._status) if self.config.smoother else None

    def dropped(self) -> dict[str, int]:
        """Samples that were left out, by cause."""
        since = self.bands.each(Band.dropped, self._resumed_at, self.estimator.done)
        return dict(sum(map(Counter, since), Counter(self._dropped_earlier)))

    def checkpoint(self) -> None:
        """Saves all that `resume` needs."""
        assert self._journal is not None
        self._journal.sync()
        dropped = self.dropped()
        state: dict[str, Any] = {
            **self.estimator.state(),
            **{f"band.{name}": value for name, value in self.bands.join(Band.state).items()},
            **{f"survey.{name}": value for name, value in vars(self.survey).items()},
            **{f"image.{index}": value for index, value in self.images.items()},
            **{f"dropped.{cause}": count for cause, count in dropped.items()},
            "reference": self.model.setting.reference,
            "directions": self.model.setting.direction_radec,
            "scale": self.scale,
            "status": self._status,
            "notes": np.array(self.notes, str),
        }
        if self.bandpass:
            state["bandpass_gain"], state["bandpass_sigma"] = self.bandpass.estimate
        self.workspace.save(state)

    def resume(self, saved: dict[str, Array]) -> None:
        def section(name: str) -> dict[str, Any]:
            own = {key: value for key, value in saved.items() if key.startswith(f"{name}.")}
            return {
                key.partition(".")[2]: value if value.ndim else value.item() for key, value in own.items()
            }

        if not np.array_equal(saved["directions"], self.model.setting.direction_radec):
            self._aim(saved["directions"])
        self._use(int(saved["reference"]), Survey(**section("survey")), float(saved["scale"]))
        self._rewind()
        self.estimator.restore(saved)
        if not self.estimator.journal.holds(self.estimator.done):
            raise InputError(
                f"{self.workspace.journal} is incomplete. Give --overwrite without --resume to start anew."
            )
        self.bands.each(Band.restore, section("band"))
        self.images = {int(index): value for index, value in section("image").items()}
        self._resumed_at = self.estimator.done
        self._status[: self._resumed_at] = saved.get("status", self._status + UNLOCKED)[: self._resumed_at]
        self._dropped_earlier, self.notes = section("dropped"), saved["notes"].tolist()
        if self.bandpass:
            self.bandpass.estimate = Estimate(saved["bandpass_gain"], saved["bandpass_sigma"])
        log.info("Resuming after step %d.", self.estimator.done)
