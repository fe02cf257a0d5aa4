"""Find the stars that vary more than constant stars of like brightness do, in a series of differences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.masks import grow
from lensblend.subtraction.flux_map import FluxMap, star_flux

_LEAST_EXCESS = 1.7  # a variable's scatter over that of its like
_LEAST_SIGNIFICANCE = 7.0
_LEAST_SEEN = 0.45  # of the frames; a place near an edge, or a saturated star, is masked in more
_PEERS = 15  # stars, nearest in brightness, that a candidate is compared with
_VISIBLE = 5.0  # sigmas in one frame
_DEFECT_RANK = 4  # of the peaks on empty sky: so many are defects, and not all events
_NOISE_PEAK = 1.6  # the scatter, in sigmas, that the highest peaks of pure noise reach
_SAMPLED_FWHM = 2.5  # pixels; under it a resampled hot pixel looks like a star
_STREAK = 0.1
_DIPOLE = 1 / 3  # of a change: the opposite lobe, which is 0 for a star that varies and 1 for one that only moves
_STRIP = 64  # rows worked on at a time


@dataclass(frozen=True)
class Variable:
    position: Position
    significance: float  # sigmas, against constant stars of like brightness


@dataclass(frozen=True, eq=False)
class _Variability:
    """Images of what each place's light curve shows."""

    level: Array  # its median, as a change from the reference
    faintest: Array  # the lowest change, but for a frame or so
    error: Array  # the median of its errors
    scatter: Array  # its rms about that level in sigmas, without the one worst frame; 0 where it is seldom seen
    flux_rms: Array  # the same rms, in flux
    frames: Array  # the number that the scatter rests on


def find_variables(
    maps: Sequence[FluxMap], reference: Array, *, fwhm: float, avoid: Array | None = None, step: int = 1
) -> list[Variable]:
    """The variables, the most significant first. The order of the frames does not matter, so any period is found.

    Args:
        maps: one for each frame.
        reference: (rows, columns), the image that was subtracted, with its sky near zero.
        fwhm: the frames' usual FWHM, in pixels.
        avoid: (rows, columns), true where no variable is to be sought.
        step: that of the maps, in pixels.
    """
    if len(maps) < 3:
        return []
    series = _variability(maps)
    width = fwhm / step  # the FWHM in the maps' pixels
    sky_error = float(np.median([one.sky_error for one in maps]))
    visible = _VISIBLE * sky_error

    # The reference as a map of flux: the stars, and the glow that lies under them.
    all_light = star_flux(reference, fwhm)[::step, ::step]
    starlight = ndimage.white_tophat(all_light, 2 * round(1.5 * width) + 1)
    glow = all_light - starlight

    unseen = series.frames == 0
    if avoid is not None:
        unseen |= avoid[::step, ::step]
    searched = ~grow(unseen, max(width / 2, 1))

    # Ranked in flux, a peak lies on its star; in sigmas, the star's own noise would push it aside.
    y, x = _peaks(series.flux_rms, 1.5 * width, searched & (series.scatter > 1))
    on_star = (starlight + series.faintest)[y, x] > visible
    in_halo = glow[y, x] > np.median(glow) + visible

    # What each candidate would scatter by if it were constant, in sigmas.
    stars = _peaks(starlight, width / 2, searched & (starlight > visible))
    peer_scatter = _scatter_of_peers((starlight + series.level)[y, x], starlight[stars], series.scatter[stars])
    defect_variance = _defect_variance(series.flux_rms[y, x], on_star, in_halo, sky_error)
    expected = np.sqrt(peer_scatter**2 + defect_variance / series.error[y, x] ** 2)

    excess = series.scatter[y, x] / expected
    significance = np.sqrt(series.frames[y, x] * np.maximum(excess**2 - 1, 0))
    significant = (excess > _LEAST_EXCESS) & (significance > _LEAST_SIGNIFICANCE)
    if fwhm < _SAMPLED_FWHM:
        significant &= on_star

    excess_power = np.maximum(series.scatter**2 - 1, 0)
    found = []
    for index in np.flatnonzero(significant):
        column, row = int(x[index]), int(y[index])
        is_artefact = (
            _on_a_streak(excess_power, column, row, width)
            or _is_a_shadow(all_light, series, column, row, width)
            or _only_moves(maps, column, row, width)
        )
        if not is_artefact:
            found.append(Variable((float(step * column), float(step * row)), float(significance[index])))
    return sorted(found, key=lambda variable: -variable.significance)


def _defect_variance(flux_rms: Array, on_star: Array, in_halo: Array, sky_error: float) -> Array:
    """(candidates,): the variance that defects add to a flux.

    Hot pixels that drift over empty sky show what they can do to a star as well. What changes in the halos of the
    brightest stars says nothing of the sky outside them.

    Args:
        flux_rms: (candidates,), of each one's light curve.
        on_star: (candidates,), true where a star is seen in nearly every frame.
        in_halo: (candidates,), true in the glow of a bright star.
        sky_error: of a flux on empty sky.
    """

    def shown_by(defects: Array) -> float:
        if defects.sum() < _DEFECT_RANK:
            return 0.0
        typical = np.sort(flux_rms[defects])[-_DEFECT_RANK]
        return float(max(typical**2 - (_NOISE_PEAK * sky_error) ** 2, 0))

    return np.where(in_halo, shown_by(~on_star), shown_by(~on_star & ~in_halo))


