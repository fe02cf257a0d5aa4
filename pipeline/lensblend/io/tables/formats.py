"""Opening a table. Its format is known by its contents, and astropy reads those that describe themselves."""

from __future__ import annotations

import io
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import FrameError, InputError
from lensblend.io import limits
from lensblend.io.fitsfile import open_fits
from lensblend.io.tables.columns import Columns, check_size
from lensblend.io.tables.header_lines import HeaderTest, names_a_curve
from lensblend.io.tables.headings import read_heading
from lensblend.io.tables.plain import read_plain
from lensblend.io.text import FITS_START, decode, read_bytes

_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')
_VOTABLE = re.compile(r"<(\w+:)?VOTABLE\b")
_VOTABLE_LINK = re.compile(r"<!ENTITY|<(\w+:)?(FITS|PARQUET)\b|<(\w+:)?STREAM\b[^<>]*href")
_VOTABLE_ROWS = 4096  # astropy makes room for at least this many
_IPAC_KEYWORD = re.compile(r"""^\\(\w+) *= *["']?([^"'\n]*)""", re.MULTILINE)
_AAVSO_DATE = re.compile(r"^#DATE=(H?JD)$", re.MULTILINE)
_BYTE_BY_BYTE = re.compile(r"^Byte-by-byte Description", re.MULTILINE | re.IGNORECASE)
_DECLARED_COLUMN = re.compile(r"#\s*- \{?name:|\s*\d+\s*(-\s*\d+)?\s+[AIFE]\d+(\.\d+)?\s")  # in ECSV, and byte by byte
_ECSV_ARRAY_OR_ALIAS = re.compile(r"^#.*(subtype:.*\[|: [*&]\w+ *[\[{])", re.MULTILINE)
_VIZIER_RULE = re.compile(r"-+(?P<separator>[\t;|])[-\t;|]+")
_VIZIER_DESCRIPTION = re.compile(r"^#Column\t([^\t\n]+)\t[^\t\n]*\t([^\t\n]*)", re.MULTILINE)


def read_columns(path: Path, is_header: HeaderTest = names_a_curve) -> Columns:
    """Read a table's cells and headings, without yet asking what they mean.

    Args:
        path: FITS, VOTable, ECSV, IPAC, an AAS journal's machine-readable table, VizieR's separated values, JSON
            records, or plain columns. It may be compressed.
        is_header: Tells the line of names above plain columns from a remark. By default they are a light curve's.

    Returns:
        The table, with at least one row.

    Raises:
        InputError: The file is none of these, is damaged, or passes a limit.
    """
    raw = read_bytes(path, unpack=True)
    if FITS_START.match(raw):
        return _read_fits(path)
    text = decode(raw, path, numbers_only=True)
    if _VOTABLE.search(text[:10_000]):
        return _read_votable(path, raw, text)
    if _JSON.match(text):
        return _read_json(path, text)
    check_size(path, rows=text.count("\n"))
    lines = text.rstrip("\n").split("\n")
    if max(map(len, lines)) > limits.MAX_LINE:
        raise InputError(f"{path} has a line beyond the limit of {limits.MAX_LINE:,} characters. Is it a table?")
    if _BYTE_BY_BYTE.search(text):
        return _read_ascii(path, lines, "cds", "a machine-readable table")
    # A damaged ECSV or IPAC table is still columns with names, and read as such its faults get their line numbers.
    with suppress(_UnreadableError):
        # For a column of arrays, astropy would make room for whatever shape the header claims.
        if text.startswith("# %ECSV") and not _ECSV_ARRAY_OR_ALIAS.search(text):
            return _read_ascii(path, lines, "ecsv", "an ECSV table")
        if _is_aligned_ipac(lines):
            return _read_ascii(path, lines, "ipac", "an IPAC table")
    keywords = {key.lower(): value for key, value in _IPAC_KEYWORD.findall(text)}
    if stated := _AAVSO_DATE.search(text):
        keywords["time_reference_frame"] = stated[1]
    return _read_vizier(path, lines) or replace(read_plain(path, text, is_header), keywords=keywords)


