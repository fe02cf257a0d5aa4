"""Jobs on a dask.distributed cluster whose machines share our file system."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any

from lensblend import __version__
from lensblend.engine.executor import Done, Executor, Failed, Job, Result
from lensblend.engine.worker import Worker, pack
from lensblend.errors import InputError, StageError

POLL = 2.0  # seconds between looks at the cluster's health
CONNECT_PATIENCE = 20.0
WORKER_PATIENCE = 1800.0  # a batch system may hold workers in its queue for a while

_this_thread = threading.local()


class Cluster(Executor):
    """An executor whose jobs go to the workers of a Dask scheduler."""

    def __init__(self, address: str) -> None:
        """Connect to the scheduler at that address, such as tcp://HOST:8786."""
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError('--scheduler needs Dask. Install it with: pip install "lensblend[cluster]"') from error
        try:
            self._client = Client(address, timeout=CONNECT_PATIENCE, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from error
        self._address = address
        self._remote = self._client.get_executor(pure=False)
        self._threads = 0
        self._last_checked = self._last_had_workers = time.monotonic()
        self._check_health()

    @property
    def capacity(self) -> int:
        return 2 * max(self._threads, 1)

    def submit(self, work: Callable[[Job], Result], job: Job) -> Future[Done[Result] | Failed]:
        future: Future[Done[Result] | Failed] = Future()
        self._remote.submit(_relay, pack(work, job), __version__).add_done_callback(partial(_pass_on, future))
        return future

    def wait(self, futures: Iterable[Future[Any]]) -> set[Future[Any]]:
        """Block until a job is done, checking meanwhile that the cluster is still there."""
        while True:
            done = wait(futures, timeout=POLL, return_when=FIRST_COMPLETED).done
            if time.monotonic() - self._last_checked >= POLL or self._client.status != "running":
                self._check_health()
            if done:
                return done

    def close(self) -> None:
        self._client.close()

    def _check_health(self) -> None:
        """Count the workers' threads. Stop if the scheduler is gone, or if it has long had no workers.

        Dask itself would wait for ever.
        """
        advice = "Start it again and repeat the command: finished work is kept."
        gone = StageError(f"The scheduler at {self._address} is gone. {advice}")
        if self._client.status != "running":
            raise gone
        try:
            self._threads = sum(self._client.nthreads().values())
        except Exception as error:  # Dask has many ways to say so, down to AttributeError
            raise gone from error
        self._last_checked = time.monotonic()
        if self._threads:
            self._last_had_workers = self._last_checked
        elif self._last_checked - self._last_had_workers > WORKER_PATIENCE:
            minutes = WORKER_PATIENCE / 60
            raise StageError(f"The cluster at {self._address} has had no workers for {minutes:.0f} minutes. {advice}")


def _relay(task: bytes, version: str) -> Done[Any] | Failed:
    """Runs on a Dask worker. The job gets a process of ours, so its crash costs the cluster no worker."""
    if version != __version__:
        return Failed(f"the cluster has lensblend {__version__}, and this machine {version}", passing=True)
    if not hasattr(_this_thread, "worker"):
        _this_thread.worker = Worker()
    return _this_thread.worker.do(task)


def _pass_on(future: Future[Any], remote: Future[Any]) -> None:
    """Give Dask's result to our own future. A job that Dask lost counts as failed, and may be tried again."""
    try:
        future.set_result(remote.result())
    except Exception as error:
        future.set_result(Failed(f"the cluster lost it ({type(error).__name__}: {error})", passing=True))
