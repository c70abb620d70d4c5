"""YAML as people write it, within limits that stop runaway files."""

import re
from typing import Any

import yaml

from kalcal_cli.errors import InputError

MAX_CHARACTERS = 200_000
MAX_DEPTH = 20
MAX_NODES = 20_000
_FENCE = re.compile(r"^```\w*+[ \t]*+$", re.MULTILINE)  # copied along with an example


class _Loader(yaml.SafeLoader):
    """Counts values and levels with aliases expanded, and refuses repeated keys."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = 0
        self.nodes = 0
        self.deepest = 0
        self.extents: dict[int, tuple[int, int]] = {}  # of each finished node: its values and levels

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, before, deepest = self.peek_event().start_mark, self.nodes, self.deepest
        alias = self.check_event(yaml.AliasEvent)
        self.depth = self.deepest = self.depth + 1
        self._check_limits(mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        if alias:
            # One without an extent yet refers to a node that holds it.
            values, levels = self.extents.get(id(node), (MAX_NODES, 1))
            self.nodes, self.deepest = self.nodes + values, self.depth + levels
        else:
            self.nodes += 1
            self.extents[id(node)] = self.nodes - before, self.deepest - self.depth
            if isinstance(node, yaml.MappingNode):
                _refuse_repeats(node)
        self.deepest = max(self.deepest, deepest)
        self._check_limits(mark)
        return node

    def _check_limits(self, mark: Any) -> None:
        if self.deepest > MAX_DEPTH:
            raise yaml.MarkedYAMLError(None, None, f"nesting exceeds the limit of {MAX_DEPTH} levels", mark)
        if self.nodes >= MAX_NODES:
            problem = f"with its aliases expanded it exceeds the limit of {MAX_NODES} values"
            raise yaml.MarkedYAMLError(None, None, problem, mark)


def _refuse_repeats(mapping: yaml.MappingNode) -> None:
    seen = set()
    for key, _ in mapping.value:
        if isinstance(key, yaml.ScalarNode):
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"the key `{key.value}` occurs twice", key.start_mark)
            seen.add(key.value)


# YAML 1.1 reads `1:5` as sexagesimal, `0137` as octal, `2020-01-01` as a date and the station `ON` as true.
# Here they stay text, which the schema reads as each key needs.
_TAG = "tag:yaml.org,2002:"
_Loader.yaml_implicit_resolvers = {
    first: [(tag, form) for tag, form in forms if tag in (_TAG + "null", _TAG + "merge")]
    for first, forms in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"^-?(0|[1-9][0-9]{0,17})$"), list("-0123456789"))


def _remedy(problem: str, text: str) -> str:
    if "limit" in problem:
        return "write the config out plainly"
    if "alias" in problem:
        return "put quotes around a value that begins with `*`"
    if "block scalar" in problem or "tag" in problem.split():
        return "put quotes around a value that begins with `>` or `!`"
    if "\n\t" in text and "\n " in text:
        return "some lines are indented with tabs and others with spaces, so use spaces only"
    return "correct the YAML there"


def parse_yaml(text: str, origin: str) -> Any:
    """Plain data from YAML text. Decimal numbers and truth values stay text, for the schema to read."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{origin}: longer than the limit of {MAX_CHARACTERS} characters; is it a config?")
    text = _FENCE.sub("", text).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return yaml.load(text.expandtabs(4), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = f"{error.context}, {error.problem}" if error.context else str(error.problem)
        raise InputError(f"{origin}{line}: {problem[:200]}; {_remedy(problem, text)}") from error
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError, OverflowError) as error:
        cause = str(error).partition("\n")[0][:200]  # all but the first come from tags and escapes
        raise InputError(f"{origin}: not valid YAML ({cause}); correct it") from error
