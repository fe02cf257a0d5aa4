"""All that can be known of a frame without reading its pixels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lensblend.calibration.measurement import SMALLEST_SIDE
from lensblend.data.box import Box
from lensblend.data.reading import Reading
from lensblend.errors import FrameError
from lensblend.io.dialects import Header
from lensblend.io.fitsfile import Chip, Role, check_complete, list_chips, open_fits, read_pixels, reading
from lensblend.io.header import Facts, Kind, kind_in_name, read_facts
from lensblend.io.layout import read_layout
from lensblend.io.overscan import holds_sky
from lensblend.io.pointing import Direction
from lensblend.io.recipe import Layout
from lensblend.io.wcs import WcsCards, depth_inside, read_wcs


@dataclass(frozen=True)
class Exposure:
    """One frame, as its headers describe it."""

    kind: Kind
    hdu: int
    chip: str | None  # its name, in a mosaic
    companions: dict[Role, int]
    facts: Facts
    layout: Layout
    wcs: WcsCards | None
    is_whole: bool  # its pixels are whole numbers, as a camera writes them
    fault: str = ""  # why a calibration frame is of no use
    cards: dict[str, str] = field(default_factory=dict)  # the values of those that were asked for
    wcs_problem: str = ""  # why a WCS that the header states was not read


def describe(
    path: Path,
    *,
    keywords: Mapping[str, Sequence[str]] | None = None,
    chip: str | int | None = None,
    target: Direction | None = None,
    cards: Sequence[str] = (),
) -> Exposure:
    """Read a file's headers.

    Args:
        path: A FITS file.
        keywords: The user's own keywords for each quantity.
        chip: Of a mosaic, the chip to take: its EXTNAME, or its extension's number.
        target: The ra and dec, in degrees, by which a chip is chosen if none is named.
        cards: Keywords whose values are to be kept as text.

    Raises:
        FrameError: If the file holds no usable image.
    """
    with open_fits(path) as hdus:
        chips = list_chips(hdus)
        if not chips:
            raise FrameError("the file holds no image, or is truncated before it")
        chosen = chips[0]
        facts = read_facts(Header(chosen.cards, keywords or {}))
        kind = stated.value if (stated := kind_of(facts, path)) else "science"
        try:
            if len(chips) > 1 and (kind == "science" or chip is not None):
                chosen = choose_chip(chips, chip, target)
                facts = read_facts(Header(chosen.cards, keywords or {}))
            header, hdu = Header(chosen.cards, keywords or {}), hdus[chosen.hdu]
            with reading():
                check_complete(hdus, chosen.hdu, path)
                layout, is_whole = _layout(hdu, header, facts, kind), _is_whole(hdu, chosen.shape)
        except FrameError as error:
            if kind == "science":
                raise
            return Exposure(kind, chosen.hdu, None, {}, facts, Layout.whole(chosen.shape), None, True, str(error))
    name = chosen.name if len(chips) > 1 else None
    wcs = read_wcs(header, layout.trim)
    kept = {key: header.text(key) for key in cards if key in header.cards}
    return Exposure(
        kind,
        chosen.hdu,
        name,
        chosen.companions,
        facts,
        layout,
        wcs.cards,
        is_whole,
        cards=kept,
        wcs_problem=wcs.problem,
    )


def _layout(hdu: Any, header: Header, facts: Facts, kind: Kind) -> Layout:
    layout = read_layout(header, hdu.shape[-2:], overscan_done="overscan" in facts.done)
    if layout.unconfirmed and kind == "science" and holds_sky(hdu, layout):
        layout = Layout.whole(layout.shape)
    if min(layout.trim.shape) < SMALLEST_SIDE:
        raise FrameError(f"it is only {layout.trim.shape[1]} × {layout.trim.shape[0]} pixels")
    return layout


def _is_whole(hdu: Any, shape: tuple[int, int]) -> bool:
    row = read_pixels(hdu, Box(0, shape[0] // 2, shape[1], shape[0] // 2 + 1))
    return bool(np.all(row[np.isfinite(row)] % 1 == 0))


def kind_of(facts: Facts, path: Path) -> Reading[Kind] | None:
    """From the header, or from the file's or its folder's name where the header is silent."""
    if facts.kind:
        return facts.kind
    if kind := kind_in_name(path.name.partition(".")[0]):
        return Reading(kind, "the file's name")
    folder = path.parent.name.lower()
    if folder in ("bias", "biases", "darks", "dark", "flats") and (kind := kind_in_name(folder)):
        return Reading(kind, "the folder's name")
    return None


def choose_chip(chips: list[Chip], name: str | int | None, target: Direction | None) -> Chip:
    """Of a mosaic, the chip that is named, or else the one whose WCS holds the target."""
    listed = ", ".join(f'"{chip.name}"' for chip in chips[:6]) + (", ..." if len(chips) > 6 else "")
    if name is not None:
        wanted = str(name).upper().replace(" ", "")
        by_name = [chip for chip in chips if chip.name.upper().replace(" ", "") == wanted and not isinstance(name, int)]
        for chip in by_name or [chip for chip in chips if str(chip.hdu) == wanted]:
            return chip
        raise FrameError(f'it has no chip "{name}"; set chip in [instrument] to one of {listed}')
    solved = [(chip, wcs) for chip in chips if (wcs := read_wcs(Header(chip.cards), Box.of(chip.shape)).cards)]
    if target is None or not solved:
        otherwise = ", or give ra and dec in [target]" if solved else ""
        raise FrameError(
            f"it is a mosaic of {len(chips)} chips; set chip in [instrument] to one of {listed}{otherwise}"
        )
    depths = [depth_inside(wcs, chip.shape, target) for chip, wcs in solved]
    if max(depths) < 0:
        raise FrameError(
            "by its WCS, the target is on none of its chips; check ra and dec, or set chip in [instrument]"
        )
    return solved[depths.index(max(depths))][0]
