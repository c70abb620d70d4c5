"""From a file and overrides to a checked Config, and back to text."""

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ValidationError

from kalcal_cli.config.base import Section
from kalcal_cli.config.schema import Config
from kalcal_cli.config.units import format_quantity
from kalcal_cli.config.yaml_text import parse_yaml
from kalcal_cli.errors import InputError
from kalcal_cli.terms.options import BaseOptions
from kalcal_cli.terms.registry import term_type
from kalcal_cli.text import read_text

S = TypeVar("S", bound=Section)


def load_config(source: str | Path | Mapping[str, Any], overrides: Sequence[str] = ()) -> Config:
    """A config from a YAML file or a mapping. Each override reads `key.path=value`."""
    if isinstance(source, Mapping):
        origin, folder, given = "config", Path(), deepcopy(dict(source))
    else:
        origin, folder = str(source), Path(source).parent
        given = parse_yaml(read_text(Path(source)), origin)
    if not isinstance(given, dict):
        raise InputError(f"{origin}: a config maps keys to values, `sky` and `process` among them; see `init`")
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
        raise InputError(f"{origin}: process: `{name}` cannot name a soltab; use letters, digits and `_`")
    if not isinstance(given, dict | None):
        raise InputError(f"{origin}: process.{name}: expected options; write `{name}: {{}}` for the defaults")
    kind = str((given or {}).get("type", name)).lower()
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
        keys = [key for key in (*at, *first["loc"]) if isinstance(key, str) and key not in ("int", "str")]
        if first["type"] == "value_error":
            cause = str(first["ctx"]["error"])
        elif first["type"] == "missing":
            cause = "this key is required; add it"
        elif first["type"] in ("model_type", "dict_type"):
            cause = f"expected `key: value` pairs, not {str(first['input'])[:60]!r}"
        else:
            cause = f"{first['msg'][:1].lower()}{first['msg'][1:]}, not {str(first['input'])[:60]!r}"
        raise InputError(": ".join(filter(None, [origin, ".".join(keys), cause]))) from error


def _override(given: dict[str, Any], override: str) -> None:
    path, equals, value = override.partition("=")
    *parents, key = path.strip().split(".")
    if not equals or not key:
        raise InputError(f"--set {override}: expected key.path=value, such as data.column=CORRECTED_DATA")
    for parent in parents:
        if not isinstance(given.get(parent), dict | None):
            raise InputError(f"--set {override}: `{parent}` holds a value, not keys; set `{parent}` itself")
        given[parent] = dict(given.get(parent) or {})  # a copy, since aliases share mappings
        given = given[parent]
    given[key] = parse_yaml(value, f"--set {path}")
