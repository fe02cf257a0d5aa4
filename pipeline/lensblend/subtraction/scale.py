"""Each frame's flux scale and background at the source (the paper's section 2), checked on constant stars."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array, Position, weighted_median
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.registration.stars import find_stars
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import SubtractedEpoch

_CHECK_STARS = 30
_CHECK_RADIUS = 256  # pixels: the scale matters at the source, so the stars come from around it
_LEAST_SNR, _FULL_SNR = 10, 100  # beyond the second, a star's error is the flat field's and not its photons'
_MOST_MASKED = 0.25  # of a star's stamp: frames with no darks have a hot pixel near every star
_LOOSE_SCALE = 0.015
_WORST_SCATTER = 0.25


@dataclass(frozen=True)
class FluxScale:
    """(frame − background) / scale compares pixel by pixel with the reference at that frame's seeing."""

    scale: float  # at the source
    background: float  # at the source, in the frame's units
    offset: float  # the constant stars' median fractional residual: 0 if the scale holds
    scatter: float  # of those residuals
    stars: int  # how many there were
    error: float = math.nan  # fractional: the kernel's noise, the offset and its error, in quadrature

    def applied_to(self, epoch: SubtractedEpoch) -> SubtractedEpoch:
        """The epoch with this scale, and with how well it is known."""
        return replace(
            epoch, scale=self.scale, scale_offset=self.offset, scale_stars=self.stars, scale_error=self.error
        )


def scale_stars(reference: Reference, source: Position) -> Array:
    """The x and y, of shape (stars, 2), of the bright stars around the source on which the scale is checked."""
    whole = Box.of(reference.image.shape)
    for box in (Box.around(source, _CHECK_RADIUS).overlap(whole), whole):  # in a sparse field, all of it
        found = find_stars(box.cut(reference.image), box.cut(reference.mask, 0))
        positions = np.c_[found.x + box.x0, found.y + box.y0]
        positions = positions[np.hypot(*(positions - source).T) > 4 * reference.fwhm][:_CHECK_STARS]
        if len(positions) == _CHECK_STARS or box == whole:
            break
    return positions


def measure_scale(epoch: SubtractedEpoch, source: Position, stars: Array) -> FluxScale:
    """The sum of the frame's kernel at the source, and how well constant stars subtract with it.

    Args:
        epoch: a frame whose scale is not yet applied.
        source: the source's x and y on its grid.
        stars: (stars, 2), from `scale_stars`.

    Raises:
        FrameError: If the frame's stars are not those of the reference.
    """
    frame = epoch.open()
    scale = float(frame.kernel.at(source).sum())
    if not scale > 0:
        raise FrameError("it shows none of the reference's stars")
    difference, model = frame.star_stamps(stars, max(round(1.5 * epoch.fwhm), 2))
    residuals = fractional_residuals(difference, model)
    snr = np.linalg.norm(_profiles(model), axis=(1, 2)) / epoch.quality.unit
    clear = np.isfinite(residuals) & (snr > _LEAST_SNR)
    residuals = residuals[clear]
    weights = 1 / (snr[clear] ** -2.0 + _FULL_SNR**-2.0)
    offset = scatter = math.nan
    error = epoch.quality.flux_error
    if len(residuals):
        offset = float(weighted_median(residuals, weights))
        scatter = 1.4826 * float(weighted_median(np.abs(residuals - offset), weights))
        # The same stars fixed the kernel, so a few of them agree with it better than their noise allows.
        offset_variance = max(scatter**2 * (weights**2).sum() / weights.sum() ** 2, 1 / weights.sum())
        error = math.sqrt(error**2 + offset**2 + offset_variance)
    if scatter > _WORST_SCATTER:
        raise FrameError(f"after subtraction its brightest stars still scatter by {scatter:.0%}")
    background = frame.kernel.background(Box.around(source, 0)).item()
    return FluxScale(scale, background, offset=offset, scatter=scatter, stars=len(residuals), error=error)


def fractional_residuals(difference: Array, stars: Array) -> Array:
    """For each star, the share of its light that the subtraction left. NaN if much of it is masked.

    Args:
        difference: (stars, rows, columns), a stamp of the difference around each.
        stars: the same stamps of the frame's model, in the same unit.
    """
    missing = np.isnan(difference)
    profile = _profiles(np.where(missing, np.nan, stars))
    shares = (np.nan_to_num(difference) * profile).sum((1, 2)) / np.maximum((profile**2).sum((1, 2)), 1e-30)
    middle = missing.shape[-1] // 2
    return np.where(missing[:, middle, middle] | (missing.mean((1, 2)) > _MOST_MASKED), np.nan, shares)


def _profiles(stamps: Array) -> Array:
    """Each stamp about its own mean, with 0 where it is NaN."""
    seen = np.isfinite(stamps)
    filled = np.where(seen, stamps, 0)
    return (filled - filled.sum((1, 2), keepdims=True) / np.maximum(seen.sum((1, 2), keepdims=True), 1)) * seen


def scale_notes(datasets: Mapping[str, Sequence[FluxScale]]) -> list[str]:
    """How well the scale holds in each dataset, given its frames' scales by its name."""
    notes = []
    for name, scales in datasets.items():
        if checked := [scale for scale in scales if scale.stars]:
            notes.append(
                f"On constant stars the flux scale{_of(name, datasets)} holds to "
                f"{np.sqrt(np.mean([s.offset**2 for s in checked])):.2%} (rms over the frames), and single stars "
                f"scatter by {np.median([s.scatter for s in checked]):.2%}."
            )
    return notes


def scale_warnings(datasets: Mapping[str, Sequence[FluxScale]]) -> list[str]:
    """For each dataset whose scale is unchecked or loose, given its frames' scales by its name."""
    warnings = []
    for name, scales in datasets.items():
        if not any(scale.stars for scale in scales):
            warnings.append(f"There is no constant star to check the flux scale{_of(name, datasets)} on.")
        if (error := np.median([scale.error for scale in scales])) > _LOOSE_SCALE:
            warnings.append(
                f"The field's stars are so few or faint that they fix a frame's flux scale{_of(name, datasets)} only "
                f"to {error:.1%}, and its PSF no better. Do not trust a verdict from them; use a larger window if "
                "there is one."
            )
    return warnings


def _of(name: str, datasets: Mapping[str, object]) -> str:
    return f" in {name}" if len(datasets) > 1 else ""
