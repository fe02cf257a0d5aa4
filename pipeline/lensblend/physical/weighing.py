"""One model's lens under the Galactic model, without the images and with their likelihood for the light on the source.

    p(lens | all) ∝ rate(lens) × L(light curves | t_E, ρ, π_E, F_s, c) × L(images | F_on_source − c)

The middle factor is the model's posterior from the light curves alone, over the prior that it was sampled under. So
the Galaxy and the images each count once, although the joint posterior has used both.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from lensblend.data.arrays import Array, weighted_median
from lensblend.data.quantiles import effective_samples, resampled
from lensblend.data.source_light import SourceLight
from lensblend.data.value import SIGNIFICANT
from lensblend.galaxy.constraints import EventConstraints, HeliocentricMotion, Measured, ParallaxVector, SourceSize
from lensblend.galaxy.lenses import Lenses, draw_lenses, usual_theta_E
from lensblend.galaxy.results import GalacticLens, LightOrigin
from lensblend.galaxy.sightline import LineOfSight, line_of_sight, towards_bulge
from lensblend.galaxy.summary import summarise
from lensblend.inference.results import LensFlux
from lensblend.physical.reddening import known_extinction
from lensblend.physical.results import FieldValues
from lensblend.physical.sampling import ModelDraws, SolvedModel
from lensblend.physical.starlight import LightOnSource, draw_light, has_flux_scale
from lensblend.posterior.prior import BroadParameters
from lensblend.posterior.results import Samples

_DRAWS = 100_000  # of weighted lenses
_LIT = 30_000  # of lenses of equal weight, whose light is drawn
_BLOCK = 3000  # of those, for which the images' likelihood is found at once
# Each sample of ρ or π_E is smoothed by this share of the samples' spread, which widens their posterior by 2%; but by
# no more than the second share of its own size.
_SMOOTHING, _MOST_SMOOTHING = 0.2, 0.1
# From space, light is measured so well that hardly any lens that is drawn would match it. So it is smoothed by this
# share of itself, which widens the dwarfs' own scatter by 2%.
_LIGHT_SMOOTHING = 0.05
UNPLACED = (1.0, -3.0)  # l and b in degrees: among the usual survey fields


@dataclass(frozen=True)
class ImageEvidence:
    """What the images say of the light on one model's source.

    Attributes:
        lens_flux: By dataset, as the verdict found it. Each gives an upper limit.
        source_light: The whole likelihood. None where only those limits may be used: for a model that is taken as
            exact, any light that is seen may be the error of its F_s.
        detected: Whether light is seen on the source at 3σ, so that it is worth asking whose it is.
        moves: Whether that light is seen to leave the source. It is then neither an error of F_s nor a companion's of
            the source.
    """

    lens_flux: Mapping[str, LensFlux]
    source_light: SourceLight | None
    detected: bool
    moves: bool = False


@dataclass(frozen=True)
class Weighed:
    """A lens's posteriors, and a sentence for each that is missing or doubtful."""

    without_images: GalacticLens | None = None
    with_images: GalacticLens | None = None
    origin: LightOrigin | None = None
    missing: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)


class _Candidates(NamedTuple):
    """Weighted lenses, each with the light curve's solution that it belongs to: F_s and c by dataset, shape (n,)."""

    lenses: Lenses
    f_s: dict[str, Array]
    offset: dict[str, Array]


