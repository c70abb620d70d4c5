"""A filter on open data: each step with what goes beside it, and its checkpoint."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kalcal_cli.arrays import Array, with_length
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.filter.update import Belief
from kalcal_cli.io.ms.records import Growth
from kalcal_cli.likelihood import first_noise, image
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import grow
from kalcal_cli.likelihood.totals import coupling
from kalcal_cli.problem.build import Problem
from kalcal_cli.rime.model import Model, Point
from kalcal_cli.solve.bandpass import BandpassSolver
from kalcal_cli.solve.block_dynamics import make_dynamics
from kalcal_cli.solve.bridging import bridged
from kalcal_cli.solve.estimator import Estimator
from kalcal_cli.solve.lock.paths import failed_paths, struck
from kalcal_cli.solve.lock.state import FLOATING
from kalcal_cli.solve.opening.start import starting_values
from kalcal_cli.solve.opening.survey import Survey, flux_scale, leave_out_dead, on_scale
from kalcal_cli.solve.step.tracker import Outcome, Tracker
from kalcal_cli.solve.workspace import ANEW, Workspace, section
from kalcal_cli.terms.bandpass import Estimate

log = logging.getLogger(__name__)

_SNAPSHOTS = 3  # residual images: the start, the middle and the end


@dataclass(frozen=True)
class Premises:
    """What a run takes for granted from its first step on."""

    config: Config
    problem: Problem
    model: Model  # about the reference
    survey: Survey
    off_source: Array  # (time, ant) bool: the data that are left out for that
    scale: float | None = None  # the data's flux over the model's; None is what their powers say
    notes: tuple[str, ...] = ()  # warnings of how these came about

    @property
    def rehearsed(self) -> bool:
        """Whether the first step is too poor to start from, or a bandpass is needed before it."""
        return bool(self.model.bandpass) or not self.survey.opens_well


class Session:
    """It stands before the first step. Call `step` until all are done."""

    def __init__(self, premises: Premises, bands: Bands, workspace: Workspace) -> None:
        self.premises, self.bands, self.workspace = premises, bands, workspace
        self.config, self.model, survey = premises.config, premises.model, premises.survey
        model, step = self.model, survey.best if premises.rehearsed else survey.first
        self.half_width = premises.problem.image_half_width()
        self.images: dict[int, Array] = {}  # by step
        self.coupling = 0.0  # of the stations' blocks, at the latest step with data
        self.status = np.zeros((len(model.observation.times), model.stations), np.int8)  # of each lock
        windows = len(model.observation.windows) if model.observation.dishes else 1
        # As `failed_paths` gives it for each step. Where gains depend on the direction, islands are checked.
        self.failed = np.zeros((*self.status.shape, 1 + (model.planes != "scalar"), windows), np.int8)
        self._judges = (
            len(model.flux) == 1 and self.config.acquisition and self.config.representation == "auto"
        )
        self._dropped_earlier, self._resumed_at = dict[str, int](), 0
        self._fitted = np.zeros(len(model.ends), bool)  # the baselines of the latest step
        start = starting_values(model)
        bands.each(leave_out_dead, survey)
        bands.each(Band.use, model)
        self.bandpass = BandpassSolver(model.bandpass, model, bands, survey.best) if model.bandpass else None
        self.scale = premises.scale or flux_scale(bands, model, np.nan_to_num(start), step)
        self.start = on_scale(model, start, self.scale)  # (value,)
        if self.bandpass:
            self.bandpass.restart_from_guess()
            if self.bandpass.bandpass.options.direct and not premises.scale:
                self.bandpass.restart_directly(
                    step, Point(np.nan_to_num(self.start), *np.zeros((2, model.stations)))
                )
        self.rewind()

    def rewind(self, known: tuple[Array, Belief] | None = None) -> None:
        """Goes back before the first step. `known` is as `Dynamics` takes it."""
        model, ranking = self.model, self.premises.survey.ranking
        dynamics = make_dynamics(model, self.config.evolution, self.start, known)
        ranking = np.append(model.setting.reference, ranking[ranking != model.setting.reference])
        tracker = Tracker(self.config, model, self.bands, ranking, dynamics.tikhonov())
        journal = self.workspace.open_journal(model.size, dynamics.size, model.stations, dynamics.layout)
        self.estimator = Estimator(dynamics, tracker, journal, 0.5 * np.log(self.scale) * model.free_level)

    def step(self) -> Outcome:
        """Filters one step."""
        estimator, observation = self.estimator, self.model.observation
        index, first, unlocked = estimator.done, self.premises.survey.first, estimator.ever < FLOATING
        outcome = estimator.step()
        self.status[index] = outcome.lock.status
        if self.model.layout and outcome.baselines.any():
            self.coupling = coupling(self.model, outcome.totals.energy * outcome.fit.weight)
        if self._judges and outcome.baselines.any():
            point = bool(self.config.sky.flux or self.config.sky.fields)
            telling = outcome.baselines & ~struck(self.model, outcome.totals)
            judged = failed_paths(self.bands.sum(Band.by_hand, telling), point)
            self.failed[index] = judged * outcome.lock.tracked[:, None, None]
        if outcome.baselines.any() and index == first and not self.premises.rehearsed:
            self.bands.each(first_noise.refine_thermal, outcome.baselines)
        self._fitted, last = outcome.baselines, first if observation.growing else len(observation.times) - 1
        if index in np.linspace(first, last, _SNAPSHOTS).astype(int):
            self._snapshot()
        if self.bandpass:
            self.bandpass.after_step(index, unlocked & outcome.lock.tracked)
        return outcome

    def _snapshot(self) -> None:
        if self._fitted.any():
            gridded = self.bands.sum(Band.grid, self._fitted, self.half_width)
            self.images[self.estimator.done - 1] = image.image(*gridded)

    def grow(self, growth: Growth) -> None:
        """Takes the further steps of an observation that is being written."""
        self.bands.each(Band.grow, growth)
        grow(self.model.setting, growth)
        steps = len(growth.times)
        self.status, self.failed = with_length(self.status, steps), with_length(self.failed, steps)
        self.premises = replace(self.premises, off_source=with_length(self.premises.off_source, steps))

    def end(self) -> None:
        """Ends such an observation at the latest step, and does what a run does at its last."""
        observation, done = self.model.observation, self.estimator.done
        self._snapshot()
        self.grow(Growth(observation.times[:done], observation.intervals[:done], ()))
        self.estimator.conclude()
        if self.bandpass:
            self.bandpass.solve(last=True)

    def bridged(self) -> Array | None:
        """(time, ant) bool: the steps without data to which the smoother carries a station's gains."""
        if not self.config.smoother:
            return None
        return bridged(self.model.observation, self.status) & ~self.premises.off_source

    def dropped(self) -> dict[str, int]:
        """Samples that were left out, by cause."""
        since = self.bands.each(Band.dropped, self._resumed_at, self.estimator.done)
        return dict(sum(map(Counter, since), Counter(self._dropped_earlier)))

    def checkpoint(self) -> None:
        """Saves all that `resumed` needs."""
        setting = self.model.setting
        state: dict[str, Any] = {
            **self.estimator.state(),
            **{f"band.{name}": value for name, value in self.bands.join(Band.state).items()},
            **{f"survey.{name}": value for name, value in vars(self.premises.survey).items()},
            **{f"image.{index}": value for index, value in self.images.items()},
            **{f"dropped.{cause}": count for cause, count in self.dropped().items()},
            **{
                f"dataset.{path}": value
                for term in self.model.terms
                for path, value in term.datasets().items()
            },
            "reference": setting.reference,
            "directions": setting.direction_radec,
            "summed": setting.islands.summed,
            "scale": self.scale,
            "times": self.estimator.times,
            "status": self.status,
            "failed": self.failed,
            "notes": np.array(self.premises.notes, str),
        }
        if self.bandpass:
            state["bandpass_gain"], state["bandpass_sigma"] = self.bandpass.estimate
        self.workspace.save(state)

    @classmethod
    def resumed(
        cls,
        premises: Premises,
        bands: Bands,
        workspace: Workspace,
        saved: dict[str, Array],
        growth: Growth | None = None,
    ) -> Self:
        """After the last step of a checkpoint, given its premises and any `growth` since those."""
        session = cls(premises, bands, workspace)
        if growth:
            session.grow(growth)
        estimator = session.estimator
        estimator.restore(saved)
        if not estimator.journal.holds(estimator.done, estimator.refreshes):
            raise InputError(f"{workspace.folder}: its journal is incomplete. {ANEW}")
        bands.each(Band.restore, section(saved, "band"))
        session.images = {int(index): value for index, value in section(saved, "image").items()}
        session._resumed_at, session._dropped_earlier = estimator.done, section(saved, "dropped")
        session.status[: estimator.done] = saved["status"][: estimator.done]
        session.failed = with_length(saved.get("failed", session.failed), len(estimator.times))
        if session.bandpass:
            session.bandpass.estimate = Estimate(saved["bandpass_gain"], saved["bandpass_sigma"])
        log.info("Resuming after step %d.", estimator.done)
        return session


def saved_premises(config: Config, problem: Problem, off_source: Array, saved: dict[str, Array]) -> Premises:
    """Those of a checkpoint."""
    survey = Survey(**section(saved, "survey"))
    problem = problem.towards(config, saved["directions"]).with_modes(section(saved, "dataset"))
    problem = replace(problem, in_blocks=saved["covariance"].ndim > 2)  # an earlier release's is dense
    model = problem.model(int(saved["reference"]), survey.best_window, survey.paths)
    return Premises(
        config, problem, model, survey, off_source, float(saved["scale"]), tuple(saved["notes"].tolist())
    )
