"""Imports run one way: no module needs, however indirectly, a module that needs it."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def import_graph(sources):
    """Imports inside functions count, and those for type checkers alone do not."""

    def imported(node):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            whole = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in sources else node.module for name in whole)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for child in ast.iter_child_nodes(node):
                yield from imported(child)

    return {name: set(imported(ast.parse(text))) & sources.keys() for name, text in sources.items()}


def test_the_package_has_no_import_circle():
    files = [file for top in ("kpde", "baselines", "data_gen") for file in (ROOT / top).rglob("*.py")]
    names = (".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files)
    sources = {
        "kpde." * (not name.startswith("kpde.")) + name.removesuffix(".__init__"): file.read_text("utf-8")
        for name, file in zip(names, files)
    }
    graph = import_graph(sources)
    assert "kpde.storage.models" in graph["kpde.api"]
    TopologicalSorter(graph).prepare()


def test_a_circle_would_be_found():
    sources = {"p.a": "from p import b", "p.b": "def f():\n    from p.a import g"}
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(sources)).prepare()
