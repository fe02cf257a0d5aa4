"""The log in the output folder."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PACKAGE_LOG = logging.getLogger("lensblend")


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """On a full disk the run's own message says what is wrong, without a traceback for every lost line."""


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s"))
    level = PACKAGE_LOG.level
    PACKAGE_LOG.setLevel(logging.DEBUG)
    PACKAGE_LOG.addHandler(handler)
    try:
        yield
    finally:
        PACKAGE_LOG.removeHandler(handler)
        PACKAGE_LOG.setLevel(level)
        with suppress(OSError):
            handler.close()
