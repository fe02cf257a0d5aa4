"""All that can be known of a file's frames without reading their pixels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lensblend.calibration.measurement import SMALLEST_SIDE, TOO_SMALL
from lensblend.data.box import Box
from lensblend.data.flux_unit import FluxUnit
from lensblend.data.reading import Reading
from lensblend.errors import FrameError
from lensblend.io.archives import Archive, archive_of, asinh_scale
from lensblend.io.chips import Chip, choose_chip, list_chips
from lensblend.io.dialects import Header
from lensblend.io.distortion import areas_in_plane, areas_in_wcs, with_distortion_tables
from lensblend.io.files import MAX_FILES, Role
from lensblend.io.fitsfile import reading
from lensblend.io.flux_units import read_flux_unit
from lensblend.io.header import Facts, Kind, kind_in_name, read_facts
from lensblend.io.layout import read_layout
from lensblend.io.overscan import holds_sky
from lensblend.io.planes import ImageFile, PixelAreas, Pixels, Plane, PlaneAddress
from lensblend.io.pointing import Direction
from lensblend.io.readers import open_image_file
from lensblend.io.recipe import Layout
from lensblend.io.roman.cutouts import check_cutout
from lensblend.io.time_tables import Row, has_time, rows_as_cards, with_row
from lensblend.io.wcs import WcsCards, depth_inside, read_wcs
from lensblend.registration.placing import window_around
from lensblend.registration.sky import cut_cards, pixel_of

_LARGEST_ASINH = 30.0  # it would stand for 10¹² times the noise
_TURNED_WINDOW = 1.5  # times a window's side: a square that holds it at any roll
_SMALLEST_CUT = 512  # pixels. It holds stars enough to align the frames, and to widen a small window


@dataclass(frozen=True)
class HeaderRequest:
    """What the settings say of how a file is to be read.

    Attributes:
        keywords: The user's own keywords for each quantity.
        chip: Of a mosaic, the chip to take: its name, or its extension's number.
        target: The ra and dec in degrees. They choose a chip if none is named, and stand in for a missing pointing.
        cards: Keywords whose values are to be kept as text.
        times: The file's rows in the user's table of times.
        window: The side in pixels of the window around the `target`, for a file whose WCS is good enough to cut it by.
    """

    keywords: Mapping[str, Sequence[str]] = field(default_factory=dict)
    chip: str | int | None = None
    target: Direction | None = None
    cards: Sequence[str] = ()
    times: Sequence[Row] = ()
    window: int | None = None


@dataclass(frozen=True)
class Exposure:
    """One frame, as its headers describe it.

    Attributes:
        kind: Science, or which calibration.
        plane: Where its pixels are.
        facts: What its cards say.
        layout: Its trim and overscan.
        chip: Its name, in a mosaic.
        is_layer: Whether it is one of a stack.
        companions: The planes of its own file that describe its pixels.
        archive: The name of the archive whose conventions it follows, or "".
        unit: Of its pixels.
        wcs: For the trimmed pixels.
        wcs_problem: Why a WCS that the header states was not read, or not in full.
        is_whole: Whether its pixels are whole numbers, as a camera writes them.
        fault: Why it is of no use, if it is a calibration frame or one of a stack.
        cards: The values of those that were asked for.
    """

    kind: Kind
    plane: PlaneAddress
    facts: Facts
    layout: Layout
    chip: str | None = None
    is_layer: bool = False
    companions: dict[Role, PlaneAddress] = field(default_factory=dict)
    archive: str = ""
    unit: FluxUnit = field(default_factory=FluxUnit)
    wcs: WcsCards | None = None
    wcs_problem: str = ""
    is_whole: bool = True
    fault: str = ""
    cards: dict[str, str] = field(default_factory=dict)

    def name_in(self, file_name: str) -> str:
        """The frame's name: its file's; in a stack, with its layer's number from 1, as in cube.fits[7]."""
        return f"{file_name}[{self.plane.layer + 1}]" if self.is_layer else file_name


