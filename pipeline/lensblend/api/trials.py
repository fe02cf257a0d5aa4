"""Events whose truth is known, judged as a real one is: how often the limits hold, and how tight they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT
from lensblend.inference.verdict import standing
from lensblend.lensing.table import MagnificationTable
from lensblend.settings.schema import Settings
from lensblend.steps.judge import judge
from lensblend.steps.match import match
from lensblend.steps.measure import measure
from lensblend.steps.rescale import rescale
from lensblend.steps.results import Registration
from lensblend.steps.solve import solve
from lensblend.steps.stack import stack

WRONG_MODELS = {"small": 0.7, "large": 1.3}  # F_s over the true one; each fits the light curve just as well


@dataclass(frozen=True)
class Trial:
    """One event's outcome. Fluxes are over the true F_s, and None where the frames allowed no verdict."""

    lens: float  # the light that was put exactly on the source
    verdict: str  # on the true model
    against: dict[str, bool]  # whether the images count against "true", "small" and "large"
    lens_sigmas: float | None  # how far above the posterior's median the true lens lies
    lens_high: float | None
    low: float | None  # the allowed range of F_s
    high: float | None
    r_hat: float


def draw_lens(rng: np.random.Generator) -> float:
    """A lens's flux over F_s: one in four shines, with between 0.1 and 1."""
    return float(10 ** rng.uniform(-1, 0) * (rng.random() < 0.25))


def judge_trial(registration: Registration, hjd: Array, magnification: Array, *, lens: float) -> Trial:
    """Take one event through the steps of a run, and judge its true model and the `WRONG_MODELS`.

    Args:
        registration: the event's registered frames, with its target.
        hjd: (n,): rising dates that span those of all the frames.
        magnification: (n,): the true A at those dates.
        lens: the flux that was put exactly on the source, over F_s, in the best dataset's band.
    """
    shares = {"true": 1.0, **WRONG_MODELS}
    models = {name: MagnificationTable(hjd, 1 + (magnification - 1) / share) for name, share in shares.items()}
    settings = Settings()
    photometry = measure(rescale(match(registration, settings.reference, settings.kernel)), settings)
    verdicts = judge(stack(solve(photometry, settings, models=models), settings.images), settings)

    true = verdicts.diagnosed.models["true"]
    point = verdicts.points["true"]
    f_s = float(point.f_s[0])
    limit = next(iter(true.bands.values())).lens_flux
    bands = [verdicts.datasets[name].band for name in true.bands]
    lens_flux = point.flux([index for index, band in enumerate(bands) if band == bands[0]])
    return Trial(
        lens=lens,
        verdict=true.verdict,
        against={name: standing(found) == "against" for name, found in verdicts.diagnosed.models.items()},
        lens_sigmas=lens_flux.sigmas_of(lens * f_s) if limit else None,
        lens_high=limit.high / f_s if limit else None,
        low=true.scan.low / f_s if true.scan else None,
        high=true.scan.high / f_s if true.scan else None,
        r_hat=true.sampling.r_hat if true.sampling else np.nan,
    )


def summarise_trials(trials: Sequence[Trial], *, one_band: bool) -> list[tuple[str, str]]:
    """What was checked, and the result. In one band the least F_s assumes a dark lens, so only those test it."""

    def share(outcomes: Sequence[bool]) -> str:
        return f"{sum(outcomes)} of {len(outcomes)}"

    dark = [trial for trial in trials if not trial.lens]
    sigmas = [trial.lens_sigmas for trial in trials if trial.lens_sigmas is not None]
    ranges = [(one.low, one.high) for one in (dark if one_band else trials) if one.low is not None and one.high]
    limits = [np.inf if trial.lens_high is None else trial.lens_high for trial in dark]
    rows = [
        ("Events with a verdict", share([trial.lens_sigmas is not None for trial in trials])),
        ("The images count against the true model", share([trial.against["true"] for trial in trials])),
        ("The allowed range leaves out the true F_s", share([not low <= 1 <= high for low, high in ranges])),
        ("The lens is brighter than its limit", share([value > SIGNIFICANT for value in sigmas])),
    ]
    for width in (1, 2, 3):
        wanted = f"{special.erf(width / 2**0.5):.{1 if width == 3 else 0}%}"
        rows.append((f"The lens lies within the {wanted} range", share([abs(value) <= width for value in sigmas])))
    rows.append(("Median 3σ limit on a dark lens, over F_s", f"{np.median(limits):.2f}" if limits else "no dark lens"))
    for name, factor in WRONG_MODELS.items():
        rows.append((f"F_s × {factor} is caught, with a dark lens", share([trial.against[name] for trial in dark])))
    return rows
