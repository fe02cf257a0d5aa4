"""Files that are compressed as a whole. They are read as streams, so that the caller can stop at a limit."""

from __future__ import annotations

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, cast

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError, RuntimeError)

# The first bytes of each format.
_GZIP = b"\x1f\x8b"
_BZIP2 = b"BZh"
_XZ = b"\xfd7zXZ\0"
_ZIP = b"PK\x03\x04"


@contextmanager
def unpacking(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """Open the contents of a gzip, bzip2, xz or zip file, which is known by its first bytes and not by its name.

    Args:
        file: Open for reading, at its start.

    Yields:
        The unpacked stream, or `file` itself if it is not compressed. Reading a damaged one raises one of `DAMAGE`.
    """
    magic = file.read(6)
    file.seek(0)
    if magic.startswith(_ZIP):
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            if len(members) != 1:
                raise zipfile.BadZipFile(f"it is a spreadsheet or an archive of {len(members)} files")
            if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # For its other methods, zipfile unpacks a whole block however little is asked for.
                raise zipfile.BadZipFile("only the deflate method of zip is read")
            with archive.open(members[0]) as stream:
                yield stream
    elif magic.startswith((_GZIP, _BZIP2, _XZ)):
        opener = gzip.open if magic.startswith(_GZIP) else bz2.open if magic.startswith(_BZIP2) else lzma.open
        with opener(file, "rb") as unpacked:
            yield cast(IO[bytes], unpacked)
    else:
        yield file
