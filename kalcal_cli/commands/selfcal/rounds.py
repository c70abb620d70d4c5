"""The rounds: a solve, a look at what it leaves, and a better sky for the next."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass, replace

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.cluster import Resources
from kalcal_cli.cluster.recovery import Progress
from kalcal_cli.commands.image.residuals import Task, subtracted_sky
from kalcal_cli.commands.init.refraction import phase_across_field
from kalcal_cli.commands.run.pipeline import calibrate
from kalcal_cli.commands.selfcal import passes, plan
from kalcal_cli.commands.selfcal.folder import RoundsFolder, replace_text
from kalcal_cli.commands.selfcal.improve import Field, refit, search
from kalcal_cli.commands.selfcal.plan import Round
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.imaging import tie
from kalcal_cli.imaging.sources import Sources
from kalcal_cli.io.ms.selection import counted
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.problem.build import read_model
from kalcal_cli.sky.catalogue import Component
from kalcal_cli.sky.model import Sky

log = logging.getLogger(__name__)


@contextmanager
def hushed() -> Iterator[None]:
    """A round's solve would say all that a run says. What is wrong with the last one is told at the end."""
    loggers = [
        logging.getLogger(name) for name in logging.root.manager.loggerDict if name.startswith("kalcal_cli")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@dataclass(frozen=True)
class _Look:
    """At what some solutions leave."""

    task: Task
    sky: Sky | None
    held_out: float
    length: Array  # (baseline,) m; infinite without solved data
    described: float  # m
    candidates: list[Component]
    noise: float


class Rounds:
    """`opened` gives bands on the data, with a tenth held out."""

    def __init__(
        self,
        config: Config,
        paths: list[str],
        resources: Resources,
        folder: RoundsFolder,
        opened: Callable[[], AbstractContextManager[tuple[Bands, Source]]],
    ) -> None:
        self._config, self._paths, self._resources = config, paths, resources
        self._folder, self._opened = folder, opened
        with opened() as (bands, source):
            self._observation = source.observation
            with hushed():
                self._given = read_model(config, source.observation)
            self.field = Field.of(bands, Task(source, None, config), self._given, config.sky.smearing)

    def catalogue(self) -> Sources:
        """The user's, or else the sources of the first image."""
        return self.field.sources(self._given or read_sky(self._folder.sky(0)))

    def _look(self, bands: Bands, task: Task) -> _Look:
        with task.opened() as run:
            sky = subtracted_sky(run, task.source.observation)
        (left, whole, _), (residual, model, metres, count) = bands.sum(passes.audit, task)
        if not (used := count > 0).any():
            raise InputError(
                f"{self._paths[0]}: no station shows the fringes of the sky model. Check that the model is "
                "of this field, and that a calibrator's solutions were applied; `kalcal run` tells more."
            )
        length = np.divide(metres, count, out=np.full(len(count), np.inf), where=used)
        described = plan.described_length(
            length[used], residual[used] / count[used], model[used] / count[used]
        )
        return _Look(
            task, sky, left / (whole or 1.0), length, described, *search(bands, task, self.field, sky)
        )

    def _plan(self, bands: Bands, look: _Look, stages: list[str]) -> Round | None:
        """Writes the next round's sky. None if that is empty."""
        folder, field = self._folder, self.field
        longest = float(look.length[np.isfinite(look.length)].max())
        reach = plan.next_reach(folder.rounds, look.described, longest)
        catalogue = self.catalogue() if self._given else None
        sky = refit(bands, look.task, field, look.sky, look.candidates, catalogue, look.length <= reach)
        if sky is None:
            return None
        standard = catalogue or self._phased(stages)
        if found := standard and tie.offsets(standard, field.sources(sky), field.centre, field.radius):
            sky = tie.tied(sky, found, field.centre)
        if not self._given:  # each solve then groups the sources that there are by now
            sky = replace(sky, patch=np.full(len(sky.names), -1), patch_names=())
        replace_text(folder.sky(len(folder.rounds)), format_sky(sky))
        counts, offsets = (len(field.sources(sky).flux), len(sky.names)), asdict(found) if found else None
        return Round(len(folder.rounds), stages, *counts, reach, reach >= longest, offsets)

    def _phased(self, stages: list[str]) -> Sources | None:
        """The best sky under phases alone. Those leave the flux scale as the calibrator set it."""
        if stages == [plan.PHASES]:
            return None
        best = plan.best([one for one in self._folder.rounds if one.stages == [plan.PHASES]])
        return self.field.sources(read_sky(self._folder.sky(best.number)))

    def _first(self) -> Round | None:
        if self._given:
            return Round(0, [plan.OWN], len(self.catalogue().flux), len(self._given.names), 0.0, False, None)
        with self._opened() as (bands, source):
            return self._plan(bands, self._look(bands, Task(source, None, self._config)), [plan.PHASES])

    def _solve(self, pending: Round, progress: Progress) -> int:
        """Returns the number of stations that it solved."""
        sky = None if self._given and not pending.number else self._folder.sky(pending.number)
        config = plan.round_config(self._config, pending.stages, sky)
        output, given = self._folder.solutions(pending.number), asdict(self._resources)
        with hushed():
            summary = calibrate(
                config, self._paths, output, resume=True, hold_out=True, progress=progress, **given
            )
        return int(summary["solved"])

    def run(self, most: int, progress: Progress) -> None:
        """Until the folder has nothing pending. It holds no round if there is no source."""
        folder = self._folder
        if not folder.begun:
            folder.pending = self._first()
        while pending := folder.pending:
            folder.save()
            solved = self._solve(pending, progress)
            if solved or not folder.rounds:
                self._conclude(replace(pending, solved=solved), most)
            else:  # terms that ask too much of a faint field
                log.info("Round %d solved no station, and is the last.", pending.number + 1)
                folder.pending = None
            folder.save()
            folder.keep_solutions(plan.best(folder.rounds).number)

    def _conclude(self, solved: Round, most: int) -> None:
        """Judges a round by its solutions, and plans the next."""
        folder = self._folder
        with self._opened() as (bands, source):
            look = self._look(bands, Task(source, folder.solutions(solved.number)))
            folder.rounds.append(replace(solved, held_out=look.held_out, noise=look.noise))
            log.info("%s", self.line(folder.rounds[-1]))
            assert look.sky is not None
            steps = plan.ladder(self._config, phase_across_field(self._observation, look.sky))
            stages, best = plan.next_stages(folder.rounds, steps), plan.best(folder.rounds).number
            if stages is None or len(folder.rounds) >= most:
                folder.pending = None
                return
            if stages != solved.stages and best != solved.number:
                look = self._look(bands, Task(source, folder.solutions(best)))
            folder.pending = self._plan(bands, look, stages)

    def line(self, one: Round) -> str:
        fitted = "fitted" if one.whole else f"fitted up to {one.reach / 1e3:.3g} km"
        terms = "" if self._given else f" for {plan.OWN if plan.OWN in one.stages else ', '.join(one.stages)}"
        return (
            f"Round {one.number + 1}: {counted(one.sources, 'source')} "
            f"{fitted if one.reach else 'in the catalogue'}; {one.solved} stations solved{terms}; "
            f"held-out residuals {100 * one.held_out:.4g}% of the power; rms {1e3 * one.noise:.3g} mJy/beam."
        )
