"""Whatever a config holds, the result is a Config that survives a dump, or an InputError."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_config import FULL

from kalcal_cli.config.load import dump_config, load_config
from kalcal_cli.config.schema import Config
from kalcal_cli.config.yaml_text import parse_yaml
from kalcal_cli.errors import InputError

QUICK = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def _paths(mapping, at=()):
    for key, value in mapping.items():
        yield (*at, key)
        if isinstance(value, dict):
            yield from _paths(value, (*at, key))


PLAIN = parse_yaml(FULL, "full")
RESOLVED = parse_yaml(dump_config(load_config(PLAIN)), "dump")
PATHS = list(_paths(RESOLVED))
WORDS = ["auto", "none", "window", "phase", "0", "1 ns", "1e30 h", "nan", "~nobody/x", "~", "\0", "\udcff"]
SYNTAX = [*"[]{}:,-?&*!|>'\"%#\t\n\\", ": ", "<<: ", "&a ", "*a", "!!set ", "!!int ", "!!binary ", "---\n"]
scalars = (
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.sampled_from(WORDS)
)
keys = st.sampled_from([path[-1] for path in PATHS]) | scalars
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=5,
)
snippets = st.lists(st.sampled_from(SYNTAX + WORDS) | st.text(max_size=3), max_size=4).map("".join)


def check(source, overrides=()):
    try:
        config = load_config(source, overrides)
    except InputError as error:
        assert 0 < len(str(error)) < 1000
    else:
        assert isinstance(config, Config)
        dumped = dump_config(config)
        assert dump_config(load_config(parse_yaml(dumped, "dump"))) == dumped


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("config") / "any.yaml"


@QUICK
@given(st.sampled_from(PATHS), values)
def test_any_value_at_any_key(path, value):
    def replaced(mapping, path):
        return (
            (mapping or {}) | {path[0]: replaced((mapping or {}).get(path[0]), path[1:])} if path else value
        )

    check(replaced(RESOLVED, path))


@QUICK
@given(st.integers(0, len(FULL)), st.integers(0, 12), snippets)
def test_any_edit_of_a_file(file, start, length, snippet):
    file.write_bytes((FULL[:start] + snippet + FULL[start + length :]).encode(errors="surrogateescape"))
    check(file)


@QUICK
@given(st.binary(max_size=60))
def test_any_bytes(file, content):
    file.write_bytes(content)
    check(file)


@QUICK
@given(st.sampled_from(PATHS).map(".".join) | snippets, snippets)
def test_any_override(path, value):
    check(PLAIN, [f"{path}={value}"])
