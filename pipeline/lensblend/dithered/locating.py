"""Where the source lies, from what a constant sky leaves of the frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from lensblend.data.arrays import Array, Position
from lensblend.data.masks import distance_from
from lensblend.data.noise import with_light_error
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.dithered.frame_fit import AREA, FittedFrame, SourceOnSky, nearest_nodes
from lensblend.dithered.splines import shapes_at

TARGET_RADIUS = 2.5 * OVERSAMPLING  # fine pixels from the target within which the source is looked for

_ROUGH_MODEL = 0.1  # of a star's light, by which the first model may be off


def most_variable_place(frames: Sequence[FittedFrame], shape: tuple[int, ...], target: Position) -> Position:
    """The place near the target, on a fine grid of that shape, at which the frames are brightest above their model."""
    excess = np.zeros(shape[0] * shape[1])
    for frame in frames:
        light = frame.pixels.counts - frame.left - frame.fit.background
        allowed = 2 * np.sqrt(with_light_error(frame.variance, light, _ROUGH_MODEL))
        # The root keeps one cosmic ray from outweighing a change in many frames.
        beyond = np.sqrt(np.maximum(np.abs(frame.left) - allowed, 0))
        excess += np.bincount(nearest_nodes(frame.xy, shape), beyond, len(excess))
    smoothed = ndimage.gaussian_filter(excess.reshape(shape), OVERSAMPLING / 2)
    smoothed[distance_from(target, shape) > TARGET_RADIUS] = 0
    if not smoothed.any():
        return target
    y, x = np.unravel_index(smoothed.argmax(), shape)
    return float(x), float(y)


def better_position(frames: Sequence[FittedFrame], source: SourceOnSky, light_error: float) -> Position:
    """One Gauss–Newton step in the source's position, from the dipoles that grow with its flux from frame to frame."""
    flux = np.array([frame.source_flux for frame in frames])
    dipoles = [_dipole(frame, source, light_error) for frame in frames]
    information = np.array([one for one, _ in dipoles])
    evidence = np.array([one for _, one in dipoles])
    # A dipole that all the frames share is an error of the constant sky.
    change = flux - np.average(flux, weights=np.trace(information, axis1=1, axis2=2) + 1e-30)
    step = np.linalg.solve(np.tensordot(change**2, information, 1) + np.eye(2), change @ evidence)
    x, y = source.position + step.clip(-OVERSAMPLING / 2, OVERSAMPLING / 2)
    return float(x), float(y)


def _dipole(frame: FittedFrame, source: SourceOnSky, light_error: float) -> tuple[Array, Array]:
    """The normal matrix, (2, 2), and its right side, (2,), for the source's flux × shift in one frame."""
    near = np.flatnonzero(source.distance_of(frame.xy) < TARGET_RADIUS)
    slopes = -AREA * frame.fit.scale * shapes_at(source.spline, frame.xy[near])[:, -2:].astype(float)
    light = frame.pixels.counts[near] - frame.fit.background
    weighted = slopes.T / with_light_error(frame.variance[near], light, light_error)
    return weighted @ slopes, weighted @ frame.left[near]
