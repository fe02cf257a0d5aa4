"""The [target] table."""

import re
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from lensblend.settings.base import Section

SMALLEST_WINDOW = 64  # pixels: any less holds too few stars for a kernel

_SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,3})\s*([:hd° ])\s*(\d{1,2})\s*[:m'′ ]\s*(\d{1,2}(?:\.\d*)?)\s*[s\"″]?")


def _degrees(text: str, *, hours: bool) -> float:
    """Degrees from "17:46:17.8", "17h46m17.8s", "-34 20 25" or "266.574". A mark of degrees overrules `hours`."""
    text = text.strip().replace("−", "-").replace("–", "-")  # as pasted from a paper
    if re.fullmatch(r"[+-]?\d+(\.\d*)?", text):
        return float(text)
    match = _SEXAGESIMAL.fullmatch(text)
    if not match or int(match[4]) >= 60 or float(match[5]) >= 60 or (match[3] == "h" and not hours):
        example = '266.574 or "17:46:17.8"' if hours else '-34.340 or "-34:20:25"'
        raise ValueError(f'"{text}" is no angle. Write it like {example}')
    size = int(match[2]) + int(match[4]) / 60 + float(match[5]) / 3600
    return size * (-1 if match[1] == "-" else 1) * (15 if hours and match[3] not in "d°" else 1)


class Target(Section):
    """A rough position: x and y (1-based) in `frame`, or ra and dec in degrees. With both, x and y place the target."""

    frame: str | None = None
    x: float | None = None
    y: float | None = None
    ra: Annotated[float, Field(ge=0, lt=360)] | None = None
    dec: Annotated[float, Field(ge=-90, le=90)] | None = None
    window: Annotated[int, Field(ge=SMALLEST_WINDOW)] | None = None

    @field_validator("ra", "dec", mode="before")
    @classmethod
    def _read_angle(cls, value: object, info: ValidationInfo) -> object:
        return _degrees(value, hours=info.field_name == "ra") if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        if (self.x is None) != (self.y is None):
            raise ValueError("x and y go together. Give both")
        if (self.ra is None) != (self.dec is None):
            raise ValueError("ra and dec go together. Give both")
        if self.window is not None and self.x is None and self.ra is None:
            raise ValueError("a window needs a position to lie around. Add frame, x and y, or ra and dec")
        return self
