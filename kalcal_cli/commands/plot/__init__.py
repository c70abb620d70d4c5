"""Figures of a solution file, and the page that reports on it."""

import logging

# Without a writable home matplotlib makes do with a temporary cache, and says so at length as it loads.
_log = logging.getLogger("matplotlib")
_level = _log.level
_log.setLevel(logging.ERROR)
try:
    import matplotlib.figure  # noqa: F401
finally:
    _log.setLevel(_level)