def describe(path: Path, request: HeaderRequest | None = None) -> list[Exposure]:
    """Read a file's headers.

    Returns:
        Its one frame; or, for a stack, a frame for each layer.

    Raises:
        FrameError: If the file holds no usable image.
    """
    request = request or HeaderRequest()
    with open_image_file(path) as file:
        chips = list_chips(file)
        if not chips:
            raise FrameError("the file holds no image, or is truncated before it")
        chip = chips[0]
        header = mended_header(chip.plane, path, request.keywords)
        facts = read_facts(header, request.target)
        check_cutout(header, facts)
        stated_kind = kind_of(facts, path)
        kind = stated_kind.value if stated_kind else "science"
        try:
            if len(chips) > 1 and (kind == "science" or request.chip is not None):
                chip = choose_chip(chips, request.chip, request.target)
                header = mended_header(chip.plane, path, request.keywords)
                facts = read_facts(header, request.target)
            archive = archive_of(header, path.name)
            with reading():
                exposure = _describe_chip(chip, header, facts, kind, archive)
                if request.window and request.target:
                    exposure = _cut_to_window(exposure, request.target, request.window)
                rows = _rows_of_times(file, chip, kind, request.times)
        except FrameError as error:
            if kind == "science":
                raise
            return [Exposure(kind, address_of(chip.plane), facts, Layout.whole(chip.shape), fault=str(error))]
    exposure = replace(
        exposure,
        chip=chip.name if len(chips) > 1 else None,
        cards={key: header.text(key) for key in request.cards if key in header.cards},
    )
    layers = [_one_layer(exposure, chip, layer) for layer in range(chip.layers)] if chip.layers > 1 else [exposure]
    if not rows:
        return layers
    return [_dated_by_row(one, header, row, archive, request.target) for one, row in zip(layers, rows, strict=True)]


def mended_header(plane: Plane, path: Path, keywords: Mapping[str, Sequence[str]]) -> Header:
    """A plane's cards, with its archive's corrections and the user's own keywords."""
    header = Header(plane.cards, keywords)
    return archive_of(header, path.name).mended(header)


