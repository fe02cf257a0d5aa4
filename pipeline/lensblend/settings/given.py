"""Settings that a program gives: as a dict of the settings file's tables, or as that file's path."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lensblend.settings.base import Section
from lensblend.settings.loader import load_settings, settings_from
from lensblend.settings.schema import Settings

Config = Mapping[str, Any] | str | os.PathLike[str]


def tables_of(config: Config | None) -> dict[str, Any]:
    """The tables that `config` gives, in plain Python values."""
    if config is None:
        return {}
    if isinstance(config, Mapping):
        return _plain(config)
    return load_settings(Path(config).expanduser()).model_dump(exclude_unset=True)


def joined(*configs: Config | None) -> dict[str, Any]:
    """Their tables together. A later one changes single keys of a table such as [images], but all of [models]."""
    tables: dict[str, Any] = {}
    for config in configs:
        for name, table in tables_of(config).items():
            has_fixed_keys = isinstance(getattr(Settings(), str(name), None), Section)
            if has_fixed_keys and isinstance(table, dict) and isinstance(tables.get(name), dict):
                table = tables[name] | table
            tables[name] = table
    return tables


def with_config(settings: Settings, config: Config | None) -> Settings:
    """The settings, with those of `config` in the place of their own."""
    return settings_from(joined(settings.model_dump(exclude_unset=True), config))


def _plain(value: Any) -> Any:
    """The value with numpy's numbers and arrays as Python's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
