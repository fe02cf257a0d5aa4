"""Any result of a job, as JSON and arrays. This is for what can be made again; what must last goes in a record.

Nothing is pickled, so opening someone else's output folder cannot run their code.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from pydantic import BaseModel

from lensblend.data.arrays import Array
from lensblend.engine.storage import Entry

_STRUCTURE = "structure"
_FEW_NUMBERS = 32  # are written out in the structure, which spares most small results a file of arrays


def pack(value: object) -> tuple[str, dict[str, Array]]:
    """The value's structure as JSON, and the arrays that the structure names.

    It may be made of numbers, text, arrays, lists, tuples, dicts, and lensblend's own dataclasses and records.
    """
    arrays: dict[str, Array] = {}
    return json.dumps(_packed(value, arrays)), arrays


def unpack(structure: str, arrays: Mapping[str, Array]) -> Any:
    """The value that `pack` took apart."""
    return _unpacked(json.loads(structure), arrays)


def save_value(entry: Entry, value: object) -> None:
    """Store the value in one file."""
    structure, arrays = pack(value)
    entry.save(**arrays, **{_STRUCTURE: np.frombuffer(structure.encode(), np.uint8)})


def load_value(entry: Entry) -> Any:
    """What `save_value` stored. None if nothing was, or if another version of lensblend had other types."""
    try:
        arrays = entry.load()
        return unpack(arrays[_STRUCTURE].tobytes().decode(), arrays)
    except (FileNotFoundError, ImportError, AttributeError, KeyError, TypeError, ValueError):
        return None


def _packed(value: Any, arrays: dict[str, Array]) -> object:
    """The value in a form that JSON can hold. Each array within it is added to `arrays`, and replaced by its name."""
    if isinstance(value, Enum):
        return {"type": _name_of(type(value)), "fields": {"value": value.value}}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype == float and value.size <= _FEW_NUMBERS:
        return {"numbers": value.ravel().tolist(), "shape": value.shape}
    if isinstance(value, np.ndarray):
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if type(value) is list:
        return [_packed(item, arrays) for item in value]
    if type(value) is tuple:
        return {"tuple": [_packed(item, arrays) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [_packed(list(pair), arrays) for pair in value.items()]}
    parts = {name: _packed(part, arrays) for name, part in _fields_of(value).items()}
    return {"type": _name_of(type(value)), "fields": parts}


def _unpacked(packed: Any, arrays: Mapping[str, Array]) -> Any:
    """The inverse of `_packed`."""
    match packed:
        case list():
            return [_unpacked(item, arrays) for item in packed]
        case {"array": name}:
            return arrays[name]
        case {"numbers": numbers, "shape": shape}:
            return np.array(numbers, float).reshape(shape)
        case {"tuple": items}:
            return tuple(_unpacked(items, arrays))
        case {"dict": pairs}:
            return dict(_unpacked(pairs, arrays))
        case {"type": name, "fields": parts}:
            return _type_named(name)(**{field: _unpacked(part, arrays) for field, part in parts.items()})
    return packed


def _fields_of(value: Any) -> dict[str, object]:
    """The arguments that would make the value again."""
    if isinstance(value, BaseModel):
        return dict(value)
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    raise TypeError(f"A job's result cannot hold a {type(value).__name__}, which cannot be stored.")


def _name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__name__}"


@cache
def _type_named(name: str) -> type:
    """The class of that name, if it is one of lensblend's own types of result. No other may be built from a file."""
    module, _, own_name = name.partition(":")
    if module.startswith("lensblend.") and "__" not in module:
        kind = getattr(import_module(module), own_name)
        is_ours = isinstance(kind, type) and kind.__module__ == module
        if is_ours and (is_dataclass(kind) or issubclass(kind, BaseModel | Enum | tuple)):
            return kind
    raise TypeError(f"{name} is not one of lensblend's types of result.")
