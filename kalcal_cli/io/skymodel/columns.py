"""The syntax of makesourcedb text: its format line, and rows split into named fields."""

import re
from typing import NamedTuple

DEFAULT_FORMAT = "Name, Type, Ra, Dec, I, Q, U, V, MajorAxis, MinorAxis, Orientation"

_ENCLOSED = r"""'([^']*)'|"([^"]*)"|(\[[^\]]*\])"""
_COLUMN = re.compile(
    rf"""\s*+([\w:]++)(?:\s*+=\s*+((?i:fixed)(?=['"]))?(?:{_ENCLOSED}|([^\s,;'"\[]*+)))?\s*+([,;]?)"""
)
# One field and the separator after it. Quotes and brackets count only where they enclose a whole field.
_FIELD = {
    ",": re.compile(rf"\s*+(?:(?:{_ENCLOSED})\s*+|([^,]*+))(?:,|$)"),
    ";": re.compile(rf"\s*+(?:(?:{_ENCLOSED})\s*+|([^;]*+))(?:;|$)"),
    "": re.compile(rf"\s*+(?:{_ENCLOSED}|(\S*+))(?:\s++|$)"),
}
_FORMAT_FIRST = re.compile(r"[#\s]*+format\s*+=(.*)", re.IGNORECASE)
_FORMAT_LAST = re.compile(r"[#\s]*+(\(.*\))\s*+=\s*+format[\s,;]*+", re.IGNORECASE)
_COMMENT = re.compile(r"""('[^']*'|"[^"]*")|\s#.*""")


class Column(NamedTuple):
    name: str  # as the file spells it
    key: str  # in lower case
    default: str
    fixed: bool  # a constant that the rows leave out
    separator: str  # what follows the field; empty for white space


def format_of(line: str) -> str | None:
    """The column list of a `format = ...` or `# (...) = format` line; None for any other line."""
    match = _FORMAT_FIRST.fullmatch(line) or _FORMAT_LAST.fullmatch(line)
    return match[1] if match else None


def parse_columns(text: str) -> list[Column]:
    """Raises ValueError for a list that cannot be understood."""
    text = _uncommented(text).strip().rstrip(",; \t")
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
    columns: list[Column] = []
    position = 0
    while position < len(text):
        if not (match := _COLUMN.match(text, position)):
            raise ValueError(f"the format line cannot be read from {text[position:][:30]!r} on")
        name, fixed, *values, separator = match.groups("")
        position = match.end()
        if position == len(text) and columns:
            separator = columns[-1].separator
        columns.append(Column(name, name.lower(), "".join(values).strip(), bool(fixed), separator))
    return columns


def split_row(line: str, columns: list[Column]) -> dict[str, str]:
    """The fields that are not empty, by column key, without defaults. Raises ValueError for surplus ones."""
    line = _uncommented(line)
    fields = {}
    position = 0
    for column in columns:
        if not column.fixed:
            match = _FIELD[column.separator].match(line, position)
            assert match and match.lastindex  # the last alternative matches anything
            position = match.end()
            if value := match[match.lastindex].strip():
                fields[column.key] = value
    if surplus := line[position:].strip(",; \t"):
        raise ValueError(
            f"field {surplus[:30]!r} follows the last column, {columns[-1].name}. "
            "Look for a stray separator, or add the column to the format line"
        )
    return fields


def _uncommented(line: str) -> str:
    return _COMMENT.sub(r"\1", line) if "#" in line else line
