"""How the science packages ask for work to be done in parallel, without knowing by whom."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


class Mapper(Protocol):
    """Applies a module-level function to each job, and yields the results in order. `label` names the work."""

    def __call__(self, label: str, work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]: ...


def one_by_one(label: str, work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """The `Mapper` that does all the work in this process."""
    return map(work, jobs)


def in_batches(jobs: Sequence[Job], size: int = 16) -> list[Sequence[Job]]:
    """The jobs in order, `size` at a time: to send one small stamp to a worker costs about as much as to measure it."""
    return [jobs[start : start + size] for start in range(0, len(jobs), size)]
