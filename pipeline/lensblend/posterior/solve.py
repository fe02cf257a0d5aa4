"""From a statement of a model to its solution, its two posteriors and its evidence: the way into this package."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lensblend.data.source_light import SourceLight
from lensblend.errors import InputError
from lensblend.lensing import vbm
from lensblend.lensing.curves import DETECTED
from lensblend.lensing.messages import LOOSE, other_sign_warnings
from lensblend.lensing.minima import descend
from lensblend.lensing.models import solve_model
from lensblend.lensing.parameters import PARALLAX, Parameters, has_parallax, is_binary, sign_of_u_0
from lensblend.lensing.problem import at_widest_u_0, predictor
from lensblend.lensing.solution import ModelSolution
from lensblend.lensing.specs import FittedLens, GivenLens, ModelSpec, SampledLens, SourceFraction, SourcePhotometry
from lensblend.lensing.table import MagnificationTable
from lensblend.posterior import given, messages, summary
from lensblend.posterior.curves import EventCurves
from lensblend.posterior.draws import Draws, concatenate
from lensblend.posterior.errors import with_sampled_errors
from lensblend.posterior.images import ImageFactor
from lensblend.posterior.local import sample_locally
from lensblend.posterior.odds import Evidence, misfits_of
from lensblend.posterior.prior import Prior
from lensblend.posterior.results import Method, ModelPosterior, PosteriorSummary, Probability, SignOfU0
from lensblend.posterior.sampler import sample_single_lens
from lensblend.posterior.single_lens import SingleLensDensity

SEED = 2002
UNMEASURED_PARALLAX = 1.0  # an error on a component of π_E beyond any event's own value


@dataclass(frozen=True, eq=False)
class EventData:
    """All that a model is held against.

    Attributes:
        light_curves: The difference photometry of each dataset, by name.
        observations: Other observatories' photometry, by name.
        coordinates: The event's (ra, dec) in degrees, which parallax needs.
        source_light: The images' likelihood. None if there is none, or the images are unfit to be used.
        why_no_images: Then, the reason.
    """

    light_curves: Mapping[str, SourcePhotometry]
    observations: Mapping[str, SourcePhotometry] = field(default_factory=dict)
    coordinates: tuple[float, float] | None = None
    source_light: SourceLight | None = None
    why_no_images: str = messages.NO_IMAGES

    def solve(self, spec: ModelSpec) -> ModelSolution:
        """The model's solution against the light curves alone."""
        return solve_model(spec, self.light_curves, observations=self.observations, coordinates=self.coordinates)


@dataclass(frozen=True, eq=False)
class WeighedModel:
    """A model with its posterior.

    Attributes:
        solution: Its magnifications, fluxes and warnings. For a loose fit they are those of the joint solution.
        posterior: None for a source fraction, for a model that is taken as exact, and where the light curves do not
            show the event.
        evidence: For `odds.odds_of`. None for a source fraction, and for a model that the light curves reject.
    """

    solution: ModelSolution
    posterior: ModelPosterior | None = None
    evidence: Evidence | None = None


def weigh_model(
    spec: ModelSpec, data: EventData, prior: Prior | None = None, *, solution: ModelSolution | None = None
) -> WeighedModel:
    """Solve a model, and find its posterior from the light curves alone and with the images.

    The result depends only on the arguments: the samplers are seeded.

    Args:
        spec: The model.
        data: The light curves and the images.
        prior: By default, the broad one.
        solution: What `data.solve(spec)` gives, if that is known already.
    """
    solution = solution or data.solve(spec)
    if isinstance(spec, SourceFraction):
        return WeighedModel(solution)
    limb_darkening = {} if isinstance(spec, MagnificationTable) else spec.limb_darkening
    event = EventCurves.of(solution, data.light_curves, data.observations, limb_darkening, data.coordinates)
    lines = event.own_lines()
    if not lines.f_s[0, 0] > DETECTED * lines.f_s_err[0, 0]:
        return WeighedModel(solution)

    weigher = _Weigher(solution, event, data, prior or Prior())
    try:
        if isinstance(spec, FittedLens) and solution.errors:
            return weigher.fitted(spec)
        if isinstance(spec, SampledLens):
            return weigher.from_chain(spec)
        if isinstance(spec, GivenLens) and spec.errors:
            return weigher.from_errors(spec)
        return weigher.exact()
    finally:
        vbm.stop()  # so that no model's last digits depend on which was computed before it


