"""The images' constraint in a form that another code's fit can use: a light curve, and a term on its F_s and F_b."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.source_light import SourceLight
from lensblend.data.value import SIGNIFICANT
from lensblend.errors import InputError
from lensblend.lensing.curves import FluxLine
from lensblend.lensing.specs import SourcePhotometry
from lensblend.posterior.images import ImageFactor
from lensblend.posterior.prior import BroadLensLight, LensLightPrior

FORMAT = 1
LENS_DRAWS = 600
Fluxes = float | Mapping[str, float]  # a number is the first dataset's


class BlendRatio(NamedTuple):
    """A Gaussian on F_b / F_s with a width of its own on each side."""

    centre: float
    sigma_below: float
    sigma_above: float


@dataclass(frozen=True, eq=False)
class Constraint:
    """What the images say of the blend in a fit of `light_curve`. Call it for a term of that fit's ln likelihood.

    The light curves are `delta_flux` + T, with the likeliest T. So the F_b of any model that is fitted to them is the
    light that it leaves exactly on the source, and no neighbour's.

    Attributes:
        light: The likelihood L of the error in that T, jointly over the datasets.
        zero_points: The T that was added to each dataset's `delta_flux`.
        light_curves: Each dataset's good points, shape (n, 3): HJD, flux and its error, in that dataset's unit.
        prior: On the lens's light, which may explain a positive F_b.
    """

    light: SourceLight
    zero_points: dict[str, float]
    light_curves: dict[str, Array]
    prior: LensLightPrior

    @classmethod
    def of(
        cls, source_light: SourceLight, light_curves: Mapping[str, SourcePhotometry], prior: LensLightPrior
    ) -> Constraint:
        """From the images' likelihood of T, each dataset's difference photometry, and the prior on the lens's light."""
        likeliest = source_light.means[source_light.log_likelihood(source_light.means).argmax()]
        zero_points = dict(zip(source_light.datasets, likeliest.tolist(), strict=True))
        exported = {}
        intercept_variances = []
        for name, zero_point in zero_points.items():
            curve = light_curves[name].select(light_curves[name].usable())
            exported[name] = np.column_stack([curve.times, curve.flux + zero_point, curve.error])
            intercept_variances.append(_intercept_variance(exported[name]))
        # L leaves out the light curve's own noise, and so does a fit that solves for F_b in place of sampling it.
        covariance = source_light.covariance + np.diag(intercept_variances)
        means = source_light.means - likeliest
        light = SourceLight(source_light.datasets, source_light.bands, means, source_light.weight, covariance)
        return cls(light, zero_points, exported, prior)

    @property
    def datasets(self) -> tuple[str, ...]:
        """Their names, the best measured first."""
        return self.light.datasets

    def light_curve(self, dataset: str | None = None) -> Array:
        """The points to fit, shape (n, 3): HJD, flux and its error. By default they are the first dataset's."""
        (name,) = self._checked({dataset or self.datasets[0]: 0.0})
        return self.light_curves[name].copy()

    def with_prior(self, prior: LensLightPrior) -> Constraint:
        """The same constraint, under another prior on the lens's light."""
        return replace(self, prior=prior)

    def __call__(self, f_s: Fluxes, f_b: Fluxes, parameters: Mapping[str, float] | None = None) -> float:
        """ln ∫ p(F_lens) L(F_lens − F_b) dF_lens, to add to a ln likelihood. It is smooth, and the same at every call.

        Args:
            f_s: The source's flux in `light_curve()`; or a dict of it in any of the datasets, which adds their colours.
            f_b: The blend's flux, likewise.
            parameters: The lens's, for a prior that depends on them. The default does not.
        """
        source = self._checked(f_s)
        blend = self._checked(f_b)
        if set(source) != set(blend):
            raise InputError(f"f_s is given in {', '.join(source)}, but f_b in {', '.join(blend)}. Give both in each.")
        source_row = np.array([list(source.values())])
        blend_row = np.array([list(blend.values())])
        if not (np.isfinite(source_row).all() and np.isfinite(blend_row).all()):
            return -np.inf
        factor = ImageFactor(self.light, self.prior, list(source), parameters or {})
        same_draws = np.random.default_rng(0)
        pairs = factor.pair_up({}, source_row, blend_row, np.zeros(len(source)), same_draws, LENS_DRAWS)
        return pairs.log_mean_likelihood().item()

    def pdf(self, pylima_parameters: Mapping[str, Any]) -> np.longdouble:
        """The same term, not as a logarithm, for pyLIMA's `fit.extra_priors`. Name each telescope after its dataset."""
        fitted = [name for name in self.datasets if pylima_parameters.get(f"fsource_{name}") is not None]
        if not fitted:
            raise InputError(f"No telescope of this fit is named after a dataset: {', '.join(self.datasets)}.")
        f_s = {name: pylima_parameters[f"fsource_{name}"] for name in fitted}
        f_b = {name: pylima_parameters[f"fblend_{name}"] for name in fitted}
        return np.exp(np.longdouble(self(f_s, f_b)))  # a double would reach 0, and lose its slope, at 39σ

    def blend_ratio(self) -> BlendRatio | None:
        """The constraint on the first dataset as a Gaussian on F_b / F_s, which is the form that RTModel takes.

        Each side is so wide that, out to 3σ, it never costs a model more than the constraint itself does. The total
        flux F_s + F_b is taken from the faintest tenth of the points, and halved in case they are still magnified.

        Returns:
            None if those points show no light.
        """
        _, flux, _ = self.light_curve().T
        total = float(np.median(np.sort(flux)[: max(1, flux.size // 10)])) / 2
        if not total > 0:
            return None
        ratios = np.concatenate([-np.geomspace(0.99, 1e-3, 60), [0.0], np.geomspace(1e-3, 100, 100)])
        f_s = total / (1 + ratios)
        log_factor = np.array([self(source, total - source) for source in f_s])
        sigmas = np.sqrt(np.maximum(2 * (log_factor.max() - log_factor), 1.0))
        centre = float(ratios[log_factor.argmax()])
        widths = (ratios - centre) / sigmas
        within = sigmas <= SIGNIFICANT
        least = 1e-3  # the grid's own step
        return BlendRatio(centre, max(float(-widths[within].min()), least), max(float(widths[within].max()), least))

    def _checked(self, fluxes: Fluxes) -> dict[str, float]:
        """Fluxes by dataset, in the order of `datasets`."""
        if not isinstance(fluxes, Mapping):
            return {self.datasets[0]: float(np.asarray(fluxes).item())}  # MulensModel gives F_s as an array of one
        if unknown := [name for name in fluxes if name not in self.datasets]:
            raise InputError(f"The constraint has no dataset {unknown[0]!r}. It has {', '.join(self.datasets)}.")
        return {name: float(np.asarray(fluxes[name]).item()) for name in self.datasets if name in fluxes}

    def to_json(self) -> str:
        """The text of constraint.json. A prior of the user's own class cannot be stored: the default is."""
        prior = self.prior if isinstance(self.prior, BroadLensLight) else BroadLensLight()
        document = {
            "format": FORMAT,
            "datasets": self.datasets,
            "bands": self.light.bands,
            "zero_points": self.zero_points,
            "lens_light_prior": asdict(prior),
            "covariance": self.light.covariance.tolist(),
            "weights": self.light.weight.tolist(),
            "means": self.light.means.tolist(),
            "light_curves": {name: points.tolist() for name, points in self.light_curves.items()},
        }
        lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(cls, text: str) -> Constraint:
        """The inverse of `to_json`."""
        try:
            document = json.loads(text)
            if document["format"] != FORMAT:
                raise InputError(f"it has format {document['format']}, and this lensblend reads {FORMAT}. Upgrade it.")
            datasets = tuple(document["datasets"])
            weight = np.array(document["weights"], float)
            light = SourceLight(
                datasets,
                tuple(document["bands"]),
                means=np.array(document["means"], float).reshape(weight.size, len(datasets)),
                weight=weight,
                covariance=np.array(document["covariance"], float).reshape(len(datasets), len(datasets)),
            )
            curves = {name: np.array(document["light_curves"][name], float).reshape(-1, 3) for name in datasets}
            return cls(light, document["zero_points"], curves, BroadLensLight(**document["lens_light_prior"]))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"it is not a constraint as lensblend writes one ({error!r}).") from None


def _intercept_variance(points: Array) -> float:
    """The variance of F_b in a fit to these `points`, shape (n, 3), with the lens held. The flux stands in for A."""
    _, flux, error = points.T
    if np.ptp(flux) == 0:
        return float(1 / (error**-2.0).sum())
    _, variance = FluxLine(flux, error**-2.0).variances
    return float(variance)