def _variability(maps: Sequence[FluxMap]) -> _Variability:
    """The statistics of every place's light curve, worked out in strips so that memory stays small."""
    shape = maps[0].sigmas.shape
    series = _Variability(*np.zeros((6, *shape), np.float32))
    for start in range(0, shape[0], _STRIP):
        rows = slice(start, start + _STRIP)
        flux, error = np.stack([one.flux_and_error(rows) for one in maps], axis=-1)  # (rows, columns, frames)
        seen = np.isfinite(flux).sum(-1)
        ranked_flux = np.sort(flux)
        ranked_error = np.sort(np.where(np.isfinite(flux), error, np.nan))
        series.level[rows] = _quantile(ranked_flux, seen, 0.5)
        series.faintest[rows] = _quantile(ranked_flux, seen, 0.04)
        series.error[rows] = _quantile(ranked_error, seen, 0.5)

        change = np.nan_to_num(flux - series.level[rows, :, None])
        # A cosmic ray or a satellite is in one frame alone, so each place's largest change is dropped.
        np.put_along_axis(change, np.abs(change).argmax(-1)[..., None], 0, -1)
        frames = np.where(seen >= max(_LEAST_SEEN * len(maps), 3), seen - 1, 0)
        series.frames[rows] = frames
        series.flux_rms[rows] = np.sqrt((change**2).sum(-1) / np.maximum(frames, 1))
        series.scatter[rows] = np.sqrt(((change / error) ** 2).sum(-1) / np.maximum(frames, 1)) * (frames > 0)
    return series


def _quantile(ranked: Array, count: Array, share: float) -> Array:
    """That quantile along the last axis, which is sorted and has `count` values before its NaNs; 0 if none."""
    place = share * (count - 1)
    nearest = np.stack([np.floor(place), np.ceil(place)], axis=-1).astype(int)
    return np.nan_to_num(np.take_along_axis(ranked, nearest, -1).mean(-1))


def _peaks(image: Array, radius: float, allowed: Array) -> tuple[Array, Array]:
    """The rows and columns of the allowed pixels that are the highest within that many pixels."""
    rows, columns = np.nonzero(allowed & (image == ndimage.maximum_filter(image, 2 * max(round(radius), 1) + 1)))
    return rows, columns


def _scatter_of_peers(flux: Array, star_fluxes: Array, star_scatter: Array) -> Array:
    """For each flux, the median scatter of the stars nearest to it in brightness, and at least that of pure noise."""
    count = min(_PEERS, len(star_fluxes))
    if count < 3:  # the candidate would be its own measure
        return np.ones(len(flux))
    faintest = star_fluxes.min()
    _, peers = KDTree(np.log(star_fluxes)[:, None]).query(np.log(np.maximum(flux, faintest))[:, None], count)
    # The subtraction's errors go with the flux, so a source far fainter than all the stars has less of them.
    share = np.clip(flux / np.median(star_fluxes[peers], axis=1), 0, 1)
    return np.sqrt(1 + np.maximum(np.median(star_scatter[peers], axis=1) ** 2 - 1, 0) * share**2)


def _is_a_shadow(reference: Array, series: _Variability, x: int, y: int, fwhm: float) -> bool:
    """Whether the place is at times darker than the sky around it, as under a drifting speck of dust. No star is."""
    around = Box.around((x, y), round(20 * fwhm)).overlap(Box.of(reference.shape)).cut(reference)
    sky = np.percentile(around, 15)
    darkest = reference[y, x] + min(series.faintest[y, x], 0)
    return bool(darkest - sky < -_VISIBLE * series.error[y, x] - 0.3 * series.flux_rms[y, x])


def _only_moves(maps: Sequence[FluxMap], x: int, y: int, fwhm: float) -> bool:
    """Whether a place beside it loses the light that this one gains, as when refraction shifts a very red star."""
    box = Box.around((x, y), round(2 * fwhm)).overlap(Box.of(maps[0].sigmas.shape))
    flux, error = np.stack([one.flux_and_error(slice(box.y0, box.y1)) for one in maps], axis=1)[..., box.x0 : box.x1]
    curve = flux[:, y - box.y0, x - box.x0, None, None]
    weight = np.isfinite(flux + curve) / error.astype(float) ** 2
    curve = np.nan_to_num(curve)
    curve = curve - (weight * curve).sum(0) / (weight.sum(0) + 1e-300)
    information = (weight * curve**2).sum(0) + 1e-300
    slope = (weight * curve * np.nan_to_num(flux)).sum(0) / information  # of each place's light against this one's
    return bool((slope < -np.maximum(_DIPOLE, 3 * information**-0.5)).any())


def _on_a_streak(power: Array, x: int, y: int, fwhm: float) -> bool:
    """Whether the peak runs on along its row or column, as a saturated star's trail or a bad column does."""
    steps = np.arange(round(2.5 * fwhm), round(7 * fwhm))
    arms = [power[y].take(x + sign * steps, mode="clip") for sign in (-1, 1)]
    arms += [power[:, x].take(y + sign * steps, mode="clip") for sign in (-1, 1)]
    sustained = np.percentile(arms, 20, axis=1)  # the power that nearly all of each arm exceeds
    return bool(sustained.max() > _STREAK * power[y, x] + 0.3)
