"""A run from end to end: read, predict, measure, update, write."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from kalcal_cli.cluster import Resources, own_cores
from kalcal_cli.cluster.recovery import Progress, WorkerLost, surviving
from kalcal_cli.commands.run import inputs, migration
from kalcal_cli.commands.run.announcement import announce
from kalcal_cli.commands.run.cost import estimate
from kalcal_cli.commands.run.feed import Feed, Finished
from kalcal_cli.commands.run.finish import finish
from kalcal_cli.commands.run.live import LAG, Live
from kalcal_cli.commands.run.stream import Stream, check_following
from kalcal_cli.commands.run.subarrays import solve_each
from kalcal_cli.config.load import documents, load_config
from kalcal_cli.config.schema import Config
from kalcal_cli.filter import linalg
from kalcal_cli.io.ms.arrivals import Following
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.solve.opening.settling import leave_out_late
from kalcal_cli.solve.opening.start import starting_values
from kalcal_cli.solve.opening.survey import named_reference, survey
from kalcal_cli.solve.opening.trials import begin
from kalcal_cli.solve.session import Premises, Session, saved_premises
from kalcal_cli.solve.workspace import Workspace

log = logging.getLogger(__name__)

_CHECKPOINT_SHARE = 20  # checkpoints take at most one part in so many of the time


def calibrate(
    config: str | Path | Mapping[str, Any],
    ms: str | Path | Sequence[str | Path],
    output: str | Path = "solutions.h5",
    *,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    resume: bool = False,
    dry_run: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    follow: Following | None = None,
    lag: int = LAG,
    hold_out: bool = False,
    subarray: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Calibrates a Measurement Set, or the sub-bands of one observation, and returns the run's summary.

    `config` is a YAML file or a mapping like one, and each of `overrides` reads `key.path=value`. The other
    options are those of `kalcal run`, but for `hold_out`, which hides a tenth of the samples from the solve.
    With `follow`, the data may still be growing. Of a file with a config for each subarray, all are run,
    unless one is chosen by its number from 1. Bad input raises InputError.
    """
    options = dict(locals())
    if not isinstance(config, Mapping) and (subarrays := len(documents(config))) > 1 and subarray is None:
        return solve_each(calibrate, subarrays, options)
    began, settings = time.monotonic(), load_config(config, overrides, subarray)
    paths = [str(path) for path in ([ms] if isinstance(ms, str | Path) else ms)]
    workspace = Workspace(Path(output))
    workspace.check(overwrite or dry_run, resume)
    inputs.check_outputs(settings, paths, workspace, overwrite or resume or dry_run)
    begun = workspace.begun() if resume else {}
    check_following(settings, follow is not None, begun, workspace)
    earlier = migration.continued(settings, begun)
    del begun  # it holds a covariance
    settings = earlier.config
    resources, taken = Resources(threads, workers, scheduler), False

    def attempt(lost: WorkerLost | None, progress: Progress) -> dict[str, Any]:
        nonlocal taken  # once the workspace is this run's, a new attempt resumes what it holds
        with ExitStack() as stack:
            stack.enter_context(linalg.use_threads(1))
            bands = stack.enter_context(closing(open_bands(settings, resources, lost)))
            stream = Stream(settings, paths, follow) if follow else None
            opening = stream.open(workspace.begun() if resume or taken else {}) if stream else None
            problem = inputs.open_problem(
                settings, opening.paths if opening else paths, bands, earlier.kinds, opening
            )
            observation = problem.source.observation
            named = named_reference(settings.reference, observation)
            bands.open(replace(problem.source, hold_out=hold_out))
            late = leave_out_late(bands, observation, settings.data.flag and not dry_run)
            first_look = survey(bands, observation, paths[0])
            reference = int(first_look.ranking[0]) if named is None else named
            model = problem.model(reference, first_look.best_window, first_look.paths)
            cost = estimate(settings, model, bands.threads, remote=resources.scheduler is not None)
            plan = announce(settings, model, cost, workspace)
            if dry_run:
                starting_values(model)
                return plan
            identity = inputs.identity(settings, problem) | earlier.identity
            if opening:
                identity, workspace.lasting = identity | {"lag": str(lag)}, opening.arrays()
            alike = (
                [identity, *(identity | one for one in migration.identities(settings))]
                if resume and not (taken or follow)
                else []
            )
            if alike and (summary := workspace.finished(*alike)):
                log.info("%s is complete already.", output)
                return summary
            stack.enter_context(linalg.use_threads(bands.threads))
            stack.enter_context(closing(workspace))
            saved, taken = workspace.open(identity, overwrite or taken, resume or taken), True
            if saved:
                saved = migration.completed(saved, workspace, len(observation.times))
                premises = saved_premises(settings, problem, late, saved)
                growth = stream.growth(observation) if stream else None
                session = Session.resumed(premises, bands, workspace, saved, growth)
                plan["parameters"] = session.model.size  # a screen keeps the modes that it began with
            else:
                session = begin(Premises(settings, problem, model, first_look, late), bands, workspace, named)
            done = count(session.estimator.done + 1)

            def advance() -> None:
                progress(next(done), 2 * len(observation.times))

            with closing(
                Live(session, stream, lag, identity, bool(saved)) if stream else Finished(session)
            ) as feed:
                _filter(session, feed, advance)
            return finish(session, plan | {"steps": len(observation.times)}, identity, began, advance)

    return surviving(attempt, progress, "Add --resume to the same command to go on from the last checkpoint.")


def _filter(session: Session, feed: Feed, advance: Callable[[], None]) -> None:
    """The forward pass."""
    estimator, period = session.estimator, session.config.output.checkpoint_every
    due, lasts = time.monotonic() + period, session.model.observation.lasts
    while feed.has_step():
        session.step()
        feed.after_step()
        advance()
        if time.monotonic() >= due and estimator.settled and lasts(estimator.done + 1):
            feed.before_checkpoint()
            start = time.monotonic()
            session.checkpoint()
            due = time.monotonic() + max(
                period, min(_CHECKPOINT_SHARE * (time.monotonic() - start), 20 * period)
            )


def open_bands(config: Config, resources: Resources, lost: WorkerLost | None) -> Bands:
    """In this process, or on workers."""
    if not resources.distributed:
        return Bands(resources.threads_on(own_cores()))
    from kalcal_cli.cluster.bands import ClusterBands

    return ClusterBands(config, resources, lost)
