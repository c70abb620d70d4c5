"""Resumes a run that an earlier release began, whose checkpoint is of format 1 or 2.

Its journal holds only for the model that wrote it. So the run goes on with the options, terms and modes
that give that model. It keeps its first identity, by which each later resume knows it again.
"""

import hashlib
import json
import logging
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import yaml

from kalcal_cli.arrays import Array
from kalcal_cli.config.load import dump_config
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.options.base import Section
from kalcal_cli.problem.grouping import Kinds
from kalcal_cli.solve.journal import PER_STEP, Record, Records, record_types
from kalcal_cli.solve.lock.state import UNLOCKED
from kalcal_cli.solve.workspace import ANEW, CHECKPOINT_VERSION, EARLIER_FILES, Workspace
from kalcal_cli.terms.eigenscreen import Eigenscreen
from kalcal_cli.terms.registry import term_class

log = logging.getLogger(__name__)

# The keys of each section in format 1. The options of all terms count as one section.
_KEYS = {
    "": "sky data reference process evolution representation transform acquisition smoother sigma_points "
    "output",
    "sky": "model column flux patches directions smearing beam beam_fwhm dish_diameter",
    "data": "column field spw noise flip_uvw",
    "evolution": "operator stochastic_for adaptive kappa_memory",
    "sigma_points": "w0 alpha beta",
    "output": "covariance_every checkpoint_every max_parameters",
    "term": "type sigma start constant process_noise order memory prior per tie sources screen height degree "
    "half_width modes block",
}
_KEYS_OF_FORMAT_2 = {
    "sky": "fields evaluate feed_rotation beam_from_ms",
    "data": "uvrange antenna scan timerange",
    "evolution": "refresh_every",
    "term": "tolerance direct",
}
_SKY_OF_FORMAT_1 = {"feed_rotation": False, "beam_from_ms": False}


@dataclass(frozen=True)
class Continuation:
    """How a run goes on."""

    config: Config
    identity: dict[str, str] = field(default_factory=dict)  # the digests that it inherits
    kinds: Kinds = field(default_factory=dict)


def _drop_later_keys(plain: dict[str, Any], section: Section, keys: str) -> None:
    """Takes them out of a section's dump. One that the user has changed stays, and alters the digest."""
    for key, option in type(section).model_fields.items():
        if key not in keys.split() and getattr(section, key) == option.get_default(call_default_factory=True):
            plain.pop(key, None)


def identities(config: Config) -> list[dict[str, str]]:
    """The part of a run's identity that formats 1 and 2 took otherwise."""
    output, found = config.output.model_copy(update={"checkpoint_every": 1.0}), []
    for keys in (_KEYS, {name: f"{own} {_KEYS_OF_FORMAT_2.get(name, '')}" for name, own in _KEYS.items()}):
        plain = yaml.safe_load(dump_config(config.model_copy(update={"output": output})))
        _drop_later_keys(plain, config, keys[""])
        for name in keys.keys() - {"", "term"}:
            _drop_later_keys(plain[name], getattr(config, name), keys[name])
        for name, options in config.process.items():
            _drop_later_keys(plain["process"][name], options, keys["term"])
        text = yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)
        found.append({"config": hashlib.sha256(text.encode()).hexdigest()})
    return found


def continued(config: Config, saved: dict[str, Array]) -> Continuation:
    """For the run of this checkpoint, if there is one."""
    begun = json.loads(str(saved.get("identity", "{}")))
    matches = [one.items() <= begun.items() for one in identities(config)] if "done" in saved else []
    if not any(matches):
        return Continuation(config)
    version = matches.index(True) + 1
    log.info(
        "This run was begun by kalcal 0.%d, so it keeps that version's model of the sky and the beam.",
        version,
    )
    # Gains at each source went with a held covariance, and with a screen that had no rates.
    at_sources = "refreshed" in saved or bool(saved.get("summed"))
    screens = [name for name, options in config.process.items() if term_class(options).traits.turbulent]
    sky = {"evaluate": "sources" if at_sources else "patches"} | (_SKY_OF_FORMAT_1 if version == 1 else {})
    process = config.process | {
        name: config.process[name].model_copy(update={"order": 0, "process_noise": None})
        for name in screens
        if at_sources
    }
    changed = config.model_copy(update={"sky": config.sky.model_copy(update=sky), "process": process})
    return Continuation(
        changed, identities(config)[version - 1], {} if at_sources else dict.fromkeys(screens, Eigenscreen)
    )


def completed(saved: dict[str, Array], workspace: Workspace, steps: int) -> dict[str, Array]:
    """A checkpoint's state in today's format, with its journal rewritten beside the old one.

    Runs of format 1 tried the first step with data in place of a rehearsal, and bridged no gaps. Their
    statistics of coherent noise are missing too, and the lock state starts them afresh.
    """
    if saved["format_version"] == CHECKPOINT_VERSION:
        return saved
    done, stations = int(saved["done"]), len(saved["ever"])
    refreshed = saved.get("refreshed", np.arange(done))
    lacking = {
        "survey.best": saved["survey.first"],
        "survey.opens_well": np.array(True),
        "status": np.full((steps, stations), UNLOCKED, np.int8),
        "refreshes": np.array(len(refreshed)),
        "due": saved["done"],
    }
    try:
        _rewrite_journal(
            workspace, (len(saved["seen"]), len(saved["mean"]), stations), done, saved.get("refreshed")
        )
    except OSError as error:
        if error.errno:
            raise
        raise InputError(f"{workspace.folder}: its journal is incomplete. {ANEW}") from error
    with open_solutions(workspace.live) as file:  # the solutions so far hold the modes
        for name in (name for name in file.soltabs if file.has(f"{name}/pairs")):
            for part in ("nodes", "station_modes", "sky_modes", "pairs"):
                lacking[f"dataset.{name}/{part}"] = file.dataset(f"{name}/{part}")[:]
    return lacking | saved


def _rewrite_journal(
    workspace: Workspace, sizes: tuple[int, int, int], done: int, refreshed: Array | None
) -> None:
    """Its matrices lay in each step's record. Or, if only some steps were `refreshed`, they lay apart."""
    step, matrices = record_types(*sizes)
    order = (
        "mean",
        "rows",
        "point",
        "gradient",
        "matrix",
        *PER_STEP,
        "anchor",
        "chi2",
        "measured_phase",
        "lock",
        "inflation",
    )
    types = dict(step.fields or {}) | (dict(matrices.fields or {}) if refreshed is None else {})
    layout = np.dtype([(name, types[name][0]) for name in order if name in types], align=True)
    journal = workspace.open_journal(*sizes)
    with ExitStack() as stack:
        steps, apart = (
            stack.enter_context(closing(Records(workspace.folder / name, dtype)))
            for name, dtype in zip(EARLIER_FILES, (layout, matrices), strict=True)
        )
        for index in range(done):
            record: Record = steps.read(index) | {"refresh": index}
            if refreshed is not None:  # its gradient was that at the mean
                slot = int(np.searchsorted(refreshed, index, "right")) - 1
                record |= apart.read(slot) | {"refresh": slot, "point": record["mean"]}
            journal.write(index, record, refreshed is None or index in refreshed)
