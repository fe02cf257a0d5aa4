"""The fit of the source's position and PSF, and of its variable neighbours' positions, to many differences at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.fourier import convolver
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import box_around_all, difference_flux, part_of, variance_with
from lensblend.photometry.psf import fwhm_of, shape_modes, star_in
from lensblend.photometry.psf_mismatch import TYPICAL_MISMATCH, SourceMismatch, mismatch_of
from lensblend.photometry.source import Source

_SHAPE_PRIOR = 0.008  # how far the stars' PSF may miss the source's in each mode, as a share of the PSF
_SHAPE_FLOOR = 0.002  # and how far any other star's may then miss, for its colour and place
_MOST_JITTER = 0.05
_FIT_RADIUS = 2.5  # in FWHM, around the source
_NEIGHBOUR_RADIUS = 1.5  # and around each neighbour


@dataclass(frozen=True)
class PositionPrior:
    position: Position  # on the dataset's grid
    error: float  # pixels, on each axis


@dataclass(frozen=True)
class SourceFit:
    source: Source
    neighbours: Array  # (neighbours, 2): the x and y of the variable ones
    mismatch: SourceMismatch

    @property
    def positions(self) -> Array:
        """(1 + neighbours, 2): the source's x and y, and then the neighbours'."""
        return np.vstack([self.source.position, self.neighbours])


@dataclass(frozen=True)
class _FrameEquations:
    """One frame's whitened pixels, with its own fluxes and sky projected out."""

    changes: Array  # (changes, pixels): what a unit of each change of position or shape does to a unit source
    neighbour_slopes: Array  # (2 × neighbours, pixels): the slopes of the model by each neighbour's x and y
    residual: Array  # (pixels,)
    flux: float  # the source's difference flux
    light: float  # that, and the constant light at the source
    mismatch: float


