"""One frame against a model of its sky: its place, flux scale, jitter and background, and what is left of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.frame import Frame
from lensblend.data.noise import pixel_variance, with_light_error
from lensblend.data.own_pixels import OVERSAMPLING, FrameFit
from lensblend.data.transform import Transform, monomials
from lensblend.dithered.splines import STEADY, is_inside, seen_at, shapes_at
from lensblend.errors import FrameError
from lensblend.photometry.picture import Picture

AREA = OVERSAMPLING**2  # a frame's pixel holds the light of so many fine ones
DEGREE = 2  # of each frame's map to the fine grid

_OUTLIER = 5.0  # sigmas
_CLEAR_OF_SOURCE = 4 * OVERSAMPLING  # fine pixels: nearer ones have no say in a frame's fit
_FEWEST_PIXELS = 200
_EDGE = 4  # fine pixels, which leave a pixel room to move as the fit goes on
_SETTLED = 0.05  # fine pixels: a frame that moved by more in a step of its fit takes another


@dataclass(frozen=True, eq=False)
class SourceOnSky:
    """The one star whose flux is free in each frame."""

    position: Position
    spline: Array  # of its image at unit flux, on the whole fine grid

    def distance_of(self, xy: Array) -> Array:
        """(places,): fine pixels from it to each of the places, (places, 2)."""
        return np.hypot(xy[:, 0] - self.position[0], xy[:, 1] - self.position[1])


@dataclass(frozen=True, eq=False)
class Sky:
    """What a visit's frames would record at any place, as light in a fine pixel."""

    spline: Array  # on the fine grid
    source: SourceOnSky | None = None  # None until it is found


@dataclass(frozen=True, eq=False)
class Pixels:
    """Those of one frame's good pixels that fall on the fine grid. Each array has a value, or a row, for each."""

    index: Array  # in the flattened frame
    own_xy: Array  # (pixels, 2)
    counts: Array
    floor: Array  # the terms of their noise
    slope: Array

    @classmethod
    def of(cls, frame: Frame, to_grid: Transform, shape: tuple[int, ...]) -> Pixels:
        """Choose them, given the frame's rough map to a fine grid of that shape."""
        rows, columns = frame.image.shape
        xy = to_grid.on_mesh(np.arange(columns), np.arange(rows)).reshape(2, -1).T
        on_grid = is_inside(xy - _EDGE, (shape[0] - 2 * _EDGE, shape[1] - 2 * _EDGE))
        index = np.flatnonzero(on_grid & (frame.mask.ravel() == 0))
        if len(index) < _FEWEST_PIXELS:
            raise FrameError("it barely overlaps the working grid")
        y, x = np.divmod(index, columns)
        floor, slope = frame.noise.terms_at(x, y)
        return cls(index, np.column_stack([x, y]).astype(np.float32), frame.image.ravel()[index], floor, slope)


@dataclass(frozen=True, eq=False)
class FittedFrame:
    """A frame's fit, and what it leaves. Each array has a value, or a row, for each of the `pixels`, in its counts."""

    pixels: Pixels
    fit: FrameFit
    xy: Array  # (pixels, 2), on the fine grid
    left: Array  # the pixel less the model, with the source's change
    variance: Array  # under that model
    is_sound: Array  # false at outliers, such as cosmic rays and stars that vary
    source_flux: float = 0.0  # less that in the model, in the model's unit
    source_image: Array | float = 0.0  # what a unit of that flux adds

    @classmethod
    def on_empty_sky(cls, pixels: Pixels, to_grid: Transform, *, sky: float, scale: float) -> FittedFrame:
        """A frame that lies where its matched stars put it, with all its light above `sky` still to be explained."""
        few = pixels.own_xy[::37].astype(float)
        fit = FrameFit(Transform.fit(few, to_grid(few), degree=DEGREE), scale * STEADY, sky)
        variance = pixel_variance(pixels.floor, pixels.slope, np.full(len(pixels.index), sky, np.float32))
        xy = fit.to_grid(pixels.own_xy).astype(np.float32)
        return cls(pixels, fit, xy, pixels.counts - np.float32(sky), variance, np.ones(len(xy), bool))

    @property
    def chi2(self) -> float:
        """Of a typical pixel. A median, so that it shows a poor fit and not a few outliers."""
        return float(np.median((self.left**2 / self.variance)[::3]) / 0.455)

    def with_source_flux(self, flux: float) -> FittedFrame:
        """The same frame, were the source that much brighter than in the model."""
        return replace(self, left=self.left + (self.source_flux - flux) * self.source_image, source_flux=flux)


