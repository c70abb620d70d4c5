"""A filter on open data: its start, each step with what goes beside it, and its checkpoint."""

import logging
from collections import Counter
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.estimation.estimator import Estimator
from kalcal_cli.estimation.journal import Journal, record_type
from kalcal_cli.geometry import separation
from kalcal_cli.likelihood import image
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.model.dynamics import Dynamics
from kalcal_cli.model.layout import Model
from kalcal_cli.model.start import starting_values
from kalcal_cli.run.field import Field
from kalcal_cli.run.survey import Survey, flux_scale
from kalcal_cli.run.workspace import Workspace
from kalcal_cli.sky.patches import patch_centres
from kalcal_cli.tracking.lock import FLOATING
from kalcal_cli.tracking.tracker import Tracker

log = logging.getLogger(__name__)

_PROBES = 10
_BANDPASS_PROBE = 2  # steps
_SAME_NOISE, _RESCALE = 0.2, 0.6  # in log variance
_SNAPSHOTS = 3
_MOVED = np.radians(1 / 3600)


class Session:
    """Call `begin` or `resume`, then `step` until all steps are done."""

    estimator: Estimator
    dynamics: Dynamics
    bandpass: tuple[Array, Array]  # (ant, pol, chan) gains, and the sigma of their logarithms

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
        if model.bandpass:
            self._reset_bandpass()
        self.scale = scale or flux_scale(self.bands, model, np.nan_to_num(self._start), survey.first)
        level = 0.5 * np.log(self.scale)
        if model.amplitude:
            self._start[model.parts[model.amplitude]] += level / model.amplitude.traits.amplitude
        elif model.bandpass:
            model.bandpass.start += level
            self._reset_bandpass()

    def _reset_bandpass(self) -> None:
        assert self.model.bandpass is not None
        start = self.model.bandpass.start
        self.bandpass = np.exp(start), np.full(start.shape, np.nan)
        self.bands.each(Band.set_bandpass, self.bandpass[0], True)

    def _rewind(self) -> None:
        model, ranking = self.model, self.survey.ranking
        self.dynamics = Dynamics(model, self.config.evolution, self._start)
        ranking = np.append(model.setting.reference, ranking[ranking != model.setting.reference])
        level = 0.5 * np.log(self.scale) * model.free_level
        tracker = Tracker(self.config, model, self.bands, ranking, self.dynamics.tikhonov())
        self.close()
        self._journal = Journal(
            self.workspace.journal, record_type(model.size, self.dynamics.size, model.stations)
        )
        self.estimator = Estimator(self.config, self.dynamics, tracker, self._journal, level)

    def begin(self, survey: Survey, named: int | None) -> None:
        """Tries the first step until the reference works and the noise is that of the residuals."""
        names, steps = self.model.observation.antennas.names, len(self.model.observation.times)
        self._use(int(survey.ranking[0]) if named is None else named, survey)
        for probe in range(_PROBES):
            self._rewind()
            before = self.bands.join(Band.variance)
            self.bands.each(Band.forget_residuals)
            while self.estimator.done < min(
                steps, survey.first + (_BANDPASS_PROBE if self.model.bandpass else 1)
            ):
                self.step()
            locked, reference = self.estimator.ever >= FLOATING, self.model.setting.reference
            if probe == _PROBES - 1 or not self.estimator.tracker.guided:
                return
            if locked.any() and not locked[reference] and not self._comes_later(reference, named):
                better = int(survey.ranking[locked[survey.ranking]][0])
                if reference == named:
                    self.notes.append(
                        f"{names[reference]} shows no fringes, so {names[better]} is the reference."
                    )
                    log.warning("%s", self.notes[-1])
                self._use(better, survey)
                continue
            if self._follow_sources():
                self._use(reference, survey)
                continue
            if self._noise_settled(before) and (probe or not self.model.bandpass):
                return
            if self.model.bandpass:
                self.bands.each(Band.set_bandpass, self.bandpass[0], True)

    def _follow_sources(self) -> bool:
        """Takes screens and beam towards where the sources turn out to be. Tells whether they moved."""
        sky, model, belief = self.field.source.sky, self.model, self.estimator.belief
        terms = [term for term in model.terms if term.traits.moves_sources]
        if sky is None or not terms or not (model.directional or model.setting.beam):
            return False
        for term in terms:
            mean, variance = belief.mean[model.parts[term]], np.diag(belief.covariance)[model.parts[term]]
            sky = term.refined(sky, np.where(mean**2 > 9 * variance, mean, 0))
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
        if not change.size:
            return True
        # A change that all channels share needs no new search.
        common = float(np.median(change))
        rescale = abs(common) < _RESCALE and not (
            self.model.bandpass or self.estimator.tracker.tikhonov[1].any()
        )
        # A long run goes on learning; a short one has only these tries.
        tolerance = _SAME_NOISE * min(1, len(self.estimator.times) / 10)
        if np.percentile(np.abs(change - common * rescale), 75) > tolerance:
            return False
        if rescale:
            self.estimator.reweigh(np.exp(-common))
        return True

    def _comes_later(self, reference: int, named: int | None) -> bool:
        """Whether the user's reference is merely flagged at the start."""
        return (
            reference == named and not self.estimator.ever[reference] and bool(self.survey.heard[reference])
        )

    def step(self) -> None:
        """Filters one step."""
        estimator, steps = self.estimator, len(self.model.observation.times)
        index, first = estimator.done, self.survey.first
        outcome = estimator.step()
        if outcome.baselines.any() and index == first:
            self.bands.each(Band.refine_thermal, outcome.baselines)
        if outcome.baselines.any() and index in np.linspace(first, steps - 1, _SNAPSHOTS).astype(int):
            self.images[index] = image.image(*self.bands.sum(Band.grid, outcome.baselines, self.half_width))
        # The bandpass gains from new data only as their square root, so it is solved ever more rarely.
        count = estimator.done - first
        if self.model.bandpass and count > 0 and (count & (count - 1) == 0 or estimator.done == steps):
            gain, information = self.bands.join(Band.solve_bandpass)
            self.bandpass = self.model.bandpass.constrain(gain, information, self.model.terms)
            self.bands.each(Band.set_bandpass, self.bandpass[0], False)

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
            "notes": np.array(self.notes, str),
        }
        if self.model.bandpass:
            state["bandpass_gain"], state["bandpass_sigma"] = self.bandpass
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
        self._dropped_earlier, self.notes = section("dropped"), saved["notes"].tolist()
        if self.model.bandpass:
            self.bandpass = saved["bandpass_gain"], saved["bandpass_sigma"]
        log.info("Resuming after step %d.", self.estimator.done)
