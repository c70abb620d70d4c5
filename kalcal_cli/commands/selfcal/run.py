"""Self-calibration from end to end: the checks, the rounds, and the files."""

import json
import logging
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import yaml

from kalcal_cli.cluster import Resources
from kalcal_cli.cluster.recovery import Progress, WorkerLost, surviving
from kalcal_cli.commands.image import run as imaging
from kalcal_cli.commands.image.options import ImageOptions
from kalcal_cli.commands.image.residuals import Task, subtracted_sky
from kalcal_cli.commands.run import inputs
from kalcal_cli.commands.run.pipeline import open_bands
from kalcal_cli.commands.selfcal import MOST_ROUNDS, plan
from kalcal_cli.commands.selfcal.folder import RoundsFolder, replace_text
from kalcal_cli.commands.selfcal.rounds import Rounds, hushed
from kalcal_cli.config.load import load_config
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.filter import linalg
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.h5parm.writer import amend_attrs
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)

SOLUTIONS, SKY, RECORD = "solutions.h5", "sky.skymodel", "rounds.json"
FILES = (SOLUTIONS, SKY, *imaging.FILES, RECORD)


def _check(config: Config, output: Path) -> None:
    if config.sky.fields:
        raise InputError(
            "sky.fields: selfcal works on one target. Run and apply this config first, and then give selfcal "
            "the config of `kalcal init MS --field TARGET`, with --set data.column=CORRECTED_DATA."
        )
    if config.sky.model and config.sky.column:
        raise InputError("sky.column: selfcal cannot refit or restore a model column. Give sky.model alone.")
    for role, path in inputs.input_files(config).items():
        if any((output / name).resolve() == path.resolve() for name in FILES):
            raise InputError(f"{path}: selfcal would replace the {role}. Give -o another folder.")


def _finished(output: Path, identity: dict[str, str]) -> dict[str, Any] | None:
    """The record, if the folder holds the whole result for these inputs."""
    try:
        record = json.loads((output / RECORD).read_text("utf-8"))
        return (
            dict(record)
            if record["inputs"] == identity and all((output / name).exists() for name in FILES)
            else None
        )
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _publish(rounds: Rounds, folder: RoundsFolder, output: Path, image: imaging.Image) -> dict[str, Any]:
    """The best round's solutions and sky, and the report. Returns the record."""
    from kalcal_cli.commands.plot.report import write_report  # matplotlib is slow to import
    from kalcal_cli.commands.selfcal.report import comparison, supplement

    best, draft = plan.best(folder.rounds), output / f".{SOLUTIONS}.partial"
    shutil.copyfile(folder.solutions(best.number), draft)
    with open_solutions(draft) as file:  # the round's own sky model goes with its folder
        config = yaml.safe_load(file.attrs["config"])
    config["sky"]["model"] = str((output / SKY).absolute())
    amend_attrs(draft, {"config": yaml.safe_dump(config, sort_keys=False, allow_unicode=True)})
    draft.replace(output / SOLUTIONS)
    with open_solutions(output / SOLUTIONS) as file:
        run = StoredRun(file)
        sky, warnings = subtracted_sky(run, run.observation()), json.loads(file.attrs["summary"])["warnings"]
    assert sky is not None
    replace_text(output / SKY, format_sky(sky))
    for warning in warnings:
        log.warning("%s", warning)
    record = {"best": best.number, "rounds": list(map(asdict, folder.rounds)), "image_rms": image.noise}
    record |= comparison(rounds.catalogue(), rounds.field.sources(sky), rounds.field)
    index, verdict = write_report(output / SOLUTIONS, output, supplement=supplement(record, image))
    log.info("Verdict: %s. Open %s in a browser.", verdict.grade, index)
    return record


def selfcal(
    config: str | Path | Mapping[str, Any],
    ms: str | Path | Sequence[str | Path],
    output: str | Path,
    options: ImageOptions = ImageOptions(),  # noqa: B008  # it is frozen
    *,
    overrides: Sequence[str] = (),
    rounds: int = MOST_ROUNDS,
    overwrite: bool = False,
    resume: bool = False,
    resources: Resources = Resources(),  # noqa: B008
    progress: Progress = lambda done, total: None,
) -> dict[str, Any]:
    """Fills the `output` folder, in at most so many `rounds`, and returns what `rounds.json` holds."""
    from kalcal_cli.commands.plot.folder import check_page

    settings, output = load_config(config, overrides), Path(output)
    paths = [str(path) for path in ([ms] if isinstance(ms, str | Path) else ms)]
    options.check()
    _check(settings, output)
    RoundsFolder(output).check(overwrite, resume)
    imaging.check_folder(output, FILES, overwrite or resume, paths)
    check_page(output)
    identity: dict[str, str] = {}
    taken = False

    def attempt(lost: WorkerLost | None, progress: Progress) -> dict[str, Any]:
        nonlocal taken  # once the folder is this run's, a new attempt resumes what it holds

        @contextmanager
        def opened(hold_out: bool = True) -> Iterator[tuple[Bands, Source]]:
            """A solve brings its own workers, so these last no longer than they are needed."""
            with linalg.use_threads(1), closing(open_bands(settings, resources, lost)) as bands:
                with hushed() if identity else nullcontext():
                    problem = inputs.open_problem(settings, paths, bands)
                identity.update(identity or inputs.identity(settings, problem))
                source = replace(problem.source, hold_out=hold_out)
                if source.planes == "scalar" and not settings.sky.model:  # later stages may part the hands
                    source = replace(source, planes="diagonal")
                bands.open(source)
                yield bands, source

        folder, done = RoundsFolder(output), False
        loop = Rounds(settings, paths, resources, folder, opened)
        if resume and not (folder.begun or overwrite):
            if record := _finished(output, identity):
                log.info("%s is complete already.", output)
                return record
            imaging.check_folder(output, FILES, False, paths)
        try:
            folder.open(identity, resume or taken)
            taken = True
            if folder.rounds:
                log.info("Resuming after round %d.", len(folder.rounds))
            loop.run(rounds, progress)
            if not folder.rounds:
                with opened(hold_out=False) as (bands, source):
                    imaging.write_images(bands, Task(source, None, settings), output, options, progress)
                raise InputError(
                    f"{paths[0]}: its image shows no source above the noise, so there is nothing to solve "
                    f"on. See {output / imaging.FILES[0]}; check data.column, and apply the calibrators."
                )
            solutions = folder.solutions(plan.best(folder.rounds).number)
            with opened(hold_out=False) as (bands, source):
                image = imaging.write_images(bands, Task(source, solutions), output, options, progress)
            record = _publish(loop, folder, output, image) | {"inputs": identity}
            replace_text(output / RECORD, json.dumps(record, indent=1))
            done = True
        finally:
            folder.close(remove=done)
        log.info(
            "Round %d is the best. Wrote %s in %s.",
            record["best"] + 1,
            ", ".join(FILES),
            output,
        )
        return record

    return surviving(attempt, progress, "Add --resume to the same command to go on.")