def read_numbers(path: Path) -> dict[str, Array]:
    """Read every column of numbers in a table of any kind, such as a sampler's chain.

    Returns:
        The columns in order, each of shape (rows,) with NaN for a blank. One with no name goes by its number from 1.
    """
    table = read_columns(path, is_header=lambda _: True)
    names = {column: table.headings[column].label or str(column + 1) for column in table.numeric_columns()}
    if len(set(names.values())) < len(names):
        raise InputError(f"{path} gives two columns the same name. Rename one.")
    return {name: table.numbers(column) for column, name in names.items()}


class _UnreadableError(InputError):
    """A library refused the table."""


@contextmanager
def _library_reading(path: Path, form: str) -> Iterator[None]:
    """Silence a library's warnings, and turn the many kinds of error that its readers raise into one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise _UnreadableError(f"{path} seems to be {form}, but cannot be read as one: {cause}") from None


def _data_lines(lines: Sequence[str]) -> list[int]:
    """The numbers, from 1, of the lines that are neither blank nor comments."""
    return [number for number, line in enumerate(lines, start=1) if line.strip() and not line.lstrip().startswith("#")]


def _read_vizier(path: Path, lines: Sequence[str]) -> Columns | None:
    """Read VizieR's separated values: names, units, a rule of dashes, and rows. None for any other text."""
    rules = [index for index, line in enumerate(lines) if _VIZIER_RULE.fullmatch(line)]
    if len(rules) != 1 or rules[0] < 2:
        return None
    (rule,) = rules
    separator = lines[rule].lstrip("-")[0]
    places = [number for number in _data_lines(lines) if number > rule + 1]
    check_size(path, rows=len(places), columns=lines[rule].count(separator) + 1)
    wanted = [lines[rule - 2], lines[rule - 1], *(lines[number - 1] for number in places)]
    if not places or any(line.count(separator) != lines[rule].count(separator) for line in wanted):
        return None
    names, units, *rows = ([cell.strip() for cell in line.split(separator)] for line in wanted)
    if not all(names):
        return None
    descriptions = dict(_VIZIER_DESCRIPTION.findall("\n".join(lines[:rule])))
    headings = [read_heading(name, unit, descriptions.get(name, "")) for name, unit in zip(names, units, strict=True)]
    return Columns(path, "a VizieR table", headings, list(zip(*rows, strict=True)), places)


def _read_json(path: Path, text: str) -> Columns:
    """Read a list of records, as the alert brokers send. It may stand under the key `detections` or `candidates`."""
    check_size(path, cells=text.count(",") + text.count("[") + text.count("{"))
    with _library_reading(path, "JSON"):
        records = json.loads(text)
    if isinstance(records, dict):
        records = records.get("detections") or records.get("candidates")
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise InputError(f"{path} is JSON, but not a list of records. Save the table as CSV.")
    names = list(dict.fromkeys(name for record in records for name in record))
    check_size(path, rows=len(records), columns=len(names))
    if not names:
        raise InputError(f"{path} is JSON with no row of numbers.")
    cells = [[_text(record.get(name)) for record in records] for name in names]
    return Columns(path, "JSON records", list(map(read_heading, names)), cells, range(1, len(records) + 1), "row")


def _is_aligned_ipac(lines: Sequence[str]) -> bool:
    """Whether this is an IPAC table with nothing beneath its header's bars. astropy would lose a digit that was."""
    body = [line for line in lines if line.strip() and not line.startswith("\\")]
    if not body or not body[0].startswith("|") or body[-1].startswith("|"):
        return False
    bars = [place for place, character in enumerate(body[0]) if character == "|"]
    if len(bars) > limits.MAX_COLUMNS or len(bars) * len(body) > limits.MAX_CELLS:
        return False
    rows = (line for line in body if not line.startswith("|"))
    return all(len(row.rstrip()) <= bars[-1] and not any(row[bar : bar + 1].strip() for bar in bars) for row in rows)


