"""Reads a sky model in any supported format."""

import re
from pathlib import Path

from kalcal_cli.io.skymodel import hyperdrive, tigger
from kalcal_cli.io.skymodel.columns import format_of
from kalcal_cli.io.skymodel.images import image_set, is_fits, read_images
from kalcal_cli.io.skymodel.makesourcedb import read_makesourcedb
from kalcal_cli.io.skymodel.surveys import is_header, read_survey
from kalcal_cli.io.skymodel.tables import fits_table, text_table, votable
from kalcal_cli.observation import Observation
from kalcal_cli.sky.catalogue import Catalogue
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.survey import usable
from kalcal_cli.text import read_text

_LOOKED_AT = 100_000  # characters that tell a format
# Tigger's default columns: a name, then hours, minutes, seconds, degrees, minutes, seconds and a flux.
_TIGGER_ROW = re.compile(r"[^\s,]+(\s+[+-]?\d+\s+\d+\s+\d+(\.\d*)?){2}\s+[+-]?[\d.]")


def read_sky(path: str | Path, observation: Observation | None = None) -> Sky:
    """Reads a model or a catalogue; the content decides. A catalogue is cut to an observation's field."""
    origin = str(path)
    if is_fits(Path(path)):
        if (table := fits_table(Path(path))) is None:
            return read_images(Path(path))
    elif hyperdrive.MARK.search((text := read_text(path))[:_LOOKED_AT]):
        return usable(hyperdrive.read_hyperdrive(text, origin), observation, origin)
    elif (table := votable(text, origin) or text_table(text, origin, is_header)) is None:
        return parse_sky(text, origin)
    return usable(read_survey(table), observation, origin)


def model_files(path: Path) -> list[Path]:
    """All files that read_sky reads for this path."""
    return image_set(path) if is_fits(path) else [path]


def parse_sky(text: str, origin: str) -> Sky:
    """Makesourcedb or Tigger text. `origin` names it in messages."""
    catalogue = Catalogue(origin)
    if tigger.HTML_MARK.search(text):
        tigger.read_html(text, catalogue)
    elif tigger.ASCII_HEADER.search(text) or _is_bare_tigger_table(text):
        tigger.read_ascii(text, catalogue)
    else:
        read_makesourcedb(text, catalogue)
    return catalogue.sky()


def _is_bare_tigger_table(text: str) -> bool:
    for line in map(str.strip, text.split("\n")):
        if format_of(line):
            break
        if line and not line.startswith("#"):
            return bool(_TIGGER_ROW.match(line))
    return False


def summarise(path: str | Path) -> dict[str, object]:
    """Counts and total flux (Jy), ready for JSON. Skipped sources and empty patches do not count."""
    sky = read_sky(path)
    return {
        "sources": len(sky.names),
        "gaussians": int(sky.gaussian.sum()),
        "patches": len(sky.patch_names),
        "patch_names": list(sky.patch_names),
        "flux": float(sky.stokes[:, 0].sum()),
    }
