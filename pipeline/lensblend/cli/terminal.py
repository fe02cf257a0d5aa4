"""What the user sees: bars on a terminal, plain lines in a file. Results go to stdout, and all else to stderr."""

from __future__ import annotations

import io
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING

from lensblend.engine.logs import PACKAGE_LOG
from lensblend.engine.progress import Progress

if TYPE_CHECKING:  # a command that prints only its answer need not wait for these
    from rich import progress as bars
    from rich.console import Console

_PREFIXES = {logging.WARNING: ("Warning: ", "yellow"), logging.ERROR: ("Error: ", "red")}


def printable(text: str) -> str:
    """The text with ? for each control character: names and cards may hold some, and a terminal would obey them."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns, never cut or folded, so that they can be searched and pasted."""
    cells = [list(headers), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


class Terminal(logging.Handler, Progress):
    """Prints the package's log and its progress bars on stderr."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self._bars: bars.Progress | None = None

    @classmethod
    def open(cls, *, quiet: bool = False, verbose: bool = False) -> Terminal:
        """A terminal that takes the package's log, in the place of any that was open before."""
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # σ, in an ASCII locale
        terminal = cls(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
        PACKAGE_LOG.handlers = [handler for handler in PACKAGE_LOG.handlers if not isinstance(handler, cls)]
        PACKAGE_LOG.addHandler(terminal)
        PACKAGE_LOG.setLevel(logging.DEBUG)
        PACKAGE_LOG.propagate = False
        return terminal

    @cached_property
    def _console(self) -> Console:
        from rich.console import Console

        return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

    @property
    def quiet(self) -> bool:
        return self.level > logging.INFO

    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = _PREFIXES.get(record.levelno, ("", None))
        self._console.print(prefix + printable(self.format(record)), style=style)

    def say(self, text: str = "") -> None:
        """Print a result on stdout, unless --quiet was given."""
        if not self.quiet:
            print(printable(text), flush=True)

    @contextmanager
    def task(self, label: str, total: int) -> Iterator[Callable[[], None]]:
        """Show a bar while the block runs. Call what it yields as each of the `total` jobs ends."""
        if self.quiet or not total or not self._console.is_terminal:
            yield lambda: None
            return
        shown = self._bars = self._bars or self._new_bars()
        task = shown.add_task(printable(label), total=total)
        shown.start()
        try:
            yield partial(shown.advance, task)
        finally:
            shown.remove_task(task)
            if not shown.tasks:
                shown.stop()

    def close(self) -> None:
        if self._bars:  # a stage that failed in mid-task must not leave the cursor hidden
            self._bars.stop()
        super().close()

    def _new_bars(self) -> bars.Progress:
        from rich import progress as bars

        label = bars.TextColumn("{task.description}", markup=False)
        columns = label, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
        return bars.Progress(*columns, console=self._console, transient=True, refresh_per_second=4)
