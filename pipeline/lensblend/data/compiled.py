"""Compiles inner loops with numba, and keeps the machine code on disk where there is a place for it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[Function], Function]:
    """A decorator: `numba.njit` with these options."""

    def decorate(function: Function) -> Function:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # neither the package nor the home folder can be written, so each run compiles afresh
            return njit(**options)(function)

    return decorate
