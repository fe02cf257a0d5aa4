"""The paper's B and S on one tile, from frames matched to the worst seeing."""

from __future__ import annotations

import numpy as np
from scipy import fft

from lensblend.coadd.design import DesignMatrix, PlaneSums
from lensblend.coadd.seeing import TargetSeeing, matching_filter
from lensblend.coadd.variance import matched_variance
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Array
from lensblend.data.fourier import COARSE, Shape
from lensblend.data.stamp import FrameTile

Region = tuple[slice, slice]


class SeeingMatcher:
    """Brings frames to the target's seeing, as target ⊗ reference + matching kernel ⊗ difference.

    That equals matching kernel ⊗ frame, but masked pixels cannot spread, and constant stars cancel however the
    matching kernel errs. The result is the paper's I_i of eq. 2.

    Args:
        reference: its pixels on the tile and its margin.
        target: the worst seeing.
    """

    def __init__(self, reference: Array, target: TargetSeeing) -> None:
        self._shape: Shape = reference.shape
        self._target = target.transfer(self._shape)
        self._coarse_target = target.transfer(COARSE)
        self.reference = fft.irfft2(fft.rfft2(reference) * self._target, self._shape)

    def __call__(self, tile: FrameTile) -> tuple[Array, Array]:
        """The matched difference, and each of its pixels' variance."""
        product = matching_filter(tile.kernel_transform, self._target)
        product *= tile.transform
        coarse = matching_filter(tile.coarse_kernel, self._coarse_target)
        return fft.irfft2(product, self._shape, overwrite_x=True), matched_variance(tile.variance, coarse)


class MatchedCoadd:
    """The sums over matched frames that give B and S (eq. 2) and their errors (eq. 7), for several models at once.

    Args:
        reference: its pixels on the tile and its margin.
        target: the worst seeing.
        design: the terms of each pixel's fit.
        region: the part of the tile that its margin protects, which the results cover.
        frame_weights: (epochs,): each frame's one Q for all its pixels. Without them, each pixel has its own (eq. 6).
    """

    def __init__(
        self,
        reference: Array,
        target: TargetSeeing,
        design: DesignMatrix,
        region: Region,
        frame_weights: Array | None = None,
    ) -> None:
        """Start with no frames."""
        self._match = SeeingMatcher(reference, target)
        self._design = design
        self._region = region
        self._frame_weights = frame_weights
        shape = reference[region].shape
        pairs = design.products.shape[1]
        self._normal = PlaneSums(pairs, shape)  # Σ Q x_j x_k, for the terms x
        self._light = PlaneSums(design.columns.shape[1], shape)  # Σ Q x_j I
        self._noise = None if frame_weights is None else PlaneSums(pairs, shape)  # with the weight Q²σ²

    def add(self, tile: FrameTile, epoch: int) -> None:
        """Add the frame of the epoch with that index."""
        matched, variance = (part[self._region] for part in self._match(tile))
        seen = tile.seen[self._region]
        weight = seen / variance if self._frame_weights is None else seen * self._frame_weights[epoch]
        self._normal.add(weight, self._design.products[epoch])
        self._light.add(weight * matched, self._design.columns[epoch])
        if self._noise:
            self._noise.add(weight**2 * variance, self._design.products[epoch])

    def sums(self) -> list[Array]:
        """All that has been added up. The sums over other frames can be added to these in place."""
        return [one.total() for one in (self._normal, self._light, self._noise) if one]

    def result(self) -> list[BlendImages]:
        """Each model's images, NaN where the frames that see a pixel cannot separate B from S."""
        return [self._solve(model) for model in range(self._design.models)]

    def _solve(self, model: int) -> BlendImages:
        """B and S of the model with that index. Where Q is not the inverse variance, the errors are eq. 7's."""
        found = self._design.estimator(self._normal.total(), model)
        light = self._light.total()[self._design.terms(model)]
        b_variance, s_variance = found.b_variance, found.s_variance
        if self._noise:
            noise = self._design.matrix(self._noise.total(), model)
            b_variance, s_variance = (np.einsum("i...,ij...,j...", row, noise, row) for row in (found.b, found.s))
        # The a_i sum to one and the a'_i to zero, so the reference comes back whole in B and not at all in S.
        return BlendImages(
            b=np.where(found.b_known, (found.b * light).sum(0) + self._match.reference[self._region], np.nan),
            s=np.where(found.s_known, (found.s * light).sum(0), np.nan),
            b_err=np.sqrt(np.where(found.b_known, np.abs(b_variance), np.nan)),
            s_err=np.sqrt(np.where(found.s_known, np.abs(s_variance), np.nan)),
        )