def fit_frame(
    sky: Sky, start: FittedFrame, *, light_error: float = ACCURACY.pixel_error, most_steps: int = 6
) -> FittedFrame:
    """Fit a frame to its constant stars by Gauss–Newton steps, and the source's flux in turn with them.

    Args:
        sky: its visit's.
        start: the fit so far.
        light_error: the share by which the model may miss a star's pixels.
        most_steps: after which it ends, settled or not.
    """
    terms = monomials(start.pixels.own_xy, DEGREE)
    fitted = start
    for _ in range(most_steps):
        before = fitted
        fitted = _step(sky, before, terms, light_error)
        if np.abs(fitted.xy - before.xy).max() < _SETTLED:
            break
    return fitted


def interlace(frames: Sequence[FittedFrame], model: Array, *, light_error: float) -> Picture:
    """The sky as the frames saw it: the model, plus the mean of what it leaves in the pixels nearest to each node.

    A pixel counts at one node only, so the noise is white. Only its residual is moved there, so nothing is blurred.

    Args:
        frames: each fitted to the model.
        model: on the fine grid.
        light_error: the share of the light by which the model may be off, which is added to the variance.
    """
    sums = np.zeros((2, 2 * model.size))  # of the weights and of the residuals: for outliers, and then for sound pixels
    for frame in frames:
        to_fine = AREA * frame.fit.scale
        of_source = np.asarray(frame.source_flux * frame.source_image)  # its image is not yet its own
        weight = to_fine**2 / with_light_error(frame.variance, of_source, max(light_error, ACCURACY.subtraction_error))
        node = nearest_nodes(frame.xy, model.shape) + model.size * frame.is_sound
        sums[0] += np.bincount(node, weight, 2 * model.size)
        sums[1] += np.bincount(node, weight * frame.left / to_fine, 2 * model.size)
    of_outliers, of_sound = np.split(sums, 2, axis=1)
    # Where most pixels around a node are outliers, it is the model that is wrong.
    around = ndimage.uniform_filter((of_outliers[0] - of_sound[0]).reshape(model.shape), OVERSAMPLING)
    weights, total = of_sound + (around.ravel() > 0) * of_outliers
    seen = weights > 0
    weights[~seen] = np.median(weights[seen])
    image = model + (total / weights).reshape(model.shape)
    variance = with_light_error(1 / weights.reshape(model.shape), image, light_error)
    return Picture(image, variance, seen.reshape(model.shape))


def nearest_nodes(xy: Array, shape: tuple[int, ...]) -> Array:
    """The index, in a flattened image of that shape, of the pixel that holds each of the places, (places, 2)."""
    x, y = np.rint(xy).astype(np.intp).T
    return y * shape[1] + x


