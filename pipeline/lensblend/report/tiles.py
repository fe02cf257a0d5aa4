"""The images around the source, as rows of tiles. Each dataset has one stretch, so that its tiles compare."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.masks import distance_from
from lensblend.inference.results import Star
from lensblend.inference.verdict import conclusion
from lensblend.photometry.points import Flag
from lensblend.report.contents import Contents
from lensblend.report.marks import BlendMark, Circle, ImagePanel, ScaleBar, StarMarks, Strip
from lensblend.report.numbers import counted, number, round_below
from lensblend.report.stretch import Stretch, finite_median

# A reader's name for each kind of image.
TITLES = {
    "B": "B, worst seeing",
    "B_best": "B, best frames",
    "B_sharp": "B, sharp",
    "S": "S, worst seeing",
    "S_best": "S, best frames",
    "S_sharp": "S, sharp",
}

_MOST_IN_SUMMARY = 4
_RING = 0.42  # the radius of the ring around the blend, in FWHM
_NAME_DISTANCE = 0.32  # from the blend to its name, as a share of the image's side
_TOO_DARK = 3.0  # the reference gets its own stretch if the shared one is this many times too coarse for it


class DatasetTiles:
    """Makes the titled images of one dataset, all with one colour scale and one scale bar."""

    def __init__(self, contents: Contents, dataset: str) -> None:
        self.contents = contents
        self.dataset = dataset
        self.pictures = contents.pictures[dataset]
        self.calibration = contents.measured.bands[dataset]
        self.models = list(self.pictures.models)
        self.bar = scale_bar(len(self.pictures.reference), self.pictures.pixel_scale)
        self.stretch = self._shared_stretch()

    def strip(self, tiles: list[ImagePanel]) -> Strip:
        """These tiles in a row, with this dataset's compass."""
        return Strip(self.dataset, tiles, self.pictures.orientation)

    def tile(self, title: str, detail: str, image: Array) -> ImagePanel:
        """A tile on the shared stretch, of `image`: a cut-out like the reference's, less the sky."""
        return ImagePanel(title, detail, image, self.stretch, self.pictures.source, self.bar)

    def residual(self, title: str, detail: str, image: Array, error: Array) -> ImagePanel:
        """A tile on its own stretch, of what a fit leaves in a B, over each pixel's `error`."""
        sigmas = image / np.where(error > 0, error, np.nan)
        stretch = Stretch.in_sigmas(self._peak(sigmas), label="residual (σ)")
        return replace(self.tile(title, detail, sigmas), stretch=stretch)

    def reference(self) -> ImagePanel:
        """On the shared stretch, unless a model's enormous F_s or noise has made that too coarse to show it."""
        image = self.pictures.reference
        tile = self.tile("Reference", "with the source in it", image)
        brightest = float(image[np.isfinite(image)].max(initial=0))
        own = Stretch.showing(
            max(self._peak(image), brightest / 10), noise=0, label=f"reference ({self.contents.unit(self.dataset)})"
        )
        return replace(tile, stretch=own) if self.stretch.soft > _TOO_DARK * max(own.soft, brightest / 4) else tile

    def of_kind(self, model: str, kind: str) -> ImagePanel:
        """One of the model's images, such as "B_sharp", with its number of frames and its FWHM below its title."""
        images = self.contents.imaged.models[model][self.dataset]
        measurement = self.contents.diagnosed.models[model].bands[self.dataset]
        best_step = measurement.sweep[measurement.best_step]
        if kind.endswith("_best"):
            frames = best_step.frames
        elif kind.endswith("_sharp"):
            frames = sum(not point.flag & Flag.CROSSED for point in self.contents.points(self.dataset))
        else:
            frames = len(images.frames)
        width = width_text(images.fwhm.get(kind, best_step.fwhm), self.pictures.pixel_scale)
        return self.tile(TITLES[kind], f"{counted(frames, 'frame')}, {width}", self.pictures.models[model].images[kind])

    def blend(self, model: str) -> ImagePanel:
        """The B from which the model's verdict comes, with marks on the blend and the other stars found in it."""
        tile = self.of_kind(model, self._blend_kind(model))
        return replace(tile, stars=self._star_marks(model, tile.values, tile.source, self.pictures.jacobian))

    def source(self, model: str) -> ImagePanel:
        """The S that goes with that B."""
        return self.of_kind(model, self._blend_kind(model).replace("B", "S"))

    def named_blend(self, model: str) -> ImagePanel:
        """The same B, titled with the model's name and what the images make of it."""
        diagnosis = self.contents.diagnosed.models[model]
        if not self.contents.modelled.models[model].adequate:
            outcome = "misses the light curve"
        elif conclusion(diagnosis):
            outcome = f"{conclusion(diagnosis)}, {number(diagnosis.tension, '.1f')}σ"
        else:
            outcome = "untested"
        return replace(self.blend(model), title=f"B: {model}", detail=outcome)

    def blend_at(self, model: str, f_s: float) -> ImagePanel:
        """B as it would be if the source had the flux `f_s`, in this dataset's unit, and the model's light curve.

        It is of the best frames, whose B and S have one PSF. The sharp ones do not, and so do not add.
        """
        own_f_s = self.contents.modelled.models[model].bands[self.dataset].f_s
        blend = self.of_kind(model, "B_best")
        image = blend.values + (1 - f_s / own_f_s) * self.of_kind(model, "S_best").values
        return replace(blend, title=f"B at F_s = {number(f_s)} {self.contents.unit(self.dataset)}", values=image)

    def gallery(self, model: str) -> Strip:
        """The reference, the model's B images, its S, and its shadowed mountain."""
        others = [kind for kind in ("B", "B_sharp") if kind != self._blend_kind(model)]
        blends = [*(self.of_kind(model, kind) for kind in others), self.blend(model)]
        return self.strip([self.reference(), *blends, self.source(model), self._mountain(model)])

    def blend_and_source(self, model: str) -> Strip:
        """The model's B and S alone, for one column of a journal."""
        blend = replace(self.blend(model), title="B: without the source")
        return self.strip([blend, replace(self.source(model), title="S: the source")])

    def combined(self, model: str, band: str) -> Strip:
        """The model's images from all the datasets of the band whose best dataset this is, on the main grid."""
        pictures = self.contents.combined[model][band]
        images = self.contents.imaged.combined[model][band]
        scale = self.contents.pixel_scale
        pixel_area = 1 / abs(np.linalg.det(self.pictures.jacobian))  # of this dataset, in the main grid's pixels
        # So that a star looks as bright as it does on this dataset's own pixels.
        stretch = Stretch(self.stretch.soft / pixel_area, self.stretch.top / pixel_area, self._unit(f"band {band}"))
        tiles = []
        for kind, image in pictures.images.items():
            detail = f"{counted(len(images.datasets), 'dataset')}, {width_text(images.fwhm[kind], scale)}"
            stars = self._star_marks(model, image, pictures.source, np.eye(2)) if kind == "B_sharp" else StarMarks()
            bar = scale_bar(len(image), scale)
            tiles.append(ImagePanel(TITLES[kind], detail, image, stretch, pictures.source, bar, stars))
        return Strip(band, tiles, self.contents.orientation, combined=True)

    def summary(self) -> Strip:
        """The reference, B for the first few models, and the leading model's S."""
        lead = self.contents.leading_model
        shown = sorted(self.models, key=lambda model: model != lead)[:_MOST_IN_SUMMARY]
        blends = [self.named_blend(model) for model in self.models if model in shown]
        source = replace(self.source(lead), title=f"S: {lead}", detail="the source alone")
        return self.strip([self.reference(), *blends, source])

    def sweep(self, model: str) -> Strip:
        """The model's B at each step of the seeing sweep."""
        measurement = self.contents.diagnosed.models[model].bands[self.dataset]
        tiles = []
        for index, (step, image) in enumerate(zip(measurement.sweep, self.pictures.models[model].sweep, strict=True)):
            title = counted(step.frames, "frame") + (" (best)" if index == measurement.best_step else "")
            tiles.append(self.tile(title, width_text(step.fwhm, self.pictures.pixel_scale), image))
        return self.strip(tiles)

    def _mountain(self, model: str) -> ImagePanel:
        dipole = self.contents.diagnosed.models[model].bands[self.dataset].dipole
        pictures = self.pictures.models[model]
        return self.residual(
            "Shadowed mountain",
            f"B less scaled S; dipole {number(dipole, '.1f')}σ",
            pictures.images["mountain"],
            pictures.errors["B_best"],
        )

    def _star_marks(self, model: str, image: Array, source: Position, from_main: Array) -> StarMarks:
        """The blend, the other stars that were found in the model's B, and the circle of F_b, on a cut-out of that B.

        Args:
            model: Its name. One that does not fit, or has no verdict, gets no marks.
            image: The cut-out, shape (side, side).
            source: Its place in the cut-out, 0-based.
            from_main: Turns an offset on the main grid into one on the cut-out, shape (2, 2).
        """
        diagnosis = self.contents.diagnosed.models[model]
        if not self.contents.modelled.models[model].adequate or diagnosis.obstacle:
            return StarMarks()

        def place(star: Star) -> Position:
            x, y = np.add(source, from_main @ (star.dx, star.dy))
            return float(x), float(y)

        # The stars' offsets are in the main grid's pixels, but the radii are in this dataset's.
        scale = math.sqrt(abs(np.linalg.det(from_main) / np.linalg.det(self.pictures.jacobian)))
        measurement = diagnosis.bands[self.dataset]
        others = [place(star) for star in measurement.stars]
        aperture = Circle(source, scale * self.calibration.blend_radius) if self.calibration.blend_radius else None
        if measurement.blend is None:
            return StarMarks(None, others, aperture)
        ring = Circle(place(measurement.blend), _RING * scale * self.calibration.fwhm)
        others = [star for star in others if star != ring.centre]
        brightness = np.abs(self.stretch.place(image))
        for star in others:  # whose crosses the name must not hide
            brightness[distance_from(star, image.shape) < ring.radius] = 1
        return StarMarks(_named_ring(ring, brightness, source), others, aperture)

    def _blend_kind(self, model: str) -> str:
        """The kind of B that was measured."""
        return self.contents.diagnosed.models[model].bands[self.dataset].estimate

    def _peak(self, image: Array) -> float:
        """The largest size of any pixel within one FWHM of the source."""
        near = distance_from(self.pictures.source, image.shape) <= max(self.calibration.fwhm, 1)
        return float(np.abs(image[near & np.isfinite(image)]).max(initial=0))

    def _unit(self, where: str) -> str:
        return f"{self.contents.unit(self.dataset)} per pixel above the sky, {where}"

    def _shared_stretch(self) -> Stretch:
        """Set by the source and the blend. A model that does not fit can leave anything in B, and has no say."""
        fitting = [model for model in self.models if self.contents.modelled.models[model].adequate]
        pictures = [self.pictures.models[model] for model in fitting or self.models]
        peaks = [max(self._peak(one.images["B_best"]), self._peak(one.images["S_best"])) for one in pictures]
        return Stretch.showing(
            finite_median(np.array(peaks)),
            noise=finite_median(np.array([one.noise for one in pictures])),
            label=self._unit(self.contents.label(self.dataset)),
        )


