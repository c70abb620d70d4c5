"""What a run reads, found and checked before its first step."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

from kalcal_cli.commands.run.mirror import mirror_warning
from kalcal_cli.commands.run.stream import Opening
from kalcal_cli.config.load import dump_config
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.io.beam_cubes import cube_files
from kalcal_cli.io.ms.narrowing import narrow
from kalcal_cli.io.ms.scan import combine, merged_notes
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.skymodel.read import model_files
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.problem.build import Problem, make_problem, read_model
from kalcal_cli.problem.calibrators import Calibrators
from kalcal_cli.problem.grouping import Kinds
from kalcal_cli.sky.patches import check_in_view
from kalcal_cli.solve.workspace import Workspace
from kalcal_cli.terms.registry import term_type

log = logging.getLogger(__name__)


def open_problem(
    config: Config,
    paths: Sequence[str],
    bands: Bands,
    earlier: Kinds | None = None,
    opening: Opening | None = None,
) -> Problem:
    """Reads the sky model, and indexes the Measurement Sets, or the `opening` of those that grow."""
    data = config.data
    calibrators = Calibrators.named_in(config, paths) if config.sky.fields else None
    scans = bands.scan(
        calibrators.holders(paths) if calibrators else paths,
        column=data.column,
        model_columns=config.sky.model_columns,
        field=calibrators.keys if calibrators else data.field,
        spw=data.spw,
        numbered=bool(data.scan),
        rows=opening.rows if opening else None,
    )
    if opening:
        scans = [one.with_steps(opening.holds(one)) for one in narrow(scans)]
    chosen = narrow(
        scans, scan=data.scan, timerange=data.timerange, antenna=data.antenna, uvrange=data.uvrange
    )
    if calibrators:
        sky, problem = None, calibrators.problem(config, chosen)
    else:
        observation = combine(chosen)
        if (sky := read_model(config, observation)) is not None:
            check_in_view(sky, observation, str(config.sky.model))
        problem = make_problem(config, sky, observation, chosen, earlier)
    observation = problem.source.observation
    for note in merged_notes(scans):
        log.warning("%s", note)
    if not data.flip_uvw and (mirrored := mirror_warning(scans, sky)):
        log.warning("%s", mirrored)
    rotates = any(term_type(one.type).traits.rotation for one in config.process.values())
    if observation.feeds == "circular" and rotates:
        log.warning(
            "DP3 applies a rotation measure as if the feeds were linear, and these are circular. "
            "Use `kalcal apply`, or give DP3 the gains that `kalcal export` writes."
        )
    present = set(observation.antennas.names)
    everyone = zip(observation.all_antennas.names, observation.all_antennas.labels, strict=True)
    if absent := [label for name, label in everyone if name not in present]:
        log.info("No rows, so no solutions, for %s.", listing(absent))
    return problem


def input_files(config: Config) -> dict[str, Path]:
    """The files that the config names, by their role."""
    files = {f"start of {name}": Path(one.start.file) for name, one in config.process.items() if one.start}
    models = {f"sky model of {name}": one.model for name, one in (config.sky.fields or {}).items()}
    for role, model in (models | {"sky model": config.sky.model}).items():
        for path in model_files(model) if model else ():
            files[role if path == model else f"{role} ({path.name})"] = path
    for path in cube_files(config.sky.beam_files) if config.sky.beam_files else ():
        files[f"beam ({path.parent.name}/{path.name})"] = path
    return files


def check_outputs(config: Config, paths: Sequence[str], workspace: Workspace, may_replace: bool) -> None:
    """No output may take the place of an input."""
    outputs = [workspace.output]
    if any(term_type(options.type).traits.sky for options in config.process.values()):
        outputs.append(workspace.refined_sky)
        if workspace.refined_sky.exists() and not may_replace:
            raise InputError(f"{workspace.refined_sky} exists. Give --overwrite, or another name with -o.")
    inputs = input_files(config) | {f"Measurement Set {path}": Path(path) for path in paths}
    for output in outputs:
        for role, path in inputs.items():
            if output.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{output}: writing it would change the {role}. Give another name with -o.")


def identity(config: Config, problem: Problem) -> dict[str, str]:
    """Digests of all that the solutions depend on."""
    output = config.output.model_copy(update={"checkpoint_every": 1.0})
    texts = {
        # The same config made another model in earlier formats, which `migration` knows by their digests.
        "config": "format 3\n" + dump_config(config.model_copy(update={"output": output})),
        "Measurement Set": "".join(sorted(scan.fingerprint for scan in problem.source.scans)),
    }
    digests = {role: hashlib.sha256(text.encode()).hexdigest() for role, text in texts.items()}
    for role, path in input_files(config).items():
        with path.open("rb") as file:
            digests[role] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests
