"""Each frame's flux scale and background at the source (the paper's section 2), checked on constant stars."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, weighted_median
from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.registration.stars import find_stars
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import SubtractedEpoch

_CHECK_STARS = 30
_CHECK_RADIUS = 256  # pixels: the scale matters at the source, so the stars come from around it where there are enough
_LEAST_SNR = 10
_FULL_SNR = 100  # beyond it, a star's error is the flat field's and not its photons'
_MOST_MASKED = 0.25  # of a star's stamp: frames with no darks have a hot pixel near every star
_FEWEST_FOR_OFFSET = 2  # stars: a lone one has no other to predict it
_FEWEST_FOR_SCATTER = 4
_WORST_MISFIT = 0.25  # a frame whose stars scatter by more does not show the reference's sky


@dataclass(frozen=True)
class FluxScale:
    """(frame − background) / scale compares pixel by pixel with the reference at that frame's seeing.

    The residuals that check it are those that the stars have when they are left out of the kernel's fit.
    """

    scale: float  # at the source
    background: float  # at the source, in the frame's units
    offset: float  # the constant stars' median fractional residual: 0 if the scale holds. NaN with no stars
    scatter: float  # of those residuals. NaN where they are too few to show it
    stars: int  # how many there were
    error: float = (
        math.nan
    )  # fractional: the kernel's error at the source, and what the stars miss by beyond their noise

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
    """The sum of the frame's kernel at the source, and how well it predicts constant stars.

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
    background = frame.kernel.background(Box.around(source, 0)).item()

    difference, model = frame.star_stamps(stars, max(round(1.5 * epoch.fwhm), 2))
    in_fit = fractional_residuals(difference, model)
    snr = np.linalg.norm(_profiles(model), axis=(1, 2)) / epoch.quality.unit
    clear = np.isfinite(in_fit) & (snr > _LEAST_SNR)
    count = int(clear.sum())
    if count < _FEWEST_FOR_OFFSET:
        return FluxScale(scale, background, math.nan, math.nan, stars=0, error=epoch.quality.flux_error)

    # A frame is refused only if even the stars that fixed its kernel do not subtract.
    own_weights = 1 / (snr[clear] ** -2.0 + _FULL_SNR**-2.0)
    misfit = 1.4826 * float(weighted_median(np.abs(in_fit[clear]), own_weights))
    if misfit > _WORST_MISFIT:
        raise FrameError(f"after subtraction its brightest stars still scatter by {misfit:.0%}")

    # A left-out star's residual holds its own noise, and that of the others, which predict it.
    residuals = in_fit[clear] + frame.kernel.left_out.at(stars[clear])
    weights = 1 / (1 / own_weights + 1 / (own_weights.sum() - own_weights))
    offset = float(weighted_median(residuals, weights))
    scatter = _scatter(residuals - offset, weights) if count >= _FEWEST_FOR_SCATTER else math.nan
    error = math.hypot(epoch.quality.flux_error, _unexplained_error(residuals, weights, offset))
    return FluxScale(scale, background, offset, scatter, stars=count, error=error)


def _unexplained_error(residuals: Array, weights: Array, offset: float) -> float:
    """What the stars' disagreement adds to the error of the scale. The kernel's own error holds their noise already.

    Args:
        residuals: (stars,), each one's share of its light.
        weights: (stars,), their inverse variances.
        offset: their weighted median.
    """
    mean_variance = 1 / weights.sum()
    chi2 = float(weighted_median(weights * residuals**2, weights))  # for each star. Noise alone gives about a half
    return math.sqrt(max(offset**2 - mean_variance, (chi2 - 1) * mean_variance, 0))


def _scatter(deviations: Array, weights: Array) -> float:
    """A robust sigma of deviations from their own weighted median. The nearest is left out, since it is that median."""
    others = np.argsort(np.abs(deviations))[1:]
    return 1.4826 * float(weighted_median(np.abs(deviations[others]), weights[others]))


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


def scale_notes(datasets: Mapping[str, Sequence[FluxScale]], *, left_out: bool = True) -> list[str]:
    """How well the scale holds in each dataset, given its frames' scales by its name.

    `left_out` says whether each star's residual is that of a kernel which was fitted without it.
    """
    stars = "constant stars left out of the kernel's fit" if left_out else "constant stars"
    notes = []
    for name, scales in datasets.items():
        offsets = [scale.offset for scale in scales if scale.stars]
        if not offsets:
            continue
        scatters = [scale.scatter for scale in scales if not math.isnan(scale.scatter)]
        single = "they are too few to show their own scatter"
        if 2 * len(scatters) >= len(offsets):
            single = f"single stars scatter by {np.median(scatters):.2%}"
        notes.append(
            f"On {stars}, the flux scale{_of(name, datasets)} holds to "
            f"{np.sqrt(np.mean(np.square(offsets))):.2%} (rms over the frames), and {single}."
        )
    return notes


def scale_warnings(datasets: Mapping[str, Sequence[FluxScale]]) -> list[str]:
    """For each dataset whose scale is unchecked or loose, given its frames' scales by its name."""
    warnings = []
    for name, scales in datasets.items():
        if 2 * sum(scale.stars > 0 for scale in scales) < len(scales):
            warnings.append(
                f"The flux scale{_of(name, datasets)} cannot be checked: that takes {_FEWEST_FOR_OFFSET} constant "
                "stars beside the source, and most frames show fewer."
            )
        if (error := np.median([scale.error for scale in scales])) > ACCURACY.loose_flux_scale:
            warnings.append(
                f"The field's stars are so few or faint that they fix a frame's flux scale{_of(name, datasets)} only "
                f"to {error:.1%}, and its PSF no better. Do not trust a verdict from them. A wider field would hold "
                "more: give larger frames, or widen [target] window if you set one."
            )
    return warnings


def _of(name: str, datasets: Mapping[str, object]) -> str:
    return f" in {name}" if len(datasets) > 1 else ""
