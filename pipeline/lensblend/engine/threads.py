"""How our processes use the machine: their threads, their memory and their number."""

import ctypes
import gc
import os
import sys
from contextlib import suppress
from math import ceil
from pathlib import Path

# Sums then add up in one order, and results do not depend on the number of workers.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
MOST_DEFAULT_JOBS = 16  # a login node's hundreds of cores are not ours to take unasked
CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")

_GC_THRESHOLD = 20_000  # at Python's 700, the collector walks the libraries' many objects far too often
_M_TRIM_THRESHOLD = -1  # glibc's numbers for two of `mallopt`'s settings
_M_MMAP_THRESHOLD = -3
_MOST_KEPT = 64 << 20  # bytes of freed memory
_LARGEST_REUSED = 32 << 20  # bytes in one array

_is_our_own = False


def take_over_process() -> None:
    """Set up a process that runs our command and nothing else. It must be called before numpy is imported."""
    global _is_our_own
    _is_our_own = True
    os.environ.update(ONE_THREAD)
    tune_memory()


def can_fork() -> bool:
    """Whether a copy of this process is safe as a worker: it is our own, on Linux, and has no second thread."""
    with suppress(OSError):
        return _is_our_own and sys.platform == "linux" and len(list(Path("/proc/self/task").iterdir())) == 1
    return False


def tune_memory() -> None:
    """Set this process up for many short-lived arrays. It is for processes of our own, and never a caller's.

    glibc would hand each frame's freed arrays back to the system, which then clears every page for the next frame.
    """
    gc.set_threshold(_GC_THRESHOLD)
    with suppress(OSError, AttributeError, TypeError):  # other C libraries have no such call
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)


def release_memory() -> None:
    """Hand back to the system what has been freed. A stage's holes in the heap seldom fit the next stage's arrays."""
    with suppress(OSError, AttributeError, TypeError):  # only glibc has the call
        ctypes.CDLL(None).malloc_trim(0)


def default_jobs() -> int:
    """The cores that this process may use, which under SLURM or in a container are fewer than the machine has."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # no such file, or "max"
        quota, period = map(int, CPU_QUOTA.read_text().split())
        cores = min(cores, ceil(quota / period))
    return min(cores, MOST_DEFAULT_JOBS)