def weigh_lens(
    model: SolvedModel,
    draws: ModelDraws,
    theta_star: Array | None,
    field: FieldValues,
    evidence: ImageEvidence | None,
    motion: HeliocentricMotion | None = None,
) -> Weighed:
    """The posterior of a model's lens under the Galactic model, or the reason why there is none.

    Args:
        model: What the light curves say.
        draws: Of its parameters and F_s, from their errors. They stand in where it has no samples.
        theta_star: Draws of the source's radius in µas that go with those. None if it is not known.
        field: The direction, the clump and the zero points.
        evidence: None if the images are not fit to say anything of this model's lens.
        motion: The lens's, if it was measured.
    """
    if "t_E" not in model.parameters:
        return Weighed()
    if reason := _why_no_galactic_model(field):
        return Weighed(missing=[reason])
    caveats = []
    if field.galactic_direction is None:
        caveats.append(f"With no place on the sky, the Galactic model takes l, b = {UNPLACED[0]}°, {UNPLACED[1]}°.")
    has_own_prior = model.samples is not None and model.samples.log_prior is None
    if has_own_prior and theta_star is not None and "rho" in model.parameters and not model.is_measured("rho"):
        caveats.append(
            "ρ has only a limit, and the Galactic model takes this model's samples to have a flat prior in it. If "
            "theirs was flat in log ρ, the mass comes out too high and the distance too low."
        )
    line = line_of_sight(*(field.galactic_direction or UNPLACED))
    rng = np.random.default_rng(0)
    candidates = _draw_candidates(model, draws, theta_star, motion, field, line, rng)
    if not candidates.lenses.weight.any():
        return Weighed(missing=["No lens of the Galactic model has this t_E, θ_E and π_E. Check the parameters."])
    weighed = Weighed(summarise(candidates.lenses, line), caveats=caveats)
    if evidence is None:
        return weighed
    return _with_images(weighed, candidates, evidence, field, line, rng)


def _why_no_galactic_model(field: FieldValues) -> str | None:
    """A sentence if neither the direction, nor a clump, nor the user places the source."""
    if field.galactic_direction is None:
        return None if field.clump else "A mass from the Galactic model needs ra and dec under [target]."
    if towards_bulge(*field.galactic_direction) or field.given_source_distance:
        return None
    longitude, latitude = field.galactic_direction
    return (
        f"The Galactic model is for the bulge, and this field lies at l = {longitude:.1f}°, b = {latitude:.1f}°. With "
        "source_distance under [physical], its disc would give a rough mass and distance."
    )


def _draw_candidates(
    model: SolvedModel,
    draws: ModelDraws,
    theta_star: Array | None,
    motion: HeliocentricMotion | None,
    field: FieldValues,
    line: LineOfSight,
    rng: np.random.Generator,
) -> _Candidates:
    """Draw lenses, each for one sample of the light curve's posterior. The arguments are those of `weigh_lens`."""
    sampled = _sampled_parameters(model, draws, with_rho=theta_star is not None)
    rows, over_prior = _choose_samples(sampled, model, None if theta_star is None else float(theta_star[0]), rng)
    parameters = {name: values[rows] for name, values in sampled.items()}
    f_s = {name: values[rows] for name, values in (model.samples or draws).f_s.items()}
    offset = {name: values[rows] for name, values in model.samples.offset.items()} if model.samples else {}

    known = EventConstraints(t_E=Measured(parameters["t_E"], 0.0), motion=motion, t_0_par=model.frame_date)
    if theta_star is not None and "rho" in parameters:
        # θ* goes as √F_s, so each sample has its own. What is left of its error is the clump's and the relation's.
        per_root_flux = theta_star / np.sqrt(draws.f_s[field.red])
        radius = rng.choice(per_root_flux, _DRAWS) * np.sqrt(np.abs(f_s[field.red])) / 1000
        known = replace(known, theta_E=SourceSize(radius, _smoothed_rho(parameters["rho"])))
    if "pi_E_N" in parameters:
        known = replace(known, pi_E=_smoothed_parallax(parameters["pi_E_N"], parameters["pi_E_E"]))
    if distance := field.given_source_distance:
        spread = distance.error / distance.value
        known = replace(known, source_distance=distance.value * rng.lognormal(0.0, spread, _DRAWS))
    return _Candidates(draw_lenses(line, known, rng, _DRAWS).weighted_by(over_prior), f_s, offset)


