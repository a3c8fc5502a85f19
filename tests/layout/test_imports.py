"""Imports point down the layers and make no circles, in Python and in Cython."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import crosstally as ct

PACKAGE = Path(ct.__file__).parent
# A wheel holds no Cython sources, so they are read beside the tests.
KERNELS = Path(__file__).parents[2] / "src" / "crosstally" / "_kernels"

#: From the bottom up. Whatever is not named here is a family of public functions.
LAYERS = ["_kernels", "_core", "_input", "_inference", "_mixed", "tables", "a family", "datasets", "plot", "dask"]
#: From the bottom up. Every other folder is a model's.
SHARED_FOLDERS = ["common", "linalg", "rows", "glm", "optim"]
#: Modules that only say where a class in an old pickle has gone. Nothing imports them.
OLD_HOMES = {"_core.formulas"}

needs_sources = pytest.mark.skipif(not any(KERNELS.glob("*/*.pyx")), reason="the tests were copied without the sources")


def python_imports():
    """Every import within the package, wherever it stands in its file, as (module, imported module, name)."""
    files = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    modules = {name.removesuffix(".__init__") for name in files}
    for name, path in files.items():
        parent = f"crosstally.{name}".rpartition(".")[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), parent)
                found = [(source, alias.name) for alias in node.names]
            else:
                found = [(alias.name, "") for alias in node.names] if isinstance(node, ast.Import) else []
            for source, item in found:
                if source.partition(".")[0] == "crosstally":
                    inner = f"{source}.{item}".removeprefix("crosstally.")
                    target = inner if inner in modules else inner.rpartition(".")[0] or "__init__"
                    yield name.removesuffix(".__init__"), target, item


def cython_sources():
    paths = sorted([*KERNELS.glob("*/*.pyx"), *KERNELS.glob("*/*.pxd")])
    return {f"{path.parent.name}/{path.name}": path.read_text(encoding="utf-8") for path in paths}


def cimports():
    for name, text in cython_sources().items():
        for folder, part in re.findall(r"^\s*(?:from|cimport) (\w+)(?:\.| cimport )(\w+)", text, re.MULTILINE):
            if (KERNELS / folder).is_dir():
                yield name, f"{folder}/{part}.pxd"


def top(name):
    return re.split(r"[./]", name)[0]


def height(module):
    if top(module) in ("__init__", "stored"):
        return len(LAYERS)
    return LAYERS.index(top(module) if top(module) in LAYERS else "a family")


def assert_no_circle(edges):
    graph = TopologicalSorter()
    for source, target in edges:
        if source != target:
            graph.add(source, target)
    assert list(graph.static_order())  # a CycleError lists the circle


IMPORTS = sorted(edge for edge in python_imports() if edge[0] not in OLD_HOMES)


def test_python_imports_point_down():
    assert ("sequences._stationarity", "multilevel._linear", "multilevel_linear") in IMPORTS  # within a function
    assert [edge for edge in IMPORTS if height(edge[1]) > height(edge[0]) or edge[1] in OLD_HOMES] == []


def test_a_family_uses_only_the_public_names_of_another():
    across = [
        (source, target, name)
        for source, target, name in IMPORTS
        if height(source) == height(target) and top(source) != top(target) and name not in ct.__all__
    ]
    assert across == []


def test_python_imports_make_no_circle():
    assert_no_circle((source, target) for source, target, _ in IMPORTS)
    assert_no_circle((top(source), top(target)) for source, target, _ in IMPORTS)


@needs_sources
def test_cimports_point_down():
    def may_use(folder):
        below = SHARED_FOLDERS[: SHARED_FOLDERS.index(folder)] if folder in SHARED_FOLDERS else SHARED_FOLDERS
        return [folder, *below]

    edges = list(cimports())
    assert ("linalg/orthogonal.pxd", "common/arena.pxd") in edges
    assert [(source, target) for source, target in edges if top(target) not in may_use(top(source))] == []
    assert_no_circle(edges)


@needs_sources
def test_parts_are_cimported_by_name():
    assert [path.name for path in KERNELS.rglob("*.pxi")] == []
    unnamed = re.compile(r"cimport \(?\s*\*|^\s*include [\"']", re.MULTILINE)
    assert [name for name, text in cython_sources().items() if unnamed.search(text)] == []


@needs_sources
def test_every_part_is_used():
    parts = {name for name in cython_sources() if name.endswith(".pxd")}
    assert parts - {target for _, target in cimports()} == set()
