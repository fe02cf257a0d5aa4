"""Whether faint stars have the shape of bright ones. If they do not, the detector is not linear.

The paper's straight line takes the source as one shape at every brightness. Charge-transfer trails, a threshold on
faint counts, the brighter-fatter effect and non-linearity all break that: a star of flux F looks like F × PSF + D(F),
where D grows more slowly than F. The line then leaves about D at the source, as a hole or as light that is not there.

The part of D that looks like a star cannot be measured, since it only changes each star's flux. The rest can, on all
the field's stars together, and it shows how large D is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import FWHM_PER_SIGMA, Array, robust_sigma
from lensblend.data.box import Box
from lensblend.inference.field_stars import field_star_stamps
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of, resized, star_in, star_modes
from lensblend.photometry.regression import robust_fit

_BLUR = 0.6  # FWHM: the shapes are made from the PSF blurred by this, since a detector acts most on a star's wings
_STAMP = 1.3  # FWHM: the radius of each star's stamp
_MOST_STARS = 300
_WIDTH_STARS = 60  # the brightest, on which the width is measured: crowding widens the fainter ones too much
_FEWEST_STARS = 12
_NOISE = 2.5  # sigmas: this much of each departure, in quadrature, is put down to chance
_PSF_SCATTER = 0.005  # share of a star's flux by which its shape strays, as the PSF changes across the field
_WIDER = 0  # the index of the one shape that crowding can give too


@dataclass(frozen=True)
class FaintShape:
    """How a star as faint as the unmagnified source departs from the shape of bright ones."""

    size: float = 0.0  # the flux of a star whose image has the same norm as that departure; 0 within its noise
    sigmas: float = 0.0  # with which the field's stars show it
    is_narrower: bool = False  # whether it is mostly in the width, or else in one direction

    @property
    def flux_error(self) -> float:
        """1σ of the hole or the light that it leaves on the source, in the dataset's unit."""
        return ACCURACY.point_per_shape * self.size


def detector_shapes(psf: Array) -> Array:
    """(5, side, side): wider wings, trails along x and y, and two elongations. Each has the norm of the PSF.

    They are orthogonal to one another, and to a change in a star's flux or place. The last four are also orthogonal to
    a slight blur, so that crowding does not pass for a direction where the PSF is itself elongated.
    """
    star, along_x, along_y, xx, yy, _ = star_modes(psf)
    broad = star_modes(ndimage.gaussian_filter(psf, _BLUR * fwhm_of(psf) / FWHM_PER_SIGMA, mode="constant"))
    wider, trail_x, trail_y, broad_xx, broad_yy, broad_xy = broad
    candidates = np.array([star, along_x, along_y, wider, xx + yy, trail_x, trail_y, broad_xx - broad_yy, broad_xy])
    orthonormal, triangle = np.linalg.qr(candidates.reshape(len(candidates), -1).T)
    orthonormal *= np.sign(np.diag(triangle))
    return orthonormal.T[[3, 5, 6, 7, 8]].reshape(-1, *psf.shape) * np.linalg.norm(psf)


def measure_faint_shape(dataset: MeasuredDataset, image: Array, box: Box, psf: Array, *, flux: float) -> FaintShape:
    """Fit each shape's amplitude in the field's stars as a F + d √(F / `flux`), and test d.

    The term in F is an error of the PSF that all stars share. Hidden neighbours make faint stars look wider, but give
    them no direction and never make them narrower, so a greater width does not count.

    Args:
        dataset: whose neighbourhood lists the stars.
        image: B on the box, NaN where there is no data.
        box: on the dataset's grid.
        psf: B's.
        flux: of the source and its blend when faintest, in the dataset's unit.
    """
    radius = math.ceil(_STAMP * fwhm_of(psf))
    basis = resized(np.concatenate([star_modes(psf)[:3], detector_shapes(psf)]), radius + 8)
    fitted = []
    for star in field_star_stamps(dataset, image, box, psf, radius=radius, most=_MOST_STARS):
        shapes = star_in(basis, star.position, Box.of(star.image.shape))
        design = np.concatenate([shapes, [np.ones(star.image.shape)], np.indices(star.image.shape)])
        fitted.append(np.linalg.lstsq(design.reshape(len(design), -1).T, star.image.ravel(), rcond=None)[0])
    fitted = [amplitudes for amplitudes in fitted if amplitudes[0] > 0]
    if len(fitted) < _FEWEST_STARS or not flux > 0:
        return FaintShape()
    star_flux, _, _, wider, *directions = np.transpose(fitted)[: len(basis)]
    width = _departure(star_flux[:_WIDTH_STARS], wider[:_WIDTH_STARS], flux)
    departures, errors = np.transpose([width, *(_departure(star_flux, one, flux) for one in directions)])
    # In a diffraction-limited image the width follows the colour, and so the brightness, whatever the detector does.
    departures[_WIDER] = 0.0 if dataset.in_visits else min(departures[_WIDER], 0.0)
    pulls = departures / errors
    return FaintShape(
        size=math.sqrt(np.maximum(departures**2 - (_NOISE * errors) ** 2, 0).sum()),
        sigmas=max(-float(special.ndtri(max(special.chdtrc(len(pulls), pulls @ pulls), 1e-300))), 0.0),
        is_narrower=bool(np.abs(pulls).argmax() == _WIDER),
    )


def _departure(star_flux: Array, amplitude: Array, flux: float) -> tuple[float, float]:
    """d and its error, from one shape's `amplitude` in stars of `star_flux`. Both are (stars,), in the flux unit."""
    is_faint = star_flux <= np.median(star_flux)
    errors = np.hypot(robust_sigma(amplitude[is_faint]), _PSF_SCATTER * star_flux)
    design = np.c_[star_flux, np.sqrt(star_flux / flux)]
    solution, covariance = robust_fit(design, amplitude, errors)
    return float(solution[1]), math.sqrt(covariance[1, 1])
