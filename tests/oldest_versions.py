"""Print pip constraints that hold each requirement of pyproject.toml to its floor."""

import re
import sys
import tomllib
from pathlib import Path

FLOOR = re.compile(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)")


def pins(settings):
    project = settings["project"]
    extras = project["optional-dependencies"]
    requirements = [*settings["build-system"]["requires"], *project["dependencies"]]
    for listed in extras.values():
        requirements += listed
    for requirement in requirements:
        is_ours = requirement.startswith(f"{project['name']}[")
        if floor := FLOOR.match(requirement):
            yield f"{floor[1]}=={floor[2]}"
        elif not is_ours and requirement not in extras["dev"]:
            sys.exit(f"{requirement} has no floor in pyproject.toml; write it as NAME>=VERSION")


if __name__ == "__main__":
    path = Path(__file__).parents[1] / "pyproject.toml"
    print(*pins(tomllib.loads(path.read_text("utf-8"))), sep="\n")
