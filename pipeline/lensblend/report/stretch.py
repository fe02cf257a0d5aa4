"""Images as colours: the sky is dark, light is amber, and less than nothing is blue."""

from __future__ import annotations

import base64
import io
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.report.numbers import round_below

STEPS = 63  # levels on each side of zero: more would only make the page larger
NO_DATA = 2 * STEPS + 1

# Lightness rises from zero on both sides, and the two hues stay apart in every common colour blindness.
_RAMP = {
    -1.0: (205, 236, 255),
    -0.65: (70, 160, 240),
    -0.3: (28, 74, 140),
    0.0: (16, 18, 26),
    0.25: (92, 48, 30),
    0.5: (190, 102, 32),
    0.75: (244, 182, 84),
    1.0: (255, 250, 232),
}
_SHADES = [np.interp(np.linspace(-1, 1, NO_DATA), list(_RAMP), part) for part in np.transpose(list(_RAMP.values()))]
PALETTE = np.vstack([np.transpose(_SHADES).round(), (120, 124, 130)]).astype(np.uint8)


class ColourBarTick(NamedTuple):
    """A value that a colour bar names, and its place along the bar from 0 to 1."""

    value: float
    place: float

    @property
    def label(self) -> str:
        return f"{self.value:.10g}".replace("-", "−")


@dataclass(frozen=True)
class Stretch:
    """An arcsinh colour scale: linear up to about ±`soft`, and logarithmic from there to ±`top`.

    Attributes:
        label: What its colour bar says of the values and their unit, which is that of `soft` and `top` too.
    """

    soft: float
    top: float
    label: str = ""

    @classmethod
    def showing(cls, peak: float, *, noise: float, label: str = "") -> Stretch:
        """One on which a star of that peak is bright but not burnt out, and the noise stays faint.

        Args:
            peak: The star's brightest pixel, above the sky.
            noise: The 1σ noise of a pixel, in the same unit.
            label: For the colour bar.
        """
        soft = max((value for value in (peak / 4, 5 * noise) if 0 < value < math.inf), default=1.0)
        soft = 2 ** (round(2 * math.log2(soft)) / 2)  # in steps, so that one more model seldom changes every figure
        return cls(soft, 12 * soft, label)

    @classmethod
    def in_sigmas(cls, largest: float, *, label: str) -> Stretch:
        """One for a residual over its error, which reaches ±5σ, or further if the `largest` pixel needs it."""
        top = 5.0 if largest <= 5 else 2 * round_below(largest)
        return cls(top / 3, top, label)

    def place(self, values: Array | float) -> Array:
        """Where `values`, of any shape, lie along the palette, from −1 to 1."""
        return np.clip(np.arcsinh(np.divide(values, self.soft)) / math.asinh(self.top / self.soft), -1, 1)

    def levels(self, image: Array) -> Array:
        """The index into `PALETTE` of each pixel of `image`. NaN becomes `NO_DATA`."""
        return np.where(np.isfinite(image), np.rint(STEPS * (1 + self.place(image))), NO_DATA).astype(np.uint8)

    def ticks(self) -> list[ColourBarTick]:
        """Zero, and two round values on each side of it."""
        far = round_below(self.top)
        near = round_below(min(1.8 * self.soft, far / 2))
        values = (-far, -near, 0, near, far)
        return [ColourBarTick(value, float(1 + self.place(value)) / 2) for value in values]


def sky_level(image: Array, *, noise: float) -> float:
    """The level between the stars. A crowded field has no empty sky, so this starts from its darkest pixels.

    Args:
        image: In counts, of any shape. NaN is ignored.
        noise: The 1σ noise of a pixel, in counts. The darkest 5% of empty sky lie 1.64σ below its mean.
    """
    values = image[np.isfinite(image)]
    if not values.size:
        return 0.0
    darkest, median = np.percentile(values, [5, 50])
    return float(np.fmin(darkest + 1.64 * noise, median))


def finite_median(values: Array) -> float:
    """The median of all the finite `values`, of any shape, or NaN if there are none."""
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else math.nan


def png_uri(levels: Array) -> str:
    """A PNG in a data URI, of `levels`: uint8 indices into `PALETTE`, shape (rows, columns).

    Row 0 is at the bottom, as in DS9.
    """
    from PIL import Image

    image = Image.fromarray(levels[::-1])
    image.putpalette(PALETTE.tobytes())
    file = io.BytesIO()
    image.save(file, "PNG")
    return data_uri("image/png", file.getvalue())


def data_uri(kind: str, content: bytes) -> str:
    """A URI that holds this content, of the media type `kind`."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
