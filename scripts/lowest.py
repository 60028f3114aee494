"""Print the lowest versions that pyproject.toml declares, as constraints for pip."""

import re
import tomllib
from pathlib import Path


def lowest(project: Path) -> list[str]:
    """Every lower bound as a pin, but torch's: the Makefile installs one version of it."""
    declared = tomllib.loads(project.read_text(encoding="utf-8"))["project"]
    extras = (line for lines in declared["optional-dependencies"].values() for line in lines)
    bounds = (re.match(r"([\w-]+)>=([\d.]+)", line) for line in (*declared["dependencies"], *extras))
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound and bound[1] != "torch"]


if __name__ == "__main__":
    print("\n".join(lowest(Path(__file__).parents[1] / "pyproject.toml")))
