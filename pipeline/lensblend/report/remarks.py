"""A run's warnings, with those that repeat for each model or dataset gathered into one."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

# Where a warning says what it is about: "Model 'close'", "band I", "dataset I_Chile".
_SUBJECT = re.compile(
    r"""\b[Mm]odel (?:'[^']*'|"[^"]*")"""
    r"|\b(?:[Bb]and|[Dd]ataset) (?:[A-Z][\w.+-]*\w|\w+_[\w.+-]*\w|\w\b)"  # a name, and not the sentence's next word
)
_NUMBER = re.compile(r"[-−+]?\d[\d.]*(?:e[-+]?\d+)?")


@dataclass(frozen=True)
class Repeated:
    """A warning, and the others that say the same of another model or dataset, perhaps with other numbers."""

    first: str
    others: list[str]

    @property
    def also(self) -> str:
        """A sentence that names what the others are about. Empty if there are none."""
        named_first = _subjects(self.first)
        further = dict.fromkeys(name for text in self.others for name in _subjects(text) if name not in named_first)
        return f"Likewise for {', '.join(further)}." if further else ""

    @property
    def text(self) -> str:
        """The first warning, with that sentence."""
        return f"{self.first} {self.also}".rstrip()


def without_repeats(warnings: Iterable[str]) -> list[Repeated]:
    """The warnings in their order, each with its later repeats. One that names no model or dataset stands alone."""
    by_form: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        form = _NUMBER.sub("#", _SUBJECT.sub("@", warning)) if _subjects(warning) else warning
        by_form.setdefault(form, []).append(warning)
    return [Repeated(first, others) for first, *others in by_form.values()]


def _subjects(warning: str) -> list[str]:
    return [subject[0].lower() + subject[1:] for subject in _SUBJECT.findall(warning)]
