"""What the frames must give before B can judge any model. Each obstacle is a sentence on its cause and its remedy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.inference.controls import ControlStars
from lensblend.inference.goodness import Misfit, misfit_obstacle
from lensblend.inference.results import Sampling
from lensblend.inference.sourceless import good_light_curve, signal_of
from lensblend.photometry.measured import MeasuredDataset

REJECTED_BY_LIGHT_CURVE = (
    "The light curve itself rejects this model, so its B still holds light of the source and says nothing of the "
    "blend. Give a model that fits, or a source_fraction with baseline dates."
)
_MORE_FRAMES = "Check [target], or add frames from nearer the peak and from the baseline."


def scene_obstacle(
    datasets: Sequence[MeasuredDataset],
    controls: Sequence[ControlStars],
    sampling: Sampling,
    misfits: Sequence[Misfit] = (),
) -> str | None:
    """Why there can be no verdict, or None. One sound dataset is enough, since the others carry their errors.

    Args:
        datasets: those of the scene, the best measured first.
        controls: each one's constant stars.
        sampling: how the chains ended.
        misfits: how the scenes fit each dataset. All must fit, since they share the stars.
    """
    faults = [_dataset_obstacle(dataset, stars) for dataset, stars in zip(datasets, controls, strict=True)]
    if all(faults):
        return faults[0]
    if cause := next(filter(None, map(misfit_obstacle, misfits)), None):
        return cause
    if sampling.r_hat > ACCURACY.worst_r_hat:
        return (
            f"The sampler's chains still disagree on the stars around the source after {sampling.moves:,} moves "
            f"(R-hat is {sampling.r_hat:.2f}). Look in B's residual for a bright neighbour that the PSF does not fit."
        )
    return None


def _dataset_obstacle(dataset: MeasuredDataset, controls: ControlStars) -> str | None:
    """The first thing that this dataset lacks: constant stars, a flux scale, an event, or the source's position."""
    if controls.count < ACCURACY.fewest_control_stars:
        return (
            f"The frames of {dataset.label} show too few constant stars to measure the PSF and the systematic errors: "
            f"{controls.count}, where {ACCURACY.fewest_control_stars} are needed. Add deeper frames or larger ones, "
            "or widen [target] window if you set one."
        )
    scale_offsets = np.array(
        [e.scale_offset for e, p in zip(dataset.epochs, dataset.points, strict=True) if not p.flag]
    )
    scale_error = float(np.sqrt(np.nanmean(scale_offsets**2))) if np.isfinite(scale_offsets).any() else 0.0
    if scale_error > ACCURACY.worst_flux_scale:
        return (
            f"The flux scale of {dataset.label} holds only to {scale_error:.0%} on constant stars, and B needs it to "
            "a few per cent. Leave out the poorest frames, check the flat field and the saturation, or widen [target] "
            "window if you set one."
        )
    curve = good_light_curve(dataset)
    signal = signal_of(curve)
    brightest = abs(curve.flux.max() + dataset.calibration.zero_point)
    if signal < ACCURACY.least_signal or np.ptp(curve.flux) < ACCURACY.least_change * brightest:
        return (
            f"The target barely varies in {dataset.label} ({signal:.0f}σ over all the frames), so the source cannot be "
            f"told from the blend. {_MORE_FRAMES}"
        )
    if dataset.neighbourhood.source.position_err > ACCURACY.worst_source_position * dataset.calibration.fwhm:
        return (
            f"The target barely varies in {dataset.label}: its changes are too small to say where the source lies. "
            f"{_MORE_FRAMES}"
        )
    return None