def _step(sky: Sky, frame: FittedFrame, terms: Array, light_error: float) -> FittedFrame:
    """One linear least squares about the present fit. `terms` are the `monomials` of its pixels."""
    pixels = frame.pixels
    fit = frame.fit
    if not (fit.scale > 0 and is_inside(frame.xy, sky.spline.shape).all()):
        raise FrameError("its stars do not fit those of the other frames")
    shapes = np.float32(AREA) * shapes_at(sky.spline, frame.xy)
    blurs = shapes[:, : len(STEADY)]
    slopes = fit.scale * shapes[:, len(STEADY) :]
    light = blurs @ fit.amplitudes.astype(np.float32)
    left = pixels.counts - np.float32(fit.background) - light
    variance = pixel_variance(pixels.floor, pixels.slope, fit.background + light)
    allowed = with_light_error(variance, light, max(light_error, ACCURACY.subtraction_error))
    weight = 1 / with_light_error(variance, light, light_error)

    source_flux = 0.0
    source_image: Array | float = 0.0
    if sky.source:
        source_image = _source_image(sky.source, frame)
        source_flux = _source_flux(source_image, left, variance, pixels.slope)
        added = source_flux * source_image
        left = left - added
        variance = pixel_variance(variance, pixels.slope, added)
        allowed = with_light_error(allowed, added, 1.0)
        weight = weight * (sky.source.distance_of(frame.xy) > _CLEAR_OF_SOURCE)

    design = np.concatenate([blurs.T, np.ones((1, len(left))), slopes[:, 0] * terms.T, slopes[:, 1] * terms.T])
    change, is_sound = _robust_solution(design, left, weight, np.sqrt(allowed))
    of_blurs, (of_background,), of_places = np.split(change, [len(STEADY), len(STEADY) + 1])
    moves = of_places.reshape(2, -1).T
    to_grid = Transform(fit.to_grid.coefficients + Transform.of_terms(moves, DEGREE).coefficients)
    return FittedFrame(
        pixels=pixels,
        fit=FrameFit(to_grid, fit.amplitudes + of_blurs, fit.background + of_background),
        xy=(frame.xy + terms @ moves).astype(np.float32),
        left=(left - change @ design).astype(np.float32),
        variance=variance.astype(np.float32),
        is_sound=is_sound,
        source_flux=source_flux,
        source_image=source_image,
    )


def _source_image(source: SourceOnSky, frame: FittedFrame) -> Array:
    """(pixels,): the counts that a unit of the source's flux adds to each."""
    lit = np.flatnonzero(source.spline.ravel()[nearest_nodes(frame.xy, source.spline.shape)])
    image = np.zeros(len(frame.xy), np.float32)
    image[lit] = AREA * seen_at(source.spline, frame.xy[lit], frame.fit.amplitudes)
    return image


def _source_flux(image: Array, left: Array, variance: Array, slope: Array) -> float:
    """The flux of a PSF fit to what is `left`. The weights depend on it, so it is fitted twice."""
    core = np.flatnonzero(image > 0.003 * image.max())
    flux = 0.0
    for _ in range(2):
        weighted = image[core] / pixel_variance(variance[core], slope[core], flux * image[core])
        flux = float(weighted @ left[core] / (weighted @ image[core] + 1e-30))
    return flux


def _robust_solution(design: Array, data: Array, weight: Array, allowed: Array) -> tuple[Array, Array]:
    """The least-squares amplitudes of the design's rows, and which pixels are no outliers.

    Args:
        design: (terms, pixels).
        data: (pixels,).
        weight: (pixels,).
        allowed: (pixels,): the 1σ miss by which outliers are judged.
    """
    weighted = design * weight
    normal = weighted @ design.T
    evidence = weighted @ data
    change = _solve_scaled(normal, evidence)
    for _ in range(2):  # a strong cosmic ray drags the first solution, and makes sound pixels seem outliers
        pulls = np.abs(data - change @ design) / allowed
        is_sound = pulls < _OUTLIER * max(1.0, 1.5 * float(np.median(pulls[::7])))
        outliers = np.flatnonzero(~is_sound)
        lost = weighted[:, outliers]
        change = _solve_scaled(normal - lost @ design[:, outliers].T, evidence - lost @ data[outliers])
    return change, is_sound


def _solve_scaled(normal: Array, evidence: Array) -> Array:
    """Solve normal equations whose unknowns differ in size by many powers of ten."""
    size = np.sqrt(np.abs(np.diag(normal))) + 1e-30
    return np.linalg.solve(normal / np.outer(size, size) + 1e-12 * np.eye(len(size)), evidence / size) / size
