"""From a settings file to `Settings`, or to a message that names the line at fault."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from lensblend.errors import InputError
from lensblend.io.text import read_text
from lensblend.settings.base import absolute
from lensblend.settings.schema import FORMAT, Settings
from lensblend.settings.syntax import DASHES, parse_toml, tidied

Keys = Sequence[str | int]

_MOST_FAULTS = 20  # in one message
_MOST_REPARSED = 1_000_000  # characters, in finding one key's line
_EXPECTED = {"model_type": "a table", "dict_type": "a table", "tuple_type": "a list in [ ]", "path_type": "a path"}


def load_settings(path: Path) -> Settings:
    """Read a settings file, as `parse_settings` reads its text."""
    return parse_settings(read_text(path), path)


def parse_settings(text: str, path: Path) -> Settings:
    """Check the text of a settings file.

    Args:
        text: TOML.
        path: The file's place. Messages name it, and the paths in the text are relative to it.

    Returns:
        The settings, with every path absolute.

    Raises:
        InputError: With the line and the cause of each fault.
    """
    text = tidied(text, path)
    return _checked(parse_toml(text, path), absolute(path).parent, str(path), partial(_place, path, text.split("\n")))


def settings_from(tables: Mapping[str, Any]) -> Settings:
    """Check settings that are given as a dict of the file's tables. Their paths start from the working folder."""
    return _checked(dict(tables), Path.cwd(), "The settings", lambda keys: "The settings")


def _checked(tables: dict[str, Any], folder: Path, source: str, place_of: Callable[[tuple[str, ...]], str]) -> Settings:
    """The settings in these tables, or an `InputError` that lists their faults.

    Args:
        tables: As TOML gives them.
        folder: Where relative paths start.
        source: What a message calls the whole.
        place_of: What a message calls the place of the value under these keys.
    """
    if tables.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"{source} has format = {tables['format']!r}, and this lensblend reads format {FORMAT}. Upgrade "
            "lensblend, or correct the line."
        )
    try:
        return Settings.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        faults: dict[tuple[str, ...], ErrorDetails] = {}
        for fault in error.errors():
            faults.setdefault(_keys_in(tables, fault["loc"]), fault)  # the first for each key
        messages = [
            f"{place_of(keys)}: {_explain(keys, fault)}." for keys, fault in islice(faults.items(), _MOST_FAULTS)
        ]
        raise InputError("\n".join(messages)) from None


def _keys_in(tables: Any, location: Keys) -> tuple[str, ...]:
    """As much of the location as the file holds: pydantic adds indices, missing keys and the names of types."""
    if location and isinstance(tables, dict) and location[0] in tables:
        return str(location[0]), *_keys_in(tables[location[0]], location[1:])
    return ()


def _place(path: Path, lines: list[str], keys: tuple[str, ...]) -> str:
    """The file's name, and the number of the line that sets the value under `keys` if that can be found.

    The parser keeps no lines. So it is the last line that mentions the key, above which the file does not yet hold it.
    """
    mentions = [index for index, line in enumerate(lines) if keys and keys[-1] in line]
    for index in reversed(mentions if len(mentions) * sum(map(len, lines)) < _MOST_REPARSED else []):
        with suppress(tomllib.TOMLDecodeError):
            if _keys_in(tomllib.loads("\n".join(lines[:index])), keys) != keys:
                return f"{path}, line {index + 1}"
    return str(path)


def _explain(keys: tuple[str, ...], fault: ErrorDetails) -> str:
    """pydantic's complaint about the value under `keys`, in the words of a settings file."""
    name = ".".join(keys) or "the settings"
    if fault["type"] == "extra_forbidden":
        return _unknown_key(keys)
    if fault["type"] == "missing":
        missing = fault["loc"][-1]
        return f"{name} needs {missing}" if isinstance(missing, str) else f"{name} has too few values"
    if fault["type"] == "value_error":
        return f"{name}: {fault['msg'].removeprefix('Value error, ').rstrip('.')}"
    if fault["type"] in _EXPECTED:
        return f"{name} should be {_EXPECTED[fault['type']]}, not {fault['input']!r}"
    hint = ". Write the minus as a plain hyphen (-)" if re.match(rf"\s*{DASHES}", str(fault["input"])) else ""
    return f"{name} = {fault['input']!r}: {fault['msg'][0].lower()}{fault['msg'][1:]}{hint}"


def _unknown_key(keys: tuple[str, ...]) -> str:
    """A message on a key that its table lacks, with the nearest that it has, and any other table that has this one."""
    *table, key = keys
    keys_by_table = dict(_sections(Settings))
    known = next((names for place, names in keys_by_table.items() if _is_table(place, table)), [])
    message = f"unknown key '{key}'" + (f" in [{'.'.join(table)}]" if table else "")
    if nearest := get_close_matches(key.lower(), known, n=1, cutoff=0):
        message += f". The nearest known key is '{nearest[0]}'"
    tables_with_key = [place for place, names in keys_by_table.items() if key in names]
    homes = [f"in [{'.'.join(place)}]" if place else "above the first table" for place in tables_with_key]
    return message + (f"; '{key}' belongs {' or '.join(homes)}" if homes else "")


def _is_table(place: tuple[str, ...], table: list[str]) -> bool:
    """Whether a table of the file, such as models.best, is the one that `_sections` calls `place`: models.NAME."""
    return len(place) == len(table) and all(part in ("NAME", key) for part, key in zip(place, table, strict=True))


def _sections(kind: Any, place: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], list[str]]]:
    """Every table that the settings can hold, with its keys. NAME stands for a name of the user's."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        yield place, list(kind.model_fields)
        for name, field in kind.model_fields.items():
            yield from _sections(field.annotation, (*place, name))
    elif getattr(kind, "__origin__", None) is dict:
        yield from _sections(get_args(kind)[1], (*place, "NAME"))
    else:
        for argument in get_args(kind):
            yield from _sections(argument, place)
