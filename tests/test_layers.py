"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
import re

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "torchpf"
FILES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}

# Within a layer, the folders that may import one another, and in which direction.
INNER_ORDER = {
    "_compiler": ["ir", "trace", "backends"],
    "_families": ["bayes", "gaussian", "polynomial", "mixture", "heads"],
}


def imports(name):
    """The package's files that this one imports: anywhere in it, so inside functions and for type checking too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = ".".join([*name.split(".")[: -node.level], *filter(None, [node.module])])
            found |= {f"{base}.{alias.name}" if f"{base}.{alias.name}" in FILES else base for alias in node.names}
    return {target if target in FILES else f"{target}.__init__" for target in found if target.startswith("torchpf")}


def layers():
    """From the first column of the page's first table."""
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("|---|---|")[1].split("\n\n")[0]
    return [*re.findall(r"^\| `(_\w+)[/.]", table, re.MULTILINE), "__init__"]


def test_the_imports_are_found():
    assert {"torchpf._execution.scan", "torchpf._inference.selection"} <= imports("torchpf._inference.driver")
    assert "torchpf._families.mixture.stages" in imports("torchpf._families.mixture.family")


def test_the_page_lists_every_layer():
    assert set(layers()) == {name.split(".")[1] for name in FILES}


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter({name: imports(name) for name in FILES}).static_order())) == len(FILES)


@pytest.mark.parametrize("layer", layers())
def test_each_file_imports_only_from_its_own_layer_and_those_before(layer):
    order, inner = layers(), INNER_ORDER.get(layer, [])
    for name in (name for name in FILES if name.split(".")[1] == layer):
        for target in imports(name):
            own, theirs = (x.split(".")[1:] for x in (name, target))
            assert order.index(theirs[0]) <= order.index(layer), (name, target)
            if theirs[0] == layer and len(own) > 2 and len(theirs) > 2 and inner:
                assert inner.index(theirs[1]) <= inner.index(own[1]), (name, target)


def test_the_backends_read_the_ir_and_not_the_tracer():
    for name in (name for name in FILES if name.startswith(("torchpf._compiler.backends", "torchpf._compiler.ir"))):
        assert not [target for target in imports(name) if ".trace." in target], name
