"""The fit of the source's position and PSF, and of its variable neighbours' positions, to many differences at once.

Each difference is modelled as

    kernel ⊗ (Σ each variable star's flux in that frame × PSF + the reference's noise) + a flat sky.

The fluxes and the sky belong to one frame, and are projected out of its equations (`source_equations`). The rest is
shared by all the frames, and is found here by Gauss–Newton steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import part_of
from lensblend.photometry.psf import fwhm_of, position_slopes, shape_modes
from lensblend.photometry.psf_mismatch import TYPICAL_MISMATCH, SourceMismatch
from lensblend.photometry.source import Source
from lensblend.photometry.source_equations import FrameEquations, SourceModel, linearise_frames
from lensblend.photometry.squares import bounding_box, squares_around

_MOST_JITTER = 0.05  # as a share of the PSF
_FIT_RADIUS = 2.5  # in FWHM, around the source
_NEIGHBOUR_RADIUS = 1.5  # and around each neighbour
_MOST_STEPS = 6
_LONGEST_STEP = 0.3  # in FWHM
_CONVERGED = 0.01  # pixels


@dataclass(frozen=True)
class PositionPrior:
    """Where a star is thought to be before the fit."""

    position: Position  # on the dataset's grid
    error: float  # pixels, on each axis


@dataclass(frozen=True)
class SourceFit:
    """The source and its variable neighbours, as all the differences together show them."""

    source: Source
    neighbours: Array  # (neighbours, 2): the x and y of the variable ones
    mismatch: SourceMismatch

    @property
    def positions(self) -> Array:
        """(1 + neighbours, 2): the source's x and y, and then the neighbours'."""
        return np.vstack([self.source.position, self.neighbours])


class _Unknowns:
    """The layout of what the frames share, as one vector whose prior is centred on zero.

    Attributes:
        shift: the slice that holds the source's x and y less its prior's, in pixels.
        shape: the slice that holds the amplitudes of the `shape_modes`.
        source: those two together: all the changes to the source's image.
        noise: the slice that holds the reference's noise along each of those changes, in sigmas.
        neighbour_shifts: the slice that holds each neighbour's x and y less its prior's.
        sizes: (changes,), the amplitude at which each change is about as large as the PSF itself.
        changes: (changes, side, side), the changes at those amplitudes.
        prior_precision: one over the prior variance of each unknown.
    """

    def __init__(self, psf: Array, priors: Sequence[PositionPrior], *, flux_noise: float) -> None:
        """`psf` and `priors` are as for `fit_source`. `flux_noise` is the photon error of a faint star's flux."""
        self._psf = psf
        self._start = np.array([prior.position for prior in priors])
        self._flux_noise = flux_noise
        self.fwhm = fwhm_of(psf)
        self.modes = shape_modes(psf, self.fwhm)
        self.sizes = np.append(np.full(2, self.fwhm / 2), np.ones(len(self.modes)))
        self.changes = np.concatenate([position_slopes(psf), self.modes]) * self.sizes[:, None, None]

        count = len(self.changes)
        self.shift = slice(0, 2)
        self.shape = slice(2, count)
        self.source = slice(0, count)
        self.noise = slice(count, 2 * count)
        self.neighbour_shifts = slice(2 * count, None)

        self.prior_precision = np.ones(2 * count + 2 * len(priors[1:]))
        self.prior_precision[self.shift] = priors[0].error ** -2
        self.prior_precision[self.shape] = ACCURACY.source_shape_error**-2
        self.prior_precision[self.neighbour_shifts] = np.repeat([prior.error**-2 for prior in priors[1:]], 2)

    def shifts(self, values: Array) -> Array:
        """(1 + neighbours, 2): those of the source, and then of each neighbour."""
        return np.append(values[self.shift], values[self.neighbour_shifts]).reshape(-1, 2)

    def model(self, values: Array) -> SourceModel:
        """The positions, the PSF and the reference's noise that these values stand for."""
        return SourceModel(
            positions=self._start + self.shifts(values),
            psf=self._psf + np.tensordot(values[self.shape], self.modes, 1),
            reference_noise=np.tensordot(values[self.noise], self.changes, 1) * self._flux_noise,
        )

    def slopes(self, frame: FrameEquations, *, held: bool) -> Array:
        """(unknowns, pixels): the derivatives of a frame's model. A `held` source has none by its place or shape."""
        by_source = frame.changes * (0.0 if held else frame.flux)
        by_noise = frame.changes * self.sizes[:, None] * self._flux_noise
        return np.vstack([by_source, by_noise, frame.neighbour_slopes])


@dataclass(frozen=True)
class _Solution:
    """Where the Gauss–Newton steps ended."""

    values: Array  # of the `_Unknowns`
    normal: Array  # the normal matrix, priors included
    frames: list[FrameEquations]  # with the residuals that remain


