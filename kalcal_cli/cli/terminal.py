"""Text for the terminal: log lines, and names that must not steer it."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Controls but tab and line feed, marks that reorder text, and bytes of a path that are no UTF-8.
_STEERING = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def harmless(text: str) -> str:
    """The text with its control characters spelled out, as in `\\x1b`."""
    return _STEERING.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
        try:
            # Looked up each time, since a progress bar replaces it.
            sys.stderr.write(f"{prefix}{harmless(self.format(record))}\n")
        except Exception:
            self.handleError(record)


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Shows the library's log, from INFO up."""
    logger, handler = logging.getLogger("kalcal_cli"), _Handler()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False  # some libraries give the root logger a handler on import
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
