"""The one place that decides a verdict (the paper's section 3), and what a verdict means for its model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from lensblend.data.accuracy import ACCURACY
from lensblend.data.value import SIGNIFICANT, Value
from lensblend.inference.point import PointPosterior
from lensblend.inference.results import Diagnosis, Star, Verdict

_LIKELY = 0.5
_NEGLIGIBLE = 0.1  # the probability of a hole or of light, below which B is said to hold nothing
_HINT = 2.0  # sigmas: a hole in extended light that is this sure is named, since it voids the limit on the lens

_SECOND_BAND = "Frames in a second band, near the peak and at the baseline, would tell."
_MORE = "More frames in the second band would tell."
_SHARPER = "Sharp frames at the baseline would tell."
_LOOSE = "The light curve alone leaves this model's F_s too uncertain for the images to test it."


@dataclass(frozen=True)
class Judgement:
    """A verdict, and what it rests on."""

    verdict: Verdict
    tension: float | None  # sigmas against the model
    explanation: str
    blend_is_the_point: bool = False  # whether the blend to report is the light on the source, or a star beside it
    assumes_dark_lens: bool = False  # whether a lens that shines would explain the tension just as well


def judge(
    point: PointPosterior,
    *,
    beside: Star | None,
    f_b: float,
    crowded: bool,
    one_band: bool,
    loose_model: bool = False,
    speed: Value | None = None,
) -> Judgement:
    """Read the posterior of the light on the source: a hole, another star, a copy of the source, or nothing sure.

    Args:
        point: that light, as this model sees it.
        beside: the star that surely lies within the blend's radius, if there is one.
        f_b: all the light within that radius, in the first dataset's unit.
        crowded: whether a bright star may well lie there, though none is sure.
        one_band: whether the point has no colour.
        loose_model: whether the error of the model's own F_s is most of the point's.
        speed: mas a year, at which that light leaves the source, where later seasons measure it.
    """
    share = point.share.value
    hole_sigmas = point.share.sigmas_of(0)
    copy_sigmas = -point.share_of_source_colour.sigmas_of(0)
    if hole_sigmas > SIGNIFICANT:
        depth = f"a hole at the source, {-share.value:.0%} of F_s ({hole_sigmas:.1f}σ)"
        if beside is None or f_b < 0:
            explanation = f"B has {depth}. No star is negative: this model's F_s is too large."
            return Judgement("negative", hole_sigmas, explanation)
        return Judgement("offset", hole_sigmas, f"{_real_star(beside)} Beside it is {depth}: F_s is too large.")
    if speed and speed.value > ACCURACY.moving_light_sigmas * speed.error:
        return Judgement(
            "lens-candidate",
            None,
            f"B has light on the source's own position, {share.value:.0%} of F_s, which leaves it at {speed.value:.1f} "
            f"± {speed.error:.1f} mas a year. No copy of the source moves, so it is the lens or its companion. "
            "Whether some of the source is left with it, the images cannot tell.",
            blend_is_the_point=True,
        )
    if point.odds.star > _LIKELY and point.odds.against_source_colour > ACCURACY.odds_for_another_star:
        return Judgement(
            "lens-candidate",
            None,
            f"B has light on the source's own position, {share.value:.0%} of F_s, whose colour is not the source's. It "
            "may be the lens or a companion; how much of it is the source's, the images cannot tell.",
            blend_is_the_point=True,
        )
    if copy_sigmas > SIGNIFICANT and share.value > 0:
        return _light_on_the_source(point, copy_sigmas, beside, one_band=one_band)
    if share.error > ACCURACY.blind_error:
        return _untested(point, beside, loose_model=loose_model)
    tension = hole_sigmas if hole_sigmas > 0 else abs(copy_sigmas)
    return _nothing_significant(point, tension, beside, crowded=crowded)


def judge_on_galaxy(point: PointPosterior, *, galaxy_flux: float) -> Judgement:
    """Read the light on a source that lies on extended light, of that flux in the first dataset's unit.

    A galaxy can have a nucleus of any brightness and colour, so light on the source is never claimed. A PSF that was
    broader at the baseline than at the peak also leaves a glow, with a hole that holds the same light. So a hole
    counts only as far as it is deeper than that.
    """
    share = point.share.value
    galaxy_share = galaxy_flux / point.f_s[0]
    galaxy = f"The blend is extended, like a galaxy, with about {galaxy_share:.0%} of F_s."
    net_hole_sigmas = point.share.sigmas_of(-galaxy_share)
    if net_hole_sigmas > SIGNIFICANT:
        hole = f"It has a hole at the source, {-share.value:.0%} of F_s, which is {net_hole_sigmas:.1f}σ more"
        return Judgement("negative", net_hole_sigmas, f"{galaxy} {hole}: this model's F_s is too large.")
    hole_sigmas = point.share.sigmas_of(0)
    if hole_sigmas > _HINT:
        causes = "Either F_s is too large, or the source's PSF changed with its brightness or colour and made both."
        return Judgement("inconclusive", None, f"{galaxy} It has a hole of {-share.value:.0%} of F_s. {causes}")
    is_tested = abs(hole_sigmas) < SIGNIFICANT and share.error <= ACCURACY.blind_error
    return Judgement(
        "inconclusive",
        abs(hole_sigmas) if is_tested else None,
        f"{galaxy} Light on the source cannot be told from its core, and is {_limit(point)}. {_SHARPER}",
    )


def _light_on_the_source(point: PointPosterior, sigmas: float, beside: Star | None, *, one_band: bool) -> Judgement:
    """The verdict on significant light that may have the source's colour. Only a sure colour makes it a copy."""
    share = point.share.value.value
    amount = f"{share:.0%} of F_s ({sigmas:.1f}σ)"
    if beside:
        light = f"{_real_star(beside)} Beside it is light on the source, {amount}"
    else:
        light = f"B has light on the source's position, {amount}"
    if one_band and beside:
        explanation = f"{light}: F_s is too small, unless that light is the lens. {_SECOND_BAND}"
        return Judgement("offset", sigmas, explanation, assumes_dark_lens=True)
    has_source_colour = (
        not one_band
        and point.colour_err <= ACCURACY.blind_colour_error
        and point.odds.against_source_colour <= ACCURACY.odds_against_copy
    )
    if not has_source_colour:
        outshines_star = beside is None or share * point.f_s[0] > beside.flux
        explanation = f"{light}: either the lens or a copy of the source. {_SECOND_BAND if one_band else _MORE}"
        verdict: Verdict = "inconclusive" if outshines_star else "offset"
        return Judgement(verdict, None, explanation, blend_is_the_point=outshines_star)
    return Judgement(
        "offset" if beside else "artifact",
        sigmas,
        f"{light}, with the source's own colour (to {point.colour_err:.2f} mag). It is a copy of the source: this "
        "model's F_s is too small, unless the lens happens to have that colour.",
        blend_is_the_point=beside is None,
    )


