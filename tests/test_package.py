"""The shape of the package."""

import ast
import graphlib
import inspect
import re
import sys
from pathlib import Path

import pytest

import gnep_jax as gnep

PACKAGE = Path(gnep.__file__).parent
PUBLIC = [(module, name) for module in (gnep, gnep.plot, gnep.problems) for name in module.__all__]


def test_imports_point_one_way_as_the_architecture_says():
    def module_name(path):
        return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        )

    trees = {
        module_name(path): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
    }
    graph = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module in trees:
                submodules = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {sub if sub in trees else node.module for sub in submodules}
    graphlib.TopologicalSorter(graph).prepare()

    page = (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8").partition("\n## ")[0]
    cells = [line.split("|")[1] for line in page.splitlines() if line.startswith("| `")]
    order = re.findall(r"`(\w+)", "".join(cells))
    for name, imported in graph.items():
        if name.count(".") and not name.endswith("__main__"):
            allowed = order[: order.index(name.split(".")[1]) + 1]
            assert {other.split(".")[1] for other in imported if "." in other} <= {*allowed}, name


# The modules and attributes through which code could reach a jaxpr, a trace or XLA.
INTERNALS = re.compile(
    r"\bjax\.(_src|core|experimental|extend|ffi|interpreters)\b|\bequinox\.(_|internal)"
    r"|from jax import .*\b(core|experimental|extend|interpreters)\b|(import|from) jaxlib|xla_cpu"
    r"|make_jaxpr|\.(aval|constvars|consts|eqn|eqns|invars|jaxpr|outvars|primitive)\b"
)
PRIVATE = re.compile(r"gnep(_jax)?(\.[a-z]+)?\._(?!_)|from gnep_jax import _")


def files_with(pattern, folder):
    paths = (path for path in folder.rglob("*.py") if pattern.search(path.read_text("utf-8")))
    return [path.relative_to(folder) for path in paths]


def test_two_folders_hold_all_use_of_jaxs_internals():
    assert {path.parts[0] for path in files_with(INTERNALS, PACKAGE)} == {"_jaxpr", "_backends"}


def test_the_tests_go_through_the_public_interface_unless_they_test_a_back_end():
    for path in files_with(PRIVATE, Path(__file__).parent):
        is_back_end = path.parts[0] in ("backends", "jaxpr", "run")
        assert is_back_end or path.stem.endswith(("_internals", "test_package", "test_pickles"))


def test_every_public_name_has_an_example_and_is_listed():
    listed = (PACKAGE.parent / "docs" / "interface.md").read_text("utf-8")
    for module, name in PUBLIC:
        value = getattr(module, name)
        assert inspect.ismodule(value) or ">>>" in value.__doc__, name
        assert module is not gnep or f"`{name}`" in listed
    assert {name for name in vars(gnep) if not name.startswith("_")} == set(gnep.__all__)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"`plot`.*pip install matplotlib"):
        gnep.plot.residuals(gnep.solve(gnep.problems.load("A.11").game, history=True))
