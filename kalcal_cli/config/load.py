"""From a file and overrides to a checked Config, and back to text."""

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ValidationError

from kalcal_cli.config.schema import Config
from kalcal_cli.config.yaml_text import MAX_DEPTH, parse_yaml
from kalcal_cli.errors import InputError
from kalcal_cli.options.base import Section, shown
from kalcal_cli.options.units import format_quantity
from kalcal_cli.terms.options import BaseOptions
from kalcal_cli.terms.registry import term_type
from kalcal_cli.text import read_text

MAX_BYTES = 2**20
_NOT_KEYS = ("int", "str", "[key]")  # what pydantic adds to the location of an error

S = TypeVar("S", bound=Section)


def documents(source: str | Path) -> list[str]:
    """The YAML documents of a file, one for each subarray. Each keeps its line numbers."""
    text = read_text(source, MAX_BYTES)
    parts = re.split(r"(?m)^---[ \t]*$", text)
    starts = accumulate((part.count("\n") for part in parts), initial=0)
    full = [
        "\n" * start + part
        for start, part in zip(starts, parts, strict=False)
        if re.search(r"(?m)^\s*[^\s#%]", part)
    ]
    return full if len(full) > 1 else [text]


def load_config(
    source: str | Path | Mapping[str, Any], overrides: Sequence[str] = (), subarray: int | None = None
) -> Config:
    """A config from a YAML file or a mapping. Each override reads `key.path=value`.

    Of a file with several documents it takes that of a `subarray`, counted from 1.
    """
    if isinstance(source, Mapping):
        origin, folder, given = "config", Path(), deepcopy(dict(source))
    else:
        origin, folder = str(source), Path(source).parent
        texts = documents(source)
        if subarray is None and len(texts) > 1:
            raise InputError(
                f"{origin}: it has a document for each of {len(texts)} subarrays, and only `run` takes "
                "several. Give each document a file."
            )
        if not 0 < (number := 1 if subarray is None else subarray) <= len(texts):
            raise InputError(f"{origin}: it has no subarray {subarray}. Count its documents from 1.")
        given = parse_yaml(texts[number - 1], origin)
    if not isinstance(given, dict):
        raise InputError(
            f"{origin}: not a config, which has the keys `sky` and `process`; `kalcal init` prints one"
        )
    for override in overrides:
        _override(given, override)
    config = _validated(Config, given, origin, (), {"folder": folder})
    process = {name: _term(name, options, origin, folder) for name, options in config.process.items()}
    return config.model_copy(update={"process": process})


def dump_config(config: Config) -> str:
    """YAML with every option resolved, which `load_config` reads back."""
    plain = config.model_dump(mode="json", exclude={"process"}, exclude_none=True)
    plain["process"] = {name: _dump_term(options) for name, options in config.process.items()}
    return yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)


def _dump_term(options: BaseOptions) -> dict[str, Any]:
    plain = options.model_dump(mode="json", exclude_none=True)
    for section in (plain, plain.get("prior", {})):
        for key in section.keys() & {"sigma", "process_noise", "value"}:
            section[key] = format_quantity(section[key], term_type(options.type).unit)
    return plain


def _term(name: str, given: Any, origin: str, folder: Path) -> BaseOptions:
    if not re.fullmatch(r"[A-Za-z]\w{0,39}", name, re.ASCII):
        raise InputError(
            f"{origin}: process: {shown(name)} cannot name a soltab; "
            "use up to 40 letters, digits and `_`, a letter first"
        )
    if not isinstance(given, dict | None):
        raise InputError(f"{origin}: process.{name}: expected options; write `{name}: {{}}` for the defaults")
    kind = str((given or {}).get("type") or name).strip().lower()[:60]
    try:
        term = term_type(kind)
    except InputError as error:
        raise InputError(f"{origin}: process.{name}: {error}") from error
    context = {"folder": folder, "unit": term.unit}
    return _validated(term.Options, (given or {}) | {"type": kind}, origin, ("process", name), context)


def _validated(section: type[S], given: Any, origin: str, at: tuple[str, ...], context: dict[str, Any]) -> S:
    try:
        return section.model_validate(given, context=context)
    except ValidationError as error:
        first = error.errors()[0]
        keys = [key for key in (*at, *first["loc"]) if isinstance(key, str) and key not in _NOT_KEYS]
        if first["type"] == "value_error":
            cause = str(first["ctx"]["error"])
        elif first["type"] == "missing":
            cause = "this key is required; add it"
        elif first["type"] == "too_short" or (keys == ["process"] and first["input"] is None):
            cause = "it is empty; add a term, such as `phase: {}`"
        elif first["type"].startswith("bool"):
            cause = f"expected true or false, not {shown(first['input'])}"
        elif first["type"].startswith("int"):
            cause = f"expected a whole number, not {shown(first['input'])}"
        elif first["type"] in ("model_type", "dict_type"):
            cause = f"expected `key: value` pairs, not {shown(first['input'])}"
        else:
            cause = f"{first['msg'][:1].lower()}{first['msg'][1:]}, not {shown(first['input'])}"
        raise InputError(": ".join(filter(None, [origin, ".".join(keys), cause]))) from error


def _override(given: dict[str, Any], override: str) -> None:
    path, equals, value = override.partition("=")
    *parents, key = (part.strip() for part in path.split("."))
    if not equals or not all([*parents, key]) or len(parents) > MAX_DEPTH:
        raise InputError(f"--set {override}: expected key.path=value, such as data.column=CORRECTED_DATA")
    for parent in parents:
        if not isinstance(given.get(parent), dict | None):
            raise InputError(f"--set {override}: `{parent}` holds a value, not keys; set `{parent}` itself")
        given[parent] = dict(given.get(parent) or {})  # a copy, since aliases share mappings
        given = given[parent]
    # The shell has taken the quotes of a pattern such as "*:2~61", and no alias can be meant here.
    given[key] = value.strip() if value.lstrip().startswith("*") else parse_yaml(value, f"--set {path}")
