"""Each kernel's stub declares all its functions, as they are, and nothing that it lacks."""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

from crosstally import _kernels

KERNELS = Path(_kernels.__file__).parent
SOURCES = sorted((Path(__file__).parents[2] / "src" / "crosstally" / "_kernels").glob("*/*.pyx"))
# The tests may run without the sources, and a working tree may keep the build of a kernel that is gone.
BUILT = sorted(path.stem for path in SOURCES) or sorted(
    found.name for found in pkgutil.iter_modules(_kernels.__path__) if not (found.ispkg or found.name.startswith("_"))
)

_DEFINITION = re.compile(r"^cdef class (\w+)|^( *)def (\w+)\((.*?)\)(?: *->[^:\n]*)?:", re.MULTILINE | re.DOTALL)


def read_stub(name):
    """Its statements. A stub may take over another's, for a second build of the same source."""
    body = ast.parse((KERNELS / f"{name}.pyi").read_text(encoding="utf-8")).body
    for node in list(body):
        if isinstance(node, ast.ImportFrom) and node.level == 1:
            lent = {alias.name for alias in node.names if alias.name in ("*", alias.asname)}
            body += [other for other in read_stub(node.module) if lent & {"*", *declared([other])}]
    return body


def declared(body):
    names = {node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    return names | {node.target.id for node in body if isinstance(node, ast.AnnAssign)}


def public(names):
    return {name for name in names if not name.startswith("_")}


def stub_signatures(body, prefix=""):
    """By name, the parameters, with "*" before the keywords and "=" after those that have a default."""
    found = {}
    for node in body:
        if isinstance(node, ast.ClassDef):
            found |= stub_signatures(node.body, f"{node.name}.")
        elif isinstance(node, ast.FunctionDef) and "property" not in map(ast.unparse, node.decorator_list):
            for argument in ast.walk(node.args):
                if isinstance(argument, ast.arg):
                    argument.annotation = None
            found[prefix + node.name] = parameters(ast.unparse(node.args))
    return found


def source_signatures(text):
    found, owner = {}, None
    for cls, indent, name, arguments in _DEFINITION.findall(re.sub(r"#.*", "", text)):
        owner = cls or owner
        if not cls:
            found[f"{owner}.{name}" if indent else name] = parameters(arguments)
    return found


def parameters(text):
    """Cython's types, which may hold commas in brackets, stand before a name, and "not None" after it."""
    found = []
    for item in re.sub(r"\[.*?\]|\(.*?\)| (?:not|or) None", " ", text).split(","):
        declaration, equals, _ = item.partition("=")
        found += [word + equals for word in declaration.split()[-1:]]
    return found


def test_every_kernel_has_a_stub():
    assert "reml" in BUILT
    assert sorted(path.stem for path in KERNELS.glob("*.pyi")) == BUILT


@pytest.mark.parametrize("name", BUILT)
def test_the_names_are_those_of_the_built_kernel(name):
    module, stub = importlib.import_module(f"crosstally._kernels.{name}"), read_stub(name)
    functions = {key for key, value in vars(module).items() if inspect.isroutine(value)}
    own = {key for key in public(functions) if getattr(module, key).__module__ == module.__name__}
    assert own <= public(declared(stub)) <= vars(module).keys()
    for node in stub:
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
            assert public(declared(node.body)) == public(vars(getattr(module, node.name))), node.name


@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.stem)
def test_the_signatures_are_those_of_the_source(source):
    """A built class does not tell the arguments of its constructor, so these are read where they are compiled from."""
    compiled = source_signatures(source.read_text(encoding="utf-8"))
    stub = stub_signatures(read_stub(source.stem))
    assert stub == {name: compiled.get(name) for name in stub}
    assert {name for name in compiled if name.endswith(".__init__")} <= stub.keys()
    by_position = [name for name, names in stub.items() if name.endswith("_chunk") and not is_entry(names)]
    assert by_position == []


def is_entry(names):
    """The runner passes its three arguments by position, and all others have names."""
    return [name for name in names if name != "self"][:4] in (["work", "start", "stop"], ["work", "start", "stop", "*"])
