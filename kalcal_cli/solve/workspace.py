"""The folder beside the output in which an unfinished run lives."""

import json
import os
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.filter.blocks import Layout
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.lock import lock_folder
from kalcal_cli.solve.journal import FILES, Journal

CHECKPOINT_VERSION = 3
ANEW = "Give --overwrite without --resume to start anew."
EARLIER_FILES = ("journal", "refreshes")  # the journal of formats 1 and 2
_OWN_FILES = {
    "lock",
    *FILES,
    *EARLIER_FILES,
    "checkpoint.npz",
    "draft.npz",
    "filtered.h5",
    "final.h5",
    "refined.skymodel",
}


def section(saved: dict[str, Array], name: str) -> dict[str, Any]:
    """The entries of a checkpoint that are called `name.key`, by key."""
    own = {key.partition(".")[2]: value for key, value in saved.items() if key.startswith(f"{name}.")}
    return {key: value if value.ndim else value.item() for key, value in own.items()}


class Workspace:
    """`OUTPUT.partial/` holds the journal, the checkpoint and the solutions so far.

    The output itself is replaced in one move, when the new one is whole.
    """

    def __init__(self, output: Path) -> None:
        if output.is_dir():
            raise InputError(f"{output}: is a folder. Give -o the name of a file.")
        self.output = output
        self.folder = output.with_name(output.name + ".partial")
        self.live, self.final = self.folder / "filtered.h5", self.folder / "final.h5"
        self._journal: Journal | None = None
        self.refined_sky = output.with_name(output.stem + "-refined.skymodel")
        self._checkpoint = self.folder / "checkpoint.npz"
        self._lock: int | None = None
        self._identity: dict[str, str] = {}
        self._worth_keeping = False
        # Of a run that follows its data: what every checkpoint holds. Its folder outlasts its end.
        self.lasting: dict[str, Any] = {}

    def journal_bytes(self) -> int:
        """What an earlier attempt has written of the journal, and a new one need not find room for."""
        return sum(path.stat().st_size for path in map(self.folder.joinpath, FILES) if path.exists())

    def open_journal(self, values: int, state: int, stations: int, layout: Layout | None = None) -> Journal:
        """For a state of this size, in place of any that is open."""
        self._close_journal()
        self._journal = Journal(self.folder, values, state, stations, layout)
        return self._journal

    def _close_journal(self) -> None:
        if self._journal:
            self._journal.close()
        self._journal = None

    def check(self, overwrite: bool, resume: bool) -> None:
        """Refuses what can be refused before any data are read."""
        self._check_place()
        if overwrite or resume:
            return
        if self.output.exists():
            raise InputError(f"{self.output} exists. Give --overwrite, or another name with -o.")
        if "done" in self._load():
            raise InputError(
                f"{self.folder} holds an unfinished run. Give --resume to go on, or --overwrite."
            )

    def _check_place(self) -> None:
        parent = self.output.absolute().parent
        if not parent.is_dir():
            raise InputError(f"{self.output}: its folder does not exist. Give -o a file in one that does.")
        if not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(f"{self.output}: its folder cannot be written. Give -o a file in another.")
        if self.output.exists() and not self.output.is_file():
            raise InputError(f"{self.output}: is a device or a pipe. Give -o the name of a file.")
        # The folder is removed at the end, with all that it holds. NFS keeps removed files as .nfs*.
        found = os.listdir(self.folder) if self.folder.is_dir() else [self.folder.name] * self.folder.exists()
        if foreign := sorted(
            name for name in found if name not in _OWN_FILES and not name.startswith(".nfs")
        ):
            raise InputError(
                f"{self.folder}: the run works in a folder of this name, and {foreign[0]} is not its own. "
                "Move that away, or give another name with -o."
            )

    def begun(self) -> dict[str, Array]:
        """The checkpoint of the run that is under way; empty if there is none."""
        return self._load()

    def finished(self, *identities: dict[str, str]) -> dict[str, Any] | None:
        """The summary, if the output is that of a run of such an identity and no other is under way."""
        if self._checkpoint.exists() or not self.output.exists():
            return None
        with suppress(InputError), open_solutions(self.output) as file:
            if json.loads(file.attrs.get("inputs", "{}")) in identities:
                shutil.rmtree(self.folder, ignore_errors=True)
                return dict(json.loads(file.attrs["summary"]))
        return None

    def open(self, identity: dict[str, str], overwrite: bool, resume: bool) -> dict[str, Array]:
        """Takes the folder. Returns the checkpoint to go on from, which is empty for a new start."""
        self.folder.mkdir(exist_ok=True)
        lock = lock_folder(
            self.folder, f"{self.output}: another run is writing it. Wait, or choose another name."
        )
        self._lock, self._identity, self._worth_keeping = lock, identity, self._checkpoint.exists()
        saved = self._load() if resume else {}
        if saved:
            earlier = json.loads(str(saved["identity"]))
            if changed := [name for name in identity if earlier.get(name) != identity[name]]:
                raise InputError(
                    f"{self.folder}: the {' and the '.join(changed)} changed since this run began. {ANEW}"
                )
        elif self.output.exists() and not overwrite:
            raise InputError(
                f"{self.output} exists, and is of another run, so nothing can be resumed. {ANEW}"
            )
        if "done" in saved:
            return saved
        self.save({})
        for name in (*FILES, *EARLIER_FILES):
            (self.folder / name).unlink(missing_ok=True)
        return {}

    def _load(self) -> dict[str, Array]:
        if not self._checkpoint.exists():
            return {}
        try:
            with np.load(self._checkpoint) as file:
                saved = dict(file)
            version = int(saved["format_version"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self._checkpoint} is damaged. {ANEW}") from error
        if version > CHECKPOINT_VERSION:
            raise InputError(
                f"{self._checkpoint} was written by a newer kalcal. Upgrade kalcal to resume it."
            )
        return saved

    def save(self, state: dict[str, Any]) -> None:
        """Replaces the checkpoint in one move."""
        if self._journal:
            self._journal.sync()
        draft = self.folder / "draft.npz"
        with draft.open("wb") as file:
            identity = json.dumps(self._identity)
            np.savez(file, format_version=CHECKPOINT_VERSION, identity=identity, **self.lasting, **state)
            file.flush()
            if state:
                os.fsync(file.fileno())
        draft.replace(self._checkpoint)
        self._worth_keeping = bool(state or (self.lasting and self.output.exists()))

    def publish(self, refined_sky: str | None) -> None:
        """Puts the final file, and any refined sky model, in place."""
        if refined_sky is not None:
            draft = self.folder / "refined.skymodel"
            draft.write_text(refined_sky, "utf-8")
            draft.replace(self.refined_sky)
        # Otherwise a power cut could leave an empty file in place of the old output and the checkpoint.
        with self.final.open("r+b") as file:
            os.fsync(file.fileno())
        self.final.replace(self.output)
        self._worth_keeping = bool(self.lasting)  # more data may come
        if not self._worth_keeping:
            self._checkpoint.unlink()

    def close(self) -> None:
        """Removes the folder, unless it holds steps that a resumed run can use."""
        self._close_journal()
        if self._lock is not None:
            if not self._worth_keeping:
                shutil.rmtree(self.folder, ignore_errors=True)
            os.close(self._lock)
            self._lock = None
