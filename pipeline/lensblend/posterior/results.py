"""What the posterior of a model holds. All but `Samples` are plain numbers, which can be stored as JSON."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from lensblend.data.arrays import Array
from lensblend.data.quantiles import Quantiles

Method = Literal["sampled", "local", "chain", "errors"]


@dataclass(frozen=True, eq=False)
class Samples:
    """Draws of equal weight from a posterior. Every array has shape (n,), and every flux is in its dataset's unit.

    Attributes:
        parameters: Each lens parameter that is uncertain, by name. The others are in the model's `parameters`.
        f_s: The source's flux, by dataset, the best measured first.
        offset: The c of `delta_flux` = F_s·A + c, by dataset. The light on the source is T + c.
        lens_flux: The light on the source, by dataset. Empty unless the images were used.
        log_prior: The `ParameterPrior`'s ln density at each draw. None for a user's chain or errors, whose prior is
            their own.
        log_images: ln of the factor ∫ p(F_lens) L(F_lens − c) dF_lens that weighed each draw. None without the images.
    """

    parameters: dict[str, Array]
    f_s: dict[str, Array]
    offset: dict[str, Array]
    lens_flux: dict[str, Array] = field(default_factory=dict)
    log_prior: Array | None = None
    log_images: Array | None = None

    def columns(self) -> dict[str, Array]:
        """As a table: the parameters, `f_s` and `lens_flux` of the best dataset, and then each dataset's fluxes."""
        columns = dict(self.parameters)
        for quantity, fluxes in (("f_s", self.f_s), ("lens_flux", self.lens_flux)):
            if fluxes:
                columns[quantity] = next(iter(fluxes.values()))
        for quantity, fluxes in (("f_s", self.f_s), ("offset", self.offset), ("lens_flux", self.lens_flux)):
            columns |= {f"{quantity}_{dataset}": values for dataset, values in fluxes.items()}
        return columns


@dataclass(frozen=True)
class Convergence:
    """Whether the samples can be trusted to stand for a posterior.

    Attributes:
        effective_samples: The number of independent draws that the weighted ones are worth.
        disagreement: The largest gap between the quantiles, out to ±2σ, of two independent halves of the samples, in
            units of the posterior's own σ there.
        converged: Whether both are good enough. If not, the model has a warning.
    """

    effective_samples: float
    disagreement: float
    converged: bool


@dataclass(frozen=True)
class Forecast:
    """The peak of an event that may still be rising.

    Attributes:
        last_epoch: The HJD of the last point that the fit used.
        chance_rising: The probability that the peak comes after it.
        peak_time: Quantiles of the peak's HJD.
        peak_magnification: Quantiles of A at the peak.
    """

    last_epoch: float
    chance_rising: float
    peak_time: Quantiles
    peak_magnification: Quantiles


@dataclass(frozen=True)
class Probability:
    """The probability of one of several solutions, from the light curves alone and with the images."""

    light_curve: float
    joint: float


@dataclass(frozen=True)
class SignOfU0:
    """One of the two solutions of a fit with parallax, which differ in the side on which the source passes the lens.

    Attributes:
        sign: Of u_0: +1 or −1.
        parameters: Its best fit.
        delta_chi2: Of that fit, above the better of the two.
        probability: That u_0 has this sign.
        light_curve: Quantiles given this sign, as in `PosteriorSummary`.
        joint: The same, with the images.
    """

    sign: int
    parameters: dict[str, float]
    delta_chi2: float
    probability: Probability
    light_curve: dict[str, Quantiles]
    joint: dict[str, Quantiles]


@dataclass(frozen=True)
class PosteriorSummary:
    """A model's two posteriors, under the same priors.

    Attributes:
        method: "sampled" in full; a "local" Gaussian about a binary's best fit; the user's "chain"; or their "errors".
        dataset: The one in whose unit `f_s` and `lens_flux` are.
        light_curve: Quantiles of each uncertain parameter and of `f_s`, from the light curves alone. With no parallax,
            a single lens's u_0 is its size.
        joint: The same with the images, and of `lens_flux`, the light on the source.
        images_unused: Why `joint` does not use the images, and so equals `light_curve`. None if it uses them.
        prior: The priors, in a sentence or two.
        convergence: Of "light_curve" and of "joint".
        at_joint_solution: Whether the light curves are too loose to fix F_s, so that the model's parameters, fluxes
            and B are those at the middle of `joint`, and not those of the least χ².
        forecast: From `joint`. None if the peak has been seen, or the lens is a binary.
        signs: The solutions with each sign of u_0, the likelier first. Empty unless parallax was fitted.
    """

    method: Method
    dataset: str
    light_curve: dict[str, Quantiles]
    joint: dict[str, Quantiles]
    images_unused: str | None
    prior: str
    convergence: dict[str, Convergence]
    at_joint_solution: bool = False
    forecast: Forecast | None = None
    signs: list[SignOfU0] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class ModelPosterior:
    """The summary of a model's two posteriors, and samples of each."""

    summary: PosteriorSummary
    light_curve: Samples
    joint: Samples


@dataclass(frozen=True)
class Odds:
    """How probable each of several rival models is, if one of them is true and all were equally likely before.

    Attributes:
        probabilities: By the model's name. Each kind sums to 1 over the models.
        basis: "evidence" where every rival was fitted here, so that each pays for its freedom. Otherwise
            "likelihood": the light curves count by exp(−χ²/2) alone.
        images_used: If not, `joint` equals `light_curve`.
    """

    probabilities: dict[str, Probability]
    basis: Literal["evidence", "likelihood"]
    images_used: bool
