"""Print pip constraints that hold each dependency to the lowest version in ``pyproject.toml``.

python tests/lowest.py [--extras]
"""

import argparse
import re
import tomllib
from pathlib import Path


def floors(project, extras):
    """Each dependency's lowest version. With ``extras``, theirs too, which may raise a main one."""
    groups = project["optional-dependencies"] if extras else {}
    required = [each for name, group in groups.items() if name != "dev" for each in group]
    found = {}
    for requirement in [*project["dependencies"], *required]:
        name = re.match(r"[\w.-]+", requirement)[0]
        if name != project["name"]:
            if not (floor := re.search(r">= *([\w.]+)", requirement)):
                raise ValueError(f"{requirement!r} has no lowest version")
            found.setdefault(name, []).append(floor[1])
    return {name: max(versions, key=_numbers) for name, versions in found.items()}


def _numbers(version):
    return [int(number) for number in re.findall(r"\d+", version)]


def project():
    return tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--extras", action="store_true")
    for name, version in floors(project(), parser.parse_args().extras).items():
        print(f"{name}=={version}")
