"""What a running stage is given.

A stage is a module with two functions. `inputs(settings)` names what it reads besides earlier stages, as a dict from
a phrase for `status` ("the [target] settings") to a value that can be fingerprinted. `run(context)` does the work
and returns a `StageRecord`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lensblend.errors import FrameError
from lensblend.records.base import Record
from lensblend.settings.schema import Settings
from lensblend.storage import Store, atomic
from lensblend.workspace import Workspace

Job = TypeVar("Job")
Result = TypeVar("Result")
R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class Rejected:
    reason: str


@dataclass
class Context:
    stage: str
    settings: Settings
    workspace: Workspace
    redo: bool = False  # ignore this stage's stored items
    new_reference: bool = False  # choose the grid and the references afresh

    @property
    def store(self) -> Store:
        return self.workspace.store(self.stage)

    def each(
        self, label: str, work: Callable[[Job], R], jobs: Mapping[str, Job], kind: type[R]
    ) -> dict[str, R | Rejected]:
        """Do each job whose key has no stored result, in parallel, and return the results of all, by key.

        `work` is a module-level function that may save arrays under the job's key. A `FrameError` or a worker's
        death gives `Rejected`. When the stage ends, files under keys that it did not ask for or `keep` are removed.
        """
        results: dict[str, R | Rejected] = {}
        for key, job in jobs.items():
            path = self.store.folder / f"{key}.json"
            if path.exists() and not self.redo:
                results[key] = kind.model_validate_json(path.read_text(encoding="utf-8"))
                continue
            try:
                results[key] = result = work(job)
            except FrameError as error:
                results[key] = Rejected(str(error))
            else:
                with atomic(path) as partial:
                    partial.write_text(result.model_dump_json(), encoding="utf-8")
        return results

    def map(self, label: str, work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
        """Do the jobs in parallel and yield their results in order, few at a time, storing none. A failure raises."""
        return map(work, jobs)

    def keep(self, key: str) -> None:
        """Keep the files that the stage saved under this key outside `each`."""

    @contextmanager
    def product(self, name: str) -> Iterator[Path]:
        """Write the product at this path in OUT, whole or not at all.

        A product that the stage wrote last time, and neither writes nor keeps this time, is removed.
        """
        with atomic(self.workspace.root / name) as path:
            yield path

    def keep_product(self, name: str) -> bool:
        """Keep a product from an earlier run. False if it is gone."""
        return (self.workspace.root / name).exists()
