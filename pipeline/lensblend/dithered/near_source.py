"""The source's place and shape, the constant light beneath it and its changes over the years, in one linear fit.

Each frame's flux of the source is free, and is solved for as that frame is added. Every other unknown has a prior.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.noise import pixel_variance, with_light_error
from lensblend.data.own_pixels import OVERSAMPLING, Drift
from lensblend.dithered.difference import Readings
from lensblend.dithered.drift import POWERS
from lensblend.dithered.model import FieldModel
from lensblend.dithered.psf import RADIUS
from lensblend.dithered.splines import is_inside, reading_matrix, seen_at, spline_of
from lensblend.dithered.unknowns import Unknowns
from lensblend.photometry.psf import star_in

PIXELS_AROUND = 3  # the frames' pixels on each side of the source that are fitted

_BOX_RADIUS = 7 * OVERSAMPLING  # fine pixels, which hold those however the frame is turned
_MOST_FRAMES = 600  # beyond which errors of the PSF outweigh the photons'
_ROUNDS = 2
_OUTLIER = 5.0  # sigmas


@dataclass(frozen=True, eq=False)
class SourcePixels:
    """The pixels around the source in each frame."""

    readings: Readings  # each of shape (frames, pixels)
    amplitudes: Array  # (frames, 4): each one's jitter, as in a `FrameFit` of unit scale
    visit: Array  # (frames,)
    years: Array  # (frames,), as the model counts them
    in_visit: Array  # (frames,): the years from the middle of its visit

    def __getitem__(self, chosen: Array) -> SourcePixels:
        return SourcePixels(**{name: values[chosen] for name, values in vars(self).items()})

    def seen(self, splines: Mapping[int, Array], box: Box) -> Array:
        """(frames, pixels): an image as each frame records it, given its spline on the box in each visit."""
        frames, pixels = self.readings.difference.shape
        values = np.zeros((frames, pixels))
        for visit in np.unique(self.visit):
            own = self.visit == visit
            xy = self.readings.xy[own].reshape(-1, 2) - (box.x0, box.y0)
            amplitudes = np.repeat(self.amplitudes[own], pixels, axis=0)
            values[own] = seen_at(splines[visit], xy, amplitudes).reshape(-1, pixels)
        return values


@dataclass(frozen=True, eq=False)
class Fluxes:
    """A PSF fit in each frame. Arrays have the shape (frames,) or (frames, pixels)."""

    flux: Array
    error: Array  # from photon noise; infinite where the star is wholly masked
    weight: Array  # of each pixel in the fit; 0 where it is masked or an outlier
    left: Array  # what the fit leaves
    chi2: Array  # for each pixel of the core, outliers included


def fit_fluxes(readings: Readings, star: Array, beneath: Array | float = 0.0) -> Fluxes:
    """Fit the flux of a `star`, (frames, pixels), to the differences less the light `beneath` it."""
    seen = np.isfinite(readings.difference)
    data = np.where(seen, readings.difference - beneath, 0.0)
    is_core = star > 0.1 * star.max(axis=1, keepdims=True)
    flux = np.zeros((len(data), 1))
    used = seen
    for _ in range(3):  # the weights and the outliers depend on the flux
        variance = pixel_variance(readings.variance, readings.slope, flux * star)
        weight = used / with_light_error(variance, readings.light + flux * star, ACCURACY.pixel_error)
        response = weight * star / ((weight * star**2).sum(axis=1, keepdims=True) + 1e-300)
        flux = (response * data).sum(axis=1, keepdims=True)
        left = data - flux * star
        light = np.abs(readings.light) + np.abs(flux * star)
        squares = left**2 / with_light_error(variance, light, ACCURACY.subtraction_error)
        used = seen & (is_core | (squares < _OUTLIER**2))  # in the core, no one can say which pixel is the wrong one
    error = np.sqrt((response**2 * variance).sum(axis=1))
    chi2 = (squares * (seen & is_core)).sum(axis=1) / np.maximum((seen & is_core).sum(axis=1), 1)
    return Fluxes(flux[:, 0], np.where(error > 0, error, np.inf), weight, left, chi2)


@dataclass(frozen=True, eq=False)
class NearSource:
    """What the fit found. Lengths are in fine pixels."""

    position: Position  # in the event's visit
    position_err: float  # on each axis
    psf: Array  # the source's own, in that visit
    psf_errors: Array  # a stack of independent 1σ changes to it, its position's included
    colour: float  # as for the field's stars
    splines: dict[int, Array]  # by visit: the source's image of unit flux, on the `wide_box`
    wide_box: Box
    beneath: dict[int, Array]  # by visit: the spline, on the `box`, of what the model's sky lacks
    trends: dict[int, Array]  # and of what it gains in a year, within the visit
    box: Box
    visit_errors: dict[int, float]  # of a flux in each visit, against one in the event's
    drift: Drift | None

    def light_beneath(self, pixels: SourcePixels) -> Array:
        """(frames, pixels): what the model's sky lacks in each."""
        return pixels.seen(self.beneath, self.box) + pixels.in_visit[:, None] * pixels.seen(self.trends, self.box)


