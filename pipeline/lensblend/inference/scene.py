"""The posterior over the stars around the source, from all the datasets together and with no lens model.

It measures T, the light exactly on the source in each dataset's reference. A model that fits `delta_flux` = F_s·A + c
leaves T + c there, so one posterior serves every model, and does not depend on which models there are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.data.source_light import SourceLight
from lensblend.inference.blend import Surroundings, summarise_surroundings
from lensblend.inference.controls import ControlStars
from lensblend.inference.goodness import Misfit, scene_fit
from lensblend.inference.known_stars import put_back_known_stars, take_out_known_stars
from lensblend.inference.light_likelihood import thin_scenes
from lensblend.inference.likelihood import BEYOND_STAMP, STAMP_RADIUS, BlendStamp, Likelihood, build_likelihood
from lensblend.inference.maps import PosteriorMaps, posterior_maps
from lensblend.inference.marginal import Marginal
from lensblend.inference.population import ColourLaw
from lensblend.inference.preconditions import scene_obstacle
from lensblend.inference.prior import DetectionLimit, scene_prior
from lensblend.inference.results import Sampling, SceneFit
from lensblend.inference.sampler import Samples, sample_scenes
from lensblend.inference.sharp_fit import FittedSharpImage, fit_sharp_image
from lensblend.inference.sharp_image import SharpImage
from lensblend.inference.stacked import (
    ImageForScene,
    StackedDataset,
    field_population,
    image_for_scene,
    masked_source_error,
)
from lensblend.inference.stamps import blend_stamp
from lensblend.inference.widening import round_widening
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of

_LEAST_STAMP = 1.2  # FWHM of a blurred dataset's stamp, however sharp the others are
_MATTERS = 0.1  # of the faint flux: a star on the source as bright as this could pass for a wrong model
_LEAST_OWN_PHOTONS = 0.1  # of B's photon variance on the source: the light curve's fit never shares quite all of it


@dataclass(frozen=True, eq=False)
class DatasetErrors:
    """What limits T in one dataset, apart from the hidden stars. Each is 1σ, in the dataset's flux unit."""

    given_stars: float  # all of it, without the photon noise that the light curve shares
    photons: float  # of the flux on the source in B
    shared_photons: float  # the part of that which is the light curve's own noise
    systematics: float  # from the PSF and the other terms of the stamp's `errors`, the detector and a galaxy's core
    controls: ControlStars  # from which follows what any B keeps of the source


@dataclass(frozen=True, eq=False)
class ScenePosterior:
    """All that the verdicts and the joint posterior need of the images.

    It holds no pixels but its maps and any sharp image. Arrays by dataset are in the order of `source_light.datasets`,
    each in its dataset's flux unit. Lengths are in the main grid's pixels.
    """

    source_light: SourceLight  # the likelihood of T, thinned
    light: Array  # (scenes, datasets): T in every sampled scene, about which it is Gaussian
    weight: Array  # (scenes,), which sum to 1
    errors: tuple[DatasetErrors, ...]
    surroundings: Surroundings
    fwhm: float  # of the sharpest B_sharp
    sampling: Sampling
    maps: PosteriorMaps
    # Why these images can judge no model, and the remedy. Unless it is None, `source_light` must not be used either.
    obstacle: str | None
    sharp: FittedSharpImage | None = None  # that placed the known stars

    @property
    def datasets(self) -> tuple[str, ...]:
        """Their names, the best measured first."""
        return self.source_light.datasets

    def light_in(self, index: int) -> Marginal:
        """The posterior of T in the dataset with that index."""
        return Marginal(self.light[:, index], self.weight, self.errors[index].given_stars)


