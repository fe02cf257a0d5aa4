"""Jobs on this machine's cores."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import import_module
from queue import SimpleQueue
from typing import Any

from lensblend.engine.executor import Done, Executor, Failed, Job, Result
from lensblend.engine.threads import can_fork, default_jobs
from lensblend.engine.worker import Worker, pack
from lensblend.errors import InputError


def local_executor(jobs: int | None, *, preload: Sequence[str] = (), chores: Sequence[str] = ()) -> Executor:
    """An executor with that many processes, or this process alone for 1. The other arguments are a `Worker`'s."""
    jobs = default_jobs() if jobs is None else jobs
    if jobs < 1:
        raise InputError(f"jobs is {jobs}, and must be 1 or more.")
    return Executor() if jobs == 1 else Pool(jobs, preload, chores)


class Pool(Executor):
    """Lasting worker processes, each waited on by a thread."""

    def __init__(self, size: int, preload: Sequence[str] = (), chores: Sequence[str] = ()) -> None:
        """Start the workers. Where it is safe, `preload` is imported once, here, and they begin as copies."""
        for module in preload if can_fork() else ():
            import_module(module)
        fork = bool(preload) and can_fork()  # asked again, since a library may start a thread
        self._workers = [Worker(preload, chores, fork=fork) for _ in range(size)]
        self._threads = ThreadPoolExecutor(size)
        self._idle: SimpleQueue[Worker] = SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)

    @property
    def capacity(self) -> int:
        return 2 * len(self._workers)  # one job at work and one ready, so that no worker waits for the parent

    def submit(self, work: Callable[[Job], Result], job: Job) -> Future[Done[Result] | Failed]:
        return self._threads.submit(self._do, pack(work, job))

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.close()
        self._threads.shutdown()

    def _do(self, task: bytes) -> Done[Any] | Failed:
        """Do a packed job on the next idle worker, and wait for its outcome."""
        worker = self._idle.get()
        try:
            return worker.do(task)
        finally:
            self._idle.put(worker)
