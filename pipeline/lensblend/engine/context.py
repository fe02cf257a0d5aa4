"""What a running stage is given.

A stage is a module with two functions. `inputs(settings)` names what it reads besides earlier stages, as a dict from
a phrase for `status` ("the [target] settings") to a value that can be fingerprinted. `run(context)` does the work
and returns a `StageRecord`.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Generic, TypeVar

from lensblend.engine.checksums import Checksums
from lensblend.engine.executor import Done, Executor, Failed, Job, Result
from lensblend.engine.progress import Progress
from lensblend.engine.records import Record, StageRecord
from lensblend.engine.storage import Entry, Store, atomic, key_of, write_text
from lensblend.engine.workspace import Workspace
from lensblend.errors import FrameError, InputError, StageError
from lensblend.settings.schema import Settings

R = TypeVar("R")  # a record, or a dataclass that a record can hold
S = TypeVar("S", bound=StageRecord)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rejected:
    """A job that gave no result."""

    reason: str


class _Item(Record, Generic[R]):
    """A job's stored outcome: its result, or else the reason for its rejection."""

    result: R | None = None
    reason: str = ""

    @property
    def outcome(self) -> R | Rejected:
        return Rejected(self.reason) if self.result is None else self.result


@dataclass
class Context:
    """The settings, the output folder and the workers, for one run of one stage."""

    stage: str
    settings: Settings
    workspace: Workspace
    redo: bool = False  # ignore this stage's stored items
    new_reference: bool = False  # choose the grid and the references afresh
    exact: bool = False  # keep no result that new frames would change
    executor: Executor = field(default_factory=Executor)
    progress: Progress = field(default_factory=Progress)
    claim: Callable[[str], None] = lambda name: None  # raises if a file of the user's has that product's name
    checksums: Checksums = field(default_factory=Checksums)

    # What the runner reads when the stage has ended
    keys: set[str] = field(default_factory=set, init=False)
    products: set[str] = field(default_factory=set, init=False)
    failed_jobs: int = field(default=0, init=False)  # those that another try may save

    _redone: set[str] = field(default_factory=set, init=False)

    @cached_property
    def store(self) -> Store:
        return self.workspace.store(self.stage)

    def previous(self, kind: type[S]) -> S | None:
        """This stage's last record, for a step that keeps what new frames hardly change. None if it must not."""
        return None if self.exact else self.workspace.record_if_any(self.stage, kind)

    def each(
        self, label: str, work: Callable[[Job], R], jobs: Mapping[str, Job], kind: type[R]
    ) -> dict[str, R | Rejected]:
        """Do each job whose key has no stored result, in parallel, and return the results of all, by key.

        `work` is a module-level function that may save arrays under the job's key. A `FrameError` gives `Rejected`,
        which is stored. So does a worker's death or an unforeseen exception, but those are not stored. Our other
        errors stop the stage. When it ends, files under keys that it did not ask for or `keep` are removed.
        """
        item: type[_Item[R]] = _Item[kind]  # type: ignore[valid-type]
        self.keys.update(map(key_of, jobs))
        results = {key: found for key in jobs if (found := self._stored(key, item)) is not None}
        pending = [key for key in jobs if key not in results]
        log.debug("%s: %s: %d to do, %d stored", self.stage, label, len(pending), len(results))
        with self.progress.task(label, len(pending)) as advance:
            for index, outcome in self.executor.as_done_in_batches(work, [jobs[key] for key in pending]):
                results[pending[index]] = self._settle(pending[index], outcome, item)
                advance()
        return {key: results[key] for key in jobs}

    def map(self, label: str, work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
        """Do the jobs in parallel and yield their results in order, few at a time, storing none. A failure raises."""
        with self.progress.task(label, len(jobs)) as advance:
            for outcome in self.executor.in_order(work, jobs):
                if isinstance(outcome, Failed):
                    log.debug("%s: %s: %s", self.stage, label, outcome.trace or outcome.text)
                    raise outcome.error or StageError(
                        f"A job of {self.stage} ({label}) failed: {outcome.text}. Run again to resume; the log in "
                        f"{self.workspace.root} has the details."
                    )
                advance()
                yield outcome.value

    def recall(self, key: str, kind: type[R]) -> R | None:
        """The stored result of a job that is done in this process, or None if the job remains to be done."""
        self.keep(key)
        result = self._stored(key, _Item[kind])  # type: ignore[valid-type]
        return None if isinstance(result, Rejected) else result

    def remember(self, key: str, result: R, kind: type[R]) -> R:
        """Store such a job's result, and return it as `recall` will."""
        stored = self._settle(key, Done(result), _Item[kind])  # type: ignore[valid-type]
        assert not isinstance(stored, Rejected)
        return stored

    def keep(self, key: str) -> None:
        """Keep the files that the stage saved under this key outside `each`."""
        self.keys.add(key_of(key))

    def entry(self, key: str) -> Entry:
        """A place in the store for files that the stage saves itself. They are kept when it ends."""
        self.keep(key)
        return self.store.entry(key)

    @contextmanager
    def product(self, name: str) -> Iterator[Path]:
        """Write the product at this path in OUT, whole or not at all.

        A product that the stage wrote last time, and neither writes nor keeps this time, is removed.
        """
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise InputError(f"The product {name} would lie outside the output folder. Rename its model or band.")
        self.claim(name)
        with atomic(self.workspace.root / name) as path:
            yield path
        self.products.add(name)

    def keep_product(self, name: str) -> bool:
        """Keep a product from an earlier run. False if it is gone."""
        if not (self.workspace.root / name).exists():
            return False
        self.claim(name)
        self.products.add(name)
        return True

    def _item_path(self, key: str) -> Path:
        return self.store.folder / f"{key}.json"

    def _stored(self, key: str, item: type[_Item[R]]) -> R | Rejected | None:
        """The stored outcome of the job with this key, or None if the job is to be done."""
        if self.redo and key not in self._redone:
            return None
        try:
            stored = item.model_validate_json(self._item_path(key).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return stored.outcome if stored.model_fields_set else None

    def _settle(self, key: str, outcome: Done[R] | Failed, item: type[_Item[R]]) -> R | Rejected:
        """Store a job's result or its frame's rejection. Any other failure is raised, or left to be tried again."""
        if isinstance(outcome, Done):
            text = item(result=outcome.value).model_dump_json()
        elif isinstance(outcome.error, FrameError):
            text = item(reason=outcome.text).model_dump_json()
        else:
            log.debug("%s: job %s: %s", self.stage, key, outcome.trace or outcome.text)
            if outcome.error:
                raise outcome.error
            self._item_path(key).unlink(missing_ok=True)
            self.failed_jobs += outcome.passing
            return Rejected(f"{self.stage} failed on it: {outcome.text}")
        write_text(self._item_path(key), text)
        self._redone.add(key)
        return item.model_validate_json(text).outcome  # read back, so that a resumed run sees the very same values
