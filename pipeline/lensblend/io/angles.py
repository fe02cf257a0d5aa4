"""Right ascensions and declinations as people type them."""

from __future__ import annotations

import re

_DECIMAL = re.compile(r"[+-]?\d+(\.\d*)?")
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[+-]?)(?P<whole>\d{1,3})\s*(?P<unit>[:hd° ])\s*"
    r"(?P<minutes>[0-5]?\d)\s*[:m'′ ]\s*(?P<seconds>[0-5]?\d(\.\d*)?)\s*[s\"″]?"
)


def read_angle(text: str, *, is_ra: bool) -> float:
    """Read an angle such as "17:46:17.8", "17h46m17.8s", "-34 20 25" or "266.574".

    Args:
        text: The angle. A decimal one is in degrees.
        is_ra: Whether it is a right ascension, which in sexagesimal is in hours unless it is marked as degrees.

    Returns:
        Degrees.

    Raises:
        ValueError: If the text is no such angle.
    """
    text = text.strip().replace("−", "-").replace("–", "-")  # as pasted from a paper
    if _DECIMAL.fullmatch(text):
        return float(text)
    parts = _SEXAGESIMAL.fullmatch(text)
    if not parts or (parts["unit"] == "h" and not is_ra):
        example = '266.574 or "17:46:17.8"' if is_ra else '-34.340 or "-34:20:25"'
        raise ValueError(f'"{text}" is no angle. Write it like {example}')
    size = int(parts["whole"]) + int(parts["minutes"]) / 60 + float(parts["seconds"]) / 3600
    degrees = 15 * size if is_ra and parts["unit"] not in "d°" else size
    return -degrees if parts["sign"] == "-" else degrees
