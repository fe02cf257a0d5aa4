"""The [target] table."""

from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from lensblend.io.angles import read_angle
from lensblend.settings.base import Section

SMALLEST_WINDOW = 64  # pixels: any less holds too few stars for a kernel


class Target(Section):
    """A rough position: x and y (1-based) in `frame`, or ra and dec in degrees. With both, x and y place the target."""

    frame: str | None = None
    x: float | None = None
    y: float | None = None
    ra: Annotated[float, Field(ge=0, lt=360)] | None = None
    dec: Annotated[float, Field(ge=-90, le=90)] | None = None
    window: Annotated[int, Field(ge=SMALLEST_WINDOW)] | None = None
    blend_radius: Annotated[float, Field(gt=0)] | None = None  # pixels: the light within it counts as F_b
    finer_grid: bool | None = None  # whether undersampled frames stay on their own pixels; by default, if they allow it

    @property
    def direction(self) -> tuple[float, float] | None:
        """`ra` and `dec` together, if they are given."""
        return None if self.ra is None or self.dec is None else (self.ra, self.dec)

    @field_validator("ra", "dec", mode="before")
    @classmethod
    def _read_angle(cls, value: object, info: ValidationInfo) -> object:
        return read_angle(value, is_ra=info.field_name == "ra") if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        """Refuse half a position, and a window with no position."""
        if (self.x is None) != (self.y is None):
            raise ValueError("x and y go together. Give both")
        if (self.ra is None) != (self.dec is None):
            raise ValueError("ra and dec go together. Give both")
        if self.window is not None and self.x is None and self.ra is None:
            raise ValueError("a window needs a position to lie around. Add frame, x and y, or ra and dec")
        return self
