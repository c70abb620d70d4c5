"""The report's folder. Only what an earlier report wrote is ever replaced or removed."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kalcal_cli.commands.plot.style import SOFTWARE
from kalcal_cli.errors import InputError

INDEX = "index.html"
PAGE_MARK = f'<meta name="generator" content="{SOFTWARE}">'
_PNG_MARK = f"Software\0{SOFTWARE}"
_FIGURE = re.compile(rb'<figure data-file="([\w-]+\.png)"')


def check_page(folder: Path) -> None:
    """Refuses a folder that holds somebody else's page."""
    if _is_foreign(folder / INDEX, PAGE_MARK):
        raise InputError(f"{folder / INDEX} exists and is no report of kalcal. Give -o another folder.")


class Folder:
    """Takes the figures, then the page."""

    def __init__(self, path: Path) -> None:
        self.path, self.index = path, path / INDEX
        self._written: set[str] = set()
        with self._writing():
            path.mkdir(parents=True, exist_ok=True)
            check_page(path)
            earlier = _FIGURE.findall(self.index.read_bytes()) if self.index.exists() else []
        self._earlier = {name.decode() for name in earlier}

    def add_figure(self, title: str, content: bytes) -> str:
        """Writes a PNG, and returns its name: the title, numbered if another file has that name."""
        stem = re.sub(r"[^a-z0-9_-]+", "_", title.lower())[:80]
        name, copy = f"{stem}.png", 1
        with self._writing():
            while name in self._written or _is_foreign(self.path / name, _PNG_MARK):
                copy += 1
                name = f"{stem}-{copy}.png"
            self._replace(name, content)
        self._written.add(name)
        return name

    def finish(self, page: str) -> Path:
        """Writes the page, and removes the figures that only the page before it showed."""
        with self._writing():
            self._replace(INDEX, page.encode(errors="replace"))
            for name in self._earlier - self._written:
                if not _is_foreign(self.path / name, _PNG_MARK):
                    (self.path / name).unlink(missing_ok=True)
        return self.index

    def _replace(self, name: str, content: bytes) -> None:
        draft = self.path / f".{uuid.uuid4().hex}.partial"
        try:
            draft.write_bytes(content)
            draft.replace(self.path / name)
        finally:
            draft.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{self.path}: cannot be written ({cause}). Give -o another folder.") from error


def _is_foreign(path: Path, mark: str) -> bool:
    if not os.path.lexists(path):
        return False
    if path.is_symlink() or not path.is_file():
        return True
    with path.open("rb") as file:
        return mark.encode() not in file.read(512)