def fit_source(
    stamps: Sequence[Stamp], psf: Array, priors: Sequence[PositionPrior], *, seeing: float, held: bool = False
) -> SourceFit:
    """Fit each difference as kernel ⊗ (Σ each star's own flux × PSF + the reference's noise), on a flat sky.

    The source's PSF is the one that S gives. Where the source is faint, it stays the one that the field's stars gave.
    The fit is by Gauss–Newton steps in the positions, the PSF's `shape_modes` and the reference's noise.

    Args:
        stamps: the differences around the source, all on one box.
        psf: the reference's, from the field's stars.
        priors: where the source is, and then each variable neighbour.
        seeing: the frames' usual FWHM in pixels, which sizes the part of the stamps that is fitted.
        held: keep the source's position and PSF as they are given, since the differences cannot tell them.
    """
    fwhm, start = fwhm_of(psf), np.array([prior.position for prior in priors])
    own = Box.around(priors[0].position, math.ceil(_FIT_RADIUS * seeing + 1))
    corners = np.array([own, box_around_all(start, math.ceil(_NEIGHBOUR_RADIUS * seeing))])
    stamps = [part_of(stamp, Box(*corners[:, :2].min(0).tolist(), *corners[:, 2:].max(0).tolist())) for stamp in stamps]
    modes = shape_modes(psf, fwhm)
    sizes = np.append(np.full(2, fwhm / 2), np.ones(len(modes)))  # which make each change about as large as the PSF
    changes = np.concatenate([_slopes(psf), modes]) * sizes[:, None, None]
    noise = np.sqrt(np.median([np.median(stamp.variance) for stamp in stamps]) / (psf**2).sum())

    # The unknowns: the source's x and y, its shape, the reference's noise, and each neighbour's x and y.
    shapes, noises, moves = slice(2, len(sizes)), slice(len(sizes), 2 * len(sizes)), slice(2 * len(sizes), None)
    placing = np.repeat([prior.error**-2 for prior in priors], 2)
    precision = np.r_[placing[:2], np.full(len(modes), _SHAPE_PRIOR**-2), np.ones(len(sizes)), placing[2:]]
    values, mismatch = np.zeros(len(precision)), TYPICAL_MISMATCH
    told = 0.0 if held else 1.0
    for step in range(6):
        positions = start + np.append(values[:2], values[moves]).reshape(-1, 2)
        current = psf + np.tensordot(values[shapes], modes, 1)
        reference_noise = np.tensordot(values[noises], changes, 1) * noise
        frames = _equations(stamps, current, reference_noise, modes, positions, mismatch=mismatch, seeing=seeing)
        normal, gradient = np.diag(precision), -precision * values
        designs = [
            np.vstack(
                [frame.changes * frame.flux * told, frame.changes * sizes[:, None] * noise, frame.neighbour_slopes]
            )
            for frame in frames
        ]
        for frame, design in zip(frames, designs, strict=True):
            normal, gradient = normal + design @ design.T, gradient + design @ frame.residual
        change = np.linalg.solve(normal, gradient)
        moved = np.hypot(*np.append(change[:2], change[moves]).reshape(-1, 2).T).max()
        values = values + change * min(1.0, 0.3 * fwhm / (moved + 1e-30))
        measured = SourceMismatch(*np.reshape([(frame.flux, frame.mismatch) for frame in frames], (-1, 2)).T)
        mismatch = max(measured.usual(measured.flux.max(initial=0)), TYPICAL_MISMATCH)
        if moved < 0.01 and np.linalg.norm(change[shapes]) < _SHAPE_PRIOR and step:
            break

    # What the last step mended is no miss of single frames.
    frames = [
        replace(one, residual=one.residual - change @ design) for one, design in zip(frames, designs, strict=True)
    ]
    residuals = np.concatenate([np.zeros(1), *(frame.residual for frame in frames)])
    covariance = np.linalg.inv(normal) * max(1.0, np.mean(residuals**2))
    jitter = _jitter(frames, sizes)
    # The few frames at the peak decide the PSF and the position, so their own misses do not average away.
    fluxes = np.array([frame.flux for frame in frames] or [0.0])
    evidence = (fluxes - np.median(fluxes)) ** 2
    kept = (jitter * sizes) ** 2 * (evidence**2).sum() / max(evidence.sum() ** 2, 1e-300)
    covariance[: len(kept), : len(kept)] += np.diag(kept)
    spread = np.linalg.cholesky(covariance[shapes, shapes] + _SHAPE_FLOOR**2 * np.eye(len(modes)))
    refined = psf + np.tensordot(values[shapes], modes, 1)
    source = Source(
        position=(float(start[0, 0] + values[0]), float(start[0, 1] + values[1])),
        position_err=float(np.sqrt(np.trace(covariance[:2, :2]) / 2)),
        psf=refined / refined.sum(),
        psf_errors=np.tensordot(spread.T, modes, 1) / refined.sum(),
        reference_noise=np.tensordot(values[noises], changes, 1) * noise,
        jitter=changes * jitter[:, None, None],
    )
    return SourceFit(source, start[1:] + values[moves].reshape(-1, 2), measured)


