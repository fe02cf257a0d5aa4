"""The likelihood of a scene of stars, given B around the source in every dataset.

In each dataset the stamp is Σ flux × PSF + a point on the source + a plane of sky + Gaussian noise. The noise holds
the photons, the stars too faint to sample, the errors of known stars, and every systematic error. The stamp is
whitened, and the sky and the point, which are linear, are integrated out. What is left is
χ² = |data − Σ flux × template(position)|².
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, ndimage

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.masks import distance_from
from lensblend.inference.galaxies import HALF_LIGHT_RADII, spread
from lensblend.photometry.psf import fwhm_of, resized, star_in, star_modes, stars_at

STAMP_RADIUS = 2.4  # FWHM: the pixels that are fitted
BEYOND_STAMP = 0.6  # FWHM: stars are sampled this much farther out, since they shine into the stamp

_NODES_PER_FWHM = 5  # between which a cubic spline holds a template to a part in 10⁴
_WIDEST = 9.0  # pixels of FWHM, beyond which every second pixel says enough
_NEGLIGIBLE = 0.3  # sigmas: a component that the brightest star cannot move by this much is dropped


@dataclass(frozen=True)
class BlendStamp:
    """One dataset's B around the source. The images share one shape, and fluxes are in the dataset's unit."""

    image: Array  # NaN where there is no data; the stars beyond the sampled disc are taken out
    variance: Array  # of white noise
    errors: Array  # (n, rows, columns): independent 1σ changes to the image, one for each systematic error
    psf: Array  # (side, side): B's, at the source
    source: Position  # 0-based (x, y), in these arrays' pixels
    jacobian: Array  # (2, 2): from an offset in the main grid's pixels to one in these
    radius: float  # pixels around the source that are fitted
    # (n, rows, columns): as `errors`, for the stars that a sharp image has placed and that are taken out already
    known_errors: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))

    @property
    def scale(self) -> float:
        """The side of a main grid pixel, in these pixels."""
        return float(abs(np.linalg.det(self.jacobian)) ** 0.5)

    @property
    def inside(self) -> Array:
        """The pixels within the radius that have data."""
        return (distance_from(self.source, self.image.shape) <= self.radius) & np.isfinite(self.image + self.variance)

    @property
    def used(self) -> Array:
        """Those of them that are fitted: all, unless the stars are very wide."""
        stride = math.ceil(fwhm_of(self.psf) / _WIDEST)
        return self.inside & (np.indices(self.image.shape) % stride == 0).all(axis=0)

    @property
    def known_in_use(self) -> Array:
        """(n, pixels): the `known_errors` on the pixels that are `used`."""
        return self.known_errors.reshape(len(self.known_errors), *self.image.shape)[:, self.used]

    @property
    def flux_noise(self) -> float:
        """The error that the white noise gives to the flux of a lone star, on a known sky."""
        return math.sqrt(np.nanmedian(self.variance) / (self.psf**2).sum())

    @property
    def brightest_flux(self) -> float:
        """About the flux of the brightest star: that whose peak would span the image's range."""
        return float((np.nanmax(self.image) - np.nanmin(self.image)) / self.psf.max())

    def stars(self, offsets: Array) -> Array:
        """(stars, rows, columns): a star of unit flux at each offset.

        Args:
            offsets: (stars, 2): x and y from the source, in the main grid's pixels.
        """
        rows, columns = self.image.shape
        psf = resized(self.psf, min(len(self.psf) // 2, 2 * max(rows, columns)))
        return stars_at(psf, offsets @ self.jacobian.T + self.source, np.arange(columns), np.arange(rows))


@dataclass(frozen=True)
class Likelihood:
    """All the datasets' components, end to end. The last `datasets` of them are the flux on the source in each."""

    data: Array  # (components,)
    templates: Array  # (sizes, nodes, nodes, components): the cubic spline of a unit star's or galaxy's, by y and x
    step: float  # main grid pixels between the nodes, whose middle one lies on the source
    starts: Array  # (datasets + 1,): where each dataset's components begin, and where the last one's end
    point_err: Array  # (datasets,): the error of the flux on the source, were the stars known
    photon_err: Array  # (datasets,): the part of it that the photons cause
    systematic_err: Array  # (datasets,): and the part that the stamp's `errors` cause
    moment_err: Array  # (datasets,): the photons' error of a star's flux × offset there, on each axis
    known_in_point: Array  # (errors, datasets): what each of the stamps' `known_errors` adds to the flux on the source


def build_likelihood(
    stamps: Sequence[BlendStamp], *, radius: float, faint_power: Array, brightest: Array
) -> Likelihood:
    """Tabulate what a star at any offset adds to each whitened stamp.

    Args:
        stamps: one for each dataset. Each flux below is in its own dataset's unit.
        radius: main grid pixels from the source within which stars are sampled.
        faint_power: (datasets,) Σ flux² of the stars too faint to be sampled, for each pixel² of the main grid.
        brightest: (datasets,) about the flux of the brightest star in each stamp.
    """
    step = min(fwhm_of(stamp.psf) / stamp.scale for stamp in stamps) / _NODES_PER_FWHM
    last_node = math.ceil(radius / step) + 4  # the spline reaches this far beyond the disc
    axis = np.arange(-last_node, last_node + 1) * step
    nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    parts = [
        _whiten_stamp(stamp, nodes, faint_power=power * step**2, brightest=flux)
        for stamp, power, flux in zip(stamps, faint_power, brightest, strict=True)
    ]
    columns = [part.templates for part in parts] + [part.point_templates for part in parts]
    stars = np.column_stack(columns).T.reshape(-1, len(axis), len(axis))
    table = np.array([spread(stars, size * _NODES_PER_FWHM) for size in HALF_LIGHT_RADII])
    table = np.moveaxis(table, 1, -1)
    for direction in (1, 2):
        table = ndimage.spline_filter1d(table, axis=direction)
    return Likelihood(
        data=np.concatenate([*(part.data for part in parts), [part.point for part in parts]]),
        templates=np.ascontiguousarray(table, np.float32),
        step=step,
        starts=np.cumsum([0, *(len(part.data) for part in parts)]),
        point_err=np.array([part.point_err for part in parts]),
        photon_err=np.array([part.photon_err for part in parts]),
        systematic_err=np.array([part.systematic_err for part in parts]),
        moment_err=np.array([_moment_error(stamp) for stamp in stamps]),
        known_in_point=np.column_stack([part.known_in_point for part in parts]),
    )


def known_star_estimator(stamp: BlendStamp) -> Array:
    """(errors, used pixels): the matrix that gives the best fit of each of the stamp's `known_errors`, in its sigmas.

    The sky and the point on the source are free.
    """
    used = stamp.used
    known = stamp.known_in_use
    errors = np.vstack([stamp.errors[:, used], known])
    whiten = _whitener(np.diag(stamp.variance[used]) + errors.T @ errors, used)
    point = whiten @ star_in(stamp.psf, stamp.source, Box.of(used.shape))[used]
    whiten -= np.outer(point, point @ whiten) / (point @ point)
    return known @ (whiten.T @ whiten)


@dataclass(frozen=True)
class _WhitenedStamp:
    """One dataset's part of the `Likelihood`. Its components have independent noise of unit variance."""

    data: Array  # (components,)
    templates: Array  # (nodes, components): what a unit star at each node adds
    point: float  # the flux on the source, were there no stars
    point_templates: Array  # (nodes,): what a unit star at each node adds to that
    point_err: float
    photon_err: float
    systematic_err: float
    known_in_point: Array  # (errors,)


def _whiten_stamp(stamp: BlendStamp, nodes: Array, *, faint_power: float, brightest: float) -> _WhitenedStamp:
    """Whiten one stamp, project out the sky and the point, and keep the components that stars can move.

    Args:
        stamp: one dataset's.
        nodes: (nodes, 2): the offsets at which stars are tabulated, in the main grid's pixels.
        faint_power: Σ flux² of the stars too faint to be sampled, for each node.
        brightest: about the flux of the stamp's brightest star.
    """
    used = stamp.used
    stars = stamp.stars(nodes)[:, used]
    point = star_in(stamp.psf, stamp.source, Box.of(used.shape))[used]
    photons = np.diag(stamp.variance[used])
    systematics = stamp.errors[:, used].T @ stamp.errors[:, used]
    faint_stars = faint_power * stars.T @ stars
    known = stamp.known_in_use

    photon_err = 1 / np.linalg.norm(_whitener(photons, used) @ point)
    with_systematics = 1 / np.linalg.norm(_whitener(photons + systematics, used) @ point)
    whiten = _whitener(photons + systematics + faint_stars + known.T @ known, used)
    point_err = 1 / np.linalg.norm(whiten @ point)
    point_estimator = whiten.T @ whiten @ point * point_err**2
    whiten = whiten - np.outer(whiten @ point, point_estimator)
    known_in_point = known @ point_estimator

    # Stars are smooth, so a few dozen principal directions hold all that they can do to some hundreds of pixels.
    whitened_stars = stars @ whiten.T
    directions = np.linalg.eigh(whitened_stars.T @ whitened_stars)[1]
    components = whitened_stars @ directions
    kept = brightest * np.abs(components).max(axis=0) > _NEGLIGIBLE
    return _WhitenedStamp(
        data=(whiten @ stamp.image[used] @ directions)[kept],
        templates=components[:, kept],
        point=float(point_estimator @ stamp.image[used]),
        point_templates=stars @ point_estimator,
        point_err=math.sqrt(point_err**2 - known_in_point @ known_in_point),
        photon_err=float(photon_err),
        systematic_err=math.sqrt(max(with_systematics**2 - photon_err**2, 0)),
        known_in_point=known_in_point,
    )


def _moment_error(stamp: BlendStamp) -> float:
    """The error that the white noise gives to a star's flux × offset at the source, in the main grid's pixels."""
    slopes = star_in(star_modes(stamp.psf)[1:3], stamp.source, Box.of(stamp.image.shape))
    information = (slopes[:, stamp.inside] ** 2 / stamp.variance[stamp.inside]).sum(axis=1).mean()
    return float(information**-0.5 / stamp.scale)


def _whitener(covariance: Array, used: Array) -> Array:
    """The matrix that makes the noise of the used pixels white, and is blind to a plane of sky."""
    triangle = linalg.cholesky(covariance, lower=True, check_finite=False)
    whiten = linalg.solve_triangular(triangle, np.eye(len(triangle)), lower=True, check_finite=False)
    plane = np.linalg.qr(whiten @ np.c_[np.ones(len(whiten)), np.argwhere(used)])[0]
    return whiten - plane @ (plane.T @ whiten)
