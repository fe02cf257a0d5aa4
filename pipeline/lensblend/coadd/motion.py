"""The proper motions of the source and its blend, from the dipoles that they leave in the differences.

A star of flux F that has moved by μt leaves F μt times the slope of the PSF. The source moves too, and is magnified, so
its dipole goes as F_s A t (eq. 1), and the blend's as F_b t. Each frame's flux of the source and its sky are left free.
Motions are relative to the field's bright stars, on which the frames were registered.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensblend.coadd.epochs import clear_epochs, frame_tile
from lensblend.coadd.images import ImagePair
from lensblend.coadd.stack import split_epochs
from lensblend.coadd.terms import LEAST_YEARS, TIME, YEAR, peak_epoch
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.data.stamp import FrameTile
from lensblend.data.value import Value
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import resized, stars_and_slopes, stars_in

_RADIUS = 2.0  # FWHM: of the pixels that are fitted
_NEIGHBOURS = 6  # at most: the brightest other stars there, which move too
_LEAST_BLEND = 0.05  # of F_s, for the blend to be followed
_JITTER = 0.005  # FWHM: how far a frame's PSF may misplace the source
_WIDEST = 10.0  # pixels, or pixels a year: a prior so wide that it only keeps the equations solvable


@dataclass(frozen=True)
class Motion:
    """A proper motion, in the main grid's pixels a year."""

    x: Value
    y: Value


@dataclass(frozen=True)
class Motions:
    """How the light at the source moves. Where the blend lies on the source, only `together` is well measured."""

    source: Motion
    blend: Motion | None  # None, like the next, if B shows no blend
    relative: Motion | None  # the blend's less the source's
    together: Motion  # of their centre of light at baseline


@dataclass(frozen=True)
class ModelOfSource:
    """What one model says of the light at the source."""

    magnification: Array  # (epochs,): A
    f_s: float  # in the dataset's unit
    sharp: ImagePair  # its B_sharp gives the blend's flux and place


@dataclass(frozen=True)
class _MovingStars:
    """The source, then the blend if there is one, then the neighbours."""

    flux: Array  # (stars,), in the dataset's unit; the source's is F_s
    xy: Array  # (stars, 2), on the dataset's grid
    has_blend: bool
    magnification: Array  # (epochs,)


def measure_motions(
    dataset: MeasuredDataset, models: Mapping[str, ModelOfSource], *, mapper: Mapper = one_by_one
) -> dict[str, Motions]:
    """Fit the motions of the source, its blend and their neighbours together. The models share one pass.

    Args:
        dataset: the measured frames. If refraction is among its `sky_terms`, it is fitted too.
        models: by name.
        mapper: does the work on runs of frames.

    Returns:
        By name, for the models that have a source. Nothing if the frames span too short a time.
    """
    epochs = clear_epochs(dataset)
    box = Box.around(dataset.source, math.ceil(_RADIUS * dataset.calibration.fwhm) + 1)
    names = [name for name, model in models.items() if model.f_s > 0]
    if np.ptp(dataset.hjd[epochs]) < LEAST_YEARS * YEAR or not names:
        return {}
    stars = [_stars_in(dataset, models[name], box) for name in names]
    jobs = [(dataset, part, box, stars) for part in split_epochs(epochs)]
    frames = [frame for part in mapper(f"motion in {dataset.name}", _dipoles, jobs) for frame in part]
    return {
        name: _motions(dataset, stars[index], np.array([frame[index] for frame in frames]))
        for index, name in enumerate(names)
    }


