"""Prints pip constraints that hold each dependency at its floor in pyproject.toml.

Every other package keeps its version in constraints.txt, unless its version follows from a floor.
"""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# The floors of pydantic and distributed each need an older release of one of these.
FOLLOW_A_FLOOR = {"pydantic-core", "dask"}


def normalised(name):
    return re.sub(r"[-_.]+", "-", name).lower()


def floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    for requirement in project["dependencies"] + extras["cluster"] + extras["sbml"]:
        found = re.fullmatch(r"([\w.-]+)>=([\w.]+)", requirement)
        if not found:
            sys.exit(f"pyproject.toml: write {requirement!r} as NAME>=VERSION, to give its floor.")
        yield normalised(found[1]), found[2]


def pins():
    text = (ROOT / "constraints.txt").read_text(encoding="utf-8")
    for name, version in re.findall(r"^([\w.-]+)==(\S+)", text, re.MULTILINE):
        if normalised(name) not in FOLLOW_A_FLOOR:
            yield normalised(name), version


if __name__ == "__main__":
    for name, version in (dict(pins()) | dict(floors())).items():
        print(f"{name}=={version}")
