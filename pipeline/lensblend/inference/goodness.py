"""Whether the scene holds what B shows. A verdict from a scene that does not would be a verdict on the fault.

Three things are tested. The scenes must leave only noise in B, with no more stars than the field has. Faint stars must
have the shape of bright ones, since a detector that is not linear leaves a mark on the source that fits as well as a
real hole or a real lens. And the source must not be wider at the baseline than at the peak: see `widening`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import FWHM_PER_SIGMA, Array
from lensblend.data.masks import distance_from
from lensblend.inference.faint_shapes import FaintShape
from lensblend.inference.likelihood import BlendStamp
from lensblend.inference.prior import ScenePrior
from lensblend.inference.results import SceneFit
from lensblend.inference.sampler import Samples
from lensblend.photometry.psf import fwhm_of

_COUNTED = 10.0  # stars: the scenes' are counted down to the flux at which the field has about so many
_BRIGHT = 0.3  # of the stamp's range: a pixel this bright lies on its brightest stars


@dataclass(frozen=True)
class Misfit:
    """What is known of one dataset in which the scene may not fit."""

    label: str  # the dataset's, for messages
    fit: SceneFit
    stamp: BlendStamp
    residual: Array  # in the stamp's shape: B less the mean scene
    faint_shape: FaintShape
    faint_flux: float  # of the source and its blend, when the source was faintest
    widening: float = 0.0  # see `round_widening`

    @property
    def widening_error(self) -> float:
        """1σ of the hole that the `widening` leaves on the source, in the dataset's unit."""
        return ACCURACY.point_per_shape * self.widening


def scene_fit(
    samples: Samples, prior: ScenePrior, dataset: int, *, components: int, faint_shape: FaintShape
) -> SceneFit:
    """Test the scenes' χ² in the dataset with that index, and the number of stars that they need to reach it.

    A scene drawn from the posterior is as good as the true one. So with the right model its χ² has one degree of
    freedom for each of the dataset's `components`, however many stars were fitted, and its stars are as many as the
    prior expects. Both are needed, since enough stars can mimic almost any smooth fault. Their chances are joined by
    Fisher's method. Means over the scenes scatter less than single scenes, so the test errs on the side of passing.
    """
    chi2 = float(samples.weight @ samples.chi2[:, dataset])
    chance_of_chi2 = special.chdtrc(components, chi2) if components else 1.0
    stars, expected_stars, chance_of_stars = _star_count(samples, prior)
    chance = special.chdtrc(4, -2 * np.log(max(chance_of_chi2 * chance_of_stars, 1e-300)))
    return SceneFit(
        chi2=chi2,
        components=components,
        stars=stars,
        expected_stars=expected_stars,
        sigmas=abs(float(special.ndtri(np.clip(chance, 1e-300, 0.5)))),
        faint_shape_sigmas=faint_shape.sigmas,
    )


def _star_count(samples: Samples, prior: ScenePrior) -> tuple[float, float, float]:
    """The scenes' mean number of brighter stars, the number that the field leads one to expect, and the chance of it.

    That is the Poisson chance of at least so many, averaged over the uncertain level and slope of the field's counts.
    """
    step = prior.log_flux[1] - prior.log_flux[0]
    brighter = np.cumsum(np.exp(prior.log_hidden)[::-1])[::-1] * step * np.pi * prior.radius**2
    node = int((brighter > _COUNTED).sum())
    count = float(samples.weight @ samples.total(np.log(samples.flux[:, 0]) > prior.log_flux[node]))
    faintness = max(prior.log_limit - prior.log_flux[node], 0.0)
    log_error = np.hypot(ACCURACY.star_density_error, ACCURACY.faint_slope_error * faintness)
    deviations, weights = np.polynomial.hermite_e.hermegauss(31)
    chances = special.gammainc(max(count, 1e-9), brighter[node] * np.exp(log_error * deviations))
    return count, float(brighter[node]), float(weights @ chances / weights.sum())


def misfit_obstacle(misfit: Misfit) -> str | None:
    """Why this dataset allows no verdict, with the likeliest cause and its remedy. None if the scene holds it."""
    fit = misfit.fit
    shape = misfit.faint_shape
    is_nonlinear = shape.sigmas > ACCURACY.worst_misfit
    if is_nonlinear and shape.flux_error > ACCURACY.worst_nonlinearity * misfit.faint_flux:
        return (
            f"{_detector_cause(shape, misfit.label)} That can leave a hole or light of some "
            f"{shape.flux_error / misfit.faint_flux:.0%} of the baseline flux on the source, so B cannot tell. Correct "
            "the frames for it, or use frames that no other program has clipped or filtered."
        )
    if misfit.widening_error > ACCURACY.worst_nonlinearity * misfit.faint_flux:
        return (
            f"In {misfit.label} the image at the source is wider at the baseline than at the peak, alike on all sides. "
            "Most likely the source's PSF changed, with its colour or the focus. That can leave a hole of some "
            f"{misfit.widening_error / misfit.faint_flux:.0%} of the baseline flux, so B cannot tell. Look at B for a "
            "ring, and use frames of one camera and filter."
        )
    if fit.sigmas <= ACCURACY.worst_misfit:
        return None
    cause = _detector_cause(shape, misfit.label) if is_nonlinear else _cause_by_place(misfit.stamp, misfit.residual)
    return (
        f"No likely scene of stars and galaxies fits B around the source in {misfit.label} ({fit.sigmas:.0f}σ: χ² is "
        f"{fit.chi2:.0f} for {fit.components}, with {fit.stars:.0f} stars where {fit.expected_stars:.0f} are likely), "
        f"so B cannot tell. {cause}"
    )


def _detector_cause(shape: FaintShape, label: str) -> str:
    if shape.is_narrower:
        seen = "narrower than bright ones"
        causes = "faint counts are clipped or lost, or the detector is not linear, or bright stars spread their charge"
    else:
        seen = "drawn out in one direction, unlike bright ones"
        causes = "the detector leaves trails as it shifts its charge"
    return f"In {label} faint stars are {seen} ({shape.sigmas:.0f}σ). Most likely {causes}."


def _cause_by_place(stamp: BlendStamp, residual: Array) -> str:
    """The likeliest cause, from where the residual is worst once it is smoothed over half a FWHM."""
    fwhm = fwhm_of(stamp.psf)
    pulls = np.where(stamp.inside, residual / np.sqrt(stamp.variance), 0.0)
    misfit = ndimage.gaussian_filter(pulls**2, 0.5 * fwhm / FWHM_PER_SIGMA)
    worst = np.unravel_index(misfit.argmax(), misfit.shape)
    distance = float(distance_from(stamp.source, misfit.shape)[worst])
    light = ndimage.maximum_filter(np.nan_to_num(stamp.image - np.nanmedian(stamp.image)), round(fwhm))
    if distance < fwhm:
        return (
            "The misfit lies on the source, so most likely its shape changes with its brightness. Check the saturation "
            "level and the linearity, and look at the differences near the peak."
        )
    if light[worst] > _BRIGHT * light.max() and light.max() > 10 * np.sqrt(np.nanmedian(stamp.variance)):
        return (
            f"The misfit lies on a bright object {distance:.0f} pixels from the source. Most likely it saturates, "
            "varies or moves, or is no star. Look at it in B's residual and in the differences."
        )
    return (
        f"The misfit lies {distance:.0f} pixels from the source, on no bright star. Most likely it is a defect of the "
        "detector or the flat field, or structure in the sky. Look at B's residual."
    )
