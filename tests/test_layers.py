"""The package's imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "xiscan"
LAYERS = [
    {"__init__", "__main__", "cli"},
    {"report", "inspection", "analysis", "panels", "simulation"},
    {"api", "estimators", "comparators"},
    {"engine"},
    {"results"},
    {"study"},
    {"io", "scoring"},
    {"kernels"},
    {"settings", "design", "blocks", "columns", "errors", "keywords", "phrases", "_version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imports_of(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_part_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("**/*.py")}
    assert {part.removesuffix(".py") for part in parts} == set(DEPTH)


@pytest.mark.parametrize("part", sorted(DEPTH))
def test_imports_point_down(part):
    imported = list(imports_of(part))
    own = {names[1] for names in imported if names[0] == "xiscan"}
    assert {name for name in own if DEPTH.get(name, 0) < DEPTH[part]} == set()
    assert {part, *own} & {"io", "scoring"} != {"io", "scoring"} or part not in ("io", "scoring")
    assert any(names[0] == "numba" for names in imported) == (part == "kernels")
