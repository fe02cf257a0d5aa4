"""RTModel's programs, run as processes of their own, one step at a time so that a search can be stopped and resumed.

RTModel is under the GPL and LGPL, and is never imported into lensblend's process.
"""

from __future__ import annotations

import importlib.util
import logging
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lensblend.engine.progress import Progress
from lensblend.engine.storage import write_text
from lensblend.errors import InputError, StageError
from lensblend.io.rtmodel import constraints_file, count_starts

_LABELS = {"PS": "single lens", "PX": "single lens with parallax", "LS": "binary lens", "LX": "binary with parallax"}
_LONGEST_FIT = 600.0  # seconds, as in RTModel's own runs
_LOG = "rtmodel.log"
_PREPARE = """
import sys, RTModel
search = RTModel.RTModel(sys.argv[1])
search.config_InitCond(modelcategories=sys.argv[2:])
search.write_parameter_ranges()
search.Reader()
search.InitCond()
"""

log = logging.getLogger(__name__)


def find_programs() -> Path:
    """The folder of RTModel's executables."""
    found = importlib.util.find_spec("RTModel")
    if found is None or found.origin is None:
        raise InputError("The search needs RTModel. Install it with: pip install 'lensblend[search]'")
    return Path(found.origin).parent / "bin"


@dataclass(frozen=True)
class _RunningFit:
    """One of RTModel's fits, in its own process."""

    name: str
    process: subprocess.Popen[bytes]
    started: float  # seconds, by `time.monotonic`

    def has_ended(self) -> bool:
        """Whether the process is over. One that has taken too long is killed."""
        if time.monotonic() - self.started > _LONGEST_FIT:
            self.process.kill()
        return self.process.poll() is not None


@dataclass(frozen=True)
class RTModelRun:
    """A search in the folder `event`, which holds the light curves. Each finished step leaves a mark there."""

    programs: Path
    event: Path
    jobs: int
    progress: Progress
    # By the name of a data file, a Gaussian on its F_b / F_s: the centre, and σ below and above
    blend_ratios: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)

    def complete(self, kinds: Sequence[str]) -> None:
        """Do the steps that are not yet done, for these kinds of model. Each kind starts from the best of the last."""
        (self.event / "done").mkdir(exist_ok=True)
        self._step("prepare", [sys.executable, "-c", _PREPARE, self.event, *kinds])
        if not count_starts(self.event, kinds[0]):
            self._mark("prepare").unlink()
            raise StageError(f"RTModel found no peak to start from in the light curve. See {self.event / _LOG}.")
        if self.blend_ratios:
            write_text(self.event / "ini" / "Constraints.ini", constraints_file(self.event, self.blend_ratios))
        for kind in kinds:
            self._fit_all(kind)
            self._step(f"select-{kind}", [self.programs / "ModelSelector", self.event, kind])
        self._step("finalize", [self.programs / "Finalizer", self.event])

    def _mark(self, step: str) -> Path:
        """The file whose presence says that this step is done."""
        return self.event / "done" / step

    def _step(self, step: str, command: Sequence[str | Path]) -> None:
        """Run the command to its end, unless its step is done already."""
        if self._mark(step).exists():
            return
        with (self.event / _LOG).open("ab") as output:
            status = subprocess.call(command, cwd=self.programs, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        if status:
            raise StageError(f"RTModel's step {step} ended with status {status}. See {self.event / _LOG}.")
        self._mark(step).touch()

    def _fit_all(self, kind: str) -> None:
        """Run RTModel's fit from each starting point of that kind which is not yet done, `jobs` at a time."""
        label = _LABELS[kind]
        fits = [f"{kind}{index:04d}" for index in range(count_starts(self.event, kind))]
        waiting = [fit for fit in fits if not self._mark(fit).exists()]
        running: list[_RunningFit] = []
        finished = len(fits) - len(waiting)
        failed = 0
        log.info("%s: %d starting points, %d done before", label, len(fits), finished)
        try:
            with self.progress.task(label, len(waiting)) as advance:
                while waiting or running:
                    while waiting and len(running) < self.jobs:
                        name = waiting.pop(0)
                        running.append(_RunningFit(name, self._start(name), time.monotonic()))
                    time.sleep(0.01)
                    for fit in [one for one in running if one.has_ended()]:
                        running.remove(fit)
                        self._mark(fit.name).touch()
                        finished += 1
                        failed += fit.process.returncode != 0
                        advance()
                        if finished % max(len(fits) // 10, 25) == 0:  # for a log file, which shows no bar
                            log.info("%s: %d of %d", label, finished, len(fits))
        finally:
            for fit in running:
                fit.process.kill()
                fit.process.wait()
        if failed:
            log.warning("%s: %d of RTModel's %d fits crashed or ran out of time.", label, failed, len(fits))

    def _start(self, fit: str) -> subprocess.Popen[bytes]:
        """Start RTModel's Levenberg–Marquardt fit from the starting point of that name."""
        (self.event / "PreModels" / f"{fit}.txt").unlink(missing_ok=True)  # what a stopped fit had appended
        return subprocess.Popen(
            [self.programs / "LevMar", self.event, fit, "."],
            cwd=self.programs,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # or Ctrl-C would end it first, and it would count as finished
        )
