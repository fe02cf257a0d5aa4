"""A header as plain values, whatever its cards do to the standard."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from astropy.io import fits

_PRINTABLE = re.compile(rb"[ -~]*")
_END = "END".ljust(80)


class Card(NamedTuple):
    """One keyword, in upper case and without HIERARCH, with its value and comment."""

    key: str
    value: str | float | int | bool
    comment: str = ""

    @property
    def text(self) -> str:
        return str(self.value).strip()

    @property
    def number(self) -> float | None:
        """The value as a finite number, even if it was written as a string."""
        try:
            number = float(self.text.upper().replace("D", "E"))
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    def says(self, pattern: str) -> bool:
        """Whether the comment holds this regular expression, in any case."""
        return re.search(pattern, self.comment, re.IGNORECASE) is not None


Cards = dict[str, Card]


def read_cards(*headers: fits.Header | Sequence[str]) -> Cards:
    """Read headers, mending the cards that break the standard.

    Args:
        headers: Each as astropy read it, or as its `separate_cards`. A later one overrides an earlier. Within one, the
            first of a repeated keyword counts.

    Returns:
        The cards that have a value, by upper-case keyword. All the HISTORY is joined into one.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mended = [_mended_cards(header) for header in headers]
    cards: Cards = {}
    history: list[str] = []
    for found in mended:
        history += [card.text for card in found if card.key == "HISTORY"]
        cards |= {card.key: card for card in reversed(found)}
    if history:
        cards["HISTORY"] = Card("HISTORY", "\n".join(history))
    return cards


def cards_from_text(text: str) -> Cards:
    """From a header saved as text, with a card to a line or 80 columns to a card."""
    lines = text.splitlines() if "\n" in text.strip() else [text[i : i + 80] for i in range(0, len(text), 80)]
    printable = (re.sub(r"[^ -~]", " ", line).rstrip()[:80] for line in lines)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return read_cards(fits.Header.fromstring("".join(line.ljust(80) for line in printable if line)))


def separate_cards(header: bytes) -> list[str] | None:
    """The text of each card before END. None if the header has a card of several lines, or is not plain ASCII."""
    if not _PRINTABLE.fullmatch(header) or b"CONTINUE" in header.upper():
        return None
    lines = [header[start : start + 80].decode() for start in range(0, len(header), 80)]
    return lines[: lines.index(_END)] if _END in lines else None


def _mended_cards(header: fits.Header | Sequence[str]) -> list[Card]:
    cards = map(_mended, header.cards) if isinstance(header, fits.Header) else map(_card_in, header)
    return [card for card in cards if card]


@lru_cache(maxsize=4096)
def _card_in(line: str) -> Card | None:
    """Cached, since astropy is slow to parse a card, and most are the same in every frame."""
    return _mended(fits.Card.fromstring(line))


def _mended(card: fits.Card) -> Card | None:
    """One of astropy's cards as a plain one, repaired if it breaks the standard. None if it has no value."""
    try:
        key, value, comment = card.keyword, card.value, card.comment
    except (fits.VerifyError, ValueError):
        try:
            card.verify("silentfix+ignore")
            key, value, comment = card.keyword, card.value, card.comment
        except (fits.VerifyError, ValueError):
            return None
    if isinstance(value, str) and value.lstrip().startswith("="):
        # The equals sign is out of its column, or lacks its space: astropy takes the rest for text.
        value, _, comment = value.lstrip("= ").partition(" /")
    if isinstance(value, str):
        value = value.strip().strip("'\"").strip()
    if not isinstance(value, str | int | float) or value == "":
        return None
    return Card(" ".join(key.upper().split()), value, comment)
