"""For ``make lowest``: prints the runtime dependencies, or those named, at their floors."""

import re
import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    floors = {}
    for requirement in project["dependencies"]:
        found = re.match(r"([\w.-]+)>=([\d.]+)", requirement)
        if found is None:
            sys.exit(f"{requirement!r} has no floor. Write it as name>=version.")
        floors[found[1]] = found[2]
    for name in sys.argv[1:] or floors:
        print(f"{name}=={floors[name]}")
