"""Other filters than V and I, as far as is needed to predict a star's light. Roman's are in `roman_bands.py`."""

from __future__ import annotations

from typing import NamedTuple

from lensblend.physical.roman_bands import ROMAN_BANDS


class Passband(NamedTuple):
    """A filter in which a star's Vega magnitude is about I + `colour_weight` × (V−I).

    One line serves for a star's own colour and for its reddening, since dust moves a dwarf nearly along the main
    sequence in a diagram of two colours.

    Attributes:
        colour_weight: 0 for I, and 1 for V. The others are round figures, good to about 0.1.
        ab_offset: An AB magnitude less a Vega one, as in Blanton & Roweis (2007).
        usually_ab: Whether its magnitudes are by custom AB.
    """

    colour_weight: float
    ab_offset: float
    usually_ab: bool = False


PASSBANDS = {
    "B": Passband(1.65, -0.09),
    "V": Passband(1.0, 0.02),
    "R": Passband(0.5, 0.21),
    "I": Passband(0.0, 0.45),
    "J": Passband(-0.55, 0.91),
    "H": Passband(-0.85, 1.39),
    "K": Passband(-0.95, 1.85),
    "Ks": Passband(-0.95, 1.85),
    "g": Passband(1.3, -0.08, usually_ab=True),
    "r": Passband(0.62, 0.16, usually_ab=True),
    "i": Passband(0.12, 0.37, usually_ab=True),
    "z": Passband(-0.2, 0.54, usually_ab=True),
    "y": Passband(-0.35, 0.63, usually_ab=True),
}


def is_usually_ab(band: str) -> bool:
    """Whether magnitudes in this filter are by custom AB. False for one that is not known."""
    return band in ROMAN_BANDS or (band in PASSBANDS and PASSBANDS[band].usually_ab)


def ab_offset(band: str) -> float:
    """An AB magnitude less a Vega one in this filter. For one that is not known, that of I."""
    if band in ROMAN_BANDS:
        return ROMAN_BANDS[band].ab_offset
    return PASSBANDS.get(band, PASSBANDS["I"]).ab_offset
