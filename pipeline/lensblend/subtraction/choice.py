"""Which frames make the reference, and which are too blurred to keep."""

from __future__ import annotations

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.frame import Frame
from lensblend.data.masks import distance_from

_FEWEST_FRAMES = 4
_MOST_FRAMES = 10
_SHARE_OF_FRAMES = 0.12
_COST_RANGE = 0.3  # a member may be worse than the best frame by as much as 35% in seeing would make it
_MOST_PIXELS = 5 * 2048**2  # all the members are in memory at once


def too_blurred(dataset: Dataset[Epoch]) -> dict[str, str]:
    """Why each frame whose seeing stands apart from the rest is not kept, by its name."""
    limit = blur_limit(np.array([epoch.major_fwhm for epoch in dataset.epochs]))
    return {
        epoch.name: f"its stars are {epoch.major_fwhm:.1f} pixels wide, far beyond the other frames (limit {limit:.1f})"
        for epoch in dataset.epochs
        if epoch.major_fwhm > limit
    }


def broad_fwhm(dataset: Dataset[Epoch]) -> float:
    """The seeing for which the kernel basis is sized, in pixels: nine frames in ten are sharper."""
    return float(np.percentile([epoch.major_fwhm for epoch in dataset.epochs], 90))


def reference_epochs(dataset: Dataset[Epoch], source: Position | None) -> list[Epoch]:
    """The frames that make the best reference, the anchor first. `source` is the source's place, if it is known."""
    noise, source_flux = np.zeros((2, len(dataset)))
    for index, epoch in enumerate(dataset.epochs):
        frame = epoch.frame()
        sky_variance = frame.noise.variance(np.full((1, 1), epoch.sky)).item()
        noise[index] = sky_variance**0.5 / epoch.flux_ratio
        if source is not None:
            source_flux[index] = light_at(frame, source, fwhm=epoch.fwhm) / epoch.flux_ratio
    chosen = choose_members(
        fwhm=np.array([epoch.major_fwhm for epoch in dataset.epochs]),
        noise=noise,
        coverage=np.array([epoch.coverage for epoch in dataset.epochs]),
        source_flux=source_flux,
        pixels=dataset.shape[0] * dataset.shape[1],
    )
    return [dataset.epochs[index] for index in chosen]


def blur_limit(fwhm: Array) -> float:
    """The FWHM beyond which a frame stands apart from the rest, and would set the worst seeing for all of them."""
    return float(max(1.6 * np.median(fwhm), 1.35 * np.percentile(fwhm, 90, method="lower")))


def light_at(frame: Frame, position: Position, *, fwhm: float) -> float:
    """The rough flux of the star at that position, or NaN if any pixel of it is masked."""
    box = Box.around(position, round(3 * fwhm))
    image = box.cut(frame.image)
    mask = box.cut(frame.mask, 1)
    distance = distance_from(box.local(position), box.shape)
    if mask[distance < 1.5 * fwhm].any():
        return np.nan
    sky = np.percentile(image[mask == 0], 20)
    return float((image[distance < fwhm] - sky).sum())


def choose_members(*, fwhm: Array, noise: Array, coverage: Array, source_flux: Array, pixels: int) -> list[int]:
    """The frames of the reference, as indices. The first is the anchor, whose PSF the others are given.

    A frame is good if it is sharp and deep, covers the grid, and has a faint source, since an error in the PSF
    multiplies the source's change from the reference.

    Args:
        fwhm: (frames,) pixels.
        noise: (frames,), the rms of a sky pixel, on one flux scale for all.
        coverage: (frames,), the share of the grid that each covers.
        source_flux: (frames,), on the scale of `noise`; NaN where it is not known.
        pixels: the size of the grid, which limits how many members fit in memory.
    """
    cost = np.log(fwhm) + 0.2 * np.log(noise) + 0.8 * (1 - coverage) + 0.3 * _brightness_cost(source_flux)
    wanted = max(_FEWEST_FRAMES, round(_SHARE_OF_FRAMES * len(fwhm)))
    fit_in_memory = max(3, _MOST_PIXELS // pixels)
    best = np.argsort(cost, kind="stable")[: min(wanted, _MOST_FRAMES, fit_in_memory)]
    members = best[cost[best] < cost.min() + _COST_RANGE]
    # Matching to a broader one would discard the fine detail that the sharpest frames of the dataset need.
    anchor = members[np.argmin(fwhm[members])]
    return [int(anchor), *(int(index) for index in members if index != anchor)]


def _brightness_cost(source_flux: Array) -> Array:
    """(frames,): 0 where the source is at its faintest, over 1 at an event's peak, and 4 where its flux is NaN."""
    known = np.isfinite(source_flux)
    if not known.any():
        return np.zeros(len(source_flux))
    faintest, brightest = np.percentile(source_flux[known], [5, 100])
    baseline = max(abs(faintest), 0.02 * (brightest - faintest), 1e-30)
    rise = np.maximum(source_flux - faintest, 0) / baseline
    share_of_peak = rise / max(rise[known].max(), 0.5)
    return np.where(known, share_of_peak + 0.4 * np.log1p(rise), 4)
