"""Print the oldest version of each dependency that pyproject.toml allows, as constraints for pip.

With --check, see that those versions are the ones installed, and that they gave the demo its right verdicts.
"""

import argparse
import json
import re
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def oldest_versions() -> dict[str, str]:
    """The declared minimum of each dependency, by name. Every one must declare it."""
    oldest = {}
    for requirement in tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]["dependencies"]:
        found = re.match(r"([\w.-]+)>=([\d.]+)", requirement)
        if found is None:
            sys.exit(f"{PYPROJECT} gives no minimum for {requirement}. Write it as NAME>=VERSION.")
        name, minimum = found.groups()
        oldest[name] = minimum
    return oldest


def without_zeros(number: str) -> str:
    """A version as 2.1, whether it was written 2.1 or 2.1.0."""
    return re.sub(r"(\.0)+$", "", number)


def faults_of_demo(out: Path) -> list[str]:
    """What is wrong with the installed versions, or with the demo's results in the output folder `out`."""
    faults = [
        f"{name} is {version(name)}, and not {minimum}"
        for name, minimum in oldest_versions().items()
        if without_zeros(version(name)) != without_zeros(minimum)
    ]
    models = json.loads((out / "results.json").read_bytes())["models"]
    for name, expected in {"true": "consistent", "fitted": "consistent", "rival": "ruled out"}.items():
        if models[name]["conclusion"] != expected:
            faults.append(f"the model {name} is {models[name]['conclusion']}, and not {expected}")
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", type=Path, metavar="OUT", help="the output folder of the demo")
    out = parser.parse_args().check
    if out is None:
        for name, minimum in oldest_versions().items():
            print(f"{name}=={minimum}")
    elif faults := faults_of_demo(out):
        sys.exit("\n".join(faults))
    else:
        print("The oldest versions give the demo's verdicts.")


if __name__ == "__main__":
    main()
