"""Numbers as a reader wants them. What is unknown, NaN or infinite is a dash."""

from __future__ import annotations

import math
from collections.abc import Callable

UNKNOWN = "–"

_UNITS = {"d": "days", "uas": "µas", "mas / yr": "mas/yr", "solMass": "M☉", "ct": "counts", "uJy": "µJy", "%": ""}
_ALIKE = 1.1  # an upper and a lower error whose ratio is below this are printed as one


def known(value: float | None) -> bool:
    """Whether the value is a finite number."""
    return value is not None and math.isfinite(value)


def number(value: float | None, form: str = "") -> str:
    """The value in the format `form`, or with none, to three significant digits and with no exponent."""
    if value is None or not known(value):
        return UNKNOWN
    if form:
        return format(value, form)
    if value == 0:
        return "0"
    return _rounded(value, 2 - _exponent(value))


def with_error(value: float | None, error: float | None) -> str:
    """The text "value ± error", with both rounded to the error's second significant digit."""
    if value is None or not known(value):
        return UNKNOWN
    if not error or not known(error):
        return number(value)
    return f"{as_exact_as(value, error)} ± {as_exact_as(error, error)}"


def with_errors(value: float, *, above: float, below: float) -> str:
    """Such as "24.1 +3.0/-2.2", or "24.1 ± 2.3" where the two errors are alike. Both errors are positive."""
    smaller, larger = sorted((above, below))
    if smaller <= 0 or larger < _ALIKE * smaller:
        return with_error(value, (above + below) / 2)
    # A long tail on one side would otherwise be given to many more digits than it has.
    step = max(smaller, larger / 10)
    return (
        f"{as_exact_as(value, smaller)} +{as_exact_as(above, min(above, step))}/-{as_exact_as(below, min(below, step))}"
    )


def as_exact_as(value: float, step: float) -> str:
    """The value, rounded to the second significant digit of `step`."""
    return _rounded(value, decimals_for(step))


def decimals_for(step: float) -> int:
    """The decimal place of the second significant digit of `step`: 3 for 0.012, and −1 for 120."""
    return 1 - _exponent(step)


def rounded_down(value: float, decimals: int) -> str:
    """For a lower limit, which rounding must not make stronger."""
    return _rounded_by(math.floor, value, decimals)


def rounded_up(value: float, decimals: int) -> str:
    """For an upper limit, which rounding must not make stronger."""
    return _rounded_by(math.ceil, value, decimals)


def as_given(value: float, *, digits: int = 6, decimals: int | None = None) -> str:
    """A value with no error: to that many significant `digits` or `decimals`, with no zeros at the end."""
    text = _rounded(value, digits - 1 - _exponent(value) if decimals is None else decimals)
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(probability: float) -> str:
    """Such as "12%" or "0.4%". Samples cannot show that anything is impossible or certain, so the ends are limits."""
    if not known(probability):
        return UNKNOWN
    if probability < 0.001:
        return "< 0.1%"
    if probability > 0.999:
        return "> 99.9%"
    return f"{probability:.0%}" if 0.1 <= probability <= 0.9 else f"{probability:.1%}"


def unit_name(unit: str) -> str:
    """A unit as a reader spells it, from astropy's spelling."""
    return _UNITS.get(unit, unit.replace(" / ", "/"))


def counted(count: int, noun: str) -> str:
    """Such as "1 frame" or "2 frames"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def round_below(value: float) -> float:
    """The largest of 1, 2, 5, 10, 20… (or 0.5, 0.2…) that is no larger than this positive value."""
    power = 10.0 ** _exponent(value)
    return power * next((step for step in (5, 2) if step * power <= value), 1)


def _exponent(value: float) -> int:
    """The power of ten of the value's first digit."""
    return int(f"{value:e}".partition("e")[2])


def _rounded(value: float, decimals: int) -> str:
    return f"{round(value, decimals):z.{max(decimals, 0)}f}"


def _rounded_by(to_integer: Callable[[float], int], value: float, decimals: int) -> str:
    in_last_digits = round(value * 10.0**decimals, 6)  # so that 0.3 is not taken for 0.30000000000000004
    return _rounded(to_integer(in_last_digits) / 10.0**decimals, decimals)
