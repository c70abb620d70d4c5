"""The rules of docs/architecture.md on what may know what, checked on the source."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import kalcal_cli
from kalcal_cli.terms.base import Effect
from kalcal_cli.terms.registry import TYPES

SOURCE = Path(kalcal_cli.__file__).parent
TREES = {path.relative_to(SOURCE): ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py")}
LIBRARIES = ("numba", "llvmlite", "scipy", "dask", "distributed")


def package(path):
    """A module that lies directly in kalcal_cli counts as a package."""
    return path.parts[0].removesuffix(".py")


def imported(tree):
    """The dotted name of all that a module imports, also in functions, for types, or by a literal name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (name.value for name in node.args[:1] if isinstance(name, ast.Constant))


IMPORTS = sorted({(path, name) for path, tree in TREES.items() for name in imported(tree)})


def needs():
    """For each package, the others that it imports."""
    graph = {package(path): set() for path in TREES}
    for path, name in IMPORTS:
        top, _, rest = name.partition(".")
        if top == "kalcal_cli":
            graph[package(path)] |= {rest.partition(".")[0]} & graph.keys() - {package(path)}
    return graph


def outside_terms():
    for path, tree in TREES.items():
        if package(path) != "terms":
            yield from ((path, node) for node in ast.walk(tree))


def family(kind):
    return {kind.__name__}.union(*map(family, kind.__subclasses__()))


def test_no_packages_import_each_other_in_a_cycle():
    order = list(TopologicalSorter(needs()).static_order())
    assert order.index("filter") < order.index("solve") < order.index("commands") < order.index("cli")


@pytest.mark.parametrize(("library", "owner"), [("casacore", "io"), ("h5py", "io")])
def test_one_package_knows_each_file_format(library, owner):
    assert {package(path) for path, name in IMPORTS if name.partition(".")[0] == library} == {owner}


def test_the_filter_knows_no_astronomy():
    assert needs()["filter"] <= {"arrays", "errors", "jit"}
    libraries = {name.partition(".")[0] for path, name in IMPORTS if package(path) == "filter"}
    assert not libraries & {"astropy", "casacore", "erfa", "everybeam", "Tigger"}


def test_nothing_outside_terms_asks_for_a_terms_class():
    classes = family(Effect) | {kind.Options.__name__ for kind in TYPES.values()}
    assert {"Clock", "Bandpass", "StationOptions"} <= classes
    asking = []
    for path, node in outside_terms():
        by_call = isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if by_call or isinstance(node, ast.Compare | ast.MatchClass):
            read = {part.value for part in ast.walk(node) if isinstance(part, ast.Attribute)}  # its defaults
            names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name) and part not in read}
            names |= {part.attr for part in ast.walk(node) if isinstance(part, ast.Attribute)}
            asking += [f"{path}: {ast.unparse(node)}"] * bool(names & classes)
    assert asking == []


def test_nothing_outside_terms_asks_for_the_name_of_a_terms_type():
    asking = [
        f"{path}: {ast.unparse(node)}"
        for path, node in outside_terms()
        if isinstance(node, ast.Compare)
        and any(getattr(side, "attr", "") == "type" for side in [node.left, *node.comparators])
        and any(isinstance(part, ast.Constant) and part.value in TYPES for part in ast.walk(node))
    ]
    assert asking == []


def test_nothing_outside_terms_compares_a_soltabs_title_with_a_name():
    """A user's own term has another title, so code must ask for its traits."""
    of_our_terms = {"solutions/between.py", "commands/plot/screen.py", "commands/simulate/score.py"}
    titles = {kind.title for kind in TYPES.values()} - {""} | {"rotation"}
    asking = []
    for path, node in outside_terms():
        if isinstance(node, ast.Compare) and path.as_posix() not in of_our_terms:
            sides = [node.left, *node.comparators]
            named = [getattr(side, "attr", getattr(side, "id", "")) in ("title", "titles") for side in sides]
            literal = any(isinstance(part, ast.Constant) and part.value in titles for part in ast.walk(node))
            listed = any(isinstance(side, ast.Name) and side.id.isupper() for side in sides)
            asking += [f"{path}: {ast.unparse(node)}"] * (any(named) and (literal or listed))
    assert asking == []


def test_no_private_part_of_numba_scipy_or_dask_is_used():
    private = re.compile(r"\._(?!_)|^numba\.(core|np|cpython)\b|^llvmlite")
    used = [(path, name) for path, name in IMPORTS if name.partition(".")[0] in LIBRARIES]
    found = [f"{path}: {name}" for path, name in used if private.search(name)]
    for path in {path for path, _ in used}:
        nodes = list(ast.walk(TREES[path]))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "os")}
        foreign = [node for node in attributes if re.match(r"_(?!_)", node.attr) and node.attr not in own]
        found += [f"{path}: {ast.unparse(node)}" for node in foreign]
    options = {node.value for node in ast.walk(TREES[Path("jit.py")]) if isinstance(node, ast.Constant)}
    assert found + [option for option in options if str(option).startswith("_")] == []
