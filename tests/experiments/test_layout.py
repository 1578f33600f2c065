"""The top level of experiments/ holds scripts that stand alone, on torchpf's public interface."""

import ast
import importlib.util
import re

import torchpf as pf
from tests.support import ROOT

FOLDER = ROOT / "experiments"
SCRIPTS = {path.stem for path in FOLDER.glob("*.py")} - {"__init__"}


def imported(path):
    """The full name of all that a file imports, and of what it takes from `pf`."""
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("pf", "torchpf"):
            yield f"torchpf.{node.attr}"


def taken_from(package):
    pairs = ((path.name, name.split(".")) for path in FOLDER.rglob("*.py") for name in imported(path))
    return {(file, parts[1]) for file, parts in pairs if parts[0] == package and len(parts) > 1}


def test_scripts_and_configs_pair_up():
    assert {path.stem for path in (ROOT / "configs").glob("*.toml")} == SCRIPTS
    for name in SCRIPTS:
        assert 'if __name__ == "__main__":' in (FOLDER / f"{name}.py").read_text(encoding="utf-8"), name


def test_each_script_is_in_the_index():
    listed = re.findall(r"^\| \[`(\w+)`\]", (FOLDER / "README.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert SCRIPTS - set(listed) == set()


def test_nothing_imports_a_script():
    assert {name for _, name in taken_from("experiments")} == {"shared"}, taken_from("experiments")


def test_only_the_public_interface_is_used():
    assert {(file, name) for file, name in taken_from("torchpf") if name not in pf.__all__} == set()
