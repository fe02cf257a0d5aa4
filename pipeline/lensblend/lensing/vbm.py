"""VBMicrolensing, kept in a process of its own.

It is C++ that checks little, and at some extreme parameters it runs on without end. Behind a pipe, the worst that it
can do is to give an error. This file is also that process's script.
"""

from __future__ import annotations

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, cast

ABSOLUTE_TOLERANCE = 1e-3
RELATIVE_TOLERANCE = 3e-4  # VBMicrolensing stops at whichever of the two it meets first
MOST_CPU_SECONDS = 20.0  # for one magnification; a caustic crossing takes milliseconds

_lock = threading.RLock()
_servers: dict[int, subprocess.Popen[bytes]] = {}  # by owner, since a forked worker must not use its parent's


def call(method: str, calls: Sequence[tuple[float, ...]], limb_darkening: float) -> list[float] | None:
    """Call one of VBMicrolensing's magnification functions many times.

    Args:
        method: The function's name, such as "BinaryMag2".
        calls: Its positional arguments, for each call.
        limb_darkening: The linear coefficient u, which VBMicrolensing calls a1.

    Returns:
        The result of each call, or None if VBMicrolensing crashed or did not finish.
    """
    if not calls:
        return []
    with _lock:
        requests, replies = _pipes()
        try:
            pickle.dump((method, calls, limb_darkening, MOST_CPU_SECONDS), requests)
            requests.flush()
            return pickle.load(replies)
        except (EOFError, OSError, pickle.UnpicklingError):
            stop()
            return None
        except BaseException:
            stop()  # or its late reply would be taken for the next question's
            raise


@atexit.register
def stop() -> None:
    """End the process. The next call starts a new one, which remembers none of the old one's roots."""
    with _lock:
        if server := _servers.pop(os.getpid(), None):
            with suppress(BrokenPipeError), server:
                server.kill()


def _pipes() -> tuple[IO[bytes], IO[bytes]]:
    """The pipes to and from the other process, which is started if it is not running."""
    if os.getpid() not in _servers:
        _servers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
    server = _servers[os.getpid()]
    return cast(IO[bytes], server.stdin), cast(IO[bytes], server.stdout)


def _serve() -> None:
    """The other process's whole work: answer the requests of `call` from standard input, until that is closed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C reaches us too, and needs no traceback
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the library prints

    from VBMicrolensing import VBMicrolensing

    library = VBMicrolensing()
    library.Tol, library.RelTol = ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):  # the owner has gone
        while True:
            method, calls, library.a1, seconds = pickle.load(sys.stdin.buffer)
            function = getattr(library, method)
            results = []
            for arguments in calls:
                if sys.platform != "win32":
                    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)  # which ends this process when it runs out
                results.append(function(*arguments))
            pickle.dump(results, replies)
            replies.flush()


if __name__ == "__main__":
    _serve()
