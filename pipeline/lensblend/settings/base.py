"""What all parts of the settings share."""

import os
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


def absolute(path: str | Path, folder: Path = Path()) -> Path:
    """The path as seen from `folder`. Links keep their names, since a frame is known by its name."""
    whole = folder.absolute() / Path(os.path.expanduser(path))  # noqa: PTH111  (Path's raises on an unknown ~name)
    if ".." not in whole.parts:
        return whole
    after = len(whole.parts) - whole.parts[::-1].index("..")
    return Path(*whole.parts[:after]).resolve().joinpath(*whole.parts[after:])


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        if any(character < " " for character in str(value)):
            raise ValueError(f"{str(value)!r} holds a control character. In a path, write / for each backslash")
        return absolute(value, folder)
    if type(value) in (tuple, list):
        return type(value)(_anchored(item, folder) for item in value)
    if isinstance(value, dict):
        return {key: _anchored(item, folder) for key, item in value.items()}
    return value


class Section(BaseModel):
    """A table of the settings file. An unknown key is an error. Every `Path` in it is absolute once loaded."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_truth_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        """pydantic would read true as 1."""
        kind = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and bool not in (kind, *get_args(kind)):
            raise ValueError("give a number or text, and not true or false")
        return value

    @field_validator("*")
    @classmethod
    def _anchor_paths(cls, value: Any, info: ValidationInfo) -> Any:
        return _anchored(value, info.context["folder"]) if info.context else value
