"""No module imports itself by way of others, not even from inside a function."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

from xiscan.io.formats import READERS

ROOT = Path(__file__).parents[1]


def imported_names(node):
    if isinstance(node, ast.Import):
        yield from ((alias.name, None) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from ((node.module, alias.name) for alias in node.names)
    for_types = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from imported_names(child)


def import_graph(sources):
    graph = {}
    for module, text in sources.items():
        names = imported_names(ast.parse(text))
        targets = {f"{m}.{name}" if f"{m}.{name}" in sources else m for m, name in names}
        graph[module] = (targets & set(sources)) - {module}
    return graph


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_the_package_has_no_import_circle():
    sources = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): (
            path.read_text(encoding="utf-8")
        )
        for path in ROOT.glob("xiscan/**/*.py")
    }
    graph = import_graph(sources)
    graph["xiscan.io.formats"] |= {f"xiscan.io.{reader.module}" for reader in READERS}
    assert circle_in(graph) == []


@pytest.mark.parametrize(("opening", "counts"), [("def f():", True), ("if TYPE_CHECKING:", False)])
def test_which_imports_count(opening, counts):
    sources = {"p.a": "from p import b", "p.b": f"{opening}\n    from p.a import name"}
    assert bool(circle_in(import_graph(sources))) == counts


@pytest.mark.parametrize("reader", READERS, ids=lambda reader: reader.open)
def test_every_listed_reader_exists(reader):
    module = import_module(f"xiscan.io.{reader.module}")
    assert all(callable(getattr(module, name)) for name in (reader.open, reader.recognise) if name)
