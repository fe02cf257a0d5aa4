"""Tables that follow no standard: columns of text as programs, spreadsheets and people write them.

astropy's readers need to be told the separator, the decimal mark and where the rows begin, and they do not name the
line of a bad cell. So those are found here, and quoted cells are split by Python's csv module.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lensblend.errors import InputError
from lensblend.io import limits
from lensblend.io.tables.cells import is_number_or_date
from lensblend.io.tables.columns import Columns, check_size
from lensblend.io.tables.header_lines import HeaderTest, find_headings, unused_header_warning
from lensblend.io.tables.headings import Heading

# A # starts a comment, unless it starts one of a spreadsheet's failed cells, such as #N/A or ####.
_HASH = r"#(?!N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!|#{1,20}+[,;\t][-\d])"
_COMMENT_LINE = re.compile(rf"""[\s"']*+(?:{_HASH}|[%!\\]|//|```)""")
_TRAILING_COMMENT = re.compile(rf"\s{_HASH}")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None})
_SPACED_THOUSANDS = re.compile(r"(?<![\d.])\d{1,3}(?:[\xa0\u202f\u2009]\d{3})++(?!\d)")
_ENDS_IN_OPEN_QUOTE = re.compile(r'[,;\t]"[^"]*$')
_CLOSES_QUOTE = re.compile(r'[^"]*[^",;\t]"([,;\t]|$)')
_TWO_HALF_NUMBERS = re.compile(r"\d++[\s;|]++[-+\d]+")  # as the cell `5 18`, where `7900,5 18,2` is split at commas
_SUMMARY = re.compile(r"totals?|sum|mean|average|median", re.IGNORECASE)
_SEPARATORS = {" ": "spaces", "\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", "&": "ampersands"}
_SAMPLE_LINES = 200  # from which the separator is judged
_SAMPLE_LENGTH = 50_000  # characters in them, at most
_LINES_IN_CELL = 5
_MOST_SHORT = 0.2  # the share of rows that may lack a cell


class _Row(NamedTuple):
    line: int  # from 1
    cells: list[str]


class _Dialect(NamedTuple):
    """How a file writes its rows."""

    separator: str  # a space stands for any run of spaces and tabs
    decimal: str

    def split(self, line: str) -> list[str]:
        """The cells of a line, without their quotes, and without any comment at its end."""
        line = self._without_comment(line).rstrip(" ").removesuffix("\\\\")  # LaTeX ends a row so
        if self.separator == " ":
            cells = [cell for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line) if cell not in ("±", "+/-")]
        elif '"' in line:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        return [cell.strip().strip("\"'").strip() for cell in cells]

    def numeric(self, cells: Sequence[str]) -> list[int]:
        """The places of the cells that are numbers or calendar dates."""
        return [place for place, cell in enumerate(cells) if is_number_or_date(cell, self.decimal)]

    def _without_comment(self, line: str) -> str:
        """A # in quotes, or with further cells after it, starts no comment."""
        for found in _TRAILING_COMMENT.finditer(line):
            is_quoted = line.count('"', 0, found.start()) % 2
            if not is_quoted:
                marks_after = re.sub(r"[^,;|&\t]", "", line[found.end() :])
                return line if self.separator * 2 in marks_after else line[: found.start()]
        return line


# Of two that read a file equally well, the earlier is taken.
_DIALECTS = [_Dialect(separator, ".") for separator in " \t,;|&"] + [_Dialect(separator, ",") for separator in " \t;|,"]


