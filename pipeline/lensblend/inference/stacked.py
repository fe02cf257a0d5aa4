"""What the scene takes from each dataset: its B with no model, the errors in that B, and its field's stars."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.errors import StageError
from lensblend.inference.controls import ControlStars, measure_control_stars
from lensblend.inference.faint_shapes import measure_faint_shape
from lensblend.inference.likelihood import BlendStamp
from lensblend.inference.population import ColourLaw, LuminosityFunction, measure_colours, measure_luminosity_function
from lensblend.inference.prior import DetectionLimit
from lensblend.inference.sourceless import SourcelessImage, good_light_curve, sourceless_image
from lensblend.inference.stamps import SourceResidue, shows_the_source
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of


@dataclass(frozen=True)
class ImageForScene:
    """One dataset's B, with what its constant stars say of the errors in it."""

    image: SourcelessImage
    controls: ControlStars
    residue: SourceResidue


@dataclass(frozen=True)
class StackedDataset(ImageForScene):
    """One dataset, ready to be cut into a stamp."""

    dataset: MeasuredDataset

    @property
    def scale(self) -> float:
        """The side of a main grid pixel, in the dataset's pixels."""
        return float(abs(np.linalg.det(self.dataset.jacobian)) ** 0.5)


def image_for_scene(dataset: MeasuredDataset, *, mapper: Mapper = one_by_one) -> ImageForScene | None:
    """All that the scene needs of one dataset's frames. None if the dataset is to be left out."""
    if good_light_curve(dataset).flux.size < 2:
        return None
    image = sourceless_image(dataset, mapper=mapper)
    if not shows_the_source(image.pair, dataset.source, fwhm=fwhm_of(image.psf)):
        return None
    controls = measure_control_stars(dataset)
    at_source = np.nan_to_num([point.delta_flux for point in dataset.points]) + dataset.calibration.zero_point
    light = image.pair.coefficients * at_source
    shape = measure_faint_shape(dataset, image.pair.images.b, image.pair.box, image.psf, flux=image.faint_flux)
    return ImageForScene(image, controls, SourceResidue(controls.residue(light), float(np.linalg.norm(light)), shape))


def masked_source_error(dataset: MeasuredDataset) -> StageError:
    """The error for a dataset that the scene had to leave out."""
    return StageError(f"Most pixels at the source are saturated or masked in {dataset.label}, so B says nothing.")


def field_population(
    stacked: Sequence[StackedDataset],
    stamps: Sequence[BlendStamp],
    faint_flux: Array,
    *,
    radius: float,
    limit: DetectionLimit,
) -> tuple[LuminosityFunction, ColourLaw]:
    """The counts and the colours of the field's resolved stars, which are the prior on the hidden ones.

    Args:
        stacked, stamps: one for each dataset.
        faint_flux: (datasets,): of the source and its blend, whose colour stands in where the stars are too few.
        radius: main grid pixels from the source within which stars are sampled.
        limit: of a sharp image. The fewer stars it has missed, the fainter ones can be sampled.
    """
    first = stacked[0].dataset
    scale = stacked[0].scale
    distance = np.hypot(*(first.neighbourhood.xy - first.source).T)
    counted = first.neighbourhood.resolved & (distance > fwhm_of(stamps[0].psf))
    flux = np.transpose([one.dataset.neighbourhood.flux[counted] for one in stacked])
    other_band = np.array([one.dataset.band != first.band for one in stacked])
    colours = measure_colours(flux, other_band=other_band, source_flux=faint_flux)

    noise_in_first_unit = np.array([stamp.flux_noise for stamp in stamps]) / np.exp(colours.log_ratio)
    noise = float((noise_in_first_unit**-2).sum() ** -0.5)
    stars = measure_luminosity_function(
        flux[:, 0],
        field_area=_field_area(first) / scale**2,
        fwhm=fwhm_of(first.psf) / scale,
        sampled_area=math.pi * radius**2 * limit.share_missed(noise, radius=radius),
        noise=noise,
        brightest=20 * max(stamps[0].brightest_flux, faint_flux[0]),
    )
    return stars, colours


def _field_area(dataset: MeasuredDataset) -> float:
    """The pixels² over which the neighbourhood's stars were looked for: their extent, and a little more."""
    xy = dataset.neighbourhood.xy
    sides = np.ptp(xy, axis=0) * (len(xy) + 1) / max(len(xy) - 1, 1) if len(xy) else np.zeros(2)
    return float(np.prod(np.minimum(np.maximum(sides, 20 * fwhm_of(dataset.psf)), dataset.shape[::-1])))
