"""Makes a whole simulation: Measurement Sets, sky model, configs and truth."""

import re
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from kalcal_cli.commands.simulate.configs import best_config, paper_config
from kalcal_cli.commands.simulate.field import make_observation
from kalcal_cli.commands.simulate.options import Options
from kalcal_cli.commands.simulate.scenes import Scene, choose_scene
from kalcal_cli.commands.simulate.sources import make_sky, model_of
from kalcal_cli.commands.simulate.target.catalogue import catalogue_text
from kalcal_cli.commands.simulate.target.lobes import resolved
from kalcal_cli.commands.simulate.target.signal import write_night
from kalcal_cli.commands.simulate.target.sky import power_centres, target_skies
from kalcal_cli.commands.simulate.truth import write_truth
from kalcal_cli.commands.simulate.visibilities import write_visibilities
from kalcal_cli.errors import InputError
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.observation import Observation
from kalcal_cli.sky.patches import patch_centres

BYTES_PER_SAMPLE = 4 * 13  # four correlations, each with data, weight and flag


@dataclass(frozen=True)
class Simulation:
    """The files of a simulation."""

    subbands: tuple[Path, ...]  # the Measurement Sets, by ascending frequency
    skymodel: Path
    config: Path  # kalcal's own settings
    paper_config: Path
    truth: Path
    catalogue: Path | None = None  # of a survey field

    @property
    def ms(self) -> Path:
        """The Measurement Set; of several sub-bands, the first."""
        return self.subbands[0]

    @property
    def files(self) -> tuple[Path, ...]:
        return (
            *self.subbands,
            self.skymodel,
            self.config,
            self.paper_config,
            self.truth,
            *filter(None, [self.catalogue]),
        )


def simulate(
    telescope: str,
    directory: str | Path = ".",
    *,
    scene: str | None = None,
    name: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **options: Any,
) -> Simulation:
    """Simulates a scene of a telescope, such as `lofar` or `mwa`, into files whose names start with `name`.

    `options` are the fields of `Options`, such as `seed`, `steps` and `noise`. The files appear only once
    all of them are whole.
    """
    chosen = choose_scene(telescope, scene, Options(**options))
    directory, name = Path(directory), telescope if name is None else name
    if not name or Path(name).name != name:
        raise InputError(f"'{name}' cannot start the name of a file. Give --name a word, and -o the folder.")
    final = _paths(directory, name, chosen)
    observation = make_observation(chosen)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        old = _earlier_files(directory, name, final)
        if old and not overwrite:
            raise InputError(f"{old[0]} exists. Give --overwrite, or another folder or --name.")
        _check_space(directory, observation)
        with tempfile.TemporaryDirectory(".partial", "simulating-", directory) as scratch:
            draft = _paths(Path(scratch), name, chosen)
            done, total = count(1), chosen.steps * chosen.subbands
            _write(draft, chosen, observation, lambda: progress(next(done), total))
            for index, path in enumerate(old):
                path.rename(Path(scratch) / str(index))
            for source, target in zip(draft.files, final.files, strict=True):
                source.rename(target)
    except OSError as error:
        raise InputError(
            f"{directory}: cannot be written ({error.strerror}). Choose another folder."
        ) from error
    return final


def _paths(directory: Path, name: str, scene: Scene) -> Simulation:
    parts = [""] if scene.subbands == 1 else [f"-SB{i:03d}" for i in range(scene.subbands)]
    others = (directory / f"{name}{end}" for end in (".skymodel", ".yaml", "-paper.yaml", "-truth.h5"))
    catalogue = [directory / f"{name}-catalogue.csv"] * scene.is_survey
    return Simulation(tuple(directory / f"{name}{part}.ms" for part in parts), *others, *catalogue)


def _earlier_files(directory: Path, name: str, final: Simulation) -> list[Path]:
    """What the new files replace. Sub-bands left from a finer split would pass for parts of the new one."""
    names = {path.name for path in final.files}
    subband = re.compile(re.escape(name) + r"-SB\d{3,4}\.ms")
    split = len(final.subbands) > 1
    return sorted(p for p in directory.iterdir() if p.name in names or (split and subband.fullmatch(p.name)))


def _check_space(directory: Path, observation: Observation) -> None:
    samples = len(observation.times) * len(observation.ant1) * len(observation.channels.freq)
    need, free = samples * BYTES_PER_SAMPLE, shutil.disk_usage(directory).free
    if need > free:
        raise InputError(
            f"{directory}: the simulation needs {need / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free."
            " Lower --steps, --channels or --stations, or choose another folder."
        )


def _write(files: Simulation, scene: Scene, observation: Observation, advance: Callable[[], None]) -> None:
    if scene.is_target:
        sky, model = target_skies(scene, observation.phase_centre)
        centres = power_centres(model, observation.phase_centre, scene.beam_width)
        write_night(files.subbands, scene, observation, sky, advance)
        if files.catalogue:
            files.catalogue.write_text(catalogue_text(scene, sky), "utf-8")
            sky, model = resolved(scene, sky), resolved(scene, model)
        write_truth(files.truth, scene, observation, sky, centres)
    else:
        sky = make_sky(scene, observation.phase_centre)
        model = model_of(scene, sky)
        write_truth(files.truth, scene, observation, sky, patch_centres(sky))
        write_visibilities(files.subbands, files.truth, scene, observation, sky, advance)
    files.skymodel.write_text(format_sky(model), "utf-8")
    files.config.write_text(best_config(scene, files.skymodel.name), "utf-8")
    files.paper_config.write_text(paper_config(scene, files.skymodel.name), "utf-8")
