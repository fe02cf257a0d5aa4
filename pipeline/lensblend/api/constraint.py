"""The images' constraint from its file, for use in another code's fit."""

from __future__ import annotations

import os
from pathlib import Path

from lensblend.errors import InputError
from lensblend.posterior.constraint import Constraint


def read_constraint(path: str | os.PathLike[str]) -> Constraint:
    """Read a constraint.json. It needs nothing else from the output folder, so it can be sent to a modeller alone.

    Args:
        path: the file.
    """
    try:
        return Constraint.from_json(Path(path).expanduser().read_text(encoding="utf-8-sig", errors="replace"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. A run writes it if its images are fit.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