def _named_ring(ring: Circle, brightness: Array, source: Position) -> BlendMark:
    """Put the blend's name on the darkest sky around it, so that no reader takes it for a bright neighbour's.

    Args:
        ring: Around the blend.
        brightness: Of each pixel as it is shown, from 0 to 1, shape (side, side).
        source: Whose ticks the name must keep clear of.
    """
    side = len(brightness)

    def clutter(direction: Array) -> float:
        """How much the name and its line would cover, if they lay that way from the ring."""
        name_at = ring.centre + _NAME_DISTANCE * side * direction
        halfway = (name_at + ring.centre) / 2
        covered = np.zeros(brightness.shape, bool)
        for x, y in (name_at, halfway):
            covered |= distance_from((x, y), brightness.shape) < 0.1 * side
        is_near_edge = (np.abs(name_at - (side - 1) / 2) > 0.36 * side).any()
        is_near_source = math.dist(name_at, source) < 0.29 * side
        return float(np.nan_to_num(brightness[covered]).sum() / max(covered.sum(), 1) + is_near_edge + is_near_source)

    angles = np.radians(np.arange(15, 360, 30))  # none of which lies along the ticks
    direction = min(np.column_stack([np.cos(angles), np.sin(angles)]), key=clutter)
    start_x, start_y = ring.centre + ring.radius * direction
    name_x, name_y = ring.centre + _NAME_DISTANCE * side * direction
    return BlendMark(ring, (float(start_x), float(start_y)), (float(name_x), float(name_y)))


def width_text(fwhm: float, pixel_scale: float | None) -> str:
    """A FWHM that is given in pixels, in arcseconds if there is a scale."""
    return f"FWHM {number(fwhm * pixel_scale, '.2f')}″" if pixel_scale else f"FWHM {number(fwhm, '.1f')} px"


def scale_bar(side: float, pixel_scale: float | None) -> ScaleBar:
    """A round length, of at most a third of an image that has `side` pixels."""
    length = round_below(0.3 * side * (pixel_scale or 1))
    return ScaleBar(length / pixel_scale, f"{length:g}″") if pixel_scale else ScaleBar(length, f"{length:g} px")
