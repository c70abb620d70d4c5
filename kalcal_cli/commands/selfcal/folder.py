"""The folder in which unfinished rounds live, inside the output folder."""

import json
import os
import re
import shutil
from dataclasses import asdict
from pathlib import Path

from kalcal_cli.commands.selfcal.plan import Round
from kalcal_cli.errors import InputError
from kalcal_cli.io.lock import lock_folder

_OWN = re.compile(
    r"lock|(state\.json|sky-\d+\.skymodel)(\.draft)?|round-\d+(\.h5(\.partial)?|-refined\.skymodel)|\.nfs.*"
)
_ANEW = "Give --overwrite without --resume to start anew."


def replace_text(path: Path, text: str) -> None:
    """In one move, so that a kill leaves the old file or the new."""
    draft = path.with_name(path.name + ".draft")
    draft.write_text(text, "utf-8")
    draft.replace(path)


class RoundsFolder:
    """It keeps the `rounds` that are done, and the plan for the one `pending`, whose sky is written."""

    def __init__(self, output: Path) -> None:
        self.path = output.absolute() / "selfcal.partial"
        self.rounds: list[Round] = []
        self.pending: Round | None = None
        self._identity: dict[str, str] = {}
        self._lock: int | None = None

    def check(self, overwrite: bool, resume: bool) -> None:
        """Refuses what can be refused before any data are read."""
        found = os.listdir(self.path) if self.path.is_dir() else [self.path.name] * os.path.lexists(self.path)
        if foreign := sorted(name for name in found if not _OWN.fullmatch(name)):
            raise InputError(
                f"{self.path}: selfcal works in a folder of this name, and {foreign[0]} is not its own. "
                "Move that away, or give -o another folder."
            )
        if self.begun and not (overwrite or resume):
            raise InputError(f"{self.path} holds unfinished rounds. Give --resume to go on, or --overwrite.")

    @property
    def begun(self) -> bool:
        return (self.path / "state.json").exists()

    def open(self, identity: dict[str, str], resume: bool) -> None:
        """Takes the folder, and what it holds if that is to be resumed."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = lock_folder(
            self.path, f"{self.path}: another selfcal is at work in it. Wait, or give -o another folder."
        )
        self._lock, self._identity = lock, identity
        if not (resume and self.begun):
            for path in self.path.iterdir():
                if path.name != "lock":
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
            return
        try:
            state = json.loads((self.path / "state.json").read_text("utf-8"))
            self.rounds = [Round(**one) for one in state["rounds"]]
            self.pending = state["pending"] and Round(**state["pending"])
            changed = [name for name in identity if state["identity"].get(name) != identity[name]]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path / 'state.json'} is damaged. {_ANEW}") from error
        if changed:
            raise InputError(f"{self.path}: the {' and the '.join(changed)} changed since it began. {_ANEW}")

    def save(self) -> None:
        state = {"rounds": list(map(asdict, self.rounds)), "pending": self.pending and asdict(self.pending)}
        replace_text(self.path / "state.json", json.dumps(state | {"identity": self._identity}))

    def sky(self, number: int) -> Path:
        return self.path / f"sky-{number}.skymodel"

    def solutions(self, number: int) -> Path:
        return self.path / f"round-{number}.h5"

    def keep_solutions(self, *numbers: int) -> None:
        """The others' would only fill the disk."""
        for one in self.rounds:
            if one.number not in numbers:
                self.solutions(one.number).unlink(missing_ok=True)

    def close(self, remove: bool) -> None:
        if self._lock is not None:
            if remove or not self.begun:
                shutil.rmtree(self.path, ignore_errors=True)
            os.close(self._lock)
            self._lock = None