def read_plain(path: Path, text: str, is_header: HeaderTest) -> Columns:
    """Find the rows of numbers in a text, and the names above them.

    Args:
        path: The file, for messages.
        text: Its contents, with lines ended by line feeds.
        is_header: Tells the line of names from a remark.

    Returns:
        The table. A row that lacks a cell is blank throughout, since nothing tells which cell it lacks.
    """
    text = _SPACED_THOUSANDS.sub(lambda found: re.sub(r"\D", "", found[0]), text)
    lines = text.translate(_LOOKALIKES).split("\n")
    _join_quoted_lines(lines)
    content = [line for line in lines if _has_content(line)]
    sample = content[:: len(content) // _SAMPLE_LINES + 1]
    sample = sample[:: sum(map(len, sample)) // _SAMPLE_LENGTH + 1]
    scores = {dialect: _score(dialect, sample) for dialect in _DIALECTS}
    best = max(_DIALECTS, key=lambda dialect: scores[dialect])
    check_size(path, rows=len(content), columns=min((len(best.split(line)) for line in sample), default=0))
    # Tabs read as well as spaces, but only tabs keep the place of an empty column.
    tabs = _Dialect("\t", best.decimal)
    if best.separator == " " and scores[tabs] == scores[best] > (0, 0):
        table = _read_in_dialect(path, lines, tabs, is_header)
        if any(heading.label for heading in table.headings):
            return table
    return _read_in_dialect(path, lines, best, is_header)


def _read_in_dialect(path: Path, lines: Sequence[str], dialect: _Dialect, is_header: HeaderTest) -> Columns:
    """The table that the file's `lines` hold, given their separator and decimal mark."""
    rows = []
    cell_count = 0
    for number, line in enumerate(lines, start=1):
        if _has_content(line):
            cells = dialect.split(line)
            rows.append(_Row(number, cells))
            cell_count += len(cells)
            check_size(path, cells=cell_count)
    rows = _without_titles_and_notes(path, rows, dialect)
    width = _commonest([len(row.cells) for row in rows])
    check_size(path, rows=len(rows), columns=width)
    used = [column for column in range(width) if any(row.cells[column] for row in rows if len(row.cells) == width)]
    above = lines[: rows[0].line - 1][-limits.MAX_TABLE_HEADER :]
    headings = find_headings(above, dialect.separator, used, width, is_header)
    warning = None if headings else unused_header_warning(above, len(used))
    form = f"columns parted by {_SEPARATORS[dialect.separator]}"
    return Columns(
        path,
        form if dialect.decimal == "." else f"{form}, with decimal commas",
        headings or [Heading()] * width,
        list(zip(*_rectangular(path, rows, dialect, width, used[-1]), strict=True)),
        [row.line for row in rows],
        decimal=dialect.decimal,
        remarks="\n".join(above).lower(),
        warnings=[f"{path}, {warning}"] if warning else [],
    )


def _join_quoted_lines(lines: list[str]) -> None:
    """Join a quoted cell that a spreadsheet broke over a few lines. The later lines stay, blank, to keep the count."""
    for start, line in enumerate(lines):
        if line.count('"') % 2 and _ENDS_IN_OPEN_QUOTE.search(line) and _has_content(line):
            following = range(start + 1, min(start + _LINES_IN_CELL, len(lines)))
            end = next((index for index in following if '"' in lines[index]), None)
            if end and _CLOSES_QUOTE.match(lines[end]):
                lines[start] = " ".join(lines[start : end + 1])[: limits.MAX_LINE]
                lines[start + 1 : end + 1] = [""] * (end - start)


def _has_content(line: str) -> bool:
    """False for a comment, a blank line, a rule or a spreadsheet's empty row."""
    return not _COMMENT_LINE.match(line) and re.search(r"[^\W_]", line) is not None


def _commonest(counts: Sequence[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _score(dialect: _Dialect, sample: Sequence[str]) -> tuple[int, int]:
    """How well a dialect reads these lines: first by the numbers that it finds, and then by how few widths of row."""
    points = 0
    widths = set()
    for line in sample:
        cells = dialect.split(line)
        numbers = len(dialect.numeric(cells))
        if numbers > 1:
            words = sum(map(bool, cells)) - numbers
            cut_numbers = sum(bool(_TWO_HALF_NUMBERS.fullmatch(cell)) for cell in cells)
            points += 2 * numbers - min(words // 2, numbers) - 4 * cut_numbers
            widths.add(len(cells))
    return points, -len(widths)


def _without_titles_and_notes(path: Path, rows: Sequence[_Row], dialect: _Dialect) -> list[_Row]:
    """The rows from the first of the data to the last, less any repeat of the titles, as in files that were joined."""
    sample = rows[:: len(rows) // (10 * _SAMPLE_LINES) + 1]
    shapes = Counter((len(row.cells), found[0]) for row in sample if len(found := dialect.numeric(row.cells)) > 1)
    if not shapes:
        where = f", line {rows[-1].line}" if rows else ""
        raise InputError(f"{path}{where}: no row has two or more plain numbers. Check that it is the right file.")
    (width, first_numeric), _ = shapes.most_common(1)[0]

    def is_data(cells: list[str]) -> bool:
        if dialect.numeric(cells[first_numeric : first_numeric + 1]):
            return True
        # A row with a spoilt cell, or a stray word, must be refused later and not passed over as a title.
        numbers = len(dialect.numeric(cells))
        return (len(cells) == width and numbers >= width / 2) or (len(cells) == width + 1 and numbers == width)

    def is_year_or_count(cells: list[str]) -> bool:
        return len(cells) != width and len(dialect.numeric(cells)) == 1

    data = [index for index, row in enumerate(rows) if is_data(row.cells)]
    while len(data) > 1 and _SUMMARY.fullmatch(rows[data[-1]].cells[0]):
        data.pop()
    first = next((index for index in data if not is_year_or_count(rows[index].cells)), data[-1])
    titles = {tuple(row.cells) for row in rows[:first]}
    return [row for row in rows[first : data[-1] + 1] if tuple(row.cells) not in titles]


def _rectangular(path: Path, rows: Sequence[_Row], dialect: _Dialect, width: int, last_used: int) -> list[list[str]]:
    """Each row's cells, cut or padded to `width`. Only empty cells may lie beyond the column `last_used`."""
    few_are_short = sum(len(row.cells) <= last_used for row in rows) <= _MOST_SHORT * len(rows)
    table = []
    for row in rows:
        is_short = len(row.cells) <= last_used
        if any(row.cells[width:]) or (is_short and not (few_are_short and dialect.numeric(row.cells))):
            raise InputError(
                f"{path}, line {row.line}: there are {len(row.cells)} columns here and {width} on most lines. "
                "Mend the line, writing numbers with no thousands separators, or start it with #."
            )
        cells = [] if is_short else row.cells
        table.append(cells if len(cells) == width else (cells + [""] * width)[:width])
    return table
