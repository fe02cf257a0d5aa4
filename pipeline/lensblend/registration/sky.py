"""What headers' world coordinates say. They are often wrong by several pixels, so they only ever give a start."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.transform import Transform

if TYPE_CHECKING:
    from astropy.wcs import WCS

Cards = Mapping[str, str | float | int]


def map_between(grid: Cards | None, frame: Cards | None, shape: tuple[int, int]) -> Transform | None:
    """The map from a grid of this shape to the frame, through the sky, whatever their scales and projections."""
    if grid is None or frame is None:
        return None
    from astropy.wcs.utils import pixel_to_pixel

    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, shape[1], 9), np.linspace(0, shape[0], 9)))
    with _forgiving():
        images = np.column_stack(pixel_to_pixel(_wcs(grid), _wcs(frame), x, y))
        if np.isfinite(images).all():
            return Transform.fit(np.column_stack([x, y]), images, degree=3)
    return None


def pixel_of(cards: Cards, ra: float, dec: float) -> Array | None:
    """The 0-based (x, y) of a direction in ICRS degrees. None if these cards cannot place it."""
    from astropy.coordinates import SkyCoord

    with _forgiving():
        position = np.array(_wcs(cards).world_to_pixel(SkyCoord(ra, dec, unit="deg")), float)
        if np.isfinite(position).all():
            return position
    return None


def cut_cards(cards: Cards, origin: tuple[int, int]) -> dict[str, str | float | int]:
    """The cards for a part of the image that starts at this pixel."""
    moved = {f"CRPIX{axis}": float(cards.get(f"CRPIX{axis}", 0.0)) - start for axis, start in enumerate(origin, 1)}
    return {**cards, **moved}


def finer_cards(cards: Cards, factor: int) -> dict[str, str | float | int]:
    """The cards for the same image with `factor` pixels along the side of each of its own."""
    scaled = dict(cards)
    has_matrix = any(name.startswith("CD1_") for name in cards)
    for axis in (1, 2):
        scaled[f"CRPIX{axis}"] = factor * (float(cards.get(f"CRPIX{axis}", 0.0)) - 0.5) + 0.5
        if not has_matrix:
            scaled[f"CDELT{axis}"] = float(cards.get(f"CDELT{axis}", 1.0)) / factor
    for name, value in cards.items():
        if re.fullmatch(r"CD\d_\d", name):
            scaled[name] = float(value) / factor
        elif sip := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", name):
            scaled[name] = float(value) * float(factor) ** (1 - int(sip[1]) - int(sip[2]))
    return scaled


def _wcs(cards: Cards) -> WCS:
    from astropy.io import fits
    from astropy.wcs import WCS

    wcs = WCS(fits.Header(dict(cards)), naxis=2)
    if not wcs.has_celestial:
        raise ValueError("no celestial axes")
    return wcs


@contextmanager
def _forgiving() -> Iterator[None]:
    """Leave the block if the cards make no sense: a bad WCS is no WCS."""
    from astropy.wcs import NoConvergence

    with warnings.catch_warnings(), suppress(ValueError, KeyError, NoConvergence):
        warnings.simplefilter("ignore")
        yield