def _equations(
    stamps: Sequence[Stamp],
    psf: Array,
    reference_noise: Array,
    modes: Array,
    positions: Array,
    *,
    mismatch: float,
    seeing: float,
) -> list[_FrameEquations]:
    """The linearised fit of each frame that shows the source."""
    box = stamps[0].box.grown(len(stamps[0].kernel) // 4)
    inner, slopes = (..., *stamps[0].box.within(box)), _slopes(psf)
    parts = [star_in(np.concatenate([[psf, reference_noise], slopes, modes]), tuple(positions[0]), box)]
    parts += [star_in(np.concatenate([[psf], slopes]), tuple(place), box) for place in positions[1:]]
    blur = convolver(np.concatenate(parts).astype(np.float32), max(len(stamp.kernel) for stamp in stamps) // 2)
    near = distance_from(stamps[0].box.local(tuple(positions[0])), stamps[0].box.shape) <= 1.5 * seeing
    frames = []
    for stamp in stamps:
        images = blur(stamp.kernel)[inner]
        neighbours = images[len(parts[0]) :].reshape(-1, 3, *stamp.box.shape)
        frame = _linearised(stamp, images[: len(parts[0])], neighbours, mismatch=mismatch, near=near)
        frames += [] if frame is None else [frame]
    return frames


def _linearised(
    stamp: Stamp, source: Array, neighbours: Array, *, mismatch: float, near: Array
) -> _FrameEquations | None:
    """One frame's equations, or None if it shows nothing of the source.

    Args:
        stamp: the difference.
        source: at this frame's seeing, a unit source, the reference's noise, and each change to the source.
        neighbours: (neighbours, 3, rows, columns), a unit star and its slopes by x and y.
        mismatch: see `difference_flux`.
        near: the pixels on which the source's mismatch is measured.
    """
    star, reference_noise, changes = source[0], source[1], source[2:]
    fit = difference_flux(stamp, star, neighbours=neighbours[:, 0], mismatch=mismatch)
    if not np.isfinite(fit.flux):
        return None
    used, varied = np.isfinite(stamp.difference) & ~fit.clipped, fit.flux * star + fit.neighbour_light
    light, variance = stamp.stars + varied, variance_with(stamp, varied)
    weight = with_light_error(variance, light, ACCURACY.pixel_error)[used] ** -0.5
    shown = np.isfinite(fit.neighbour_error)
    own = np.linalg.qr((np.vstack([star[used], np.ones(len(weight)), neighbours[shown, 0][:, used]]) * weight).T)[0]
    slopes = (neighbours[:, 1:] * fit.neighbour_flux[:, None, None, None]).reshape(-1, *star.shape)
    rows = np.vstack([(stamp.difference - reference_noise)[used], changes[:, used], slopes[:, used]]) * weight
    rows -= rows @ own @ own.T
    profile, left = star - star.mean(), stamp.difference - reference_noise - varied
    return _FrameEquations(
        changes=rows[1 : 1 + len(changes)],
        neighbour_slopes=rows[1 + len(changes) :],
        residual=rows[0],
        flux=fit.flux,
        light=float(((stamp.stars + fit.flux * star) * profile).sum() / (profile**2).sum()),
        mismatch=mismatch_of(left, variance, np.hypot(varied, stamp.stars) * near),
    )


def _jitter(frames: Sequence[_FrameEquations], sizes: Array) -> Array:
    """The likeliest rms of each change from frame to frame, as a share of the PSF (MacKay's iteration)."""
    if not frames:
        return np.zeros(len(sizes))
    designs = [frame.changes * sizes[:, None] * frame.light for frame in frames]
    normal = np.array([design @ design.T for design in designs])
    gradient = np.array([design @ frame.residual for design, frame in zip(designs, frames, strict=True)])
    variance = np.full(len(sizes), _SHAPE_PRIOR**2)
    for _ in range(12):
        covariance = np.linalg.inv(normal + np.diag(1 / variance))
        fitted = (covariance @ gradient[..., None])[..., 0]
        determined = (1 - np.diagonal(covariance, axis1=1, axis2=2) / variance).sum(0)
        # The added one keeps noise alone from passing for jitter where the source is faint.
        variance = np.clip((fitted**2).sum(0) / (determined + 1), 1e-12, _MOST_JITTER**2)
    return np.sqrt(variance)


def _slopes(psf: Array) -> Array:
    """The PSF's derivatives by the star's x and y."""
    box = Box.around((0, 0), len(psf) // 2)
    return np.array(
        [(star_in(psf, (x, y), box) - star_in(psf, (-x, -y), box)) / 0.02 for x, y in ((0.01, 0), (0, 0.01))]
    )
