"""Jobs for executors. Nothing slow is imported here, since every worker process imports it."""

import json
import os
import signal
import time
import warnings
from pathlib import Path

from lensblend.errors import FrameError, InputError


def until(condition):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def is_running(pid):
    try:
        os.kill(pid, 0)
        stat = Path(f"/proc/{pid}/stat")
        return not stat.exists() or stat.read_text().rpartition(") ")[2][0] != "Z"
    except (ProcessLookupError, FileNotFoundError):
        return False


def hold(gate):
    """Leave this process's id and its parent's beside the gate, and wait until the gate exists."""
    Path(f"{gate}.{os.getpid()}.{os.getppid()}").touch()
    until(Path(gate).exists)


def held(gate):
    """The process, and its parent, of each job that has come to the gate."""
    return [tuple(map(int, path.name.split(".")[-2:])) for path in gate.parent.glob(f"{gate.name}.*")]


def obey(order):
    """Gives a number back, after doing what a word before it says."""
    word, _, rest = str(order).partition(" ")
    match word:
        case "cloudy":
            raise FrameError("it is cloudy")
        case "fatal":
            raise InputError("the settings are wrong")
        case "bug":
            raise KeyError("oops")
        case "die":
            os.kill(os.getpid(), signal.SIGKILL)
        case "die-once" if not Path(rest).exists():
            Path(rest).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        case "hold":
            hold(rest)
        case "noisy":
            os.write(1, b"a library's chatter\n")
            warnings.warn("a library's warning", RuntimeWarning, stacklevel=1)
        case "pid":
            return os.getpid()
    return float(word) if word[0].isdigit() else 0.0


def process_id(order, *, mapper):
    obey(order)
    return os.getpid()


def threads(_):
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_info

    return {library["num_threads"] for library in threadpool_info()}


def event(job):
    """Stands in for the reduction of one event. Its settings file holds an order."""
    f_s = obey(job.config.read_text())
    band = {"f_s": f_s, "f_s_err": 0.5, "f_b": 3.0, "f_b_err": 1.0, "dx": None}
    model = {"verdict": "offset", "tension": None, "bands": {"I": band}}
    job.out.mkdir(exist_ok=True)
    (job.out / "results.json").write_text(json.dumps({"models": {"<b>close</b>": model}}))
    (job.out / "report.html").touch()