def _untested(point: PointPosterior, beside: Star | None, *, loose_model: bool) -> Judgement:
    """The verdict where the point's error could hide any wrong F_s. It has no tension."""
    if beside:
        why = _LOOSE if loose_model else f"Beside it, F_s cannot be tested. {_SHARPER}"
        return Judgement("offset", None, f"{_real_star(beside)} {why}")
    if loose_model:
        return Judgement("inconclusive", None, f"{_LOOSE} On the source's own position there is {_limit(point)}.")
    return Judgement("inconclusive", None, _cannot_tell(point))


def _nothing_significant(point: PointPosterior, tension: float, beside: Star | None, *, crowded: bool) -> Judgement:
    """The verdict where the point is well measured and under 3σ. B is called empty only where the odds agree."""
    share = point.share.value.value
    odds = point.odds
    kind = "a hole" if share < 0 else "light"
    hint = f"hints at {kind} at the source, {abs(share):.0%} of F_s, but only at {tension:.1f}σ"
    is_empty = odds.no_point > _LIKELY and (odds.hole if share < 0 else odds.source) < _NEGLIGIBLE
    if beside:
        rest = f"Beside it, nothing is left at the source: {_limit(point)}." if is_empty else f"It also {hint}."
        return Judgement("offset", tension, f"{_real_star(beside)} {rest}")
    if crowded:
        return Judgement("inconclusive", tension, _cannot_tell(point))
    if odds.no_point < _LIKELY:
        return Judgement("inconclusive", tension, f"B {hint}. {_SHARPER}")
    none = f"B shows no light at the source: {_limit(point)}."
    return Judgement("none", tension, none if is_empty else f"{none} It {hint}.")


def _real_star(star: Star) -> str:
    distance = f"{math.hypot(star.dx, star.dy):.2f} ± {(star.dx_err + star.dy_err) / 2:.2f}"
    return f"B shows a real star {distance} pixels from the source."


def _limit(point: PointPosterior) -> str:
    return f"less than {max(point.share.at(SIGNIFICANT), 0):.0%} of F_s (3σ)"


def _cannot_tell(point: PointPosterior) -> str:
    return (
        "The field is too crowded, or B too noisy, to tell what lies at the source. On its own position there is "
        f"{_limit(point)}. {_SHARPER}"
    )


def standing(diagnosis: Diagnosis) -> Literal["against", "allowed", "untested"]:
    """What the images make of the model, whatever the blend is. Light that could be the lens does not count."""
    if diagnosis.tension is None or math.isnan(diagnosis.tension) or diagnosis.assumes_dark_lens:
        return "untested"
    return "against" if diagnosis.tension > SIGNIFICANT else "allowed"


def ruled_out(diagnosis: Diagnosis) -> bool:
    """Only a hole is proof, since light on the source could be the lens."""
    return standing(diagnosis) == "against" and next(iter(diagnosis.bands.values())).point.value < 0


def conclusion(diagnosis: Diagnosis) -> str | None:
    """One of "consistent", "disfavoured", "ruled out" and "needs a luminous lens"; None if the images cannot tell."""
    if diagnosis.assumes_dark_lens:
        return "needs a luminous lens"
    if standing(diagnosis) == "against":
        return "ruled out" if ruled_out(diagnosis) else "disfavoured"
    return "consistent" if standing(diagnosis) == "allowed" else None
