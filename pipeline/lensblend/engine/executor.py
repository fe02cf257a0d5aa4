"""The one interface through which frames and events are worked on."""

from __future__ import annotations

import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Generic, Self, TypeVar

from lensblend.data.mapper import in_batches
from lensblend.errors import LensblendError

Job = TypeVar("Job")
Result = TypeVar("Result")

_LARGEST_BATCH = 12
_FEWEST_ROUNDS = 12  # so that no worker is left long alone with the last batch


@dataclass(frozen=True)
class Done(Generic[Result]):
    """A job's result."""

    value: Result


@dataclass(frozen=True)
class Failed:
    """A job's failure, as text: a library's exception may not survive the journey between processes."""

    text: str
    trace: str = ""
    error: LensblendError | None = None  # where it was raised on purpose
    passing: bool = False  # the machine's fault and not the job's, so another try may succeed

    @classmethod
    def of(cls, error: Exception) -> Failed:
        """The failure that this exception stands for."""
        trace = "".join(traceback.format_exception(error))
        if isinstance(error, LensblendError):
            return cls(str(error), trace, error)
        return cls(f"{type(error).__name__}: {error}", trace, passing=isinstance(error, MemoryError | OSError))


def attempt(work: Callable[[Job], Result], job: Job) -> Done[Result] | Failed:
    """Do the job here, and return its result or its failure."""
    try:
        return Done(work(job))
    except Exception as error:
        return Failed.of(error)


def _attempt_each(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Done[Result] | Failed]:
    return [attempt(work, job) for job in jobs]


@contextmanager
def warnings_to(sink: Callable[[str], object]) -> Iterator[None]:
    """Keep the libraries' warnings off the terminal, where users could do nothing about them."""

    def show(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: object) -> None:
        sink(f"{filename}:{lineno}: {category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


class Executor:
    """Does jobs in this process. Subclasses send them elsewhere."""

    @property
    def capacity(self) -> int:
        """How many jobs may be in flight, which bounds the memory that they and their results take."""
        return 1

    def submit(self, work: Callable[[Job], Result], job: Job) -> Future[Done[Result] | Failed]:
        """Start the job. Its future never raises: a failure is a `Failed`."""
        future: Future[Done[Result] | Failed] = Future()
        future.set_result(attempt(work, job))
        return future

    def wait(self, futures: Iterable[Future[Any]]) -> set[Future[Any]]:
        """Block until one of them is done, and return those that are."""
        return wait(futures, return_when=FIRST_COMPLETED).done

    def close(self) -> None:
        """Stop at once, abandoning the jobs in flight."""

    def in_order(self, work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Done[Result] | Failed]:
        """Each job's outcome, in the order of the jobs, with at most `capacity` in flight."""
        waiting = iter(jobs)
        flying: deque[Future[Done[Result] | Failed]] = deque()
        while True:
            flying.extend(self.submit(work, job) for job in islice(waiting, max(self.capacity - len(flying), 0)))
            if not flying:
                return
            self.wait([flying[0]])
            yield flying.popleft().result()

    def as_done(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Iterator[tuple[int, Done[Result] | Failed]]:
        """Each job's index and outcome as soon as it is known, so that a slow job holds up no other."""
        waiting = enumerate(jobs)
        flying: dict[Future[Done[Result] | Failed], int] = {}
        while True:
            for index, job in islice(waiting, max(self.capacity - len(flying), 0)):
                flying[self.submit(work, job)] = index
            if not flying:
                return
            for future in self.wait(flying):
                yield flying.pop(future), future.result()

    def as_done_in_batches(
        self, work: Callable[[Job], Result], jobs: Sequence[Job]
    ) -> Iterator[tuple[int, Done[Result] | Failed]]:
        """`as_done` for jobs that may be many and small: several then share each journey to a worker."""
        size = min(len(jobs) // (_FEWEST_ROUNDS * self.capacity), _LARGEST_BATCH)
        if size < 2 or self.capacity == 1:
            yield from self.as_done(work, jobs)
            return
        indices = in_batches(range(len(jobs)), size)
        lost: list[int] = []
        for batch, outcome in self.as_done(partial(_attempt_each, work), in_batches(jobs, size)):
            if isinstance(outcome, Done):
                yield from zip(indices[batch], outcome.value, strict=True)
            else:
                lost += indices[batch]
        # Where a worker died, only jobs that go alone can show which of them is to blame.
        for place, alone in self.as_done(work, [jobs[index] for index in lost]):
            yield lost[place], alone

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
