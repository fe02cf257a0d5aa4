"""Simulated cutouts from Roman as FITS files, with planes of errors and flags."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from io import BytesIO

import numpy as np
from astropy.io import fits

from lensblend.simulation.event import DIRECTION
from lensblend.simulation.files import starts_of
from lensblend.simulation.roman import EXPOSURE, RomanFrame
from lensblend.simulation.roman_optics import PIXEL


def roman_fits_files(frames: Sequence[RomanFrame]) -> Iterator[tuple[str, bytes]]:
    """Each frame's name, and the bytes of its file."""
    starts = starts_of(np.array([frame.hjd for frame in frames]), EXPOSURE)
    for number, (frame, start) in enumerate(zip(frames, starts, strict=True)):
        cards = {"ORIGIN": "lensblend", "OBJECT": "simulated event", "TELESCOP": "ROMAN", "INSTRUME": "WFI"}
        cards |= {"FILTER": frame.band, "DATE-OBS": start, "TIMESYS": "UTC"}
        planes = [
            fits.PrimaryHDU(header=fits.Header(cards | {"EXPTIME": EXPOSURE})),
            fits.ImageHDU(frame.image, fits.Header(wcs_cards(frame) | {"BUNIT": "electron/s"}), "SCI"),
            fits.ImageHDU(frame.error, name="ERR"),
            fits.ImageHDU(np.isnan(frame.image).astype(np.uint8), name="DQ"),
        ]
        content = BytesIO()
        fits.HDUList(planes).writeto(content)
        yield f"roman_{number:04d}.fits", content.getvalue()


def wcs_cards(frame: RomanFrame) -> dict[str, str | float]:
    """A TAN projection about the source's place at the event's peak."""
    step = PIXEL / 3.6e6 * (-1 if frame.is_turned else 1)
    ra, dec = DIRECTION
    x, y = frame.source
    return {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": ra,
        "CRVAL2": dec,
        "CRPIX1": x + 1,
        "CRPIX2": y + 1,
        "CD1_1": -step,
        "CD2_2": step,
    }
