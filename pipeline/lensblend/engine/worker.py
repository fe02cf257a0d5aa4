"""A worker process, from both ends of its pipes.

The standard library's pool fails every job in flight when one worker dies, outlives a killed parent, and imports the
user's script again in each worker. A process with pipes of its own has none of these faults.
"""

from __future__ import annotations

import gc
import logging
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pkgutil import resolve_name
from queue import Empty, SimpleQueue
from typing import IO, Any, NoReturn

from lensblend.engine.executor import Done, Failed, attempt, warnings_to
from lensblend.engine.threads import ONE_THREAD, tune_memory
from lensblend.errors import StageError

log = logging.getLogger(__name__)

_BROKEN_PIPE = (EOFError, OSError, ValueError, pickle.UnpicklingError)  # ValueError: closed by another thread
_TAKEN = b""
_LULL = 0.1  # seconds without a job, after which a worker turns to its chores


def pack(work: Callable[[Any], Any], job: object) -> bytes:
    """A job and its function, as the bytes that go to a worker."""
    return pickle.dumps((work, job), pickle.HIGHEST_PROTOCOL)


class Worker:
    """The parent's end. It does one job at a time, so a death has exactly one suspect.

    Args:
        preload: modules that the process imports at once.
        chores: what readies it for later jobs, to be done in a lull: a module to import, or `module:function` to call.
        fork: begin as a copy of this process, and so with its imports. See `can_fork`.
    """

    def __init__(self, preload: Sequence[str] = (), chores: Sequence[str] = (), *, fork: bool = False) -> None:
        self._preload = list(preload)
        self._chores = list(chores)
        self._closed = False
        self._guard = threading.Lock()
        self._process: subprocess.Popen[bytes] | _Fork = _Fork(self._chores) if fork else self._start()

    def do(self, task: bytes) -> Done[Any] | Failed:
        """The outcome of a packed job. A dead process is replaced when the next job comes."""
        if not self._hand_over(task):  # it died idle, which is no fault of this job
            self._restart()
            if not self._hand_over(task):
                raise StageError(f"Worker processes do not start ({self._fate()}). Try --jobs 1.")
        try:
            reply = pickle.load(self._pipes[1])
        except _BROKEN_PIPE:
            return Failed(f"its worker process died ({self._fate()})", passing=True)
        outcome, remarks = pickle.loads(reply)
        for remark in remarks:
            log.debug("%s", remark)
        return outcome

    def close(self) -> None:
        with self._guard:
            self._closed = True
            self._stop()

    @property
    def _pipes(self) -> tuple[IO[bytes], IO[bytes]]:
        assert self._process.stdin
        assert self._process.stdout
        return self._process.stdin, self._process.stdout

    def _start(self) -> subprocess.Popen[bytes]:
        """A new process, which imports from the same places as this one and runs `serve`."""
        path = list(map(str, sys.path))
        call = f"serve({self._preload!a}, {self._chores!a})"
        return subprocess.Popen(
            [sys.executable, "-c", f"import sys; sys.path[:] = {path!a}; from {__name__} import serve; {call}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            start_new_session=True,  # Ctrl-C is for the parent to act on
        )

    def _stop(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in self._pipes:
            with suppress(OSError):
                pipe.close()

    def _restart(self) -> None:
        with self._guard:
            if not self._closed:
                self._stop()
                self._process = self._start()

    def _hand_over(self, task: bytes) -> bool:
        """Send the job to the process, and say whether it took it."""
        try:
            _send(task, self._pipes[0])
            return pickle.load(self._pipes[1]) == _TAKEN
        except _BROKEN_PIPE:
            return False

    def _fate(self) -> str:
        """How the process ended, in words for a message."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout=5)
        self._stop()
        status = self._process.returncode or 0
        if status == -signal.SIGKILL:
            return "killed, perhaps for want of memory: fewer --jobs need less"
        return f"exit status {status}" if status >= 0 else signal.strsignal(-status) or f"signal {-status}"


class _Fork:
    """A copy of this process that runs `serve`, with as much of `subprocess.Popen`'s interface as a `Worker` uses."""

    def __init__(self, chores: Sequence[str]) -> None:
        """Fork, with a pipe in each direction."""
        requests_out, requests_in = os.pipe()
        replies_out, replies_in = os.pipe()
        sys.stdout.flush()
        gc.freeze()  # the collector would write to every object, and so make the copies' memory their own
        self._pid = os.fork()
        if not self._pid:
            _serve_in_copy(requests_out, replies_in, chores)
        os.close(requests_out)
        os.close(replies_in)
        self.stdin = os.fdopen(requests_in, "wb")
        self.stdout = os.fdopen(replies_out, "rb")
        self.returncode: int | None = None
        self._reaping = threading.Lock()  # the thread that has its job and the one that closes it may both wait

    def kill(self) -> None:
        with self._reaping:
            if self.returncode is None:
                os.kill(self._pid, signal.SIGKILL)

    def wait(self, timeout: float = math.inf) -> None:
        """Until the process has ended, or for so many seconds."""
        give_up = time.monotonic() + timeout
        while self.returncode is None and time.monotonic() < give_up:
            with self._reaping:
                ended, status = (0, 0) if self.returncode is not None else os.waitpid(self._pid, os.WNOHANG)
                if ended:
                    self.returncode = os.waitstatus_to_exitcode(status)
            time.sleep(0.001)


def _serve_in_copy(requests: int, replies: int, chores: Sequence[str]) -> NoReturn:
    """Leave a forked process as a new one would be, with these pipes as its standard input and output, and `serve`."""
    try:
        os.setsid()  # Ctrl-C is for the parent to act on
        os.dup2(requests, 0)
        os.dup2(replies, 1)
        for descriptor in map(int, os.listdir("/proc/self/fd")):  # noqa: PTH208
            if descriptor > 2:  # among them the parent's ends of the pipes, which must close when it ends
                os.closerange(descriptor, descriptor + 1)
        logging.getLogger("lensblend").handlers.clear()
        serve((), chores)
    finally:
        os._exit(1)  # never return into the parent's code


def serve(preload: Sequence[str], chores: Sequence[str]) -> NoReturn:
    """The worker's end: do the jobs that arrive on standard input, until the parent is gone."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get into the replies
    tasks: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(tasks,), daemon=True).start()
    tune_memory()
    for module in preload:
        _do_chore(module)
    waiting = list(chores)
    with suppress(BrokenPipeError):
        while True:
            try:
                task = tasks.get(timeout=_LULL if waiting else None)
            except Empty:
                while waiting and tasks.empty():
                    _do_chore(waiting.pop(0))
                continue
            _send(_TAKEN, replies)
            _send(_reply_to(task), replies)
    os._exit(0)


def _do_chore(name: str) -> None:
    """Import that module, or call that `module:function`. A fault is left for the job that needs it to report."""
    with suppress(Exception), warnings_to(log.debug):
        found = resolve_name(name if ":" in name else f"{name}:")
        if callable(found):
            found()


def _listen(tasks: SimpleQueue[bytes]) -> None:
    """The pipe closes however the parent ends, even by SIGKILL, and this process ends with it, even in mid-job."""
    requests = os.fdopen(os.dup(0), "rb")
    try:
        while True:
            tasks.put(pickle.load(requests))
    finally:
        os._exit(0)


def _reply_to(task: bytes) -> bytes:
    """Do a packed job. Returns its outcome and the libraries' warnings, pickled."""
    remarks: list[str] = []
    with warnings_to(remarks.append):
        outcome = attempt(_unpack_and_do, task)
    try:
        return pickle.dumps((outcome, remarks), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        return pickle.dumps((Failed.of(error), remarks))


def _unpack_and_do(task: bytes) -> object:
    work, job = pickle.loads(task)
    return work(job)


def _send(message: bytes, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()
