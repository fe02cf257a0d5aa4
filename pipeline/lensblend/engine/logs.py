"""The log in the output folder."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PACKAGE_LOG = logging.getLogger("lensblend")


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """On a full disk the run's own message says what is wrong, without a traceback for every lost line."""


class _ToRoot(logging.Handler):
    """Gives a Python caller's own handlers what they asked for, and not all that the file takes."""

    def emit(self, record: logging.LogRecord) -> None:
        logging.getLogger().handle(record)


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Within the block, also append all of the package's log to that file. Other handlers see what they did before."""
    handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s"))
    level = PACKAGE_LOG.level
    handlers = PACKAGE_LOG.handlers
    propagate = PACKAGE_LOG.propagate
    onward = [_ToRoot(PACKAGE_LOG.getEffectiveLevel())] if propagate else []
    PACKAGE_LOG.handlers = [*handlers, handler, *onward]
    PACKAGE_LOG.propagate = False
    PACKAGE_LOG.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        PACKAGE_LOG.handlers = handlers
        PACKAGE_LOG.propagate = propagate
        PACKAGE_LOG.setLevel(level)
        with suppress(OSError):
            handler.close()
