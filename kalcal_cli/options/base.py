"""What all sections of the config share."""

import difflib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, model_validator


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest known word, or else all of them, as the remedy in a message."""
    known = list(known)
    lowered = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), lowered, n=1)
    return f"did you mean `{lowered[near[0]]}`?" if near else f"use one of {', '.join(known[:30])}"


def shown(value: Any) -> str:
    """A user's value, short enough for a message."""
    text = repr(str(value))[1:-1]
    return "nothing" if value is None else f"`{text[:60]}{'...' * (len(text) > 60)}`"


class Section(BaseModel):
    """A mapping of options. An empty one takes all its defaults."""

    model_config = ConfigDict(frozen=True, defer_build=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {shown(key)}; {cls._remedy(str(key))}")
        return {} if given is None else given

    @classmethod
    def _remedy(cls, key: str) -> str:
        if key.partition(":")[0] in cls.model_fields:
            return "put a space after the colon"
        homes = [
            f"`{name}`"
            for name, field in cls.model_fields.items()
            if key in getattr(field.annotation, "model_fields", ())
        ]
        return f"indent it under {' or '.join(homes)}" if homes else suggestion(key, cls.model_fields)


def _as_path(given: Any) -> Any:
    if not isinstance(given, str | PathLike) or not str(given).strip():
        raise ValueError(f"expected the path of a file, not {shown(given or None)}")
    return Path(given)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    try:
        path = path.expanduser()
    except RuntimeError as error:
        raise ValueError(f"the home folder in {shown(path)} is unknown; write the path out") from error
    return ((info.context or {}).get("folder", Path()) / path).absolute()


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _as_names(given: Any) -> Any:
    return [str(name) if isinstance(name, int | float) else name for name in _as_list(given)]


def _lowered(given: Any) -> Any:
    return given.strip().lower() if isinstance(given, str) else given


Listed = BeforeValidator(_as_list)  # one item stands for a list of one
AnyCase = BeforeValidator(_lowered)
File = Annotated[Path, BeforeValidator(_as_path), AfterValidator(_beside_config)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]
