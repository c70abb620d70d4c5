"""The YAML text of a suggested config: settings with their reasons beside them."""

import re
from typing import Any, NamedTuple

import numpy as np

from kalcal_cli.observation import Observation

_COMMENT_COLUMN = 44


class Line(NamedTuple):
    setting: str
    why: str
    active: bool = True  # or else offered, as a comment


def document(observation: Observation, sections: dict[str, list[Line]]) -> str:
    blocks = [f"{name}:\n" + "".join(map(_formatted, lines)) for name, lines in sections.items()]
    return "\n".join([heading(observation), *blocks])


def heading(observation: Observation) -> str:
    low, high = (f"{edge(observation.channels.freq) / 1e6:.6g}" for edge in (np.min, np.max))
    band = f"{len(observation.channels.freq)} channels from {low} to {high}" if low != high else low
    return (
        f"# {scalar(observation.telescope)}, field {scalar(observation.field)}: "
        f"{len(observation.antennas.names)} stations, {band} MHz.\n"
        "# This runs as it is. Settings behind a # are further choices; docs/config.md has them all.\n"
    )


def _formatted(line: Line) -> str:
    setting = f"  {'' if line.active else '# '}{line.setting}"
    return f"{setting:{_COMMENT_COLUMN - 2}}  # {line.why}\n" if line.why else f"{setting}\n"


def scalar(text: str) -> str:
    """A name as YAML that reads back as the same text, on one line, with no control characters."""
    if re.fullmatch(r"[\w/][\w/.+-]*", text, re.ASCII) and not text.isdigit() and text.lower() != "null":
        return text
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


def flow(value: Any) -> str:
    """Mappings, lists, truth values and text as YAML on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(scalar, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)
