"""What a user must be told about a posterior. Each sentence can follow the model's name and a colon."""

from __future__ import annotations

from collections.abc import Mapping

from lensblend.data.value import SIGNIFICANT
from lensblend.lensing.messages import LOOSE
from lensblend.posterior.results import PosteriorSummary
from lensblend.posterior.summary import FEWEST_EFFECTIVE_SAMPLES

NO_IMAGES = "The images' likelihood was not given."
REJECTED = "The light curve rejects this model, so the light that it leaves on the source means nothing."
NO_SHARED_DATASET = "The images of the datasets in which this model has fluxes could not be used."


def posterior_warnings(summary: PosteriorSummary, pull: float) -> list[str]:
    """Warnings of a loose fit, of images that were left out or disagree, and of samples that cannot be trusted.

    Args:
        summary: The posterior.
        pull: How many sigmas the images move F_s within the light curves' own posterior.
    """
    warnings = []
    if summary.at_joint_solution:
        warnings.append(_about_loose_fit(summary))
    if summary.images_unused and summary.images_unused not in (NO_IMAGES, REJECTED):
        warnings.append(f"its joint posterior is the light curve's alone, without the images. {summary.images_unused}")
    if abs(pull) > SIGNIFICANT:
        warnings.append(
            f"the images want an F_s {abs(pull):.1f}σ {'above' if pull > 0 else 'below'} the light curve's, so the "
            "joint posterior is a compromise between data that disagree. The model may lack an effect."
        )
    if summary.method == "local" and relative_spread(summary.light_curve["f_s"]) > LOOSE:
        warnings.append(
            "a binary's posterior is a Gaussian about its best fit, and this fit is too loose for that to hold well. "
            "Run a chain with your own code, and give it as `samples`."
        )
    return warnings + _convergence_warnings(summary)


def relative_spread(quantiles: list[float]) -> float:
    """Half the central 68% range of a quantity, over its median."""
    _, _, low, median, high, _, _ = quantiles
    return (high - low) / 2 / abs(median)


def _about_loose_fit(summary: PosteriorSummary) -> str:
    if summary.images_unused:
        return (
            "the light curve leaves the lens poorly known, so its parameters, fluxes and B are those at the middle of "
            "its posterior. Quote that posterior's ranges, and add photometry of the wings and the baseline."
        )
    return (
        "the light curve alone leaves the lens poorly known, so its parameters, fluxes and B are those at the middle "
        "of the joint posterior with the images. Quote that posterior's ranges."
    )


def _convergence_warnings(summary: PosteriorSummary) -> list[str]:
    """One warning, on the first of the two posteriors that has too few samples or whose halves disagree."""
    for kind, test in summary.convergence.items():
        if test.converged:
            continue
        which = "joint posterior" if kind == "joint" else "posterior from the light curve"
        too_few = test.effective_samples < FEWEST_EFFECTIVE_SAMPLES
        if too_few and kind == "joint" and summary.method != "sampled":
            return [
                f"too few samples survive the images' weights: they are worth {test.effective_samples:.0f}, where "
                f"{FEWEST_EFFECTIVE_SAMPLES} are needed, so the joint ranges are rough and may be too narrow. Give a "
                "longer chain as `samples`, or put constraint.json into your own fit."
            ]
        cause = (
            f"its samples are worth only {test.effective_samples:.0f} independent ones"
            if too_few
            else f"two halves of its samples differ by {test.disagreement:.1f}σ"
        )
        advice = (
            "Give a longer chain, without its burn-in." if summary.method == "chain" else "Take its ranges as rough."
        )
        return [f"the {which} has not converged: {cause}. {advice}"]
    return []


def lacking_errors_warnings(errors: Mapping[str, float]) -> list[str]:
    """A warning if published errors leave out u_0 or t_E, on which the range of F_s rests."""
    lacking = [name for name in ("u_0", "t_E") if name not in errors]
    if not lacking:
        return []
    return [
        f"`errors` lacks {' and '.join(lacking)}, taken as exact, so its limit on the lens's light may be too tight."
    ]
