"""The toy stages in the place of the real ones, and an event for them."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from lensblend.engine.runner import Runner
from lensblend.engine.setup import Setup
from lensblend.engine.state import State, statuses
from lensblend.engine.storage import write_text
from lensblend.engine.workspace import Workspace
from toy import ingest, model, register

STAGES = [ingest, register, model]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}


def write_results(workspace, done):
    total = workspace.record("register", register.Summed).total if "register" in done else None
    write_text(workspace.root / "results.json", json.dumps({"done": done, "total": total}))


def closing_tables(workspace):
    total = workspace.record("register", register.Summed).total
    return [SimpleNamespace(head=["what", "value"], rows=[["total", total]])]


STAND_INS = {
    "lensblend.stages.order": SimpleNamespace(STAGES=STAGES),
    "lensblend.stages.inputs": SimpleNamespace(INPUTS=STAGES),
    "lensblend.products.results": SimpleNamespace(write_results=write_results),
    "lensblend.report.closing_table": SimpleNamespace(
        stored_findings=lambda workspace: workspace, closing_tables=closing_tables, closing_sentences=lambda _: []
    ),
}


class ToyEvent:
    def __init__(self, folder, frames=(1, 2, 3)):
        self.frames, self.config, self.out = folder / "frames", folder / "event.toml", folder / "out"
        self.frames.mkdir(parents=True)
        self.config.write_text("")
        for index, text in enumerate(frames):
            self.add(f"f{index}", text)

    def add(self, name, text):
        (self.frames / f"{name}.txt").write_text(str(text))

    def runner(self, stages=STAGES, **options):
        setup = Setup.given([self.frames], self.config, self.out)
        return Runner(stages, write_results, Workspace(self.out), setup, **options)

    def run(self, **options):
        """The names of the stages that ran."""
        before = self._runs()
        ingest.READ.clear()
        self.runner().run(**options)
        return [name for name, run in self._runs().items() if run != before[name]]

    def status(self):
        found = statuses(STAGES, Setup.remembered(self.out).settings(), Workspace(self.out))
        return {status.stage: status.why or status.condition for status in found}

    def start(self, *options, **keywords):
        """`lensblend run`, as a process."""
        command = [sys.executable, "-m", "toy", "run", self.frames, "--config", self.config, "--out", self.out]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([*command, *options], env=ENVIRONMENT, **pipes, **keywords)

    @property
    def total(self):
        return json.loads((self.out / "results.json").read_text())["total"]

    def contents(self):
        """Every file that depends on the inputs alone."""
        files = [path for path in self.out.rglob("*") if path.is_file()]
        particular = ("lensblend.log", "lensblend.json", "state.json")
        return {str(path.relative_to(self.out)): path.read_bytes() for path in files if path.name not in particular}

    def _runs(self):
        return {name: State.read(Workspace(self.out), name) for name in ("ingest", "register", "model")}
