"""A dataset's B and S for each model, with their PSFs: as the paper makes them, and with no worst seeing."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lensblend.coadd.epochs import clear_epochs, design_for
from lensblend.coadd.scatter import WELL_ABOVE, scatter_over_error, star_pulls
from lensblend.coadd.seeing import FILTER_GRID, FILTER_RADIUS, TargetSeeing
from lensblend.coadd.stack import SeeingCut, StackPlan, Stacks, stack
from lensblend.coadd.tiles import Tile, tiles_over
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import stamp_of
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.errors import InputError
from lensblend.lensing.curves import separable
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of
from lensblend.registration.placing import window_around

_MOST_PIXELS = 3 * 2048**2  # pairs × pixels in one pass: each pair takes four float32 images
_BEST_SIDE = 512  # B_best serves the blend, so on a larger grid it covers only this much around the source
_NEAR_RADIUS = 100  # pixels around the source from which a model is judged


@dataclass(frozen=True)
class StackOptions:
    """Which frames go into the paper's images, and how they are weighted."""

    pixel_weights: bool = True  # whether each pixel has its own Q, or each frame one
    seeing_threshold: float | None = None  # pixels: the worst FWHM let into the paper's images
    best_two: bool = False  # make those from two frames alone (eqs. 5 and 11)


@dataclass(frozen=True)
class ImagePair:
    """B and S on a box of the dataset's grid, in the flux unit of its reference."""

    images: BlendImages
    box: Box
    b_blur: Array  # the kernel that turns the reference's PSF into B's, at the source
    s_blur: Array
    coefficients: Array = field(default_factory=lambda: np.zeros(0))  # (epochs,): each one's a_i in B, for a star
    error_factor: float = 1.0  # by which both errors were widened, since S scatters more than its photons explain

    @property
    def frames(self) -> int:
        """How many went into it."""
        return int(np.count_nonzero(self.coefficients))

    def cut(self, box: Box) -> ImagePair:
        """The pair on another box, NaN where this one does not reach."""
        part = box.relative_to(self.box)
        images = BlendImages(**{name: part.cut(plane) for name, plane in vars(self.images).items()})
        return replace(self, images=images, box=box)


@dataclass(frozen=True)
class ModelPair:
    """One kind of one model's images of one dataset."""

    model: str
    is_sharp: bool  # or else the paper's
    pair: ImagePair
    epochs: tuple[int, ...]  # the indices of those in it


@dataclass(frozen=True)
class ModelImages:
    """One model's images of one dataset."""

    paper: ImagePair
    sharp: ImagePair


def make_images(
    dataset: MeasuredDataset,
    magnifications: Mapping[str, Array],
    options: StackOptions,
    *,
    mapper: Mapper = one_by_one,
) -> dict[str, ModelImages]:
    """All the `image_pairs` at once, by the model's name."""
    made = list(image_pairs(dataset, magnifications, options, mapper=mapper))
    paper = {one.model: one.pair for one in made if not one.is_sharp}
    sharp = {one.model: one.pair for one in made if one.is_sharp}
    return {name: ModelImages(paper[name], sharp[name]) for name in magnifications}


