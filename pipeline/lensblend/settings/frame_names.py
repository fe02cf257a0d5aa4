"""Which frames the settings mean by the names that they give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import PurePosixPath

from lensblend.errors import InputError


def named_frame(wanted: str, usable: Sequence[str], set_aside: Mapping[str, str]) -> str:
    """Find the frame that [target] means, whether it is given with more of its folder or with less.

    Args:
        wanted: The name in the settings.
        usable: The names of the science frames.
        set_aside: Why each other frame cannot be used, by its name.
    """
    names = [*usable, *set_aside]
    meant = [wanted] if wanted in names else [name for name in names if _same_ending(name, wanted)]
    if len(meant) > 1:
        raise InputError(f'[target] frame = "{wanted}" could be {" or ".join(meant[:3])}. Give one of those.')
    if meant and meant[0] in usable:
        return meant[0]
    near = ", ".join(get_close_matches(wanted, usable, n=3, cutoff=0))
    fault = f"was set aside ({set_aside[meant[0]]})" if meant else "is not among the science frames"
    raise InputError(
        f'[target] frame = "{wanted}" {fault}. Name a usable frame, and give x and y on it. The nearest names: {near}.'
    )


def check_frame_names(named: Sequence[str], usable: Sequence[str], message: str) -> None:
    """Refuse the first name that is not usable, with `message`, in which {} stands for that name."""
    for name in named:
        if name not in usable:
            nearest = "".join(f" Did you mean {match}?" for match in get_close_matches(name, usable, 1))
            raise InputError(message.format(name) + nearest)


def _same_ending(one: str, other: str) -> bool:
    """Whether the shorter of two paths is the end of the longer, by whole names of folders."""
    backwards = zip(reversed(PurePosixPath(one).parts), reversed(PurePosixPath(other).parts), strict=False)
    return bool(other) and all(a == b for a, b in backwards)
