"""What kalcal and DP3 leave of a field when they have subtracted its model. The input is only read."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from bench import dp3
from bench.night import RESIDUALS, Night

LABELS = {"kalcal": "kalcal", "dp3": "DP3 ddecal"}


@dataclass(frozen=True)
class Residuals:
    ms: Path
    column: str


def writable_copy(ms: Path, copy: Path) -> Path:
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(ms, copy, copy_function=shutil.copyfile)
    for folder in (copy, *filter(Path.is_dir, copy.rglob("*"))):
        folder.chmod(0o755)
    return copy


def after_kalcal(ms: Path, skymodel: Path, folder: Path) -> Residuals:
    """Leaves solutions.h5 in the folder too."""
    night = Night((writable_copy(ms, folder / "kalcal.ms"),), skymodel, folder)
    night.init()
    night.run()
    night.subtract()
    return Residuals(night.subbands[0], RESIDUALS)


def after_dp3(ms: Path, skymodel: Path, folder: Path, reuse: bool = False) -> Residuals:
    """With `reuse`, the folder's finished run stands, since it takes minutes."""
    if not (reuse and (folder / "dp3.h5").exists()):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "dp3.h5").unlink(missing_ok=True)
        dp3.solve_target(ms, skymodel, folder / "dp3-draft.h5", folder / "dp3.ms")
        (folder / "dp3-draft.h5").rename(folder / "dp3.h5")
    return Residuals(folder / "dp3.ms", "DATA")
