"""What a Level 2 file's `meta` says, as the cards that the rest of `io/` reads."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lensblend.io.cards import Card, Cards
from lensblend.io.roman.asdf_file import Node
from lensblend.io.times import DAY, MJD_ZERO, ahead_of_utc

# What roman_datamodels writes for a value that it lacks.
_NO_TEXT = "?"
_NO_NUMBER = -999999.0
_TEXTS = {
    "TELESCOP": ("telescope",),
    "INSTRUME": ("instrument", "name"),
    "DETECTOR": ("instrument", "detector"),
    "FILTER": ("instrument", "optical_element"),
    "EXP_TYPE": ("exposure", "type"),
    "ORIG_FLE": ("orig_file",),
    "EPH_SYS": ("ephemeris", "ephemeris_reference_frame"),
}
_NUMBERS = {
    "EPH_TIME": ("ephemeris", "time"),
    "EPH_X": ("ephemeris", "spatial_x"),
    "EPH_Y": ("ephemeris", "spatial_y"),
    "EPH_Z": ("ephemeris", "spatial_z"),
    "PHOTMJSR": ("photometry", "conversion_megajanskys"),
    "PIXAR_SR": ("photometry", "pixel_area"),
}
_KINDS = {"WFI_DARK": "dark", "WFI_FLAT": "flat"}


def metadata_cards(meta: Node) -> Cards:
    """All but the WCS. What the file does not say, or fills with a placeholder, has no card."""
    values: dict[str, Any] = {key: meta.at(*path) for key, path in _TEXTS.items()}
    values |= {key: _number(meta.at(*path)) for key, path in _NUMBERS.items()}
    values["IMAGETYP"] = _KINDS.get(values["EXP_TYPE"], "science")
    values["BUNIT"] = "MJy/sr" if meta.at("cal_step", "flux") == "COMPLETE" else "DN/s"

    start = _mjd_utc(meta.at("exposure", "start_time"))
    end = _mjd_utc(meta.at("exposure", "end_time"))
    seconds = _number(meta.at("exposure", "exposure_time"))
    values["MJD-BEG"] = start
    if start and end and end > start:
        values["MJD-AVG"] = (start + end) / 2
        seconds = seconds or (end - start) * DAY
    values["EXPTIME"] = seconds
    known = {key: value for key, value in values.items() if isinstance(value, str | float) and value != _NO_TEXT}
    # The comment says that a time at noon or midnight is no date with its time left off.
    return {key: Card(key, value, "exact" if key.startswith("MJD") else "") for key, value in known.items()}


def _number(value: Any) -> float | None:
    """A number in the tree. Older files give it with its unit, which is the one that later files imply."""
    try:
        number = float(value["value"] if isinstance(value, Node) else value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) and number != _NO_NUMBER else None


def _mjd_utc(time: Any) -> float | None:
    """A time in the tree, which is either text or a node with a `value`, and perhaps a `format` and a `scale`."""
    from astropy.time import Time

    stated = time if isinstance(time, Node) else Node(value=time)
    if stated.get("value") is None:
        return None
    number = _number(stated["value"])
    # Any uniform scale keeps the clock's reading, and spares astropy its table of leap seconds.
    mjd = Time(stated["value"] if number is None else np.float64(number), format=stated.get("format"), scale="tt").mjd
    ahead = ahead_of_utc(stated.get("scale", "utc").upper(), mjd + MJD_ZERO)
    return None if ahead is None else float(mjd - ahead / DAY)
