"""Copies of lensblend side by side, for the benchmark: the code as it is, and a release from the repository's history.

Both use this environment's libraries, so only lensblend differs. Neither has compiled its fast paths yet.
"""

import compileall
import io
import os
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

from timing import Cost, cost_of

REPOSITORY = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Install:
    """One copy of the package."""

    folder: Path  # which holds `pipeline`

    @classmethod
    def of_working_tree(cls, folder: Path) -> "Install":
        """The code as it is now, committed or not."""
        shutil.copytree(REPOSITORY / "pipeline", folder / "pipeline", ignore=shutil.ignore_patterns("__pycache__"))
        return cls(folder)._with_bytecode()

    @classmethod
    def of_commit(cls, commit: str, folder: Path) -> "Install":
        """The code as it was at that commit."""
        archive = subprocess.run(["git", "-C", REPOSITORY, "archive", commit, "pipeline"], capture_output=True)
        if archive.returncode:
            sys.exit(f"The baseline {commit} needs a clone with its history. git says: {archive.stderr.decode()}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        return cls(folder)._with_bytecode()

    def cost(self, *words: object) -> Cost:
        """The cost of that `lensblend` command."""
        environment = os.environ | {"PYTHONPATH": str(self.folder / "pipeline")}
        environment.pop("NUMBA_CACHE_DIR", None)  # so that each copy's compiled code stays within it
        return cost_of(sys.executable, "-P", "-m", "lensblend", *words, environment=environment)

    def run(self, config: Path, out: Path, *, jobs: int = 1) -> Cost:
        """The cost of a run on the folder `frames` beside the settings file, with whatever `out` holds already."""
        return self.cost("run", config.parent / "frames", "--config", config, "--out", out, "--jobs", jobs)

    def run_afresh(self, config: Path, out: Path, *, jobs: int = 1) -> Cost:
        """The same, into an empty folder."""
        shutil.rmtree(out, ignore_errors=True)
        return self.run(config, out, jobs=jobs)

    def _with_bytecode(self) -> "Install":
        """As pip leaves a package."""
        compileall.compile_dir(self.folder / "pipeline", quiet=1)
        return self
