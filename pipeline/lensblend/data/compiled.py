"""Compiles inner loops with numba, and keeps the machine code on disk where there is a place for it."""

from __future__ import annotations

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_PATIENCE = 60.0  # seconds for which another process's compiling is awaited. It may have been suspended
_POLL = 0.02  # seconds


def compiled(**options: Any) -> Callable[[Function], Function]:
    """A decorator: `numba.njit` with these options. Of several processes, one compiles and the others load its code."""
    options["no_cfunc_wrapper"] = True  # nothing calls them from C

    def decorate(function: Function) -> Function:
        try:
            dispatcher: Any = njit(cache=True, **options)(function)
        except RuntimeError:  # neither the package nor the home folder can be written, so each run compiles afresh
            return njit(**options)(function)
        if hasattr(dispatcher, "compile"):  # it has not with NUMBA_DISABLE_JIT
            lock = Path(dispatcher.stats.cache_path, f"{function.__name__}.lock")
            dispatcher.compile = _in_turn(lock)(dispatcher.compile)
        return dispatcher

    return decorate


def compiled_part(**options: Any) -> Callable[[Function], Function]:
    """A decorator for a function that only compiled code calls. Called from Python, it runs as plain Python.

    It gets no wrapper that unpacks Python's objects, and no cache of its own, which would take longer to make than it.
    """
    return register_jitable(no_cfunc_wrapper=True, **options)


@contextmanager
def _in_turn(lock: Path) -> Iterator[None]:
    """Wait until no other process holds that file's lock, and hold it. Where there are no locks, go on without."""
    give_up = time.monotonic() + _PATIENCE
    with ExitStack() as held:
        with suppress(OSError):
            file = held.enter_context(lock.open("a"))
            while time.monotonic() < give_up:
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(_POLL)
        yield
