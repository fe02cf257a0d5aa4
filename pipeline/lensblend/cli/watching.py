"""`lensblend run --watch`: look at the frames again and again, until Ctrl-C or SIGTERM."""

from __future__ import annotations

import logging
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import Event

from lensblend.api.reduce import PRELOAD
from lensblend.cli.terminal import Terminal
from lensblend.engine.pool import local_executor

PAUSE = 2.0  # seconds between two looks, and so the time for which a file must have been left alone

log = logging.getLogger(__name__)


def watch(
    terminal: Terminal,
    frames: Sequence[str],
    config: Path | None,
    out: Path,
    *,
    jobs: int | None,
    new_reference: bool,
    exact: bool,
) -> None:
    """Print the results after each update, and each remark when it is first made. The arguments are those of `run`."""
    # The workers start first, so that they do not inherit the signals' handlers.
    with local_executor(jobs, preload=PRELOAD) as executor, _until_stopped() as stopped:
        from lensblend.api.watch import Watcher
        from lensblend.cli.summary import show_remarks, show_results
        from lensblend.engine.workspace import Workspace

        watcher = Watcher(frames, config, out, executor, terminal, new_reference, exact)
        log.info("Watching for frames. Ctrl-C stops.")
        said: set[str] = set()
        while not stopped.is_set():
            if watcher.look():
                said = show_remarks(terminal, Workspace(out), watcher.stages, said=said)
                show_results(terminal, Workspace(out))
                terminal.say(f"Up to date at {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC.\n")
            time.sleep(PAUSE)
    log.info("Stopped watching. The same command goes on from here.")


@contextmanager
def _until_stopped() -> Iterator[Event]:
    """End the block at once on Ctrl-C or SIGTERM. The event is set too, since a library may swallow the exception."""
    stopped = Event()

    def stop(*_: object) -> None:
        stopped.set()
        raise KeyboardInterrupt

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with suppress(KeyboardInterrupt):
            yield stopped
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
