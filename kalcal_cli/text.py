"""Decodes users' text files, however an editor or an operating system saved them."""

import codecs
import logging
import re
from contextlib import suppress
from pathlib import Path

from kalcal_cli.errors import InputError

log = logging.getLogger(__name__)

MAX_BYTES = 256 * 2**20  # some two million sky components

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# For the bytes that are no UTF-8: a file edited on two systems may mix both encodings.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: str | Path, max_bytes: int = MAX_BYTES) -> str:
    """The text of a file, without byte-order marks and with line feeds as its only line ends."""
    raw = _read_bytes(path, max_bytes)
    encoding = _wide_encoding(raw) or "utf-8"
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(
                f"{path} is not a text file, or is damaged {encoding.upper()}. Save it as UTF-8 text."
            ) from None
        text, guessed = raw.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True
    # Joined files have marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if _CONTROL.search(text):
        raise InputError(f"{path} is not a text file. Check the path, and unpack it if it is compressed.")
    if guessed:
        log.warning(
            "%s is not UTF-8 and is read as Windows-1252. If names look wrong, save it as UTF-8.", path
        )
    return re.sub(r"\r\r\n|\r\n?", "\n", text)


def begins_with(path: Path, mark: bytes) -> bool:
    """Whether a readable file has this mark. A pipe is not looked into, since it can be read only once."""
    with suppress(OSError):  # whoever reads it next says what is wrong
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(mark)) == mark
    return False


def _read_bytes(path: str | Path, max_bytes: int) -> bytes:
    try:
        with open(path, "rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the path of a text file.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path} cannot be read: {cause}. Check the path and its permissions.") from None
    if len(raw) > max_bytes:
        raise InputError(
            f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB for such a file. Check the path."
        )
    return raw


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, from the mark or else from the zero bytes that pad ASCII characters."""
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return encoding
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
