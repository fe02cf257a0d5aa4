"""The one place where users' text files are decoded."""

from __future__ import annotations

import codecs
import hashlib
import re
from contextlib import nullcontext
from pathlib import Path

from lensblend.errors import InputError
from lensblend.io.compression import DAMAGE, unpacking
from lensblend.io.limits import MAX_TEXT_BYTES as MAX_BYTES

FITS_START = re.compile(rb"SIMPLE *= *T")

# UTF-32's marks come first, because the little-endian one begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, *, numbers_only: bool = False) -> str:
    """Read a text file as `decode` does, or raise an InputError that names it."""
    return decode(read_bytes(path), path, numbers_only=numbers_only)


def decode(raw: bytes, path: Path, *, numbers_only: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32.

    Args:
        raw: A file's bytes.
        path: The file, for messages.
        numbers_only: The caller needs no letters beyond ASCII. Nothing in a file tells which legacy code page it is
            in, so otherwise one is accepted only in comments after `#`.

    Returns:
        The text, with no byte-order mark and with every line ended by a line feed.
    """
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is cut short, or is not the {encoding.upper()} text it seems to be.") from None
        text = _decode_legacy(path, raw.removeprefix(codecs.BOM_UTF8), numbers_only)
    # Joined files have marks inside them, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    return re.sub(r"\r{1,3}\n", "\n", text).replace("\r", "\n")


def read_bytes(path: Path, *, unpack: bool = False) -> bytes:
    """Read a file that is within the limit for text.

    Args:
        path: The file.
        unpack: Whether to undo gzip, bzip2, xz or zip. The limit then holds for what comes out.

    Returns:
        Its bytes.
    """
    try:
        with path.open("rb") as file, unpacking(file) if unpack and file.seekable() else nullcontext(file) as stream:
            raw = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a text file.") from None
    except (*DAMAGE, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MB, the limit for a text file. Check the path.")
    return raw


def _encoding(raw: bytes) -> str:
    """The name of the Unicode encoding that a file's bytes seem to be in."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 with no mark: our files are mostly ASCII, so nearly every other byte is zero.
    even_zeros, odd_zeros = raw[0::2].count(0), raw[1::2].count(0)
    many = len(raw) / 4
    if odd_zeros > many and even_zeros < many / 4:
        return "utf-16-le"
    if even_zeros > many and odd_zeros < many / 4:
        return "utf-16-be"
    return "utf-8"


def _decode_legacy(path: Path, raw: bytes, numbers_only: bool) -> str:
    """Decode bytes that are not UTF-8 as Windows's western code page, unless a wrong letter could matter."""
    if not numbers_only and b"\0" not in raw:
        for number, line in enumerate(raw.splitlines(), start=1):
            if not _before_comment(line).isascii():
                raise InputError(
                    f"{path}, line {number}: the file is not in UTF-8, so the letters on this line are ambiguous. "
                    "Save it as UTF-8."
                )
    return raw.decode("cp1252", errors="replace")


def _before_comment(line: bytes) -> bytes:
    """The line up to its first `#` outside quotes."""
    tokens = re.finditer(rb""""(?:\\.|[^"\\])*"|'[^']*'|#""", line)
    return next((line[: token.start()] for token in tokens if token[0] == b"#"), line)


def table_contents(path: Path) -> str:
    """Text that changes when the table does, though not when only its encoding or line ends do."""
    raw = read_bytes(path, unpack=True)
    return hashlib.sha256(raw).hexdigest() if FITS_START.match(raw) else decode(raw, path, numbers_only=True)