def image_pairs(
    dataset: MeasuredDataset,
    magnifications: Mapping[str, Array],
    options: StackOptions,
    *,
    mapper: Mapper = one_by_one,
) -> Iterator[ModelPair]:
    """Yield each model's B and S (eqs. 2, 8 and 13b), of both kinds. As many as memory allows share a pass.

    Args:
        dataset: the measured frames.
        magnifications: for each model's name, A at each of the dataset's epochs.
        options: which frames go into the paper's images, and how they are weighted.
        mapper: does the work on single tiles.
    """
    groups: dict[tuple[int, ...], list[str]] = {}
    for name, magnification in magnifications.items():
        groups.setdefault(_chosen_epochs(dataset, name, magnification, options), []).append(name)
    at_once = max(1, _MOST_PIXELS // int(np.prod(dataset.shape)))
    for epochs, group in groups.items():
        cut = SeeingCut.of(dataset, epochs, mapper=mapper)
        for names in (group[start : start + at_once] for start in range(0, len(group), at_once)):
            columns = np.transpose([magnifications[name] for name in names])
            both = StackPlan(dataset, columns, [cut], sharp=True, pixel_weights=options.pixel_weights)
            fits_in_memory = 2 * len(names) <= at_once
            for plan in [both] if fits_in_memory else [replace(both, sharp=False), replace(both, cuts=[])]:
                yield from _one_pass(plan, names, mapper)


def _one_pass(plan: StackPlan, names: Sequence[str], mapper: Mapper) -> Iterator[ModelPair]:
    """Stack the whole grid once, and yield the pairs of the plan's models, which have these names."""
    dataset = plan.dataset
    stacks = stack(plan, tiles_over(dataset.box, dataset.source), mapper=mapper)
    for model, name in enumerate(names):
        if plan.cuts:
            yield ModelPair(name, False, _paper_pair(plan, stacks, model, dataset.box), plan.cuts[0].epochs)
        if plan.sharp:
            yield ModelPair(name, True, _sharp_pair(plan, stacks, model, dataset.box), tuple(plan.sharp_epochs))


def best_images(
    dataset: MeasuredDataset,
    magnifications: Mapping[str, Array],
    thresholds: Mapping[str, float],
    *,
    pixel_weights: bool,
    mapper: Mapper = one_by_one,
) -> Iterator[tuple[str, ImagePair, int]]:
    """Yield each model's name, its B_best and S_best, and their number of frames.

    Args:
        dataset: the measured frames.
        magnifications: for each model's name, A at each of the dataset's epochs.
        thresholds: for each model's name, the worst FWHM, in pixels, that the seeing sweep lets in.
        pixel_weights: whether each pixel has its own Q, or each frame one.
        mapper: does the work on single tiles.
    """
    box = best_box(dataset.source, dataset.shape)
    for threshold in dict.fromkeys(thresholds.values()):
        names = [name for name in thresholds if thresholds[name] == threshold]
        cut = SeeingCut.of(dataset, np.flatnonzero(dataset.fwhm <= threshold), mapper=mapper)
        columns = np.transpose([magnifications[name] for name in names])
        plan = StackPlan(dataset, columns, [cut], sharp=False, pixel_weights=pixel_weights)
        stacks = stack(plan, tiles_over(box, dataset.source), mapper=mapper)
        for model, name in enumerate(names):
            yield name, _paper_pair(plan, stacks, model, box), len(cut.epochs)


def blend_coefficients(dataset: MeasuredDataset, magnification: Array) -> Array:
    """Each epoch's a_i in B_sharp, on the scale of a star: how much of an error in its flux there ends up in B.

    This is eq. 8 with the dataset's further terms, and with Q the inverse variance of a faint star's flux.

    Args:
        dataset: the measured frames.
        magnification: A at each epoch.

    Returns:
        (epochs,). They sum to 1, and cancel A and every further term. An epoch that is not stacked has 0.
    """
    return _coefficients(dataset, magnification, faint_star_weights(dataset), clear_epochs(dataset))


def faint_star_weights(dataset: MeasuredDataset) -> Array:
    """(epochs,): the inverse variance of a faint star's flux in each frame, up to a constant factor."""
    return 1 / (dataset.sky_variance * dataset.fwhm**2)


def scatter_warnings(dataset: MeasuredDataset, factors: Iterable[float]) -> list[str]:
    """A warning, if any of these `error_factor`s of a dataset's images is above 1."""
    factor = max(factors, default=1.0)
    if factor == 1:
        return []
    return [
        f"In {dataset.label}, S scatters {factor:.1f} times more than photon noise allows away from the source, so "
        "the constant stars or the sky did not cancel. The errors of B and S are widened by up to that factor. Look "
        "at S and the differences for trailed or doubled stars, steps or fringes in the sky, or stars that saturate."
    ]


def best_box(source: Position, shape: tuple[int, int]) -> Box:
    """The pixels, of a grid of that shape, that B_best and S_best cover."""
    return window_around(source, _BEST_SIDE, shape)


def near_box(dataset: MeasuredDataset) -> Box:
    """The part of the sharp images, around the source, from which a model is judged."""
    return Box.around(dataset.source, max(_NEAR_RADIUS, round(15 * dataset.reference().fwhm))).overlap(dataset.box)


def sharp_images_near(
    dataset: MeasuredDataset, magnification: Array, *, left_out: Iterable[int] = (), mapper: Mapper = one_by_one
) -> ImagePair:
    """B_sharp and S_sharp on the `near_box` alone, with the kernels at the source.

    Args:
        dataset: the measured frames.
        magnification: (epochs,): A. Where it is 0 throughout, B is the frames' weighted mean and there is no S.
        left_out: the indices of epochs not to stack.
        mapper: does the work on runs of frames.
    """
    box = near_box(dataset)
    plan = StackPlan(dataset, magnification[:, None], [], sharp=True, pixel_weights=True, left_out=frozenset(left_out))
    stacks = stack(plan, [Tile(box, dataset.source, box)], mapper=mapper)
    return _sharp_pair(plan, stacks, 0, box)


def blur_of(target: TargetSeeing) -> Array:
    """The kernel from the reference to the worst seeing."""
    return stamp_of(target.transfer(FILTER_GRID), FILTER_GRID, FILTER_RADIUS)


def best_two(fwhm: Array, variance: Array, magnification: Array) -> Array:
    """The two epochs whose B places a star best: sharp, and unlike in magnification (eqs. 5 and 11).

    Args:
        fwhm: (epochs,), in pixels.
        variance: (epochs,): of a pixel of the sky.
        magnification: (epochs,): A.

    Returns:
        Their two indices, rising.
    """
    sharpest = np.argsort(fwhm, kind="stable")[:1000]
    fwhm, variance, a = fwhm[sharpest], variance[sharpest], magnification[sharpest]
    # For every pair: eq. 11's error of B, times the FWHM², as the error of a star's position goes.
    noise = np.sqrt(np.outer(variance, a**2) + np.outer(a**2, variance)) / (np.abs(a - a[:, None]) + 1e-30)
    cost = noise * np.maximum(fwhm, fwhm[:, None]) ** 2
    return np.sort(sharpest[list(np.unravel_index(cost.argmin(), cost.shape))])


def _coefficients(dataset: MeasuredDataset, magnification: Array, weights: Array, epochs: Sequence[int]) -> Array:
    """(epochs,): the a_i of eq. 8, for one Q of each epoch in `weights`, where only these `epochs` are stacked."""
    used = np.isin(np.arange(len(dataset)), epochs)
    return design_for(dataset, magnification[:, None]).coefficients(weights * used)[0]


def _paper_pair(plan: StackPlan, stacks: Stacks, model: int, box: Box) -> ImagePair:
    """The paper's B and S of the model with that index, from stacks that cover the box."""
    dataset = plan.dataset
    (cut,) = plan.cuts
    coefficients = _coefficients(dataset, plan.magnifications[:, model], dataset.source_weights, cut.epochs)
    blur = blur_of(cut.target)
    return _widened(dataset, ImagePair(stacks.matched[0][model], box, blur, blur, coefficients), white=False)


def _sharp_pair(plan: StackPlan, stacks: Stacks, model: int, box: Box) -> ImagePair:
    """B_sharp and S_sharp of the model with that index, from stacks that cover the box."""
    dataset = plan.dataset
    b_blur, s_blur = stacks.sharp_blurs[model]
    coefficients = _coefficients(dataset, plan.magnifications[:, model], faint_star_weights(dataset), plan.sharp_epochs)
    return _widened(dataset, ImagePair(stacks.sharp[model], box, b_blur, s_blur, coefficients), white=True)


def _widened(dataset: MeasuredDataset, pair: ImagePair, *, white: bool) -> ImagePair:
    """The pair with its errors raised to the scatter of S around the source, if that is well above them.

    Where the noise is `white`, as in the sharp images, the scatter is measured on the scale of a star too.
    """
    if not np.isfinite(pair.images.s).any():
        return pair
    box = near_box(dataset).overlap(pair.box)
    near = pair.cut(box).images
    psf = frame_psf(dataset.psf, pair.s_blur)
    fwhm = fwhm_of(psf)
    pulls = [near.s / near.s_err]
    if white:
        pulls.append(star_pulls(near.s, near.s_err, psf, fwhm=fwhm))
    factor = max(scatter_over_error(one, box.local(dataset.source), fwhm=fwhm) or 0.0 for one in pulls)
    if factor <= WELL_ABOVE:
        return pair
    images = replace(pair.images, b_err=factor * pair.images.b_err, s_err=factor * pair.images.s_err)
    return replace(pair, images=images, error_factor=factor)


def _chosen_epochs(
    dataset: MeasuredDataset, model: str, magnification: Array, options: StackOptions
) -> tuple[int, ...]:
    """The indices of the epochs that the options let into the named model's B and S of the paper's kind."""
    if options.best_two:
        unflagged = np.array([point.flag == 0 for point in dataset.points])
        return tuple(best_two(dataset.fwhm, dataset.sky_variance * np.where(unflagged, 1, 1e6), magnification).tolist())
    chosen = np.intersect1d(np.flatnonzero(dataset.fwhm <= (options.seeing_threshold or np.inf)), clear_epochs(dataset))
    if options.seeing_threshold and not separable(magnification[chosen]):
        raise InputError(
            f"[images] seeing_threshold = {options.seeing_threshold:g} leaves {len(chosen)} frames of band "
            f"{dataset.band}, whose magnifications in model {model} are too alike to separate B from S. "
            f"The frames' FWHM runs from {dataset.fwhm.min():.2f} to {dataset.fwhm.max():.2f} pixels: raise it."
        )
    return tuple(chosen.tolist())
