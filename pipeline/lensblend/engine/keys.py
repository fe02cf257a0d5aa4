"""A job's key: the fingerprint of everything that the job is given."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Set
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import Path
from types import FunctionType

import numpy as np
from pydantic import BaseModel

from lensblend.engine.checksums import Checksums
from lensblend.engine.storage import Entry, Store, fingerprint, key_of

_SCALARS = (float, str, int)
_SEQUENCES = (list, tuple, range)
_RECORDS_AND_ARRAYS = (np.ndarray, BaseModel)


class KeyMaker:
    """Makes the keys of jobs that are asked for together, and so see the same stored files.

    A key is read off the job itself, so nothing that the job is given can be forgotten. Stored pixels count by their
    files' checksums: a key covers what the earlier stages made, and not only what they were given. A dataclass's
    field with `compare=False` is left out, which is for tools and labels that cannot change the result.
    """

    def __init__(self, checksums: Checksums) -> None:
        self._checksums = checksums
        self._stores: dict[Store, dict[str, str]] = {}
        # Jobs share large parts, such as a dataset. Each part is held here, so that its id stays its own.
        self._seen: dict[int, tuple[object, str]] = {}

    def afresh(self, changed: Store) -> KeyMaker:
        """A maker for later jobs, which looks at the files of that store again, and at no other's."""
        if self._stores.pop(changed, None) is None:
            return self  # nothing that it has seen lies there, and a dataset of a thousand frames is slow to see again
        maker = KeyMaker(self._checksums)
        maker._stores = self._stores
        return maker

    def key(self, *parts: object) -> str:
        """The key of a job that is given these things."""
        return fingerprint(self._plain(parts))

    def _plain(self, value: object) -> object:
        """The value in a form that JSON can hold."""
        if value is None or isinstance(value, _SCALARS):
            return value
        if isinstance(value, Entry):
            return self._stored(value)
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if isinstance(value, _SEQUENCES):
            return [self._plain(item) for item in value]
        if isinstance(value, _RECORDS_AND_ARRAYS) or is_dataclass(value):
            self._seen[id(value)] = (value, self._of_compound(value))
            return self._seen[id(value)][1]
        if isinstance(value, Mapping):
            return self._plain(list(value.items()))
        if isinstance(value, Set):
            return self._plain(sorted(value))
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, Path):
            return ascii(value)
        if isinstance(value, FunctionType):
            return f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, partial):
            return self._plain([value.func, value.args, value.keywords])
        raise TypeError(f"A job cannot be given a {type(value).__name__}, which has no fingerprint.")

    def _of_compound(self, value: object) -> str:
        """The fingerprint of an array, a record or a dataclass."""
        if isinstance(value, np.ndarray):
            return fingerprint(value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest())
        if isinstance(value, BaseModel):
            return self.key(type(value).__name__, dict(value))
        kind: type = type(value)
        parts = [getattr(value, name) for name in _compared_fields(kind)]
        return self.key(kind.__name__, *parts)

    def _stored(self, entry: Entry) -> str | None:
        """The fingerprint of the files under a stored key, or None if there are none."""
        if entry.store not in self._stores:
            self._stores[entry.store] = self._checksums.of_keys(entry.store)
        return self._stores[entry.store].get(key_of(entry.key))


@cache
def _compared_fields(kind: type) -> list[str]:
    """The names of a dataclass's fields, but for those with `compare=False`."""
    return [one.name for one in fields(kind) if one.compare]
