"""A dataset's images as parts of its band's: on the main grid, and in the flux unit of the band's best dataset."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.coadd.combine import SkyImage, combine, position_information
from lensblend.coadd.images import ImagePair, StackOptions, make_images
from lensblend.coadd.reprojection import reprojected
from lensblend.coadd.seeing import matching_filter, resampled_noise
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import COARSE, mean_over_frequencies, spectrum, stamp_of
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.data.value import Value
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import star_in

_FRAMES = 16  # from which the correlation of B's noise is worked out
_STARS = 30  # the brightest, which tie two datasets' flux units
_COLOUR_TERM = 0.03  # by which the source's flux may differ from the field's between two filters of one name


def main_source(best: MeasuredDataset) -> Position:
    """The source's place on the main grid, as a band's best dataset gives it."""
    return best.from_main.back(best.source)


def flux_ratio(dataset: MeasuredDataset, best: MeasuredDataset) -> float:
    """A star's flux in the unit of the `best` dataset over that in this one's: the median of the brightest stars."""
    ours = dataset.neighbourhood.flux
    theirs = best.neighbourhood.flux
    steady = np.hypot(*(best.neighbourhood.xy - best.source).T) > 2 * best.calibration.fwhm
    shared = np.flatnonzero(steady & (ours > 0) & (theirs > 0))
    brightest = shared[np.argsort(-theirs[shared], kind="stable")[:_STARS]]
    return float(np.median(theirs[brightest] / ours[brightest])) if len(brightest) else math.nan


def on_main_grid(image: SkyImage, dataset: MeasuredDataset, best: MeasuredDataset, box: Box) -> SkyImage:
    """One dataset's image on a box of the main grid, in the unit of the `best` dataset and with its source's place."""
    source = main_source(best)
    # A lopsided PSF moves the source and the stars alike, so the tie is mended at the source.
    to_own = dataset.from_main.shifted(np.subtract(dataset.source, dataset.from_main.of(source)))
    if dataset is not best:
        image = image.scaled(flux_ratio(dataset, best))
    if to_own.is_identity:
        part = box.relative_to(image.box)
        return replace(
            image, image=part.cut(image.image, dtype=float), error=part.cut(image.error, dtype=float), box=box
        )
    return reprojected(image, to_own, box, dataset.jacobian)


def noise_correlation(dataset: MeasuredDataset, pair: ImagePair, *, sharp: bool) -> Array:
    """The correlation of the noise between the middle pixel of a stamp and each other, in B and nearly so in S.

    Registration correlates it a little. In the paper's images, the kernels to the worst seeing do so much more.
    """
    power = resampled_noise(COARSE)
    parts = np.cumsum(pair.coefficients**2 * dataset.sky_variance)  # of B's variance (eq. 7)
    if not sharp and parts[-1] > 0:
        target = spectrum(pair.b_blur, COARSE).real.copy()
        sample = np.searchsorted(parts, parts[-1] * (np.arange(_FRAMES) + 0.5) / _FRAMES)
        kernels = dataset.kernels(dataset.source, sample)
        frames = [np.abs(matching_filter(spectrum(kernel, COARSE), target)) ** 2 * power for kernel in kernels]
        # Matching lowers a frame's variance, which raises its Q by as much.
        power = np.sum([frame / mean_over_frequencies(frame) ** 2 for frame in frames], 0)
    correlation = stamp_of(power, COARSE, COARSE[0] // 2 - 1)
    return correlation / correlation.max()


def sky_images(dataset: MeasuredDataset, pair: ImagePair, suffix: str) -> dict[str, SkyImage]:
    """A pair's B and S with their PSFs and their noise's correlation, by kind: "B" or "S", and then the `suffix`."""
    correlation = noise_correlation(dataset, pair, sharp=suffix == "_sharp")
    images = pair.images
    return {
        f"B{suffix}": SkyImage(images.b, images.b_err, pair.box, frame_psf(dataset.psf, pair.b_blur), correlation),
        f"S{suffix}": SkyImage(images.s, images.s_err, pair.box, frame_psf(dataset.psf, pair.s_blur), correlation),
    }


def borrowed_blends(
    dataset: MeasuredDataset,
    magnification: Array,
    best: MeasuredDataset,
    f_s: Value,
    pixel_weights: bool,
    mapper: Mapper = one_by_one,
) -> dict[str, SkyImage]:
    """B and B_sharp of a dataset that cannot separate B from S: its mean image, less the source that others measured.

    Args:
        dataset: frames of nearly one magnification, such as those of the baseline.
        magnification: (epochs,): A.
        best: the band's best dataset.
        f_s: the source's flux, in that dataset's unit.
        pixel_weights: whether each pixel has its own Q in the paper's kind of image, or each frame one.
        mapper: does the work on single tiles.
    """
    ratio = flux_ratio(dataset, best)
    own_f_s = f_s.value / ratio
    own_f_s_err = math.hypot(f_s.error, _COLOUR_TERM * f_s.value) / ratio
    means = make_images(dataset, {"mean": np.zeros(len(dataset))}, StackOptions(pixel_weights), mapper=mapper)["mean"]
    blends = {}
    for suffix, pair in (("", means.paper), ("_sharp", means.sharp)):
        mean = sky_images(dataset, pair, suffix)[f"B{suffix}"]
        mean_magnification = float(pair.coefficients @ magnification)
        star = star_in(mean.psf, dataset.source, mean.box)
        source_error = mean_magnification * own_f_s_err
        blends[f"B{suffix}"] = replace(
            mean,
            image=mean.image - mean_magnification * own_f_s * star,
            error=np.hypot(mean.error, source_error * star),
            source_error=source_error,
        )
    return blends


@dataclass(frozen=True)
class DatasetPair:
    """One dataset's B and S, on its own grid."""

    dataset: MeasuredDataset
    b: SkyImage
    s: SkyImage


@dataclass(frozen=True)
class BandPair:
    """A band's B and S, on the main grid and in the flux unit of its best dataset."""

    b: SkyImage
    s: SkyImage
    in_b: list[str]  # the names of the datasets that went into it; the first leads
    in_s: list[str]


def combine_band(
    pairs: Sequence[DatasetPair], borrowed: Sequence[tuple[MeasuredDataset, SkyImage]], box: Box, *, white: bool
) -> BandPair:
    """One B and one S from a band's datasets.

    The dataset whose B places a star best leads both, so that they share their field and, unless `white`, their PSF.

    Args:
        pairs: of the datasets that have a B and an S of their own, the best measured first.
        borrowed: the datasets that have only one of the `borrowed_blends`, each with it.
        box: the pixels of the main grid that are wanted.
        white: whether these are the sharp images, whose noise is to stay white.
    """
    best = pairs[0].dataset
    blends = {pair.dataset.name: on_main_grid(pair.b, pair.dataset, best, box) for pair in pairs}
    leader = max(blends, key=lambda name: position_information(blends[name]))
    in_s = [leader, *(name for name in blends if name != leader)]
    blends |= {dataset.name: on_main_grid(image, dataset, best, box) for dataset, image in borrowed}
    in_b = [*in_s, *(dataset.name for dataset, _ in borrowed)]
    b = combine([blends.pop(name) for name in in_b], white=white)

    sources = {pair.dataset.name: on_main_grid(pair.s, pair.dataset, best, box) for pair in pairs}
    s = combine([sources[name] for name in in_s], white=white)
    return BandPair(b, s, in_b, in_s)