def address_of(plane: Plane) -> PlaneAddress:
    """Where to find the plane again, and the scale on which it is stored."""
    asinh = asinh_scale(Header(plane.cards))
    if asinh:
        rows, columns = plane.shape[-2:]
        some_rows = plane.read(Box(0, rows // 2, columns, min(rows // 2 + 128, rows)))
        if np.any(np.abs(some_rows) > _LARGEST_ASINH):
            asinh = None  # another program has made the pixels linear, and left the cards
    return PlaneAddress(plane.number, plane.column, asinh=asinh)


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


def _describe_chip(chip: Chip, header: Header, facts: Facts, kind: Kind, archive: Archive) -> Exposure:
    """What holds for every layer of a chip: its layout, its WCS, its unit and the planes that describe it."""
    chip.plane.check_complete()
    if chip.layers > MAX_FILES:
        raise FrameError(f"it is a cube of {chip.layers:,} planes, past the limit of {MAX_FILES:,}")
    pixels = Pixels(chip.plane, address_of(chip.plane))
    layout = _layout(pixels, header, facts, kind)
    wcs = with_distortion_tables(read_wcs(header, layout.trim), chip.plane, layout.trim)
    areas: PixelAreas | None = None
    if "area" in chip.companions:
        areas = areas_in_plane(chip.companions["area"])
    elif archive.areas_from_wcs and wcs.cards and "mask" in chip.companions:  # a drizzled image has no mask
        areas = areas_in_wcs(wcs.cards, header, layout.trim, chip.shape)
    return Exposure(
        kind,
        replace(pixels.address, areas=areas),
        facts,
        layout,
        companions={role: address_of(plane) for role, plane in chip.companions.items() if role != "area"},
        archive=archive.name,
        unit=read_flux_unit(header, archive, wcs.cards),
        wcs=wcs.cards,
        wcs_problem=wcs.problem,
        is_whole=_is_whole(pixels),
    )


def _cut_to_window(exposure: Exposure, target: Direction, window: int) -> Exposure:
    """Trim a large frame to what a window of this side in pixels can need, so that the rest is never read."""
    side = max(math.ceil(_TURNED_WINDOW * window), _SMALLEST_CUT)
    whole = exposure.layout.trim
    if exposure.wcs is None or max(whole.shape) <= side:
        return exposure
    position = pixel_of(exposure.wcs, *target) if depth_inside(exposure.wcs, whole.shape, target) > -side else None
    if position is None or not all(0 <= position[axis] < whole.shape[1 - axis] for axis in (0, 1)):
        raise FrameError("by its WCS, the target is not on its detector")
    trim = window_around((float(position[0]), float(position[1])), side, whole.shape)
    return replace(
        exposure, layout=replace(exposure.layout, trim=trim), wcs=cut_cards(exposure.wcs, (trim.x0, trim.y0))
    )


def _layout(pixels: Pixels, header: Header, facts: Facts, kind: Kind) -> Layout:
    """The header's trim and overscan, unless the pixels show them to be stale. Too small a frame is a FrameError."""
    layout = read_layout(header, pixels.shape, overscan_done="overscan" in facts.done)
    if layout.unconfirmed and kind == "science" and holds_sky(pixels, layout):
        layout = Layout.whole(layout.shape)
    rows, columns = layout.trim.shape
    if min(rows, columns) < SMALLEST_SIDE:
        raise FrameError(TOO_SMALL.format(columns=columns, rows=rows))
    return layout


def _is_whole(pixels: Pixels) -> bool:
    """Whether the middle row holds only whole numbers."""
    rows, columns = pixels.shape
    row = pixels.read(Box(0, rows // 2, columns, rows // 2 + 1))
    return bool(np.all(row[np.isfinite(row)] % 1 == 0))


def _rows_of_times(file: ImageFile, chip: Chip, kind: Kind, given: Sequence[Row]) -> Sequence[Row]:
    """A row for each layer, from the user's table or else from one in the file. Empty where the header serves."""
    if kind != "science":
        return ()
    if len(given) == chip.layers:
        return given
    if given and chip.layers > 1:
        raise FrameError(f"it is a cube of {chip.layers} planes, and the table of times has {len(given)} rows for it")
    if given:
        raise FrameError(f"the table of times has {len(given)} rows for it. Name each frame once, in a column `file`")
    if chip.layers == 1 and not chip.plane.column:
        return ()
    for table in file.tables(chip.layers):
        if rows := rows_as_cards(table):
            return rows
    raise FrameError(
        f"it is a cube of {chip.layers} planes, with no table of their times. Name one as times in [instrument]"
    )


def _one_layer(exposure: Exposure, chip: Chip, layer: int) -> Exposure:
    """One frame of a stack. A companion that is not itself a stack serves every layer."""
    companions = {
        role: replace(address, layer=layer) if chip.companions[role].shape[:-2] == chip.plane.shape[:-2] else address
        for role, address in exposure.companions.items()
    }
    return replace(exposure, plane=replace(exposure.plane, layer=layer), companions=companions, is_layer=True)


def _dated_by_row(exposure: Exposure, header: Header, row: Row, archive: Archive, target: Direction | None) -> Exposure:
    """The frame with the time, and whatever else, that its row in a table gives."""
    header = with_row(header, row)
    facts = read_facts(header, target)
    if facts.time:
        facts = replace(facts, time=replace(facts.time, card="the table of times"))
    quality = int(header.number("QUALITY") or 0)
    fault = ""
    if not has_time(row):
        fault = "its time is blank in the table"
    elif quality & archive.bad_quality:
        fault = f"{archive.name} flags it as spoilt: its QUALITY is {quality}"
    return replace(exposure, facts=facts, fault=fault)
