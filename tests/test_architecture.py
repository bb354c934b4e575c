"""Imports point one way, and the first two layers do without numba."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "pmmh"
LAYERS = ["model", "data", "compiler", "bridges", "filtering", "sampling", "analysis", "cli"]


def imports_in(layer):
    for file in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_nothing_below_it(layer):
    below = [*LAYERS[LAYERS.index(layer) + 1 :], "api", "plots"]
    barred = [f"pmmh.{name}." for name in below] + ["numba."] * (layer in ("model", "data"))
    found = list(imports_in(layer))
    assert found
    assert [name for name in found if f"{name}.".startswith(tuple(barred))] == []
