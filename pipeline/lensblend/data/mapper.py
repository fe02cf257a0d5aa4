"""How the science packages ask for work to be done in parallel, without knowing by whom."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from lensblend.errors import FrameError

Job = TypeVar("Job")
Result = TypeVar("Result")


class Mapper(Protocol):
    """Applies a module-level function to each job, and yields the results in order. `label` names the work."""

    def __call__(self, label: str, work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]: ...


def one_by_one(label: str, work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """The `Mapper` that does all the work in this process."""
    return map(work, jobs)


def call(job: Callable[[], Result]) -> Result:
    """The work for jobs that are each a `functools.partial` of a module-level function."""
    return job()


def in_batches(jobs: Sequence[Job], size: int = 16) -> list[Sequence[Job]]:
    """The jobs in order, `size` at a time: to send one small stamp to a worker costs about as much as to measure it."""
    return [jobs[start : start + size] for start in range(0, len(jobs), size)]


@dataclass(frozen=True)
class Outcomes(Generic[Result]):
    """What became of some jobs, each by its name."""

    done: dict[str, Result]
    rejected: dict[str, str]  # the reason that each of the others has no result


# Takes jobs by name, and a mapper. Yields each job's name and result, in any order.
SharedWork = Callable[[Mapping[str, Job], Mapper], Iterator[tuple[str, Result]]]


def always(result: object) -> bool:
    """The test that every stored result passes."""
    return True


class StepMapper:
    """The `Mapper` that a step of the pipeline is given. Its further methods are for work that is worth remembering.

    This one works in one process, and remembers nothing. A stage's works in parallel, and does no job twice. So each
    `work` is a module-level function whose result depends on its arguments alone.
    """

    def __call__(self, label: str, work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
        """Do the jobs and yield their results in order. None is remembered, and a failure raises."""
        return one_by_one(label, work, jobs)

    def each(self, label: str, work: Callable[[Job], Result], jobs: Mapping[str, Job]) -> Outcomes[Result]:
        """Do each job by itself. One that raises `FrameError` is rejected with that reason, and the others go on."""
        outcomes: Outcomes[Result] = Outcomes({}, {})
        for name, job in jobs.items():
            try:
                outcomes.done[name] = work(job)
            except FrameError as error:
                outcomes.rejected[name] = str(error)
        return outcomes

    def once(self, work: Callable[..., Result], *arguments: object, **options: object) -> Result:
        """Do one job that shares out its own parts: `work(*arguments, **options, mapper=self)`."""
        return work(*arguments, **options, mapper=self)

    def begin(self, work: Callable[..., object], *arguments: object, **options: object) -> None:
        """Say that this job will be given to `once` later. An idle worker may then do it meanwhile."""

    def together(
        self, work: SharedWork[Job, Result], jobs: Mapping[str, Job], *, reusable: Callable[[Result], bool] = always
    ) -> dict[str, Result]:
        """Do jobs that are cheaper together, such as several models' stacks of one dataset.

        Args:
            work: is given those of the jobs that remain to be done.
            jobs: by name.
            reusable: whether a remembered result still serves, as when the images that it names are still there.
        """
        results = dict(work(jobs, self)) if jobs else {}
        return {name: results[name] for name in jobs}


IN_MEMORY = StepMapper()
