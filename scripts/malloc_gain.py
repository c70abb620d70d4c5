"""Measures what the tuning of malloc in kalcal_cli/allocator.py gains in whole runs. For an idle machine.

python scripts/malloc_gain.py [--repeats N]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from bench.process import measure

from kalcal_cli.api import simulate

SCENES = ("calibrator", "smooth", "turbulent")
COMMAND = "from kalcal_cli.cli import console; console()"
UNTUNED = "import kalcal_cli.allocator as a; a.keep_freed_memory = lambda: None; "


def gain(folder: Path, scene: str, repeats: int) -> None:
    files = simulate("lofar", folder, scene=scene)
    arguments = ["run", files.config, files.ms, "-o", folder / "out.h5", "--overwrite", "--quiet"]
    commands = [[sys.executable, "-c", code, *arguments] for code in (COMMAND, UNTUNED + COMMAND)]
    measure(*commands[0])  # it may have to compile
    # They take turns, so that a change of load meets both alike.
    seconds = [[measure(*command).seconds for command in commands] for _ in range(repeats)]
    tuned, untuned = np.median(seconds, axis=0)
    print(f"{scene}: {tuned:.2f} s, and {untuned:.2f} s without it; a gain of {untuned / tuned:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    for scene in SCENES:
        with tempfile.TemporaryDirectory() as folder:
            gain(Path(folder), scene, repeats)


if __name__ == "__main__":
    main()
