"""The odds of rival models, from the light curves alone and with the images."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from lensblend.lensing.residuals import OUTLIER_SIGMAS
from lensblend.lensing.solution import ModelSolution
from lensblend.posterior.results import Odds, Probability


@dataclass(frozen=True)
class Misfit:
    """How a model's best lens misses one light curve.

    Attributes:
        chi2: Of the `points` that it kept, with their errors as quoted.
        outliers: The number that it left out.
        error_factor: By which it had to enlarge those errors.
    """

    chi2: float
    points: int
    outliers: int
    error_factor: float


@dataclass(frozen=True)
class Evidence:
    """What one model brings to a comparison.

    Attributes:
        misfits: By light curve.
        log_occam: ln of the evidence over the best lens's likelihood: what the model pays for its freedom. None unless
            it was fitted here.
        log_images: ln of the mean of the images' factor over the light curves' posterior. None if they were not used.
        datasets: Those on whose fluxes, in this order, both depend.
        set_aside: The other observatories whose light curves it found to contradict the frames.
    """

    misfits: dict[str, Misfit]
    log_occam: float | None
    log_images: float | None
    datasets: list[str]
    set_aside: tuple[str, ...] = ()


def misfits_of(solution: ModelSolution) -> dict[str, Misfit]:
    """A solution's misfit to each light curve in which it has fluxes."""
    observations = {f"observations {name}": found for name, found in solution.observations.items()}
    return {
        name: Misfit(found.fluxes.chi2, found.fluxes.points, int(found.outliers.sum()), found.fluxes.error_factor)
        for name, found in {**solution.light_curves, **observations}.items()
        if found.fluxes
    }


def odds_of(rivals: Mapping[str, Evidence]) -> Odds | None:
    """Each rival's probability, if all were equally likely before. None unless two or more used the same data."""
    evidences = list(rivals.values())
    if len(evidences) < 2 or len({one.set_aside for one in evidences}) > 1:
        return None
    shared = [name for name in evidences[0].misfits if _all_cover(evidences, name)]
    if not shared:
        return None
    log_odds = -0.5 * sum(np.array(_comparable_chi2([one.misfits[name] for one in evidences])) for name in shared)

    same_curves = all(one.datasets == evidences[0].datasets and len(one.misfits) == len(shared) for one in evidences)
    all_fitted = same_curves and all(one.log_occam is not None for one in evidences)
    if all_fitted:
        log_odds = log_odds + np.array([one.log_occam for one in evidences])
    same_datasets = all(set(one.datasets) == set(evidences[0].datasets) for one in evidences)
    images_used = same_datasets and all(one.log_images is not None for one in evidences)
    log_images = np.array([one.log_images if images_used else 0.0 for one in evidences])

    probabilities = map(Probability, softmax(log_odds).tolist(), softmax(log_odds + log_images).tolist())
    return Odds(dict(zip(rivals, probabilities, strict=True)), "evidence" if all_fitted else "likelihood", images_used)


def _all_cover(evidences: Sequence[Evidence], curve: str) -> bool:
    """Whether every model accounts for the same points of this light curve. A table may end before some."""
    misfits = [one.misfits.get(curve) for one in evidences]
    return len({misfit and misfit.points + misfit.outliers for misfit in misfits}) == 1


def _comparable_chi2(misfits: Sequence[Misfit]) -> list[float]:
    """Each rival's χ² in one light curve, on one scale.

    Each rival enlarged the errors to suit itself, and chose its own outliers. Here all take the least factor, and pay
    for an outlier what a point at the threshold costs.
    """
    factor = min(misfit.error_factor for misfit in misfits)
    return [misfit.chi2 / factor**2 + misfit.outliers * OUTLIER_SIGMAS**2 for misfit in misfits]
