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
from kalcal_cli.commands.run.pipeline import calibrate
from kalcal_cli.commands.selfcal import passes, plan
from kalcal_cli.commands.selfcal.folder import RoundsFolder, replace_text
from kalcal_cli.commands.selfcal.improve import Field, refit, search
from kalcal_cli.commands.selfcal.plan import Round
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.imaging import tie
from kalcal_cli.imaging.sources import Sources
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
        self.stages = plan.stages(config)
        with opened() as (bands, source):
            with hushed():
                self._given = read_model(config, source.observation)
            self.field = Field.of(bands, Task(source, None, config), self._given, config.sky.smearing)

    def catalogue(self) -> Sources:
        """That to which the sky is tied: the user's, or else the first image's."""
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

    def _plan(self, bands: Bands, look: _Look, stage: int) -> Round | None:
        """Writes the next round's sky. None if that is empty."""
        folder, field = self._folder, self.field
        catalogue = self.catalogue() if folder.rounds else None
        longest = float(look.length[np.isfinite(look.length)].max())
        reach = plan.next_reach(folder.rounds, look.described, longest)
        sky = refit(
            bands, look.task, field, look.sky, look.candidates, catalogue, 1.0 * (look.length <= reach)
        )
        if sky is None:
            return None
        # A first image is no standard while its phases are mended, which makes its sources brighter.
        found = (
            catalogue
            and (self._given or stage)
            and tie.offsets(self._standard(), field.sources(sky), field.centre, field.radius)
        )
        sky = tie.tied(sky, found, field.centre) if found else sky
        number, sources = len(folder.rounds), len(field.sources(sky).flux)
        replace_text(folder.sky(number), format_sky(sky))
        offsets = asdict(found) if found else None
        return Round(
            number,
            stage,
            sources,
            len(sky.names),
            0,
            1.0,
            0.0,
            reach,
            bool(reach >= longest),
            offsets,
        )

    def _standard(self) -> Sources:
        if self._given:
            return self.catalogue()
        phased = plan.best([one for one in self._folder.rounds if one.stage == 0])
        return self.field.sources(read_sky(self._folder.sky(phased.number)))

    def _first(self) -> Round | None:
        if self._given:
            return Round(
                0, 0, len(self.catalogue().flux), len(self._given.names), 0, 1.0, 0.0, 0.0, False, None
            )
        with self._opened() as (bands, source):
            return self._plan(bands, self._look(bands, Task(source, None, self._config)), 0)

    def _solve(self, pending: Round, progress: Progress) -> int:
        """Returns the number of stations that it solved."""
        sky = None if self._given and not pending.number else self._folder.sky(pending.number)
        config = plan.round_config(self._config, list(self.stages.values())[pending.stage], sky)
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
            with self._opened() as (bands, source):
                look = self._look(bands, Task(source, folder.solutions(pending.number)))
                folder.rounds.append(
                    replace(pending, solved=solved, held_out=look.held_out, noise=look.noise)
                )
                log.info("%s", self.line(folder.rounds[-1]))
                stage, best = (
                    plan.next_stage(folder.rounds, len(self.stages)),
                    plan.best(folder.rounds).number,
                )
                if stage is None or len(folder.rounds) >= most:
                    folder.pending = None
                else:
                    if stage != pending.stage and best != pending.number:
                        look = self._look(bands, Task(source, folder.solutions(best)))
                    folder.pending = self._plan(bands, look, stage)
            folder.save()
            folder.keep_solutions(best)

    def line(self, one: Round) -> str:
        origin = (
            "in the catalogue"
            if not one.reach
            else "fitted"
            if one.whole
            else f"fitted up to {one.reach / 1e3:.3g} km"
        )
        terms = f" for {list(self.stages)[one.stage]}" * (len(self.stages) > 1)
        return (
            f"Round {one.number + 1}: {one.sources} source{'s' * (one.sources != 1)} {origin}; "
            f"{one.solved} stations solved{terms}; "
            f"held-out residuals {100 * one.held_out:.4g}% of the power; rms {1e3 * one.noise:.3g} mJy/beam."
        )
