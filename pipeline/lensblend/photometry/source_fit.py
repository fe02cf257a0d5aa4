"""The fit of the source's position and PSF, and of its variable neighbours' positions, to many differences at once.

Each difference is modelled as

    kernel ⊗ (Σ each variable star's flux in that frame × PSF + the reference's noise) + a flat sky.

The fluxes and the sky belong to one frame, and are projected out of its equations (`source_equations`). The rest is
shared by all the frames, and is found here by Gauss–Newton steps.

No kernel is perfect, so each frame's PSF also misses its model, by a *jitter* that acts on all the light at the source.
Its size is measured from the residuals, and it counts as noise. Otherwise the misses of a few bright frames, or those
of a bright star that hardly varies, would be fitted as the source's shape.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.stamp import Stamp
from lensblend.errors import StageError
from lensblend.photometry.detector_faults import FAULTS, DetectorFault, fault_patterns, left_in_b
from lensblend.photometry.difference import part_of
from lensblend.photometry.psf import in_unit_of
from lensblend.photometry.psf_mismatch import TYPICAL_MISMATCH, SourceMismatch
from lensblend.photometry.source import Source
from lensblend.photometry.source_equations import FrameEquations, linearise_frames
from lensblend.photometry.source_step import LinearFit, PositionPrior, Unknowns, measure_jitter
from lensblend.photometry.squares import bounding_box, squares_around

_JITTER_PASSES = 2  # in each step
_FIT_RADIUS = 2.5  # in FWHM, around the source
_NEIGHBOUR_RADIUS = 1.5  # and around each neighbour
_MOST_STEPS = 6
_LONGEST_STEP = 0.3  # in FWHM
_FREE = 30.0  # times a prior's error
_CONVERGED = 0.01  # pixels


@dataclass(frozen=True)
class SourceFit:
    """The source and its variable neighbours, as all the differences together show them."""

    source: Source
    neighbours: Array  # (neighbours, 2): the x and y of the variable ones
    mismatch: SourceMismatch
    fault: DetectorFault | None = None  # where the source's shape changes with its brightness

    @property
    def positions(self) -> Array:
        """(1 + neighbours, 2): the source's x and y, and then the neighbours'."""
        return np.vstack([self.source.position, self.neighbours])


@dataclass(frozen=True)
class _Solution:
    """Where the Gauss–Newton steps ended."""

    values: Array  # of the `Unknowns`
    jitter: Array  # see `measure_jitter`
    frames: list[FrameEquations]
    covariance: Array  # of the values


def fit_source(
    stamps: Sequence[Stamp],
    psf: Array,
    priors: Sequence[PositionPrior],
    *,
    seeing: float,
    shape_error: float = ACCURACY.source_shape_error,
    held: bool = False,
) -> SourceFit:
    """Fit the positions of the source and its variable neighbours, and the source's PSF, to many differences.

    The source's PSF is the one that S gives. Where the source is faint, it stays the one that the field's stars gave.
    Only its shape changes: the share of its light that lies in the wings, and so the unit of flux, stays that of `psf`.

    Args:
        stamps: the differences around the source, all on one box.
        psf: the reference's, from the field's stars. It sums to 1.
        priors: where the source is, and then each variable neighbour.
        seeing: the frames' usual FWHM in pixels, which sizes the part of the stamps that is fitted.
        shape_error: how far `psf` may miss the source's in each of its `shape_modes`, as a share of it.
        held: keep the source's position and PSF as they are given, since the differences cannot tell them.
    """
    fitted_box = _fitted_box(priors, seeing)
    stamps = [part_of(stamp, fitted_box) for stamp in stamps]
    pixel_variance = np.median([np.median(stamp.variance) for stamp in stamps])
    flux_noise = np.sqrt(pixel_variance / (psf**2).sum())
    unknowns = Unknowns(psf, priors, flux_noise=flux_noise, shape_error=shape_error, held=held)

    solution = _solve(stamps, unknowns, seeing=seeing)
    model = unknowns.model(solution.values)
    covariance = solution.covariance
    # Other stars miss the source's PSF a little more than the source does, for their colours and places.
    floor = ACCURACY.star_shape_error**2 * np.eye(len(unknowns.modes))
    shape_errors = np.linalg.cholesky(covariance[unknowns.shape, unknowns.shape] + floor).T
    detector_errors, fault = _detector_faults(solution, unknowns, slope=np.median([s.slope for s in stamps]).item())

    x, y = model.positions[0].tolist()
    source = Source(
        position=(x, y),
        position_err=float(np.sqrt(np.trace(covariance[unknowns.shift, unknowns.shift]) / 2)),
        psf=in_unit_of(psf, model.psf),
        psf_errors=np.tensordot(shape_errors, unknowns.modes, 1),
        reference_noise=model.reference_noise,
        jitter=unknowns.changes * solution.jitter[:, None, None],
        detector_errors=detector_errors,
    )
    return SourceFit(source, model.positions[1:], _mismatch_in(solution.frames), fault)


def _fitted_box(priors: Sequence[PositionPrior], seeing: float) -> Box:
    """The pixels that hold the source with its wings, and the cores of its neighbours."""
    around_source = Box.around(priors[0].position, math.ceil(_FIT_RADIUS * seeing + 1))
    positions = np.array([prior.position for prior in priors])
    return bounding_box([around_source, *squares_around(positions, math.ceil(_NEIGHBOUR_RADIUS * seeing))])


def _solve(stamps: Sequence[Stamp], unknowns: Unknowns, *, seeing: float) -> _Solution:
    """Take Gauss–Newton steps from the priors' centre, until the stars stop moving and the PSF stops changing."""
    values = np.zeros(unknowns.count)
    jitter = np.full(len(unknowns.changes), ACCURACY.source_shape_error)
    mismatch = TYPICAL_MISMATCH
    for number in range(_MOST_STEPS):
        frames = linearise_frames(stamps, unknowns.model(values), unknowns.modes, mismatch=mismatch, seeing=seeing)
        if not frames:
            raise StageError("No frame shows enough of the source to place it. Check [target].")
        fit = LinearFit(frames, unknowns, values, jitter)
        for _ in range(_JITTER_PASSES):
            jitter = measure_jitter(frames, fit.residuals, unknowns.sizes)
            fit = LinearFit(frames, unknowns, values, jitter)

        longest_shift = np.linalg.norm(unknowns.shifts(fit.step), axis=1).max()
        values = values + fit.step * min(1.0, _LONGEST_STEP * unknowns.fwhm / (longest_shift + 1e-30))
        measured = _mismatch_in(frames)
        mismatch = max(measured.usual(near_flux=measured.flux.max(initial=0)), TYPICAL_MISMATCH)
        shape_has_settled = np.linalg.norm(fit.step[unknowns.shape]) < ACCURACY.source_shape_error
        if number > 0 and longest_shift < _CONVERGED and shape_has_settled:
            break
    return _Solution(values, jitter, frames, fit.covariance)


