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
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.stamp import Stamp
from lensblend.data.value import Value
from lensblend.errors import StageError
from lensblend.photometry.detector_faults import FAULTS, DetectorFault, fault_patterns, left_in_b
from lensblend.photometry.difference import part_of
from lensblend.photometry.psf import fwhm_of, in_unit_of, position_slopes, shape_modes
from lensblend.photometry.psf_mismatch import TYPICAL_MISMATCH, SourceMismatch
from lensblend.photometry.source import Source
from lensblend.photometry.source_equations import FrameEquations, SourceModel, linearise_frames
from lensblend.photometry.squares import bounding_box, squares_around

_MOST_JITTER = 0.1  # as a share of the PSF
_JITTER_PASSES = 2  # in each step
_FIT_RADIUS = 2.5  # in FWHM, around the source
_NEIGHBOUR_RADIUS = 1.5  # and around each neighbour
_MOST_STEPS = 6
_LONGEST_STEP = 0.3  # in FWHM
_FREE = 30.0  # times a prior's error
_CONVERGED = 0.01  # pixels
_RESIDUAL_TERM = -1  # its place among the terms of `FrameEquations`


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
    fault: DetectorFault | None = None  # where the source's shape changes with its brightness

    @property
    def positions(self) -> Array:
        """(1 + neighbours, 2): the source's x and y, and then the neighbours'."""
        return np.vstack([self.source.position, self.neighbours])


class _Unknowns:
    """The layout of what the frames share, as one vector whose prior is centred on zero.

    Attributes:
        shift: the slice that holds the source's x and y less its prior's, in pixels.
        shape: the slice that holds the amplitudes of the `shape_modes`.
        noise: the slice that holds the reference's noise, as a flux times each of the `changes`.
        neighbour_shifts: the slice that holds each neighbour's x and y less its prior's.
        sizes: (changes,), the shift or amplitude at which each change is about as large as the PSF itself.
        changes: (changes, side, side), those of the source's x, y and shape, at those sizes.
    """

    def __init__(
        self, psf: Array, priors: Sequence[PositionPrior], *, flux_noise: float, shape_error: float, held: bool
    ) -> None:
        """The arguments are those of `fit_source`. `flux_noise` is the photon error of a faint star's flux."""
        self._psf = psf
        self._start = np.array([prior.position for prior in priors])
        self._position_errors = np.repeat([prior.error for prior in priors], 2)
        self._flux_noise = flux_noise
        self._shape_error = shape_error
        self._held = held
        self.fwhm = fwhm_of(psf)
        self.modes = shape_modes(psf, self.fwhm)
        self.sizes = np.append(np.full(2, self.fwhm / 2), np.ones(len(self.modes)))
        self.changes = np.concatenate([position_slopes(psf), self.modes]) * self.sizes[:, None, None]

        count = len(self.changes)
        self.shift = slice(0, 2)
        self.shape = slice(2, count)
        self.noise = slice(count, 2 * count)
        self.neighbour_shifts = slice(2 * count, None)
        self.count = 2 * count + 2 * len(priors[1:])

    def prior_errors(self, reference_jitter: Array) -> Array:
        """(unknowns,). Besides its photon noise, the reference has `reference_jitter`: a flux for each change."""
        errors = np.empty(self.count)
        errors[self.shift] = self._position_errors[:2]
        errors[self.shape] = self._shape_error
        errors[self.noise] = np.hypot(self._flux_noise, reference_jitter)
        errors[self.neighbour_shifts] = self._position_errors[2:]
        return errors

    def shifts(self, values: Array) -> Array:
        """(1 + neighbours, 2): those of the source, and then of each neighbour."""
        return np.append(values[self.shift], values[self.neighbour_shifts]).reshape(-1, 2)

    def model(self, values: Array) -> SourceModel:
        """The positions, the PSF and the reference's noise that these values stand for."""
        return SourceModel(
            positions=self._start + self.shifts(values),
            psf=self._psf + np.tensordot(values[self.shape], self.modes, 1),
            reference_noise=np.tensordot(values[self.noise], self.changes, 1),
        )

    def as_changes(self, images: Array) -> Array:
        """(..., changes): the shifts and amplitudes that, with a flux and a sky, best match images like the PSF."""
        basis = np.concatenate([self.changes / self.sizes[:, None, None], [self._psf, np.ones_like(self._psf)]])
        solver = np.linalg.pinv(basis.reshape(len(basis), -1))[:, : len(self.changes)]
        return images.reshape(*images.shape[:-2], -1) @ solver

    def slopes(self, frame: FrameEquations) -> Array:
        """(unknowns, terms): the derivative of a frame's model by each unknown, as a sum of that frame's terms."""
        each_term = np.eye(len(frame.products))
        changes = each_term[: len(self.changes)]
        neighbour_slopes = each_term[len(self.changes) : _RESIDUAL_TERM]
        by_place_and_shape = changes * (0.0 if self._held else frame.flux)
        return np.vstack([by_place_and_shape, changes * self.sizes[:, None], neighbour_slopes])