def _motions(dataset: MeasuredDataset, stars: _MovingStars, dipoles: Array) -> Motions:
    """Fit a straight path to each star, through the dipoles that it leaves in all the frames.

    Args:
        dataset: the measured frames.
        stars: one model's.
        dipoles: (clear epochs, 2 × stars + 1, 2 × stars + 1): each frame's `_dipole_normals`.
    """
    epochs = clear_epochs(dataset)
    years = (dataset.hjd - peak_epoch(dataset)) / YEAR
    refraction = [values for name, values in dataset.sky_terms.items() if name != TIME]
    terms = np.c_[years, np.ones(len(years)), *refraction][epochs]  # each star's place is linear in these
    flux = np.tile(stars.flux, (len(epochs), 1))
    flux[:, 0] *= stars.magnification[epochs]

    # The unknowns are each star's coefficient of each term along x and y, and last the place of the reference's own
    # source, which is not magnified and does not move.
    axes = 2 * len(stars.flux)
    moving = np.einsum("ij,ej,et->eijt", np.eye(axes), flux.repeat(2, 1), terms).reshape(len(epochs), axes, -1)
    still = np.broadcast_to(stars.flux[0] * np.eye(axes, 2), (len(epochs), axes, 2))
    design = np.concatenate([moving, still], axis=2)
    solution, covariance = _fit(design, information=dipoles[:, :-1, :-1], evidence=dipoles[:, :-1, -1])
    to_main = np.linalg.inv(dataset.jacobian)

    def motion(*shares: float) -> Motion:
        """The motions of the first stars, added in these shares."""
        picks = np.zeros((2, len(solution)))
        picks[:, np.arange(2 * len(shares)) * terms.shape[1]] = np.kron(shares, to_main)
        errors = np.sqrt(np.diag(picks @ covariance @ picks.T))
        return Motion(*map(Value, (picks @ solution).tolist(), errors.tolist()))

    if not stars.has_blend:
        return Motions(source=motion(1), blend=None, relative=None, together=motion(1))
    shares_of_light = stars.flux[:2] / stars.flux[:2].sum()
    return Motions(source=motion(1), blend=motion(0, 1), relative=motion(-1, 1), together=motion(*shares_of_light))


def _stars_in(dataset: MeasuredDataset, model: ModelOfSource, box: Box) -> _MovingStars:
    """The source, its blend if that is bright enough to follow, and the brightest other stars in the box."""
    around = dataset.neighbourhood
    distance = np.hypot(*(around.xy - dataset.source).T)
    beyond_blend = around.resolved & (distance > around.blend_radius) & (distance < box.shape[0])
    f_b, blend_position = _fit_blend(dataset, model.sharp, box, neighbours=around.xy[beyond_blend])
    has_blend = f_b > _LEAST_BLEND * model.f_s

    near = np.flatnonzero(beyond_blend & (distance < 0.75 * box.shape[0]) & (around.flux > 0))
    brightest = near[np.argsort(-around.flux[near], kind="stable")[:_NEIGHBOURS]]
    flux = np.array([model.f_s, f_b, *around.flux[brightest]])
    xy = np.array([dataset.source, blend_position, *around.xy[brightest]])
    if not has_blend:
        flux = np.delete(flux, 1)
        xy = np.delete(xy, 1, axis=0)
    return _MovingStars(flux, xy, has_blend, model.magnification)


def _fit_blend(dataset: MeasuredDataset, sharp: ImagePair, box: Box, *, neighbours: Array) -> tuple[float, Array]:
    """The flux and the position of the blend as one star in B_sharp, beside `neighbours` at (n, 2) fixed places."""
    from scipy.optimize import least_squares

    psf = frame_psf(dataset.psf, sharp.b_blur)
    images = sharp.cut(box).images
    weight = np.nan_to_num(np.isfinite(images.b) / images.b_err.astype(float)).ravel()
    data = np.nan_to_num(images.b).ravel() * weight

    def design_at(offset: Array) -> Array:
        unit_stars = stars_in(psf, np.vstack([dataset.source + offset, neighbours]), box).reshape(-1, len(data))
        return np.vstack([unit_stars, np.ones(len(data))]).T * weight[:, None]

    def residuals(offset: Array) -> Array:
        design = design_at(offset)
        return data - design @ np.linalg.lstsq(design, data, rcond=None)[0]

    radius = dataset.neighbourhood.blend_radius
    offset = least_squares(residuals, np.full(2, 0.1), bounds=(-radius, radius), diff_step=1e-3, xtol=1e-4).x
    fluxes = np.linalg.lstsq(design_at(offset), data, rcond=None)[0]
    return float(fluxes[0]), dataset.source + offset


