"""Which of the lines above a plain table's rows gives the columns' names, and which their units."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator, Sequence

from lensblend.io.tables.headings import Heading, kind_of_unit, read_heading

HeaderTest = Callable[[Sequence[str]], bool]  # whether these names could be those of the kind of table that is wanted

_NEAREST = 100  # lines with words in them, among which the names are sought
_LONGEST = 2_000  # characters: a longer line is a header only if it is one of the last three
_COMMENT_MARK = re.compile(r"^\s*(?:[#%!/]+ *)?(?:(?:columns?|fields|format)\s*[:=]\s*)?", re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"\W*(?:col(?:umn)?\.?\s*)?\(?(?P<number>\d{1,3})[:.)=\s-]+(?P<text>\S.*)", re.IGNORECASE)
_PROSE = re.compile(r"is|are|was|were|in|of|the|for|from|with|and|at|by|.*=.*|[-+]?[\d.]+", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"|-+|d|days?|s|sec|pix(els?)?|arcsec|deg|[hbm]?jd([-+][\d.]+)?", re.IGNORECASE)
_SPACED_OFFSET = re.compile(r"(?<![\s,;]) *([-+]) *(?=\d{5})")  # as in HJD - 2450000
_SPACE_BEFORE_UNIT = re.compile(r"(?<! ) +(?=[(\[])")  # as in flux (mJy)
_SPACED_NAME = re.compile(r'"[^"]*"|(?:\([^()]*\)|\[[^\[\]]*\]|\S)+')  # spaces may stand in quotes or brackets
# Where spaces part the columns, these are one name each if there would otherwise be too many.
_PHRASES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"\b(julian|delta|diff|difference|relative) (?=date|day|flux|mag)",
        r"\b([ubvrijhkg]) (?=mag|flux)",
        r"((?:mag|magnitude|flux|\b[ubvrijhkg]) (?:mag|magnitude|flux)) (?=err|unc|sig)",
    )
]


def find_headings(
    above: Sequence[str], separator: str, used: Sequence[int], width: int, is_header: HeaderTest
) -> list[Heading] | None:
    """Find the nearest line that has a name for each column, and any line of units below it.

    Args:
        above: The lines above the first row, comments included.
        separator: Of the rows. The names may be parted otherwise.
        used: The columns that are not empty throughout.
        width: The number of columns.
        is_header: Tells the names from a remark that happens to have as many words.

    Returns:
        A heading for each column, or None if no line names them.
    """
    lines = [line for line in above if re.search(r"[^\W\d_]", line)][-_NEAREST:]
    lines = [line for line in lines[:-3] if len(line) < _LONGEST] + lines[-3:]
    fitting = [names for line in reversed(lines) if (names := _one_name_each(line, separator, used, width))]
    headers = [names for names in fitting if not _is_prose(names) and is_header(names)]
    if not headers:
        return _from_numbered_lines(lines, width) or _from_first_three(lines, separator, width)
    header = min(headers, key=lambda names: (_are_units(names), not _names_a_time(names)))
    below_header = fitting[: fitting.index(header)]
    units = next(filter(_are_units, below_header), [""] * width)
    return [read_heading(name, unit) for name, unit in zip(header, units, strict=True)]


def names_a_curve(names: Sequence[str]) -> bool:
    """Whether these could be the names of a light curve's columns: a date comes first, or a brightness is named."""
    first, *others = [read_heading(name) for name in names if name] or [Heading()]
    if first.role == "time":
        return True

    def names_light(heading: Heading) -> bool:
        # A band's letter, as in the remark "I band photometry", is too little to go on.
        return heading.role in ("error", "magnification") or bool(heading.kind and not heading.bands)

    if _names_a_time(names):
        return any(map(names_light, [first, *others]))
    return not first.kind and any(map(names_light, others))


def unused_header_warning(above: Sequence[str], columns: int) -> str | None:
    """A sentence on a line of `above` that names a date and an error, but has not one name for each of `columns`."""
    for number, line in reversed(list(enumerate(above, start=1))[-_NEAREST:]):
        names = re.split(r"[\s,;|]+", _COMMENT_MARK.sub("", line).strip(" |"))
        if len(line) >= _LONGEST or _is_prose(names):
            continue
        if {"time", "error"} <= {read_heading(name).role for name in names}:
            return f"line {number}: {len(names)} names do not fit {columns} columns, which are taken in order."
    return None


def _ways_to_split(line: str, separator: str) -> Iterator[list[str]]:
    """Each way in which a line may part into names: at a mark, at wide gaps, at spaces, and at fewer spaces."""
    text = _SPACED_OFFSET.sub(r"\1", _COMMENT_MARK.sub("", line)).rstrip(" ").removesuffix("\\\\")
    for mark in dict.fromkeys((separator, "|", "\t", ",", ";")):
        if mark != " " and mark in text:
            cells = next(csv.reader([text], delimiter=mark, skipinitialspace=True))
            yield [cell.strip().strip("'") for cell in cells]
    yield re.split(r"\s{2,}", text.strip())
    if not text.lstrip().startswith(("(", "[")):  # or it is a line of units alone
        text = _SPACE_BEFORE_UNIT.sub("", text)
    for phrase in (None, *_PHRASES):
        text = phrase.sub(r"\1_", text) if phrase else text
        yield [cell.strip("\"',") for cell in _SPACED_NAME.findall(text)]


def _one_name_each(line: str, separator: str, used: Sequence[int], width: int) -> list[str] | None:
    """`width` names, if the line parts into one for each column, or into one for each of the `used` columns."""
    for cells in _ways_to_split(line, separator):
        names = [cell for cell in cells if cell]
        if len(names) == len(used) and len(cells) != width:
            by_column = dict(zip(used, names, strict=True))
            return [by_column.get(column, "") for column in range(width)]
        if len(cells) > used[-1] and not any(cells[width:]):
            return (cells + [""] * width)[:width]
    return None


def _names_a_time(names: Sequence[str]) -> bool:
    return any(read_heading(name).role == "time" for name in names)


def _is_prose(names: Sequence[str]) -> bool:
    return any(_PROSE.fullmatch(name) for name in names)


def _are_units(names: Sequence[str]) -> bool:
    bare = [name.strip("()[] ") for name in names]
    return all(kind_of_unit(name) or _OTHER_UNIT.fullmatch(name) for name in bare)


def _from_numbered_lines(lines: Sequence[str], width: int) -> list[Heading] | None:
    """The headings from a line for each column, such as `# Column 2: I magnitude`, if one of them is a date's."""
    texts = {int(found["number"]): found["text"] for line in lines if (found := _NUMBERED_NAME.fullmatch(line))}
    if sorted(texts) != list(range(1, width + 1)):
        return None
    headings = [read_heading(re.split(r"\s{2,}", text)[0], description=text) for _, text in sorted(texts.items())]
    return headings if any(heading.role == "time" for heading in headings) else None


def _from_first_three(lines: Sequence[str], separator: str, width: int) -> list[Heading] | None:
    """The headings from a last line that names only the date, the value and its error, which come first."""
    for cells in _ways_to_split(lines[-1], separator) if lines else ():
        headings = [read_heading(cell) for cell in cells]
        if len(cells) < width and [heading.role for heading in headings] == ["time", "value", "error"]:
            return headings + [Heading()] * (width - len(cells))
    return None
