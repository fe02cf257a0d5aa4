"""The images that a run makes for the user: what each holds, and the shelf on which a step puts it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from lensblend.coadd.combine import SkyImage
from lensblend.coadd.mountain import shadowed_mountain
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Position
from lensblend.data.box import Box
from lensblend.data.flux_unit import FluxUnit
from lensblend.engine.context import Context
from lensblend.engine.threads import release_memory
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of
from lensblend.products.fits_files import Cards, GridImage, read_image, write_image
from lensblend.records.register import Grid
from lensblend.subtraction.reference import Reference


class ImageShelf(Protocol):
    """Holds whole images, each under its path in an output folder. One that is put there need not stay in memory."""

    def put(self, path: str, image: GridImage) -> None: ...

    def get(self, path: str, grid: Grid) -> GridImage:
        """The image at that path, which lies on that grid. It is for showing: no step reads one back."""

    def keeps(self, paths: Iterable[str]) -> bool:
        """Whether an earlier run's images are all still there. If so, they count as this run's."""


@dataclass(frozen=True)
class MemoryShelf:
    """The `ImageShelf` of `analyse`."""

    images: dict[str, GridImage] = field(default_factory=dict)

    def put(self, path: str, image: GridImage) -> None:
        self.images[path] = image

    def get(self, path: str, grid: Grid) -> GridImage:
        return self.images[path]

    def keeps(self, paths: Iterable[str]) -> bool:
        return all(path in self.images for path in paths)


@dataclass(frozen=True)
class FolderShelf:
    """The `ImageShelf` of an output folder, where each image is a FITS file."""

    root: Path
    context: Context | None = None  # of the stage whose products the images become; None only to read them

    def put(self, path: str, image: GridImage) -> None:
        assert self.context is not None
        with self.context.product(path) as file:
            write_image(file, image)
        release_memory()  # the copies that were made to write it

    def get(self, path: str, grid: Grid) -> GridImage:
        return read_image(self.root / path, grid)

    def keeps(self, paths: Iterable[str]) -> bool:
        assert self.context is not None
        return all(map(self.context.keep_product, paths))


def image_path(stem: str, kind: str) -> str:
    """The path of one kind of image, such as "B_sharp"."""
    return f"{stem}_{kind}.fits"


def reference_image(reference: Reference, grid: Grid, band: str, frames: int, unit: FluxUnit) -> GridImage:
    """A dataset's reference, which was made from that many frames."""
    good = reference.mask == 0
    planes = {
        "SCI": np.where(good, reference.image, np.nan),
        "ERR": np.where(good, np.sqrt(reference.variance), np.nan),
    }
    cards: Cards = {"KIND": ("reference", ""), "BAND": (band, ""), "NFRAMES": (frames, "")}
    return GridImage(grid, Box.of(grid.shape), planes, cards, unit=unit)


@dataclass(frozen=True)
class ImageWriter:
    """Labels one model's images of one dataset or band, and puts them on the shelf."""

    shelf: ImageShelf = field(compare=False)
    stem: str  # the start of their paths
    model: str
    grid: Grid
    epoch: float | None  # the HJD at which B shows stars that move
    unit: FluxUnit

    def put(self, kind: str, image: SkyImage, band: str, source: Position, cards: Cards) -> float:
        """Put a B or an S there, with its error, its PSF and the correlation of its noise.

        Args:
            kind: such as "B_sharp".
            image: on a box of the grid.
            band: its filter.
            source: its 0-based (x, y) on the grid.
            cards: further ones for the header.

        Returns:
            The image's FWHM at the source, in pixels.
        """
        fwhm = fwhm_of(image.psf)
        all_cards: Cards = {
            "KIND": (kind, "B: the source removed; S: the source alone"),
            **self._model_cards(band),
            **cards,
            "FWHM": (round(fwhm, 3), "[pix] at the source"),
        }
        planes = {"SCI": image.image, "ERR": image.error}
        stamps = {"PSF": image.psf, "CORR": image.correlation}
        labelled = GridImage(self.grid, image.box, planes, all_cards, source, stamps, self.unit)
        self.shelf.put(image_path(self.stem, kind), labelled)
        return fwhm

    def put_dataset_images(
        self, images: Mapping[str, SkyImage], dataset: MeasuredDataset, *, frames: int, error_factor: float
    ) -> dict[str, float]:
        """`put` each of one dataset's images, by kind, with how they were stacked. Returns their FWHM, by kind."""
        cards: Cards = {
            "NFRAMES": (frames, "frames combined"),
            "TERMS": (", ".join(["1", "A", *dataset.sky_terms]), "of each pixel's fit"),
            "NVARIAB": (len(dataset.variable_neighbours), "variable neighbours taken out"),
            "ERRSCALE": (round(error_factor, 3), "by which ERR was widened"),
        }
        return {kind: self.put(kind, image, dataset.band, dataset.source, cards) for kind, image in images.items()}

    def put_mountain(self, b: SkyImage, s: SkyImage, band: str, source: Position) -> None:
        """Put there the shadowed mountain of the paper's section 3, which is made from B_best and S_best."""
        pair = BlendImages(b.image, s.image, b.error, s.error)
        image, error = shadowed_mountain(pair, b.box.local(source), fwhm=fwhm_of(b.psf))
        cards: Cards = {"KIND": ("mountain", "B_best less a scaled S_best"), **self._model_cards(band)}
        mountain = GridImage(self.grid, b.box, {"SCI": image, "ERR": error}, cards, source, unit=self.unit)
        self.shelf.put(image_path(self.stem, "mountain"), mountain)

    def _model_cards(self, band: str) -> Cards:
        dated: Cards = {} if self.epoch is None else {"HJDEPOCH": (self.epoch, "HJD at which B shows stars that move")}
        return {"MODEL": (self.model, ""), "BAND": (band, ""), **dated}