def _dipoles(job: tuple[MeasuredDataset, list[int], Box, list[_MovingStars]]) -> list[list[Array]]:
    """The `_dipole_normals` in the box, for each of some epochs and each model's stars."""
    dataset, epochs, box, models = job
    dataset = dataset.with_stamps_open()
    x, y = np.arange(box.x0, box.x1), np.arange(box.y0, box.y1)
    # The models share most of their stars, so each place is drawn once.
    places, place_of_star = np.unique(np.vstack([stars.xy for stars in models]), axis=0, return_inverse=True)
    places_of_models = np.split(place_of_star.ravel(), np.cumsum([len(stars.xy) for stars in models])[:-1])
    frames = []
    for epoch in epochs:
        tile = frame_tile(dataset, epoch, box, kernel_at=dataset.source)
        psf = resized(frame_psf(dataset.psf, tile.kernel), len(x) + 2)
        unit, along_x, along_y = (part.reshape(len(places), -1) for part in stars_and_slopes(psf, places, x, y))
        slopes = np.stack([along_x, along_y], axis=1)
        normals = []
        for stars, own in zip(models, places_of_models, strict=True):
            jitter = _JITTER * dataset.points[epoch].fwhm * stars.flux[0] * stars.magnification[epoch]
            normals.append(_dipole_normals(tile, slopes[own].reshape(2 * len(own), -1), unit[own[0]], jitter))
        frames.append(normals)
    return frames


def _dipole_normals(tile: FrameTile, slopes: Array, source: Array, jitter: float) -> Array:
    """One frame's normal equations for every star's flux × shift, with the data as the last row and column.

    The frame has four unknowns of its own, which are solved for and so drop out: the source's flux, the sky, and the
    source's jitter along x and y.

    Args:
        tile: the frame's difference.
        slopes: (2 × stars, pixels): of a unit star at each place, along x and y. The source's come first.
        source: (pixels,): a unit star on the source.
        jitter: 1σ of the source's flux × misplacement in this frame, in flux units × pixels.
    """
    weight = (tile.seen / tile.variance).ravel()
    shapes = np.vstack([slopes, tile.difference.ravel(), source, np.ones(len(weight)), jitter * slopes[:2]])
    normal = (shapes * weight) @ shapes.T
    kept = slice(None, -4)
    own = slice(-4, None)
    nearly_flat = 1e-12 * normal.diagonal()[-4:-2] + 1e-30  # on the flux and the sky: solvable even if all is masked
    normal[own, own] += np.diag([*nearly_flat, 1, 1])
    return normal[kept, kept] - normal[kept, own] @ np.linalg.solve(normal[own, own], normal[own, kept])


def _fit(design: Array, *, information: Array, evidence: Array) -> tuple[Array, Array]:
    """Least squares over the frames' dipoles. The covariance is widened if they scatter by more than their errors.

    Args:
        design: (epochs, dipoles, unknowns): what each unknown adds to each dipole.
        information: (epochs, dipoles, dipoles): the inverse covariance of each frame's dipoles.
        evidence: (epochs, dipoles): that matrix times the measured dipoles.

    Returns:
        The unknowns, and their covariance.
    """
    normal = np.tensordot(design, information @ design, ((0, 1), (0, 1)))
    covariance = np.linalg.inv(normal + np.eye(len(normal)) / _WIDEST**2)
    solution = covariance @ np.tensordot(design, evidence, ((0, 1), (0, 1)))
    miss = evidence - np.einsum("eij,ej->ei", information, design @ solution)
    chi2 = np.einsum("ei,eij,ej->", miss, np.linalg.pinv(information, 1e-9, hermitian=True), miss)
    return solution, covariance * max(1.0, chi2 / max(evidence.size - len(solution), 1))
