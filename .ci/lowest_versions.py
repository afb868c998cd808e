"""Print constraints that hold each of the product's dependencies at its stated minimum.

A resolver's own "lowest" mode would pass over a minimum that cannot be installed.
"""

import re
import tomllib
from pathlib import Path

NOT_FOR_USERS = ("test", "dev", "bench")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [
    each for name, each in project["optional-dependencies"].items() if name not in NOT_FOR_USERS
]
for requirement in sorted(set().union(project["dependencies"], *extras)):
    if not requirement.startswith(project["name"]):
        name, minimum = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement).groups()
        print(f"{name}=={minimum}")
