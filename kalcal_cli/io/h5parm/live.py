"""The solutions so far of a run that follows its data: a folder of short solution files, and their status.

One HDF5 file cannot grow while others read it. Each file here is replaced in one move instead, so a reader
keeps what it has opened, and a step costs the same however long the run has lasted.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from kalcal_cli.errors import InputError

_SUFFIX, _BLOCKS, _DRAFT = ".live", "[0-9]" * 6 + ".h5", ".draft"


@dataclass(frozen=True)
class Status:
    """What `status.json` holds. The files that it speaks of are in place before it is."""

    state: str  # "running" or "ended"
    steps: int  # that have been filtered
    time: float  # MJD s, of the last of them
    final_steps: int  # whose values will not change
    final_time: float | None
    block_steps: int  # in each file
    delay: float  # s by which the last solution came after its data
    updated: float  # Unix time


class LiveSolutions:
    """The folder `OUTPUT.live`, which is named by the run's output or by itself."""

    def __init__(self, output: Path) -> None:
        self.folder = output if output.suffix == _SUFFIX else output.with_name(output.name + _SUFFIX)
        self.page, self._status = self.folder / "index.html", self.folder / "status.json"

    def status(self) -> Status | None:
        """None before the first step."""
        try:
            return Status(**json.loads(self._status.read_text()))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, TypeError) as error:
            raise InputError(f"{self._status}: no status that this kalcal wrote. Remove it.") from error

    def block(self, number: int) -> Path:
        """The file of the steps from `number` x `block_steps` on."""
        return self.folder / f"{number:06d}.h5"

    def clear(self) -> None:
        """Makes the folder, without the files of any earlier run."""
        if self.folder.exists() and not self._status.exists() and not self._holds_only_its_own():
            raise InputError(
                f"{self.folder}: the solutions so far go to a folder of this name, and this is not the run's "
                "own. Move it away, or give another name with -o."
            )
        self.folder.mkdir(exist_ok=True)
        for path in (self._status, self.page, *self.folder.glob(_BLOCKS)):
            path.unlink(missing_ok=True)

    def _holds_only_its_own(self) -> bool:
        own = {self.folder / _DRAFT, *self.folder.glob(_BLOCKS)}
        return self.folder.is_dir() and own.issuperset(self.folder.iterdir())

    @contextmanager
    def replacing(self, path: Path) -> Iterator[Path]:
        """Yields a file to write, which then takes the place of one in the folder."""
        draft = self.folder / _DRAFT
        yield draft
        draft.replace(path)

    def announce(self, status: Status) -> None:
        """Replaces the status."""
        with self.replacing(self._status) as draft:
            draft.write_text(json.dumps(asdict(status)))
