"""`make test-lowest` installs the very versions that pyproject.toml names as its lowest."""

import tomllib

from packaging.requirements import Requirement
from packaging.version import Version

from tests.support import ROOT


def versions(lines, operator):
    requirements = [Requirement(line) for line in lines if not line.startswith("#")]
    return {
        (x.name, Version(bound.version)) for x in requirements for bound in x.specifier if bound.operator == operator
    }


def test_the_constraints_are_the_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = versions((ROOT / "constraints-lowest.txt").read_text().splitlines(), "==")
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    assert versions(project["dependencies"], ">=") <= pinned <= versions(project["dependencies"] + extras, ">=")