@dataclass(frozen=True)
class _PatternFit:
    """A `_LinearFit` with one more pattern."""

    amplitude: Value
    residuals: Array  # as in `_LinearFit`


class _LinearFit:
    """One Gauss–Newton step: the fit of all the frames' linearised equations together, for a given jitter.

    Attributes:
        step: (unknowns,), the change that lowers χ² most.
        covariance: of the unknowns, scaled up if χ² is high.
        residuals: (frames, terms), what that step leaves in each frame, as a sum of its terms.
    """

    def __init__(
        self,
        frames: Sequence[FrameEquations],
        unknowns: _Unknowns,
        values: Array,
        jitter: Array,
        *,
        looser: float = 1.0,
    ) -> None:
        """Solve for the step.

        Args:
            frames: their equations.
            unknowns: their layout.
            values: of the unknowns, about which the frames were linearised.
            jitter: see `_jitter`.
            looser: a factor on the errors of all the priors.
        """
        self._slopes = np.array([unknowns.slopes(frame) for frame in frames])
        self._products = _with_jitter_as_noise(frames, jitter * unknowns.sizes)
        reference_light = np.median([frame.light - frame.flux for frame in frames])
        prior_weights = (looser * unknowns.prior_errors(jitter * reference_light)) ** -2

        self._overlaps = self._slopes @ self._products  # (frames, unknowns, terms)
        normal = np.tensordot(self._overlaps, self._slopes, ([0, 2], [0, 2])) + np.diag(prior_weights)
        self._inverse = np.linalg.inv(normal)
        self.step = self._inverse @ (self._overlaps[..., _RESIDUAL_TERM].sum(0) - prior_weights * values)

        self.residuals = -self.step @ self._slopes
        self.residuals[:, _RESIDUAL_TERM] = 1
        chi2 = np.einsum("ft,ftu,fu->", self.residuals, self._products, self.residuals)
        self.covariance = self._inverse * max(1.0, chi2 / sum(frame.pixels for frame in frames))

    def with_each(self, patterns: Array) -> list[_PatternFit]:
        """The fit of each further pattern, alone, beside the unknowns.

        Some frames miss their PSF far more than others, so an error is at least what the frames' own scatter gives.

        Args:
            patterns: (frames, patterns, changes), each as a sum of the changes of the source's place and shape.
        """
        other_terms = self._products.shape[-1] - patterns.shape[-1]
        patterns = np.pad(patterns, [(0, 0), (0, 0), (0, other_terms)])
        mimicking_step = np.einsum("fut,fkt->ku", self._overlaps, patterns) @ self._inverse
        distinct = patterns - mimicking_step @ self._slopes
        weighted = distinct @ self._products
        information = (weighted * patterns).sum(2)  # (frames, patterns), as is the next
        evidence = (weighted * self.residuals[:, None]).sum(2)
        total = np.maximum(information.sum(0), 1e-300)
        amplitudes = evidence.sum(0) / total

        leverage = np.clip((weighted * distinct).sum(2) / total, 0, 0.9)
        if_left_out = (evidence - amplitudes * leverage * total) / (total * (1 - leverage))  # the jackknife
        errors = np.sqrt(np.maximum(1 / total, (if_left_out**2).sum(0)))
        return [
            _PatternFit(Value(amplitude, error), self.residuals - amplitude * distinct[:, index])
            for index, (amplitude, error) in enumerate(zip(amplitudes.tolist(), errors.tolist(), strict=True))
        ]