def fit_near_source(pixels: SourcePixels, model: FieldModel, *, confusion: float, place_error: float) -> NearSource:
    """Fit the pixels around the source.

    Args:
        pixels: of every frame.
        model: the field, from which the differences were taken.
        confusion: Σ flux² of the unlisted stars in a fine pixel.
        place_error: fine pixels: how well the model's position of the source is known beforehand.
    """
    box = Box.around(model.source, _BOX_RADIUS)
    start = {
        visit: spline_of(star_in(own.psf.image, model.source_in(visit), box)) for visit, own in model.visits.items()
    }
    first = fit_fluxes(pixels.readings, pixels.seen(start, box))
    chosen = _frames_to_fit(first)
    pixels = pixels[chosen]
    unknowns = Unknowns(model, box, confusion, place_error, met=pixels.years[first.flux[chosen].argmax()])
    of_sky = _read(pixels, {visit: unknowns.sky_images(visit) for visit in model.visits}, box)
    of_trends = _read(pixels, {visit: unknowns.trend_images(visit) for visit in model.visits}, box)
    of_sky = np.concatenate([of_sky, pixels.in_visit.astype(np.float32)[:, None, None] * of_trends], axis=2)
    of_source = _read(pixels, {visit: unknowns.source_images(visit) for visit in model.visits}, box)

    values = np.zeros(len(unknowns.prior_error))
    unit_star = pixels.seen(start, box)
    for _ in range(_ROUNDS):
        sky_values, source_values = np.split(values, [of_sky.shape[2]])
        star = unit_star + of_source @ source_values
        fluxes = fit_fluxes(pixels.readings, star, of_sky @ sky_values.astype(np.float32))
        above_faintest = (fluxes.flux - np.percentile(fluxes.flux, 10)).astype(np.float32)
        design = np.concatenate([of_sky, above_faintest[:, None, None] * of_source], axis=2)
        normal, evidence, on_flux = _without_fluxes(design, fluxes, star)
        evidence += normal @ values
        covariance = _inverse(normal, unknowns.prior_error)
        values = covariance @ evidence

    visit_errors = _visit_errors(pixels, on_flux[:, : of_sky.shape[2]], covariance, model)
    drift = _drift(unknowns, normal, evidence, model) if unknowns.spans_years else None
    faintest = float(np.percentile(fluxes.flux, 10))
    return _result(unknowns, model, values, covariance, faintest, visit_errors, drift)


