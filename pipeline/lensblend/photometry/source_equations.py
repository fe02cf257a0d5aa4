"""What one difference says of the source's position and PSF: its linearised equations, for `fit_source`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.fourier import convolver
from lensblend.data.masks import disc
from lensblend.data.noise import with_light_error
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import difference_flux, variance_with
from lensblend.photometry.psf import position_slopes, star_in
from lensblend.photometry.psf_mismatch import mismatch_of

_MISMATCH_RADIUS = 1.5  # in FWHM


@dataclass(frozen=True)
class SourceModel:
    """What the models of all the differences share. The two stamps are centred, and have the reference's seeing."""

    positions: Array  # (1 + neighbours, 2): the source's x and y, and then each variable neighbour's
    psf: Array
    reference_noise: Array  # under the source


@dataclass(frozen=True)
class FrameEquations:
    """One frame's least-squares problem, with its own fluxes and sky projected out.

    Its terms are images, in this order: the slopes of a unit source by its x, its y and each mode of its shape; the
    slopes of the model by each neighbour's x and y; and the residual.
    """

    products: Array  # (terms, terms): Σ term × term / variance over the pixels, for each pair
    pixels: int  # how many there are
    flux: float  # the source's difference flux
    flux_err: float  # from photon noise
    light: float  # that flux, and the constant light at the source
    mismatch: float  # the `mismatch_of` the source


@dataclass(frozen=True)
class _ModelImages:
    """The parts of the model on a stamp's pixels, at one frame's seeing."""

    star: Array  # a source of unit flux
    reference_noise: Array
    changes: Array  # (changes, rows, columns), the first terms of `FrameEquations`
    neighbours: Array  # (neighbours, rows, columns), each of unit flux
    neighbour_slopes: Array  # (neighbours, 2, rows, columns), by x and y


def linearise_frames(
    stamps: Sequence[Stamp], model: SourceModel, modes: Array, *, mismatch: float, seeing: float
) -> list[FrameEquations]:
    """The equations of each frame that shows the source.

    Args:
        stamps: the differences, all on one box.
        model: about which they are linearised.
        modes: (modes, side, side), the PSF's `shape_modes`.
        mismatch: see `difference_flux`.
        seeing: the frames' usual FWHM, in pixels.
    """
    box = stamps[0].box
    source, *neighbours = model.positions.tolist()

    # The images are drawn once, with a margin for the light that a kernel brings in, and blurred for each frame.
    padded = box.grown(len(stamps[0].kernel) // 4)
    slopes = position_slopes(model.psf)
    of_source = star_in(np.concatenate([[model.psf, model.reference_noise], slopes, modes]), source, padded)
    of_neighbours = [star_in(np.concatenate([[model.psf], slopes]), place, padded) for place in neighbours]
    kernel_radius = max(len(stamp.kernel) for stamp in stamps) // 2
    blur = convolver(np.concatenate([of_source, *of_neighbours]).astype(np.float32), kernel_radius)

    def images_for(stamp: Stamp) -> _ModelImages:
        blurred = blur(stamp.kernel)[:, *box.within(padded)]
        (star,), (reference_noise,), changes, others = np.split(blurred, [1, 2, len(of_source)])
        others = others.reshape(len(neighbours), 3, *box.shape)
        return _ModelImages(star, reference_noise, changes, neighbours=others[:, 0], neighbour_slopes=others[:, 1:])

    near_source = disc(box.local(source), _MISMATCH_RADIUS * seeing, box.shape)
    frames = [_linearise(stamp, images_for(stamp), mismatch=mismatch, near_source=near_source) for stamp in stamps]
    return [frame for frame in frames if frame is not None]


def _linearise(stamp: Stamp, images: _ModelImages, *, mismatch: float, near_source: Array) -> FrameEquations | None:
    """One frame's equations, or None if it shows nothing of the source.

    Args:
        stamp: the difference.
        images: the parts of its model.
        mismatch: see `difference_flux`.
        near_source: the pixels on which the source's own mismatch is measured.
    """
    star = images.star
    fit = difference_flux(stamp, star, neighbours=images.neighbours, mismatch=mismatch)
    if not np.isfinite(fit.flux):
        return None
    used = np.isfinite(stamp.difference) & ~fit.clipped
    varied = fit.flux * star + fit.neighbour_light
    variance = variance_with(stamp, varied)
    inverse_sigma = with_light_error(variance, stamp.stars + varied, ACCURACY.pixel_error)[used] ** -0.5

    shown_neighbours = images.neighbours[np.isfinite(fit.neighbour_error)]
    own_terms = np.vstack([star[used], np.ones(used.sum()), shown_neighbours[:, used]])
    own_basis, _ = np.linalg.qr((own_terms * inverse_sigma).T)

    difference = stamp.difference - images.reference_noise
    neighbour_slopes = (images.neighbour_slopes * fit.neighbour_flux[:, None, None, None]).reshape(-1, *star.shape)
    terms = np.concatenate([images.changes, neighbour_slopes, difference[None]])[:, used] * inverse_sigma
    terms -= terms @ own_basis @ own_basis.T

    star_above_sky = star - star.mean()
    constant_light = float((stamp.stars * star_above_sky).sum() / (star_above_sky**2).sum())
    return FrameEquations(
        products=terms @ terms.T,
        pixels=int(used.sum()),
        flux=fit.flux,
        flux_err=fit.error,
        light=constant_light + fit.flux,
        mismatch=mismatch_of(difference - varied, variance, np.hypot(varied, stamp.stars) * near_source),
    )
