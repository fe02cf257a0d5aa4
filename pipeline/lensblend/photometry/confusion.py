"""Confusion: how uneven the stars too faint to count make the sky."""

from __future__ import annotations

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.box import Box
from lensblend.data.fourier import correlate
from lensblend.data.masks import disc, grow
from lensblend.photometry.picture import Picture
from lensblend.photometry.psf import flux_filter, fwhm_of, render, resized

_FILTER_RADIUS = 2.5  # in FWHM
_FEWEST_BEAMS = 10  # areas of a FWHM², on which the scatter is measured
_FOUND = 5.0  # sigmas, above which the fit of the source's surroundings finds a star
_OUTLIER = 5.0  # sigmas


def confusion_power(picture: Picture, psf: Array, xy: Array, flux: Array, *, source: Position) -> float:
    """Σ flux² of the unresolved stars in each pixel, from the scatter of a star's flux measured at random places.

    Args:
        picture: the reference. Its noise is white, or its variance that of the equal white noise.
        psf: the reference's.
        xy: (stars, 2), the resolved stars' positions on the picture.
        flux: (stars,), their fluxes. The faintest count too, since beside the source they would be missed.
        source: its position on the picture.
    """
    fwhm = fwhm_of(psf)
    rows, columns = picture.image.shape
    stars = render(psf, xy, flux, (rows, columns))
    star_filter = flux_filter(psf, round(_FILTER_RADIUS * fwhm))
    flux_map = correlate(np.where(picture.good, picture.image - stars, 0), star_filter)

    places = _empty_places(picture, stars, source, fwhm)
    values = flux_map[places] - np.median(flux_map[places])
    total_variance = np.mean(values[np.abs(values) < _OUTLIER * robust_sigma(values) + 1e-30] ** 2)
    photon_variance = np.median(picture.variance[places]) * (star_filter**2).sum()
    variance_per_power = (correlate(resized(psf, len(star_filter)), star_filter) ** 2).sum()
    unresolved = max(total_variance - photon_variance, 0) / variance_per_power

    at_source = Box.around(source, len(star_filter) // 2).cut(np.where(picture.good, picture.image, 0), 0)
    source_light = abs((at_source * star_filter).sum())
    would_hide = flux < max(_FOUND * np.sqrt(total_variance), ACCURACY.hidden_star_share * source_light)
    on_picture = ((xy >= 0) & (xy < (columns, rows))).all(axis=1)
    return float(unresolved + (flux[would_hide & on_picture] ** 2).sum() / picture.good.sum())


def _empty_places(picture: Picture, stars: Array, source: Position, fwhm: float) -> Array:
    """The pixels that lie clear of masks, edges, the source and the image of the resolved `stars`."""
    shape = picture.image.shape
    unusable = ~picture.good
    unusable[[0, -1], :] = True
    unusable[:, [0, -1]] = True
    places = ~grow(unusable, _FILTER_RADIUS * fwhm) & ~disc(source, _FILTER_RADIUS * fwhm, shape)
    if places.sum() < _FEWEST_BEAMS * fwhm**2:
        places = picture.good & ~disc(source, 1.5 * fwhm, shape)
    # The fit of a resolved star takes up the unresolved light under it, and leaves errors of its own.
    return np.asarray(places & (stars <= np.median(stars[places])))


def missed_light(flux: Array, pixels: int, *, error: float, radius: float) -> float:
    """The rms light of the stars that belong to the blend, but are too faint for its fit to find.

    Only those in the outer third of the blend's disc are lost: the fit takes the nearer ones for part of the blend.

    Args:
        flux: (stars,), of the field's resolved stars.
        pixels: the area on which those were counted.
        error: of the blend's fitted flux.
        radius: the blend's, in pixels.
    """
    power = (flux[flux < _FOUND * error] ** 2).sum() / pixels
    return float(np.sqrt(power * np.pi * radius**2 / 3))