def _mismatch_in(frames: Sequence[FrameEquations]) -> SourceMismatch:
    return SourceMismatch(np.array([frame.flux for frame in frames]), np.array([frame.mismatch for frame in frames]))


def _detector_faults(solution: _Solution, unknowns: Unknowns, *, slope: float) -> tuple[Array, DetectorFault | None]:
    """The `Source.detector_errors`, and the likeliest fault if any is significant.

    The faults mimic one another, so every one that the frames ask for is counted, each at its whole fitted amplitude.
    """
    psf = unknowns.model(solution.values).psf
    light = np.array([max(frame.light, frame.flux_err) for frame in solution.frames])
    patterns = np.array([fault_patterns(flux * psf, slope) for flux in light]) - fault_patterns(0 * psf, slope)

    as_changes = unknowns.as_changes(patterns - np.median(patterns, axis=0))

    # With the shape all but free, only a change with brightness counts, and no mere error of the stars' PSF.
    # A strong fault passes for jitter, so the jitter is measured again once the likeliest fault is taken out.
    jitter = solution.jitter
    for _ in range(2):
        fits = LinearFit(solution.frames, unknowns, solution.values, jitter, looser=_FREE).with_each(as_changes)
        sigmas = np.abs([fit.amplitude.sigmas for fit in fits])
        likeliest = int(sigmas.argmax())
        jitter = measure_jitter(solution.frames, fits[likeliest].residuals, unknowns.sizes)
    significant = sigmas > ACCURACY.detector_fault_sigmas
    if not significant.any():
        return np.zeros((0, *psf.shape)), None

    errors = np.array([frame.flux_err for frame in solution.frames])
    left = left_in_b(patterns, light, errors) * np.array([fit.amplitude.value for fit in fits])[:, None, None]
    share_in_b = float(np.linalg.norm(left[likeliest]) / np.linalg.norm(psf) / light.min())
    return left[significant], DetectorFault(FAULTS[likeliest], float(sigmas[likeliest]), share_in_b)
