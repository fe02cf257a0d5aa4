"""The mapper that a stage gives to its step. It works in parallel, and does no job whose result is stored."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from lensblend.data.mapper import IN_MEMORY, Job, Outcomes, Result, SharedWork, StepMapper, always
from lensblend.engine.context import Context, Rejected
from lensblend.engine.executor import Done, Failed
from lensblend.engine.keys import KeyMaker
from lensblend.engine.records import Record
from lensblend.engine.storage import Entry
from lensblend.engine.values import pack, unpack

Item = TypeVar("Item")


@dataclass(frozen=True)
class Packing(Generic[Result, Item]):
    """How one kind of job's result is stored: its pixels in files, and the rest as a small item."""

    item: type[Item]  # a record
    save: Callable[[Entry, Result], Item]  # called in the worker, so that the pixels need not travel back
    open: Callable[[Entry, Item], Result]  # the result again, with pixels that are read only when asked for


class _PackedValue(Record):
    structure: str
    has_arrays: bool


def _save_value(entry: Entry, result: object) -> _PackedValue:
    structure, arrays = pack(result)
    if arrays:
        entry.save(**arrays)
    return _PackedValue(structure=structure, has_arrays=bool(arrays))


def _open_value(entry: Entry, item: _PackedValue) -> Any:
    return unpack(item.structure, entry.load() if item.has_arrays else {})


_AS_IT_IS = Packing(_PackedValue, _save_value, _open_value)


@dataclass(frozen=True)
class _Task:
    """A job on its way to a worker."""

    work: Callable[[Any], Any]
    job: Any
    save: Callable[[Entry, Any], Any]
    entry: Entry


def _do_and_save(task: _Task) -> Any:
    return task.save(task.entry, task.work(task.job))


def _do_alone(job: Callable[..., Result]) -> Result:
    return job(mapper=IN_MEMORY)


class RememberingMapper(StepMapper):
    """Every result is read back from the store, so a run that resumes sees the very same values.

    Args:
        context: of the running stage.
        packings: for each function whose results hold whole images. Any other's results are stored as they are.
    """

    def __init__(self, context: Context, packings: Mapping[Callable[..., Any], Packing[Any, Any]] | None = None):
        self._context = context
        self._packings = packings or {}
        self._begun: dict[str, Future[Done[Any] | Failed]] = {}
        self._keys = KeyMaker(context.checksums)

    def __call__(self, label: str, work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
        return self._context.map(label, work, jobs)

    def each(self, label: str, work: Callable[[Job], Result], jobs: Mapping[str, Job]) -> Outcomes[Result]:
        """Do the jobs that have no stored outcome, in parallel, and return the outcomes of all."""
        packing = self._packings.get(work, _AS_IT_IS)
        entries = self._entries(work, jobs)
        tasks = {entry.key: _Task(work, jobs[name], packing.save, entry) for name, entry in entries.items()}
        items = self._context.each(label, _do_and_save, tasks, packing.item)
        outcomes: Outcomes[Result] = Outcomes({}, {})
        for name, entry in entries.items():
            item = items[entry.key]
            if isinstance(item, Rejected):
                outcomes.rejected[name] = item.reason
            else:
                outcomes.done[name] = packing.open(entry, item)
        return outcomes

    def once(self, work: Callable[..., Result], *arguments: object, **options: object) -> Result:
        """The stored result of `work` on these arguments, or else a new one, which is stored."""
        packing = self._packings.get(work, _AS_IT_IS)
        (entry,) = self._entries(work, {"": (arguments, options)}).values()
        item = self._context.recall(entry.key, packing.item)
        if item is None:
            outcome = self._begun.pop(entry.key).result() if entry.key in self._begun else None
            # A job that failed there is done again here, where its error can be raised as it is.
            result = outcome.value if isinstance(outcome, Done) else work(*arguments, **options, mapper=self)
            item = self._context.remember(entry.key, packing.save(entry, result), packing.item)
        return packing.open(entry, item)

    def begin(self, work: Callable[..., object], *arguments: object, **options: object) -> None:
        """Give a worker the whole of a job for which `once` will be asked, unless its result is stored."""
        executor = self._context.executor
        if executor.capacity > 1:
            (entry,) = self._entries(work, {"": (arguments, options)}).values()
            if self._context.recall(entry.key, self._packings.get(work, _AS_IT_IS).item) is None:
                self._begun[entry.key] = executor.submit(_do_alone, partial(work, *arguments, **options))

    def together(
        self, work: SharedWork[Job, Result], jobs: Mapping[str, Job], *, reusable: Callable[[Result], bool] = always
    ) -> dict[str, Result]:
        """Give `work` only the jobs that lack a stored and `reusable` result, and store what it yields."""
        packing = self._packings.get(work, _AS_IT_IS)
        entries = self._entries(work, jobs)
        results = {}
        for name, entry in entries.items():
            item = self._context.recall(entry.key, packing.item)
            if item is not None and reusable(stored := packing.open(entry, item)):
                results[name] = stored
        pending = {name: job for name, job in jobs.items() if name not in results}
        for name, result in work(pending, self) if pending else ():
            entry = entries[name]
            item = self._context.remember(entry.key, packing.save(entry, result), packing.item)
            results[name] = packing.open(entry, item)
        return {name: results[name] for name in jobs}

    def _entries(self, work: object, jobs: Mapping[str, object]) -> dict[str, Entry]:
        """Each job's place in the store, by name, under the key of the function and the job."""
        store = self._context.store
        keys = self._keys.afresh(store)  # a stage writes to no other store
        return {name: Entry(store, keys.key(work, job)) for name, job in jobs.items()}
