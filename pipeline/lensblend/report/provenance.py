"""The settings and versions that a report lists."""

from __future__ import annotations

import json
import platform
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from lensblend import __version__
from lensblend.settings.schema import Settings

_LIBRARIES = ("numpy", "scipy", "astropy", "photutils", "sep", "numba", "VBMicrolensing", "matplotlib")


def versions() -> dict[str, str]:
    """The installed version of lensblend, of Python, and of each library that shapes the results."""
    return {"lensblend": __version__, "Python": platform.python_version(), **{n: version(n) for n in _LIBRARIES}}


def settings_text(settings: Settings) -> str:
    """As TOML, with the defaults. Files have only their names, since the report is meant to be sent to others."""
    return "\n".join(_lines(settings.model_dump(exclude={"format", "frames"}, exclude_none=True), ())).strip()


def _lines(table: Mapping[str, Any], names: tuple[str, ...]) -> Iterator[str]:
    """The lines of the TOML table whose path is `names`: its heading, its own keys, then the tables within it."""
    values = {key: value for key, value in table.items() if not isinstance(value, dict) and value not in ((), [])}
    if names and values:
        yield f"\n[{'.'.join(map(_key, names))}]"
    for key, value in values.items():
        yield f"{_key(key)} = {json.dumps(value, ensure_ascii=False, default=lambda path: Path(path).name)}"
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _lines(value, (*names, key))


def _key(name: str) -> str:
    """Quoted, if TOML needs that."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