class _Weigher:
    """Finds one solved model's posterior, by the method that suits the way in which it was stated."""

    def __init__(self, solution: ModelSolution, event: EventCurves, data: EventData, prior: Prior) -> None:
        """Decide whether the images can weigh this model, and if not, why."""
        self.solution = solution
        self.lens = solution.parameters
        self.event = event
        self.data = data
        self.prior = prior
        self.rng = np.random.default_rng(SEED)

        self.images: ImageFactor | None = None
        self.images_unused: str | None = None
        if data.source_light is None:
            self.images_unused = data.why_no_images
        elif not solution.adequate:
            self.images_unused = messages.REJECTED
        elif not set(event.datasets) & set(data.source_light.datasets):
            self.images_unused = messages.NO_SHARED_DATASET
        else:
            self.images = ImageFactor(data.source_light, prior.lens_light, event.datasets, self.lens)

    def exact(self) -> WeighedModel:
        """A model with no uncertainty has no posterior, but it can still be compared with its rivals."""
        draws = self._with_images(given.draws_of_exact_model(self.event, self.rng))
        return WeighedModel(self.solution, None, self._evidence(draws, log_occam=None))

    def from_errors(self, spec: GivenLens) -> WeighedModel:
        """A published lens stays where it is, and its fluxes get the errors that its own imply."""
        draws = self._with_images(given.draws_from_errors(self.lens, spec.errors, self.event, self.rng))
        posterior = self._posterior(draws, "errors")
        solution = with_sampled_errors(self.solution, posterior.light_curve, self.data.light_curves)
        warnings = solution.warnings + messages.lacking_errors_warnings(spec.errors)
        solution = replace(solution, errors=dict(spec.errors), warnings=warnings)
        return self._result(solution, posterior, draws, log_occam=None)

    def from_chain(self, spec: SampledLens) -> WeighedModel:
        """A chain's lens is its central sample: that of the joint posterior, if the chain is too loose to fix F_s."""
        draws = self._with_images(given.draws_from_chain(spec, self.lens, self.event, self.rng))
        posterior = self._posterior(draws, "chain")
        has_best_fit = set(spec.samples) <= set(spec.parameters)
        is_loose = messages.relative_spread(posterior.summary.light_curve["f_s"]) > LOOSE
        if is_loose and self.images and not has_best_fit:
            moved = self._solution_at(summary.central_draw(draws, self.lens), spec.limb_darkening, draws)
            if moved:
                return self._result(moved, _at_joint_solution(posterior), draws, log_occam=None)
        solution = with_sampled_errors(self.solution, posterior.light_curve, self.data.light_curves)
        return self._result(solution, posterior, draws, log_occam=None)

    def fitted(self, spec: FittedLens) -> WeighedModel:
        """A fit is sampled on each side of the lens that is a solution of its own. A loose one moves to the middle."""
        by_sign = {sign_of_u_0(lens): self._sample_about(lens) for lens in self._sides()}
        own_sign = sign_of_u_0(self.lens)
        # A model whose start gave u_0 stands for that side alone, so that the other side can be listed as its rival.
        draws = by_sign[own_sign] if "u_0" in spec.parameters else concatenate(list(by_sign.values()))
        posterior = self._posterior(draws, "local" if is_binary(self.lens) else "sampled", self._signs(by_sign))

        log_occam = draws.log_total(joint=False) if "t_0" in self.solution.errors else None
        if log_occam is not None and "u_0" in self.solution.errors and not has_parallax(self.lens):
            log_occam += math.log(2)  # the path's mirror image gives the very same light curve
        own_side = by_sign[own_sign]
        if self._is_loose() and (moved := self._solution_at(self._joint_lens(own_side), spec.limb_darkening, own_side)):
            return self._result(moved, _at_joint_solution(posterior), draws, log_occam)
        return self._result(self.solution, posterior, draws, log_occam)

    def _sides(self) -> list[Parameters]:
        """A lens on each side that must be sampled. Only parallax tells the two signs of u_0 apart."""
        if self.solution.other_sign:
            return [self.lens, self.solution.other_sign.parameters]
        if has_parallax(self.lens) and "u_0" in self.solution.errors and not is_binary(self.lens):
            # χ² has one minimum, but the posterior may still reach across u_0 = 0.
            return [self.lens, {**self.lens, "u_0": -sign_of_u_0(self.lens) * max(abs(self.lens["u_0"]), 1e-6)}]
        return [self.lens]

    def _sample_about(self, lens: Parameters) -> Draws:
        """Weighted draws on the side of this `lens`, whose weights are relative to the model's own likelihood."""
        free = list(self.solution.errors)
        if is_binary(lens):
            return self._with_images(sample_locally(lens, free, self.event, self.prior.parameters, self.rng))
        density = SingleLensDensity(self.event, self.lens, free, self.prior.parameters, start=lens)
        return sample_single_lens(density, self.images, self.rng)

    def _signs(self, by_sign: Mapping[int, Draws]) -> list[SignOfU0]:
        """Each side's solution and probability, the likelier first. None unless two were sampled."""
        if len(by_sign) < 2:
            return []
        both = concatenate(list(by_sign.values()))
        signs = []
        for sign, draws in by_sign.items():
            parameters, delta_chi2 = self._best_fit_of_sign(sign, draws)
            probability = Probability(
                light_curve=math.exp(draws.log_total(joint=False) - both.log_total(joint=False)),
                joint=math.exp(draws.log_total(joint=True) - both.log_total(joint=True)),
            )
            light_curve = summary.quantiles(draws, self.lens, joint=False)
            joint = summary.quantiles(draws, self.lens, joint=True)
            signs.append(SignOfU0(sign, parameters, delta_chi2, probability, light_curve, joint))
        least_chi2 = min(one.delta_chi2 for one in signs)
        signs = [replace(one, delta_chi2=one.delta_chi2 - least_chi2) for one in signs]
        return sorted(signs, key=lambda one: -one.probability.joint)

    def _best_fit_of_sign(self, sign: int, draws: Draws) -> tuple[dict[str, float], float]:
        """The lens of least χ² on one side, and its χ² above the model's. Where there is no minimum, the best draw."""
        if sign == sign_of_u_0(self.lens):
            return self.lens, 0.0
        if other := self.solution.other_sign:
            return other.parameters, other.delta_chi2
        best = draws.delta_chi2.argmin()
        parameters = {name: float(values[best]) for name, values in draws.parameters.items()}
        return {**self.lens, **parameters}, float(draws.delta_chi2[best])

    def _is_loose(self) -> bool:
        """Whether the least χ² is a poor summary of the fit: F_s, t_E, u_0 or π_E is barely measured."""
        errors = self.solution.errors
        fluxes = self.solution.light_curves[self.event.datasets[0]].fluxes
        is_point = "rho" not in self.lens and not is_binary(self.lens)
        return (
            at_widest_u_0(self.lens, errors)
            or (fluxes is not None and fluxes.f_s_model_err > LOOSE * fluxes.f_s)
            or errors.get("t_E", 0.0) > LOOSE * self.lens["t_E"]
            or (is_point and errors.get("u_0", 0.0) > abs(self.lens["u_0"]))
            or any(errors.get(name, 0.0) > UNMEASURED_PARALLAX for name in PARALLAX)
        )

    def _joint_lens(self, draws: Draws) -> Parameters:
        """The lens at the middle of the joint posterior. A binary's draws only come near it, and are refitted."""
        lens = summary.central_draw(draws, self.lens)
        if not is_binary(lens):
            return lens
        curves = self.event.curves
        free = [name for name in self.solution.errors if name not in ("t_E", *PARALLAX)]
        every_point = [np.ones(curve.times.size, bool) for curve in curves]
        return descend(curves, predictor(curves, self.event.coordinates), lens, free, every_point).parameters

    def _solution_at(self, lens: Parameters, limb_darkening: Mapping[str, float], draws: Draws) -> ModelSolution | None:
        """The model's solution moved to another `lens`, with the errors of the joint posterior of these `draws`.

        It is None if that lens changes too little over the frames to separate B from S.
        """
        try:
            moved = self.data.solve(GivenLens(lens, limb_darkening))
        except InputError:
            return None
        samples = summary.equal_samples(draws, self.lens, self.event.datasets, self.rng, joint=True, own_prior=False)
        return replace(
            with_sampled_errors(moved, samples, self.data.light_curves),
            kind=self.solution.kind,
            adequate=self.solution.adequate and moved.adequate,
            other_sign=self.solution.other_sign,
            warnings=moved.warnings + other_sign_warnings(self.solution.other_sign),
        )

    def _with_images(self, draws: Draws) -> Draws:
        return self.images.weigh(draws, self.rng) if self.images else draws

    def _posterior(self, draws: Draws, method: Method, signs: list[SignOfU0] | None = None) -> ModelPosterior:
        """The summary of these weighted draws, and samples of equal weight with and without the images."""
        own_prior = method in ("sampled", "local")
        lens_prior = self.prior.lens_light.description
        found = PosteriorSummary(
            method=method,
            dataset=self.event.datasets[0],
            light_curve=summary.quantiles(draws, self.lens, joint=False),
            joint=summary.quantiles(draws, self.lens, joint=True),
            images_unused=self.images_unused,
            prior=self.prior.description if own_prior else f"The parameters keep their own fit's prior. {lens_prior}",
            convergence={
                "light_curve": summary.convergence(draws, self.lens, joint=False),
                "joint": summary.convergence(draws, self.lens, joint=True),
            },
            forecast=summary.forecast(draws, self.lens, self.event) if self.solution.adequate else None,
            signs=signs or [],
        )
        datasets = self.event.datasets
        alone = summary.equal_samples(draws, self.lens, datasets, self.rng, joint=False, own_prior=own_prior)
        if not self.images:
            return ModelPosterior(found, alone, alone)
        joint = summary.equal_samples(draws, self.lens, datasets, self.rng, joint=True, own_prior=own_prior)
        return ModelPosterior(found, alone, joint)

    def _evidence(self, draws: Draws, log_occam: float | None) -> Evidence | None:
        if not self.solution.adequate:
            return None
        log_images = draws.log_total(joint=True) - draws.log_total(joint=False) if self.images else None
        return Evidence(misfits_of(self.solution), log_occam, log_images, self.event.datasets, self.solution.set_aside)

    def _result(
        self, solution: ModelSolution, posterior: ModelPosterior, draws: Draws, log_occam: float | None
    ) -> WeighedModel:
        warnings = solution.warnings + messages.posterior_warnings(posterior.summary, summary.pull_of_images(draws))
        return WeighedModel(replace(solution, warnings=warnings), posterior, self._evidence(draws, log_occam))


def _at_joint_solution(posterior: ModelPosterior) -> ModelPosterior:
    return replace(posterior, summary=replace(posterior.summary, at_joint_solution=True))
