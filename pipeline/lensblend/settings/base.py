"""What all parts of the settings share."""

import os
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


def absolute(path: str | Path, folder: Path = Path()) -> Path:
    """Make a path absolute. Links keep their names, since a frame is known by its name.

    Args:
        path: It may begin with ~.
        folder: Where a relative path starts; by default the working folder.

    Returns:
        The absolute path, with no `..` in it.
    """
    whole = folder.absolute() / Path(os.path.expanduser(path))  # noqa: PTH111  (Path's raises on an unknown ~name)
    if ".." not in whole.parts:
        return whole
    # Only the part up to the last `..` is resolved, because where that leads depends on the links before it.
    last_up = max(index for index, part in enumerate(whole.parts) if part == "..")
    return Path(*whole.parts[: last_up + 1]).resolve().joinpath(*whole.parts[last_up + 1 :])


def _anchored(value: Any, folder: Path) -> Any:
    """A setting's value with every path in it made absolute, starting from `folder`."""
    if isinstance(value, Path):
        if any(character < " " for character in str(value)):
            raise ValueError(f"{str(value)!r} holds a control character. In a path, write / for each backslash")
        return absolute(value, folder)
    if type(value) in (tuple, list):
        return type(value)(_anchored(item, folder) for item in value)
    if isinstance(value, dict):
        return {key: _anchored(item, folder) for key, item in value.items()}
    return value


def _types_in(annotation: Any) -> list[Any]:
    """A type, and all the types inside it."""
    return [annotation, *(kind for argument in get_args(annotation) for kind in _types_in(argument))]


def _refuse_booleans(value: Any, label: str = "") -> None:
    """Raise a ValueError if true or false stands anywhere in a setting's value. `label` says under which key."""
    if isinstance(value, bool):
        raise ValueError(f"give a number or text{label}, and not true or false")
    if isinstance(value, dict):
        for key, item in value.items():
            _refuse_booleans(item, f" for {key}")
    elif isinstance(value, list | tuple):
        for item in value:
            _refuse_booleans(item, label)


class Section(BaseModel):
    """A table of the settings file. An unknown key is an error. Every `Path` in it is absolute once loaded."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _check_before_coercion(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse true for a number, which pydantic would read as 1, and take a choice of words in any case."""
        kinds = _types_in(cls.model_fields[info.field_name or ""].annotation)
        holds_tables = any(
            isinstance(kind, type) and not get_args(kind) and issubclass(kind, Section) for kind in kinds
        )
        if bool not in kinds and not holds_tables:
            _refuse_booleans(value)
        if isinstance(value, str) and any(get_origin(kind) is Literal for kind in kinds):
            word = "-".join(value.lower().replace("_", " ").split())
            return word if word in kinds else value
        return value

    @field_validator("*")
    @classmethod
    def _anchor_paths(cls, value: Any, info: ValidationInfo) -> Any:
        return _anchored(value, info.context["folder"]) if info.context else value