def _read_ascii(path: Path, lines: list[str], reader: str, form: str) -> Columns:
    """Read `lines` with the astropy reader of that name. `form` is the format in words."""
    from astropy.io import ascii as readers

    places = _data_lines(lines)
    if reader != "ipac":
        check_size(path, rows=len(places), columns=sum(bool(_DECLARED_COLUMN.match(line)) for line in lines))
    if reader == "ecsv" and places and places[0] > limits.MAX_TABLE_HEADER:
        raise InputError(f"{path} has a header beyond the limit of {limits.MAX_TABLE_HEADER:,} lines.")
    with _library_reading(path, form):
        table = readers.read(lines, format=reader, guess=False)
    keywords = table.meta
    if reader == "ipac":
        keywords = {key: card.get("value") for key, card in table.meta.get("keywords", {}).items()}
    columns = _from_astropy(path, form, table, keywords)
    if len(places) < len(columns):
        return columns
    return replace(columns, places=places[-len(columns) :], counted_in="line")


def _read_fits(path: Path) -> Columns:
    """Read the one table of a FITS file; or, of several, the one that has dates."""
    from astropy.io import fits
    from astropy.table import Table

    try:
        with open_fits(path) as hdus:
            tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image]
            dated = [hdu for hdu in tables if any(read_heading(name).role == "time" for name in hdu.columns.names)]
            hdu = _only_table(path, dated or tables)
            check_size(path, rows=hdu.header["NAXIS2"], columns=hdu.header["TFIELDS"])
            return _from_astropy(path, "a FITS table", Table.read(hdu), dict(hdu.header))
    except FrameError as error:
        raise InputError(f"{path} cannot be read: {error}.") from None


def _read_votable(path: Path, raw: bytes, text: str) -> Columns:
    """Read a VOTable from its bytes, once its text shows that it holds its own rows and claims no vast size."""
    from astropy.io.votable import parse

    if _VOTABLE_LINK.search(text):
        raise InputError(f"{path} refers to data outside itself, which are not fetched. Save it with its rows inside.")
    claimed_rows = sum(int(count[:18]) for count in re.findall(r"""\bnrows\s*=\s*["']\s*\+?(\d+)""", text))
    rows = max(claimed_rows, len(re.findall(r"<(?:\w+:)?TR\b", text)))
    check_size(path, rows=rows, columns=len(re.findall(r"<(?:\w+:)?FIELD\b", text)))
    shapes = re.findall(r"""\barraysize\s*=\s*["']([^"']{0,99})""", text)
    elements_in_row = sum(math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes)
    if elements_in_row * max(rows, _VOTABLE_ROWS) > limits.MAX_TEXT_BYTES:
        raise InputError(f"{path} claims cells that pass the limit of {limits.MAX_TEXT_BYTES // 2**20} MB for a table.")
    with _library_reading(path, "a VOTable"):
        tables = [table.to_table(use_names_over_ids=True) for table in parse(io.BytesIO(raw)).iter_tables()]
    return _from_astropy(path, "a VOTable", _only_table(path, tables), {})


def _only_table(path: Path, tables: Sequence[Any]) -> Any:
    if len(tables) != 1:
        raise InputError(f"{path} holds {len(tables)} tables. Give a file with one.")
    return tables[0]


def _from_astropy(path: Path, form: str, table: Any, keywords: Mapping[Any, Any]) -> Columns:
    """The cells of an astropy table as text, blank where they are masked. Columns of arrays are left out."""
    from astropy.time import Time

    check_size(path, rows=len(table), columns=len(table.columns))
    headings = []
    cells = []
    for name, column in table.columns.items():
        unit = str(getattr(column, "unit", None) or "")
        description = str(column.info.description or "")
        if isinstance(column, Time):
            column = column.jd
            unit = "JD"
        if not hasattr(column, "dtype") or column.ndim != 1:
            continue
        values = np.asarray(getattr(column, "value", column))
        masked = np.broadcast_to(getattr(column, "mask", False), values.shape)
        headings.append(read_heading(str(name), unit, description))
        cells.append(["" if blank else _text(value) for value, blank in zip(values, masked, strict=True)])
    if not cells or not len(table):
        raise InputError(f"{path} is {form} with no row of numbers.")
    stated = {str(key).lower(): value for key, value in keywords.items() if isinstance(value, str)}
    return Columns(path, form, headings, cells, range(1, len(table) + 1), "row", keywords=stated)


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("latin-1").strip()
    return "" if value is None or isinstance(value, list | dict) else str(value).strip()
