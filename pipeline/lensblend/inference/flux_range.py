"""The range of F_s that the images allow, with no lens model.

At the baseline, the light exactly on the source is F_s plus the lens's. So its posterior is that of F_s if the lens is
dark, and any larger F_s digs a hole.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lensblend.data.value import SIGNIFICANT
from lensblend.inference.point import PointPosterior
from lensblend.inference.results import Scan
from lensblend.inference.verdict import Judgement

Judge = Callable[[PointPosterior], Judgement]

_TRIALS = 6  # values of F_s below the range, at which the light that is left over is judged
_HALVINGS = 5  # of the step between two of them, to place the lower limit


def scan_source_flux(baseline_light: PointPosterior, judge: Judge, *, dataset: str, model: str) -> Scan:
    """The evidence against each F_s, and its 3σ range, in the flux unit of the light's first dataset.

    Args:
        baseline_light: all the light on the source at A = 1. Of its `f_s`, only the colour is used.
        judge: gives the verdict on the light that some F_s leaves there.
        dataset: the name of that first dataset.
        model: the name of the model that gave the baseline.
    """
    # Every F_s below is a share of this unit, so that the scan does not depend on the model's own F_s.
    measured = baseline_light.share.value
    light = replace(baseline_light, f_s=baseline_light.f_s * max(measured.value, SIGNIFICANT * measured.error))
    unit = float(light.f_s[0])
    any_colour = light.share
    best = max(any_colour.at(0), 0.0)
    left_at_best = light.less_source(best).share_of_source_colour  # the floor on a colour is a share of what is left
    source_colour = replace(left_at_best, means=left_at_best.means + best)
    high = max(any_colour.at(SIGNIFICANT), 0.0)
    low, why_low = _lower_limit(light, judge, below=min(source_colour.at(-SIGNIFICANT), best))

    reach = any_colour.at(SIGNIFICANT) - any_colour.at(0)
    coarse = np.linspace(0, best + 3 * reach, 40)
    fine = best + reach * np.linspace(-3, 2, 61)
    shares = np.unique(np.r_[coarse, fine, low, high].clip(0).round(6))
    if_dark = np.maximum([any_colour.sigmas_of(s) if s > best else -source_colour.sigmas_of(s) for s in shares], 0)
    # Within the range, the light that is left could be another star's, so it is no evidence beyond 3σ.
    is_allowed = (round(low, 6) <= shares) & (shares <= round(high, 6))
    return Scan(
        band=dataset,
        model=model,
        f_s=(unit * shares).tolist(),
        sigmas=np.where(is_allowed, np.minimum(if_dark, SIGNIFICANT), if_dark).tolist(),
        sigmas_if_dark=if_dark.tolist(),
        density=(any_colour.density(shares) / unit).tolist(),
        best=unit * best,
        low=unit * round(low, 6),
        high=unit * round(high, 6),
        explanation=f"A larger F_s digs a hole in B. {why_low}",
    )


def _lower_limit(light: PointPosterior, judge: Judge, *, below: float) -> tuple[float, str]:
    """The F_s under which every model would have a tension over 3σ, and a sentence on why.

    Args:
        light: all the light on the source at A = 1. Each F_s here is a share of its `f_s`.
        judge: gives the verdict on the light that some F_s leaves.
        below: the F_s from which the light left is not significant, whatever its colour.
    """

    def is_rejected(share: float) -> bool:
        return (judge(light.less_source(share)).tension or 0) > SIGNIFICANT

    if below <= 0 or not is_rejected(0.0):
        return 0.0, "Any smaller one is allowed, since the light that it leaves could be another star's."
    rejected = 0.0
    allowed = below
    for trial in np.linspace(0, below, _TRIALS)[1:-1].tolist():
        if not is_rejected(trial):
            allowed = trial
            break
        rejected = trial
    for _ in range(_HALVINGS):
        middle = (rejected + allowed) / 2
        if is_rejected(middle):
            rejected = middle
        else:
            allowed = middle
    why = "A smaller one leaves a copy of the source."
    if judge(light.less_source(rejected)).assumes_dark_lens:
        why += " In one band that limit holds only if the lens is dark."
    return rejected, why
