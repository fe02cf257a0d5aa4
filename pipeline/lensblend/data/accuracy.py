"""The constants that can move a verdict, in one place. docs/method.md says how each was chosen."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Accuracy:
    """How far the data are trusted, and how much evidence each conclusion needs."""

    # Errors that grow with a star's light, as shares of it. Each keeps the brightest star from ruling a fit.
    pixel_error: float = 0.003  # of any pixel: the flat field, and interpolation between pixels
    star_error: float = 0.01  # of a model of a star, beside the star itself
    subtraction_error: float = 0.02  # the most that a constant star leaves in a sound difference


ACCURACY = Accuracy()