def _sampled_parameters(model: SolvedModel, draws: ModelDraws, *, with_rho: bool) -> dict[str, Array]:
    """Samples of t_E, and of those of ρ and π_E that the model has. One that is held at zero is left out."""
    if model.samples:
        count = len(next(iter(model.samples.f_s.values())))
        every = {name: np.full(count, value) for name, value in model.parameters.items()} | model.samples.parameters
    else:
        every = draws.parameters
    sampled = {"t_E": np.abs(every["t_E"])}
    if with_rho and np.any(every.get("rho", 0.0)):
        sampled["rho"] = np.maximum(np.abs(every["rho"]), 1e-9)
    if np.any(every.get("pi_E_N", 0.0)) or np.any(every.get("pi_E_E", 0.0)):
        sampled["pi_E_N"] = every["pi_E_N"]
        sampled["pi_E_E"] = every["pi_E_E"]
    return sampled


def _choose_samples(
    sampled: Mapping[str, Array], model: SolvedModel, theta_star: float | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The index of a sample for each of `_DRAWS` lenses, and the weight that makes those stand for the likelihood.

    Where ρ or π_E is loosely measured, many samples have values that hardly any lens has. To waste few lenses on
    those, samples are chosen by a rough guess at the Galaxy's prior, which is then divided out.

    Args:
        sampled: From `_sampled_parameters`.
        model: Its samples say under which prior they were drawn.
        theta_star: The source's radius in µas, if `sampled` has ρ.
        rng: The source of randomness.
    """
    ln_guess = BroadParameters().log_density({name: values for name, values in sampled.items() if name != "rho"})
    if theta_star is not None and "rho" in sampled:
        rho = sampled["rho"]
        ln_guess += np.log(usual_theta_E(sampled["t_E"]).density(theta_star / 1000 / rho) / rho)
    ln_chance = ln_guess - _ln_prior_to_remove(model.samples, sampled)
    rows = resampled(np.exp(ln_chance - ln_chance.max()), _DRAWS, rng)
    return rows, np.exp(ln_guess[rows].min() - ln_guess[rows])


def _ln_prior_to_remove(samples: Samples | None, replaced: Collection[str]) -> Array | float:
    """ln of what the samples must be divided by, for the Galaxy to become the prior on the `replaced` parameters.

    The other parameters, and F_s, are left with the broad default. A user's chain or errors are taken to be flat.
    """
    if samples is None or samples.log_prior is None:
        return 0.0
    others = {name: values for name, values in samples.parameters.items() if name not in replaced}
    best_f_s = next(iter(samples.f_s.values()))
    return samples.log_prior - BroadParameters().log_density(others | {"f_s": best_f_s})


def _smoothed_rho(rho: Array) -> Measured:
    """A narrow Gaussian about each sample of ρ, so that a few thousand of them make a smooth likelihood."""
    return Measured(rho, rho * min(_SMOOTHING * float(np.log(rho).std()), _MOST_SMOOTHING))


def _smoothed_parallax(north: Array, east: Array) -> ParallaxVector:
    """The same for samples of the vector π_E. The Gaussian has the shape of their own covariance."""
    covariance = _SMOOTHING**2 * np.cov(north, east)
    widest = np.linalg.eigvalsh(covariance).max()
    allowed = (_MOST_SMOOTHING * np.median(np.hypot(north, east))) ** 2
    return ParallaxVector(north, east, covariance * allowed / max(widest, allowed))


def _with_images(
    weighed: Weighed,
    candidates: _Candidates,
    evidence: ImageEvidence,
    field: FieldValues,
    line: LineOfSight,
    rng: np.random.Generator,
) -> Weighed:
    """Add the posterior in which each lens is weighed by how well its light, and its companions', fits the images."""
    seen_in = evidence.source_light.datasets if evidence.source_light else evidence.lens_flux
    datasets = [name for name in seen_in if name in candidates.f_s]
    dust_is_known = field.clump is not None or towards_bulge(line.longitude, line.latitude)
    if not (dust_is_known and any(has_flux_scale(field, name) for name in datasets)):
        reason = (
            "The images do not weigh on the Galactic model's mass: a lens's magnitude cannot be turned into counts "
            "without the clump, or a zero point towards the bulge. Give [zero_points] or a [catalogue]."
        )
        return replace(weighed, missing=[reason])

    chosen = resampled(candidates.lenses.weight, _LIT, rng)
    lenses = candidates.lenses.chosen(chosen)
    f_s = {name: np.abs(candidates.f_s[name][chosen]) for name in datasets}
    light = draw_light(lenses, f_s, field, line.latitude, rng)
    if evidence.moves:
        light = light._replace(source_companion=np.zeros_like(light.lens))
    if evidence.source_light:
        source_light = _only_in(evidence.source_light, datasets)
        offset = np.column_stack([candidates.offset[name][chosen] for name in datasets])
        if evidence.detected:
            source_light = _smoothed_light(source_light, np.median(offset, axis=0))
        blocks = np.split(light.total - offset, _LIT // _BLOCK)
        ln_likelihood = np.concatenate([source_light.log_likelihood(block) for block in blocks])
    elif evidence.moves and evidence.detected:
        best = evidence.lens_flux[datasets[0]]  # the others share its hidden stars, and would count them again
        ln_likelihood = (
            -0.5 * ((light.total[:, 0] - best.value) / np.hypot(best.error, _LIGHT_SMOOTHING * best.value)) ** 2
        )
    else:
        ln_likelihood = _ln_within_limits(light.total, [evidence.lens_flux[name] for name in datasets])
    weight = np.exp(ln_likelihood - ln_likelihood.max())

    worth = effective_samples(np.bincount(chosen, weight))  # the copies of one lens count as one
    weighed = replace(weighed, with_images=summarise(lenses.weighted_by(weight), line, worth=worth))
    if evidence.source_light and evidence.detected:
        seen = weighted_median(source_light.means, source_light.weight)[0] + offset[:, 0]
        weighed = replace(weighed, origin=_light_origin(light, seen, weight))
    if known_extinction(field) is None:
        caveat = "The extinction is not measured, so the Galactic model takes the usual at this latitude, ± 40%."
        weighed = replace(weighed, caveats=[*weighed.caveats, caveat])
    return weighed


def _only_in(source_light: SourceLight, datasets: list[str]) -> SourceLight:
    """The likelihood of T in some of its datasets, whatever T is in the others."""
    kept = [source_light.datasets.index(name) for name in datasets]
    return SourceLight(
        datasets=tuple(datasets),
        bands=tuple(source_light.bands[index] for index in kept),
        means=source_light.means[:, kept],
        weight=source_light.weight,
        covariance=source_light.covariance[np.ix_(kept, kept)],
    )


def _smoothed_light(source_light: SourceLight, offset: Array) -> SourceLight:
    """The likelihood, widened in each dataset by a share of the light that is seen with this c, shape (datasets,)."""
    seen = weighted_median(source_light.means, source_light.weight) + offset
    return replace(source_light, covariance=source_light.covariance + np.diag((_LIGHT_SMOOTHING * seen) ** 2))


def _ln_within_limits(flux: Array, limits: list[LensFlux]) -> Array:
    """ln of the probability, shape (n,), that there is at least this much light on the source.

    The datasets' limits share their hidden stars, so only the most severe counts. A dip below zero tightens none.

    Args:
        flux: (n, datasets), in each dataset's unit.
        limits: For each of those datasets.
    """
    seen = np.array([max(limit.value, 0.0) for limit in limits])
    error = np.array([(limit.high - limit.value) / SIGNIFICANT for limit in limits])
    return log_ndtr((seen - flux) / error).min(axis=1)


def _light_origin(light: LightOnSource, seen: Array, weight: Array) -> LightOrigin:
    """Whose the largest part of the light on the source is, in the best dataset.

    The likelihood has already allowed for field stars that hide on the source. So the light that a lens and the
    companions leave unexplained is a chance star's.

    Args:
        light: Of n lenses and their companions.
        seen: (n,): the flux that the images show on the source, under each one's solution of the light curve.
        weight: (n,): each one's posterior weight.
    """
    chance_star = seen - light.total[:, 0]
    parts = np.array([light.lens[:, 0], light.lens_companion[:, 0], light.source_companion[:, 0], chance_star])
    lens, of_lens, of_source, by_chance = np.bincount(parts.argmax(axis=0), weight / weight.sum(), len(parts)).tolist()
    return LightOrigin(lens=lens, lens_companion=of_lens, source_companion=of_source, chance_star=by_chance)