def fit_source(
    stamps: Sequence[Stamp], psf: Array, priors: Sequence[PositionPrior], *, seeing: float, held: bool = False
) -> SourceFit:
    """Fit the positions of the source and its variable neighbours, and the source's PSF, to many differences.

    The source's PSF is the one that S gives. Where the source is faint, it stays the one that the field's stars gave.

    Args:
        stamps: the differences around the source, all on one box.
        psf: the reference's, from the field's stars.
        priors: where the source is, and then each variable neighbour.
        seeing: the frames' usual FWHM in pixels, which sizes the part of the stamps that is fitted.
        held: keep the source's position and PSF as they are given, since the differences cannot tell them.
    """
    fitted_box = _fitted_box(priors, seeing)
    stamps = [part_of(stamp, fitted_box) for stamp in stamps]
    pixel_variance = np.median([np.median(stamp.variance) for stamp in stamps])
    unknowns = _Unknowns(psf, priors, flux_noise=np.sqrt(pixel_variance / (psf**2).sum()))

    solution = _solve(stamps, unknowns, seeing=seeing, held=held)
    jitter = _jitter(solution.frames, unknowns.sizes)
    covariance = _covariance(solution, unknowns, jitter)

    # Other stars miss the source's PSF a little more than the source does, for their colours and places.
    floor = ACCURACY.star_shape_error**2 * np.eye(len(unknowns.modes))
    shape_errors = np.linalg.cholesky(covariance[unknowns.shape, unknowns.shape] + floor).T
    model = unknowns.model(solution.values)
    x, y = model.positions[0].tolist()
    source = Source(
        position=(x, y),
        position_err=float(np.sqrt(np.trace(covariance[unknowns.shift, unknowns.shift]) / 2)),
        psf=model.psf / model.psf.sum(),
        psf_errors=np.tensordot(shape_errors, unknowns.modes, 1) / model.psf.sum(),
        reference_noise=model.reference_noise,
        jitter=unknowns.changes * jitter[:, None, None],
    )
    return SourceFit(source, model.positions[1:], _mismatch_in(solution.frames))


def _fitted_box(priors: Sequence[PositionPrior], seeing: float) -> Box:
    """The pixels that hold the source with its wings, and the cores of its neighbours."""
    around_source = Box.around(priors[0].position, math.ceil(_FIT_RADIUS * seeing + 1))
    positions = np.array([prior.position for prior in priors])
    return bounding_box([around_source, *squares_around(positions, math.ceil(_NEIGHBOUR_RADIUS * seeing))])


def _solve(stamps: Sequence[Stamp], unknowns: _Unknowns, *, seeing: float, held: bool) -> _Solution:
    """Take Gauss–Newton steps from the priors' centre, until the stars stop moving and the PSF stops changing."""
    values = np.zeros(len(unknowns.prior_precision))
    mismatch = TYPICAL_MISMATCH
    for number in range(_MOST_STEPS):
        frames = linearise_frames(stamps, unknowns.model(values), unknowns.modes, mismatch=mismatch, seeing=seeing)
        slopes = [unknowns.slopes(frame, held=held) for frame in frames]
        normal = np.diag(unknowns.prior_precision)
        gradient = -unknowns.prior_precision * values
        for frame, slope in zip(frames, slopes, strict=True):
            normal += slope @ slope.T
            gradient += slope @ frame.residual
        step = np.linalg.solve(normal, gradient)

        longest_shift = np.linalg.norm(unknowns.shifts(step), axis=1).max()
        values = values + step * min(1.0, _LONGEST_STEP * unknowns.fwhm / (longest_shift + 1e-30))
        measured = _mismatch_in(frames)
        mismatch = max(measured.usual(near_flux=measured.flux.max(initial=0)), TYPICAL_MISMATCH)
        shape_has_settled = np.linalg.norm(step[unknowns.shape]) < ACCURACY.source_shape_error
        if number > 0 and longest_shift < _CONVERGED and shape_has_settled:
            break

    # What the last step mended is no miss of single frames.
    frames = [replace(one, residual=one.residual - step @ slope) for one, slope in zip(frames, slopes, strict=True)]
    return _Solution(values, normal, frames)


def _mismatch_in(frames: Sequence[FrameEquations]) -> SourceMismatch:
    return SourceMismatch(np.array([frame.flux for frame in frames]), np.array([frame.mismatch for frame in frames]))


def _covariance(solution: _Solution, unknowns: _Unknowns, jitter: Array) -> Array:
    """The unknowns' covariance: the fit's own, scaled up if χ² is high, and what `jitter` (see `_jitter`) adds."""
    residuals = np.concatenate([np.zeros(1), *(frame.residual for frame in solution.frames)])
    covariance = np.linalg.inv(solution.normal) * max(1.0, np.mean(residuals**2))

    # The few frames at the peak decide the PSF and the position, so their own misses do not average away.
    fluxes = np.array([frame.flux for frame in solution.frames] or [0.0])
    weights = (fluxes - np.median(fluxes)) ** 2
    remaining_share = (weights**2).sum() / max(weights.sum() ** 2, 1e-300)
    covariance[unknowns.source, unknowns.source] += np.diag((jitter * unknowns.sizes) ** 2 * remaining_share)
    return covariance


def _jitter(frames: Sequence[FrameEquations], sizes: Array) -> Array:
    """(changes,): the rms by which single frames' PSFs miss the model in each change, as a share of the PSF.

    Each frame has its own amplitudes, drawn from Gaussians whose widths are wanted. Those are found by maximising the
    evidence, with the iteration of MacKay (1992). `sizes` are those of the `_Unknowns`.
    """
    if not frames:
        return np.zeros(len(sizes))
    slopes = [frame.changes * sizes[:, None] * frame.light for frame in frames]
    normals = np.array([slope @ slope.T for slope in slopes])
    gradients = np.array([slope @ frame.residual for slope, frame in zip(slopes, frames, strict=True)])
    variance = np.full(len(sizes), ACCURACY.source_shape_error**2)
    for _ in range(12):
        covariances = np.linalg.inv(normals + np.diag(1 / variance))
        amplitudes = (covariances @ gradients[..., None])[..., 0]
        well_measured_frames = (1 - np.diagonal(covariances, axis1=1, axis2=2) / variance).sum(0)
        # The added one keeps noise alone from passing for jitter where the source is faint.
        variance = np.clip((amplitudes**2).sum(0) / (well_measured_frames + 1), 1e-12, _MOST_JITTER**2)
    return np.sqrt(variance)
