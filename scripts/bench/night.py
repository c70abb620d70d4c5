"""kalcal's commands on a field with a sky model, as a user types them and with no edit of the config."""

import os
from dataclasses import dataclass
from pathlib import Path

from casacore.tables import table

from bench.process import Cost, Failed, Watch, installed, measure
from bench.scenes import first_steps
from kalcal_cli.commands.simulate.run import Simulation

RESIDUALS = "KALCAL_RESIDUALS"
WARM_UP_STEPS = 4


@dataclass(frozen=True)
class Night:
    """The inputs, and a folder for what kalcal makes of them."""

    subbands: tuple[Path, ...]
    skymodel: Path
    folder: Path

    @property
    def config(self) -> Path:
        return self.folder / "init.yaml"

    @property
    def solutions(self) -> Path:
        return self.folder / "solutions.h5"

    def init(self) -> Cost:
        cost = kalcal("init", *self.subbands, "--sky", self.skymodel)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.config.write_text(cost.output, "utf-8")
        return cost

    def run(self, *flags: str, watch: Watch | None = None) -> Cost:
        command = ["run", self.config, *self.subbands, "-o", self.solutions, "--quiet"]
        return kalcal(*command, *(flags or ["--overwrite"]), watch=watch)

    def subtract(self) -> Cost:
        """Writes the column RESIDUALS."""
        for ms in self.subbands:
            drop_column(ms, RESIDUALS)
        return kalcal("apply", self.solutions, *self.subbands, "--subtract", "--column", RESIDUALS)


def kalcal(*words: object, watch: Watch | None = None) -> Cost:
    return measure(installed("kalcal"), *words, watch=watch)


def drop_column(ms: Path, column: str) -> None:
    """So that every timed run pays for making it, and none for what the disk still has to write."""
    with table(str(ms), readonly=False, ack=False) as main:
        if column in main.colnames():
            main.removecols(column)
    os.sync()


def night_of(files: Simulation, folder: Path) -> Night:
    return Night(files.subbands, files.skymodel, folder)


def warm_up(files: Simulation, folder: Path) -> None:
    """Fills numba's cache on the first steps."""
    night = night_of(first_steps(files, WARM_UP_STEPS, folder), folder)
    night.init()
    night.run()
    night.subtract()


def inputs_in(folder: Path) -> tuple[Path, Path]:
    """A folder's one Measurement Set and one sky model."""
    sets, models = (sorted(folder.resolve().glob(pattern)) for pattern in ("*.ms", "*.skymodel"))
    if len(sets) != 1 or len(models) != 1:
        raise Failed(
            f"{folder} holds {len(sets)} *.ms and {len(models)} *.skymodel. Give a folder with one of each."
        )
    return sets[0], models[0]