def sample_scene(
    datasets: Sequence[MeasuredDataset],
    images: Sequence[ImageForScene | None] | None = None,
    sharp: SharpImage | None = None,
    *,
    mapper: Mapper = one_by_one,
) -> ScenePosterior:
    """Make B with no model in each dataset, and sample the stars that they hold around the source.

    Args:
        datasets: the best measured first, each with its `sky_terms`. One is left out if it has fewer than two good
            points, or if most of its pixels at the source are masked.
        images: each one's `image_for_scene`, if those are made already.
        sharp: an image from another year, whose stars are then known.
        mapper: does the work on runs of frames, and runs the chains.

    Raises:
        StageError: if that leaves none.
    """
    images = images or [image_for_scene(dataset, mapper=mapper) for dataset in datasets]
    stacked = [
        StackedDataset(**vars(one), dataset=dataset) for dataset, one in zip(datasets, images, strict=True) if one
    ]
    if not stacked:
        raise masked_source_error(datasets[0])
    fwhm = np.array([fwhm_of(one.image.psf) / one.scale for one in stacked])
    radius = max((STAMP_RADIUS + BEYOND_STAMP) * fwhm.min(), (_LEAST_STAMP + BEYOND_STAMP) * fwhm.max())
    fitted = fit_sharp_image(sharp, stacked) if sharp else None
    stamps = [
        blend_stamp(
            one.dataset,
            one.image.pair,
            one.residue,
            sampled_radius=radius,
            is_first=one is stacked[0],
            star_errors=fitted.fits[one.dataset.name].errors if fitted else None,
        )
        for one in stacked
    ]
    faint_flux = np.maximum([one.image.faint_flux for one in stacked], [stamp.flux_noise for stamp in stamps])
    limit = fitted.detection_limit(radius) if fitted else DetectionLimit.none()
    stars, colours = field_population(stacked, stamps, faint_flux, radius=radius, limit=limit)
    prior = scene_prior(
        stars, colours, radius=radius, fwhm=fwhm.min(), boosted_flux=_MATTERS * faint_flux[0], limit=limit
    )
    known = take_out_known_stars(stamps, [one.dataset for one in stacked], fitted, radius=radius)
    faint_power = stars.faint_power * limit.share_missed(stars.typical_faint_flux, radius=radius)
    likelihood = build_likelihood(
        [one.stamp for one in known],
        radius=radius,
        faint_power=faint_power * np.exp(2 * colours.log_ratio),
        brightest=np.array([stamp.brightest_flux for stamp in stamps]),
    )
    hidden = sample_scenes(prior, likelihood, mapper=mapper)
    scenes = put_back_known_stars(hidden, known, likelihood, radius=radius, fwhm=prior.fwhm)
    samples = scenes.samples

    light = samples.point - [one.image.level for one in stacked]
    surroundings = summarise_surroundings(
        samples,
        likelihood,
        prior,
        blend_radius=stacked[0].dataset.neighbourhood.blend_radius / stacked[0].scale,
        least_flux=ACCURACY.least_blend * float(faint_flux[0]),
        source_err=stacked[0].dataset.neighbourhood.source.position_err / stacked[0].scale,
    )
    misfits = []
    for index, one in enumerate(stacked):
        components = int(np.diff(likelihood.starts)[index])
        fit = scene_fit(hidden, prior, index, components=components, faint_shape=one.residue.faint_shape)
        residual = scenes.residuals[index]
        misfits.append(_misfit_of(one, fit, known[index].stamp, residual, has_galaxy=surroundings.has_galaxy))
    errors = tuple(
        _errors_of(one, index, samples, likelihood, surroundings, misfits[index]) for index, one in enumerate(stacked)
    )
    fits = {one.dataset.name: misfit.fit for one, misfit in zip(stacked, misfits, strict=True)}
    sampling = Sampling(samples.moves, samples.r_hat, fits, surroundings.chance_of_galaxy)
    return ScenePosterior(
        source_light=_source_light(stacked, light, samples.weight, errors, colours),
        light=light,
        weight=samples.weight,
        errors=errors,
        surroundings=surroundings,
        fwhm=float(fwhm.min()),
        sampling=sampling,
        maps=posterior_maps(samples, stamps[0], scenes.residuals[0], fwhm=prior.fwhm),
        obstacle=scene_obstacle([one.dataset for one in stacked], [one.controls for one in stacked], sampling, misfits),
        sharp=fitted,
    )


def _errors_of(
    one: StackedDataset, index: int, samples: Samples, likelihood: Likelihood, around: Surroundings, misfit: Misfit
) -> DatasetErrors:
    """The errors of T in the dataset with that index.

    The likelihood takes B's noise as the photons', but the regression on the measured flux has cancelled the part of
    it that looks like the source. That part belongs to the light curve, and comes back with a model's c.
    """
    photons = float(likelihood.photon_err[index])
    shared = min(one.image.level_photon_err, photons * math.sqrt(1 - _LEAST_OWN_PHOTONS))
    brighter_than_b = one.image.faint_flux - one.dataset.calibration.zero_point - one.image.level
    on_source = np.clip(samples.weight @ samples.point[:, index] + brighter_than_b, 0, abs(one.image.faint_flux))
    like_a_point = math.hypot(  # errors that look just like a point on the source, and so change no scene
        ACCURACY.linearity_error * on_source,
        one.residue.faint_shape.flux_error,
        misfit.widening_error,
        ACCURACY.galaxy_core_error * around.galaxy_flux[index],
    )
    return DatasetErrors(
        given_stars=math.sqrt(likelihood.point_err[index] ** 2 - shared**2 + like_a_point**2),
        photons=photons,
        shared_photons=shared,
        systematics=math.hypot(likelihood.systematic_err[index], like_a_point),
        controls=one.controls,
    )


def _misfit_of(one: StackedDataset, fit: SceneFit, stamp: BlendStamp, residual: Array, *, has_galaxy: bool) -> Misfit:
    """How the scenes fit one dataset, whose `stamp` this is, and of which they leave the `residual`."""
    return Misfit(
        label=one.dataset.label,
        fit=fit,
        stamp=stamp,
        residual=residual,
        faint_shape=one.residue.faint_shape,
        faint_flux=abs(one.image.faint_flux),
        widening=0.0 if has_galaxy else round_widening(stamp),  # a galaxy is round too, and is judged as one
    )


def _source_light(
    stacked: Sequence[StackedDataset], light: Array, weight: Array, errors: Sequence[DatasetErrors], colours: ColourLaw
) -> SourceLight:
    """L(T) for other fits to use, from T in each scene, (scenes, datasets), and the scenes' weights.

    Errors of the flux scale that follow the seeing or the season shift a fit's c, and the light curve's error bars do
    not hold them. Only T + c matters, so they are put into L.
    """
    variance = [own.given_stars**2 + one.residue.amplitudes[0] ** 2 for own, one in zip(errors, stacked, strict=True)]
    means, kept_weight, covariance = thin_scenes(light, weight, np.diag(variance))
    return SourceLight(
        datasets=tuple(one.dataset.name for one in stacked),
        bands=tuple(one.dataset.band for one in stacked),
        means=means,
        weight=kept_weight,
        covariance=covariance,
        log_ratio=colours.log_ratio,
        colour_term=colours.colour_term,
    )
