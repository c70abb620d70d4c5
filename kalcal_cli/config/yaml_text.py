"""YAML as people write it, within limits that stop runaway files."""

import re
from typing import Any

import yaml

from kalcal_cli.errors import InputError

MAX_CHARACTERS = 200_000
MAX_DEPTH = 20
MAX_NODES = 20_000


class _Loader(yaml.SafeLoader):
    """Counts nodes with aliases expanded, and refuses repeated keys."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = 0
        self.nodes = 0
        self.sizes: dict[int, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, before = self.peek_event().start_mark, self.nodes
        alias = self.check_event(yaml.AliasEvent)
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise yaml.MarkedYAMLError(None, None, f"nesting exceeds the limit of {MAX_DEPTH} levels", mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        # An alias without a size yet refers to a node that holds it.
        self.nodes += self.sizes.get(id(node), MAX_NODES) if alias else 1
        self.sizes.setdefault(id(node), self.nodes - before)
        if self.nodes > MAX_NODES:
            raise yaml.MarkedYAMLError(
                None, None, f"with its aliases expanded it exceeds the limit of {MAX_NODES} values", mark
            )
        if isinstance(node, yaml.MappingNode) and not alias:
            _refuse_repeats(node)
        return node


def _refuse_repeats(mapping: yaml.MappingNode) -> None:
    seen = set()
    for key, _ in mapping.value:
        if isinstance(key, yaml.ScalarNode):
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"the key `{key.value}` occurs twice", key.start_mark)
            seen.add(key.value)


# YAML 1.1 reads `0:5` as sexagesimal, `0137` as octal and `2020-01-01` as a date; here they are names.
_TAG = "tag:yaml.org,2002:"
_Loader.yaml_implicit_resolvers = {
    first: [(tag, form) for tag, form in forms if tag not in (_TAG + "int", _TAG + "float", _TAG + "timestamp")]
    for first, forms in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"^-?(0|[1-9][0-9]{0,17})$"), list("-0123456789"))


def parse_yaml(text: str, origin: str) -> Any:
    """Plain data from YAML text. Decimal numbers stay text, for the schema to read."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{origin}: longer than the limit of {MAX_CHARACTERS} characters; is it a config?")
    try:
        return yaml.load(text.replace("\N{NO-BREAK SPACE}", " ").expandtabs(4), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: {error.problem}; correct the YAML there") from error
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:  # tags can raise the latter
        raise InputError(f"{origin}: not valid YAML ({str(error).splitlines()[0]}); correct it") from error