@dataclass(frozen=True)
class _Solution:
    """Where the Gauss–Newton steps ended."""

    values: Array  # of the `_Unknowns`
    jitter: Array  # see `_jitter`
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
    unknowns = _Unknowns(psf, priors, flux_noise=flux_noise, shape_error=shape_error, held=held)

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


def _solve(stamps: Sequence[Stamp], unknowns: _Unknowns, *, seeing: float) -> _Solution:
    """Take Gauss–Newton steps from the priors' centre, until the stars stop moving and the PSF stops changing."""
    values = np.zeros(unknowns.count)
    jitter = np.full(len(unknowns.changes), ACCURACY.source_shape_error)
    mismatch = TYPICAL_MISMATCH
    for number in range(_MOST_STEPS):
        frames = linearise_frames(stamps, unknowns.model(values), unknowns.modes, mismatch=mismatch, seeing=seeing)
        if not frames:
            raise StageError("No frame shows enough of the source to place it. Check [target].")
        fit = _LinearFit(frames, unknowns, values, jitter)
        for _ in range(_JITTER_PASSES):
            jitter = _jitter(frames, fit.residuals, unknowns.sizes)
            fit = _LinearFit(frames, unknowns, values, jitter)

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


def _with_jitter_as_noise(frames: Sequence[FrameEquations], jitter: Array) -> Array:
    """(frames, terms, terms): the frames' `products`, once each frame's own miss of the PSF is integrated out.

    `jitter` is (changes,): the rms amplitude of each of the first terms, for a unit of light at the source.
    """
    count = len(jitter)
    products = np.array([frame.products for frame in frames])
    amplitudes = np.outer([frame.light for frame in frames], jitter)
    with_jitter = products[:, :count] * amplitudes[:, :, None]
    normals = with_jitter[:, :, :count] * amplitudes[:, None, :] + np.eye(count)
    return products - with_jitter.swapaxes(1, 2) @ np.linalg.solve(normals, with_jitter)  # Woodbury's identity


def _jitter(frames: Sequence[FrameEquations], residuals: Array, sizes: Array) -> Array:
    """(changes,): the rms by which single frames' PSFs miss the model in each change, as a share of the PSF.

    Each frame has its own amplitudes, drawn from Gaussians whose widths are wanted. Those are found by maximising the
    evidence, with the iteration of MacKay (1992).

    Args:
        frames: their equations.
        residuals: those of a `_LinearFit`.
        sizes: those of the `_Unknowns`.
    """
    count = len(sizes)
    products = np.array([frame.products[:count] for frame in frames])
    scales = np.outer([frame.light for frame in frames], sizes)
    normals = products[:, :, :count] * scales[:, :, None] * scales[:, None, :]
    gradients = scales * (products @ residuals[..., None])[..., 0]
    variance = np.full(count, ACCURACY.source_shape_error**2)
    for _ in range(8):
        covariances = np.linalg.inv(normals + np.diag(1 / variance))
        amplitudes = (covariances @ gradients[..., None])[..., 0]
        well_measured_frames = (1 - np.diagonal(covariances, axis1=1, axis2=2) / variance).sum(0)
        # The added one keeps noise alone from passing for jitter where the source is faint.
        variance = np.clip((amplitudes**2).sum(0) / (well_measured_frames + 1), 1e-12, _MOST_JITTER**2)
    return np.sqrt(variance)


def _detector_faults(solution: _Solution, unknowns: _Unknowns, *, slope: float) -> tuple[Array, DetectorFault | None]:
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
        fits = _LinearFit(solution.frames, unknowns, solution.values, jitter, looser=_FREE).with_each(as_changes)
        sigmas = np.abs([fit.amplitude.sigmas for fit in fits])
        likeliest = int(sigmas.argmax())
        jitter = _jitter(solution.frames, fits[likeliest].residuals, unknowns.sizes)
    significant = sigmas > ACCURACY.detector_fault_sigmas
    if not significant.any():
        return np.zeros((0, *psf.shape)), None

    errors = np.array([frame.flux_err for frame in solution.frames])
    left = left_in_b(patterns, light, errors) * np.array([fit.amplitude.value for fit in fits])[:, None, None]
    share_in_b = float(np.linalg.norm(left[likeliest]) / np.linalg.norm(psf) / light.min())
    return left[significant], DetectorFault(FAULTS[likeliest], float(sigmas[likeliest]), share_in_b)
