"""The start-up summary of a run, and the refusal of one that cannot fit."""

import logging
import shutil
from typing import Any

from kalcal_cli.commands.run.cost import Cost
from kalcal_cli.config.schema import Config, OutputConfig
from kalcal_cli.errors import InputError
from kalcal_cli.io.ms.selection import counted, listing
from kalcal_cli.memory import memory_limit
from kalcal_cli.problem.build import wants_blocks
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.estimator import holds_covariance
from kalcal_cli.solve.workspace import Workspace

log = logging.getLogger(__name__)


def announce(config: Config, model: Model, cost: Cost, workspace: Workspace) -> dict[str, Any]:
    """Logs the start-up summary, and refuses a run that cannot fit."""
    observation, directions = model.observation, model.setting.direction_names
    freq, names = observation.channels.freq / 1e6, observation.antennas.names
    counts = {"station": names, "baseline": model.ends, "step": observation.times, "channel": freq}
    log.info(
        "Data: %s, field %s; %s in %s, %s MHz.",
        observation.telescope or "an unnamed telescope",
        observation.field or "(no name)",
        ", ".join(counted(len(axis), noun) for noun, axis in counts.items()),
        counted(len(observation.windows), "window"),
        " to ".join(dict.fromkeys(f"{end:.6g}" for end in (freq.min(), freq.max()))),
    )
    islands = f", in {counted(len(model.flux), 'island')}" * (len(model.flux) > len(directions))
    log.info("Sky: %s%s: %s.", counted(len(directions), "direction"), islands, listing(directions))
    sizes = ", ".join(
        [*(f"{t.name} {t.size}" for t in model.terms), *["and a bandpass"] * bool(model.bandpass)]
    )
    log.info(
        "State: %d parameters (%s)%s.",
        model.size,
        sizes,
        ", in a block for each station" * bool(model.layout),
    )
    if wants_blocks(config, model.observation) and (
        linking := [t.name for t in model.terms if t.links_stations]
    ):
        say = log.warning if config.evolution.covariance == "blocks" else log.info
        say("The covariance is dense, which is slower than blocks, since %s links the stations.", linking[0])
    remedy = "Solve for fewer windows or directions, or use a screen or `bandpass` in place of `per`"
    if not model.size:
        raise InputError(
            "process: nothing is left to track. Add a term such as `phase: {}`, or untie stations."
        )
    cheap = model.layout or holds_covariance(config, model)  # then the memory is the limit
    chosen = config.output.max_parameters != OutputConfig().max_parameters
    if model.size > config.output.max_parameters and (chosen or not cheap):
        raise InputError(
            f"process: the state has {model.size} parameters, above the limit of "
            f"{config.output.max_parameters}. {remedy}, or raise output.max_parameters."
        )
    log.info(
        "Estimated: %.2f GB of memory, %.2f GB of temporary disk, a file of %.2f GB, and %s.",
        *(size / 1e9 for size in (cost.memory, cost.disk, cost.file)),
        f"{cost.seconds:.0f} s" if cost.seconds < 600 else f"{cost.seconds / 60:.0f} min",
    )
    if cost.memory > (limit := memory_limit()).size:
        raise InputError(
            f"process: the run needs {cost.memory / 1e9:,.1f} GB of memory, more than {limit}. {remedy}."
        )
    output = workspace.output
    if cost.disk - workspace.journal_bytes() > (free := shutil.disk_usage(output.absolute().parent).free):
        raise InputError(
            f"{output}: the run needs {cost.disk / 1e9:.1f} GB beside it for a while, and "
            f"{free / 1e9:.1f} GB are free. Free some, or give -o a file on another disk."
        )
    plan = {"steps": len(observation.times), "stations": len(names), "parameters": model.size}
    return plan | {
        "directions": len(directions),
        "memory_bytes": cost.memory,
        "disk_bytes": round(cost.disk),
        "file_bytes": round(cost.file),
        "estimated_seconds": cost.seconds,
    }
