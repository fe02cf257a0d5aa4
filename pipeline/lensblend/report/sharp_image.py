"""A sharp image from another year, beside B and turned as B is."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from lensblend.inference.sharp_image import SharpImage
from lensblend.report.marks import Circle, ImagePanel, ScaleBar, StarMarks, Strip
from lensblend.report.numbers import number
from lensblend.report.stretch import Stretch
from lensblend.report.tiles import DatasetTiles, scale_bar, width_text

_CLOSER = 4.0  # times, for the last tile
_MOST_SIDE = 320  # pixels of a tile


def sharp_strip(tiles: DatasetTiles, model: str) -> Strip | None:
    """The model's B, the same sky in the sharp image, and a closer look at the source there. None with no image."""
    sharp = tiles.contents.sharp_image
    used = tiles.contents.modelled.sharp_image
    if sharp is None or used is None:
        return None
    blend = tiles.named_blend(model)
    when = f"{number(abs(used.years), '.1f')} yr {'later' if used.years > 0 else 'earlier'}"
    detail = f"{when}, {width_text(sharp.fwhm, tiles.contents.pixel_scale)}"
    whole = _tile(sharp, tiles, "Sharp image", detail, closer=1)
    close = _tile(sharp, tiles, "Closer", "ring: where the lens may be", closer=_CLOSER)
    return tiles.strip([blend, whole, close])


def _tile(sharp: SharpImage, tiles: DatasetTiles, title: str, detail: str, *, closer: float) -> ImagePanel:
    """The sharp image on the axes of the dataset's cut-out, magnified so many times about the source's place."""
    pictures = tiles.pictures
    own_side = len(pictures.reference)
    own_scale = abs(np.linalg.det(pictures.jacobian)) ** 0.5
    side = min(round(2 * own_side / closer / own_scale * sharp.scale), _MOST_SIDE)
    step = own_side / closer / side  # in the dataset's pixels
    x, y = (np.add(pictures.source, 0.5) * side / own_side - 0.5).tolist()

    offsets = (np.indices((side, side))[::-1].reshape(2, -1).T - (x, y)) * step
    places = sharp.field.from_main(offsets @ np.linalg.inv(pictures.jacobian).T + sharp.source)
    image = ndimage.map_coordinates(sharp.field.image, places.T[::-1], order=1, cval=np.nan).reshape(side, side)

    soft = Stretch.showing(0, noise=2 * sharp.field.noise).soft
    stretch = Stretch(
        soft, max(12 * soft, float(np.nanpercentile(sharp.field.image, 99.9))), "sharp image, above its sky"
    )
    ring = Circle((x, y), sharp.lens_reach * own_scale / step) if closer > 1 else None
    bar = scale_bar(side, pictures.pixel_scale * step) if pictures.pixel_scale else _in_pixels(own_side / closer, step)
    return ImagePanel(title, detail, image, stretch, (x, y), bar, StarMarks(aperture=ring))


def _in_pixels(own_side: float, step: float) -> ScaleBar:
    """With no WCS, a bar in the dataset's pixels, of which the tile spans `own_side` and its own are `step`."""
    bar = scale_bar(own_side, None)
    return ScaleBar(bar.pixels / step, bar.label)
