"""One Gauss–Newton step of `fit_source`: its unknowns, the linear fit of all the frames, and their jitter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position
from lensblend.data.value import Value
from lensblend.photometry.psf import fwhm_of, position_slopes, shape_modes
from lensblend.photometry.source_equations import FrameEquations, SourceModel

_MOST_JITTER = 0.1  # as a share of the PSF
_RESIDUAL_TERM = -1  # its place among the terms of `FrameEquations`


@dataclass(frozen=True)
class PositionPrior:
    """Where a star is thought to be before the fit."""

    position: Position  # on the dataset's grid
    error: float  # pixels, on each axis


class Unknowns:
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
        """Lay out the unknowns of the model in docs/method.md, "The source's PSF, and the unit of flux".

        The reference is in every difference, so what it gets wrong under the source is an unknown of the fit too. It
        is described by the same images as the source's own shifts and changes of shape.

        Args:
            psf: (side, side), that of the field's stars.
            priors: the source's position, and then each variable neighbour's.
            flux_noise: the photon error of a faint star's flux.
            shape_error: the prior error of each shape mode, as a share of the PSF.
            held: whether the source keeps the place and shape that it starts with.
        """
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

        changes = len(self.changes)
        neighbours = len(priors) - 1
        self.shift = slice(0, 2)
        self.shape = slice(2, changes)
        self.noise = slice(changes, 2 * changes)
        self.neighbour_shifts = slice(2 * changes, None)
        self.count = 2 * changes + 2 * neighbours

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
class PatternFit:
    """A `LinearFit` with one more pattern."""

    amplitude: Value
    residuals: Array  # as in `LinearFit`


class LinearFit:
    """One Gauss–Newton step: the fit of all the frames' linearised equations together, for a given jitter.

    Attributes:
        step: (unknowns,), the change that lowers χ² most.
        covariance: of the unknowns, scaled up if χ² is high.
        residuals: (frames, terms), what that step leaves in each frame, as a sum of its terms.
    """

    def __init__(
        self,
        frames: Sequence[FrameEquations],
        unknowns: Unknowns,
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
            jitter: see `measure_jitter`.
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

    def with_each(self, patterns: Array) -> list[PatternFit]:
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
            PatternFit(Value(amplitude, error), self.residuals - amplitude * distinct[:, index])
            for index, (amplitude, error) in enumerate(zip(amplitudes.tolist(), errors.tolist(), strict=True))
        ]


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


def measure_jitter(frames: Sequence[FrameEquations], residuals: Array, sizes: Array) -> Array:
    """(changes,): the rms by which single frames' PSFs miss the model in each change, as a share of the PSF.

    Each frame has its own amplitudes, drawn from Gaussians whose widths are wanted. Those are found by maximising the
    evidence, with the iteration of MacKay (1992).

    Args:
        frames: their equations.
        residuals: those of a `LinearFit`.
        sizes: those of the `Unknowns`.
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