def _frames_to_fit(fluxes: Fluxes) -> Array:
    """The indices of sound frames: the brightest, and others spread evenly in time."""
    sound = np.flatnonzero(np.isfinite(fluxes.error) & (fluxes.chi2 <= 5 * max(np.median(fluxes.chi2), 1)))
    brightest = sound[np.argsort(-fluxes.flux[sound], kind="stable")[: _MOST_FRAMES // 4]]
    spread = sound[np.linspace(0, len(sound) - 1, _MOST_FRAMES - len(brightest)).round().astype(int)]
    return np.union1d(brightest, spread)


def _read(pixels: SourcePixels, images: Mapping[int, Array], box: Box) -> Array:
    """(frames, pixels, unknowns): each unknown's image, given on the box for each visit, at the frames' pixels."""
    count = len(next(iter(images.values())))
    values = np.zeros((*pixels.readings.difference.shape, count), np.float32)
    for visit in np.unique(pixels.visit):
        own = pixels.visit == visit
        xy = pixels.readings.xy[own].reshape(-1, 2) - (box.x0, box.y0)
        xy[~is_inside(xy, box.shape)] = box.local(box.centre)  # only pixels that are off the frame, and have no weight
        splines = spline_of(images[visit]).reshape(count, np.prod(box.shape))
        values[own] = (reading_matrix(xy, box.shape) @ splines.T).reshape(values[own].shape)
    return values


def _without_fluxes(design: Array, fluxes: Fluxes, star: Array) -> tuple[Array, Array, Array]:
    """The normal equations with each frame's flux solved for.

    Returns:
        The normal matrix, its right side, and (frames, unknowns) what a unit of each unknown adds to a frame's flux.
    """
    root = np.sqrt(fluxes.weight)
    whitened_star = root * star
    response = root * whitened_star / ((whitened_star**2).sum(axis=1, keepdims=True) + 1e-300)
    on_flux = np.einsum("fp,fpu->fu", response.astype(np.float32), design)
    whitened = (design - star.astype(np.float32)[:, :, None] * on_flux[:, None, :]) * root[:, :, None]
    whitened = whitened.reshape(-1, design.shape[2])
    return whitened.T @ whitened, whitened.T @ (root * fluxes.left).ravel(), on_flux


def _inverse(normal: Array, prior_error: Array) -> Array:
    """The covariance that these normal equations leave of independent priors."""
    scale = np.outer(prior_error, prior_error)
    return np.linalg.inv(normal * scale + np.eye(len(normal))) * scale


def _visit_errors(pixels: SourcePixels, on_flux: Array, covariance: Array, model: FieldModel) -> dict[int, float]:
    """What is left unknown of the sky beneath the source, as an error of a flux in each visit against the event's."""
    count = on_flux.shape[1]
    means = {int(visit): on_flux[pixels.visit == visit].mean(axis=0) for visit in np.unique(pixels.visit)}
    at_peak = means.get(model.peak_visit, on_flux.mean(axis=0))
    gaps = {visit: means.get(visit, at_peak) - at_peak for visit in model.visits}
    return {visit: float(np.sqrt(gap @ covariance[:count, :count] @ gap)) for visit, gap in gaps.items()}


def _drift(unknowns: Unknowns, normal: Array, evidence: Array, model: FieldModel) -> Drift:
    """The normal equations of the drift's terms, without their own priors, once all else is integrated out."""
    own = np.r_[unknowns.index["moments"], unknowns.index["source motion"]]
    assert len(own) == len(POWERS) + 2
    rest = np.setdiff1d(np.arange(len(normal)), own)
    through_rest = normal[np.ix_(own, rest)] @ _inverse(normal[np.ix_(rest, rest)], unknowns.prior_error[rest])
    return Drift(
        evidence=evidence[own] - through_rest @ evidence[rest],
        information=normal[np.ix_(own, own)] - through_rest @ normal[np.ix_(rest, own)],
        track=model.source_motion,
        spread=unknowns.motion_spread,
    )


def _result(
    unknowns: Unknowns,
    model: FieldModel,
    values: Array,
    covariance: Array,
    faintest: float,
    visit_errors: dict[int, float],
    drift: Drift | None,
) -> NearSource:
    """The images that the fitted `values` give. The source's changes were fitted to its flux above the `faintest`."""
    place, shape, of_trends = (unknowns.index[name] for name in ("place", "shape", "trends"))
    sky_values, trend_values, source_values = np.split(values, [place[0] - len(of_trends), place[0]])
    wide_box = Box.around(model.source, RADIUS)
    wide = replace(unknowns, box=wide_box)
    part = unknowns.box.within(wide_box)
    stars = {}
    skies = {}
    trends = {}
    for visit, own in model.visits.items():
        change = np.tensordot(source_values, wide.source_images(visit), 1)
        stars[visit] = star_in(own.psf.image, model.source_in(visit), wide_box) + change
        skies[visit] = np.tensordot(sky_values, unknowns.sky_images(visit), 1) - faintest * change[part]
        trends[visit] = spline_of(np.tensordot(trend_values, unknowns.trend_images(visit), 1))
    # Constant light in the source's own shape only sets the zero of its fluxes, which is to stay the model's.
    star = stars[model.peak_visit][part]
    level = (skies[model.peak_visit] * star).sum() / (star**2).sum()

    changes = unknowns.source_changes(model.peak_visit)
    own = np.r_[place, shape]
    sizes, directions = np.linalg.eigh(covariance[np.ix_(own, own)])
    x, y = model.source + values[place]
    return NearSource(
        position=(float(x), float(y)),
        position_err=float(np.sqrt(covariance[place, place].mean())),
        psf=model.visits[model.peak_visit].psf.image + np.tensordot(values[shape], changes[len(place) :], 1),
        psf_errors=np.tensordot((directions * np.sqrt(np.maximum(sizes, 0))).T, changes, 1),
        colour=float(values[shape[0]]),
        splines={visit: spline_of(image) for visit, image in stars.items()},
        wide_box=wide_box,
        beneath={visit: spline_of(sky - level * stars[visit][part]) for visit, sky in skies.items()},
        trends=trends,
        box=unknowns.box,
        visit_errors=visit_errors,
        drift=drift,
    )
