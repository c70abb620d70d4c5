"""Prints pip constraints that hold each dependency at the lower bound that pyproject.toml declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [needs for name, needs in project["optional-dependencies"].items() if name != "test"]
for requirement in (one for needs in (project["dependencies"], *extras) for one in needs):
    match = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)(?:,.*)?", requirement)
    if match is None:
        raise SystemExit(f"pyproject.toml: give {requirement!r} a lower bound, as in name>=1.2")
    print(f"{match[1]}=={match[2]}")
