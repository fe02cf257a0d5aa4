"""What a user must be told about a model's fit to the light curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from lensblend.errors import InputError
from lensblend.lensing.fit import CurveFit, LensFit
from lensblend.lensing.problem import at_widest_u_0
from lensblend.lensing.solution import OtherSign

NOTABLE_FACTOR = 1.2  # chance alone gives smaller ones; `Fluxes.error_factor` records them all
LOOSE = 0.3  # of F_s
AS_GOOD = 9.0  # in χ²: a rival that is worse by less is not excluded
LOOSE_FIT = (
    "the light curve cannot tell a faint source that is much magnified from a bright one that is little "
    "magnified, so u_0, t_E, F_s and F_b are poorly known. Add photometry of the wings and the baseline."
)


def listing(names: Sequence[str]) -> str:
    """The first three names, and how many more there are."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def left_out_warnings(reasons: Mapping[str, str], *, any_left: bool, advice: str) -> list[str]:
    """A warning for each dataset that cannot be used, or an `InputError` if no other is left.

    Args:
        reasons: Why each cannot be used, by its label, such as "band V".
        any_left: Whether any dataset can be used.
        advice: The error's last sentence.
    """
    if not any_left:
        causes = "; ".join(f"in {label}, {reason}" for label, reason in reasons.items())
        raise InputError(f"B cannot be separated from S: {causes}. {advice}")
    return [f"{label} is left out, because {reason}." for label, reason in reasons.items()]


def is_adequate(found: CurveFit) -> bool:
    """Whether the residuals allow the model, and F_s is not clearly negative."""
    return found.adequate and not _is_inverted(found)


def fit_warnings(
    curves: Mapping[str, CurveFit], outliers: Mapping[str, Sequence[str]], fit: LensFit | None
) -> list[str]:
    """Warnings of a bad fit, enlarged errors, outliers, and a source flux that is undetected or poorly known.

    Args:
        curves: The fit to each light curve, by its label, such as "band V".
        outliers: The names of each one's outliers, by the same labels.
        fit: None where the lens parameters were not fitted.
    """
    warnings = [warning for label, found in curves.items() if (warning := _about_scatter(label, found))]
    warnings += [
        f"outliers are left out of the fit to {label}: {listing(names)}. If they are real, the model lacks a feature."
        for label, names in outliers.items()
        if names
    ]
    if not all(map(is_adequate, curves.values())):
        return warnings
    best = max((found.fluxes for found in curves.values()), key=lambda fluxes: fluxes.f_s / fluxes.f_s_err)
    if not best.detected:
        warnings.append("the light curve hardly shows this event: F_s is under 5σ even with the lens parameters held.")
    elif fit and (best.f_s_model_err > LOOSE * best.f_s or at_widest_u_0(fit.parameters, fit.errors)):
        warnings.append(LOOSE_FIT)
    return warnings


def other_sign_warnings(rival: OtherSign | None) -> list[str]:
    """A warning if a fit with parallax has a `rival`, with the other sign of u_0, that is better or about as good."""
    if rival is None or rival.delta_chi2 > AS_GOOD:
        return []
    values = ", ".join(f"{name} = {rival.parameters[name]:.4g}" for name in ("u_0", "t_E", "pi_E_N", "pi_E_E"))
    if rival.delta_chi2 < -AS_GOOD:
        return [
            f"the other sign of u_0 fits better, by Δχ² = {-rival.delta_chi2:.1f}: {values}. This fit keeps the sign "
            "that its `parameters` gave. Start a model from those values, or leave u_0 out."
        ]
    return [f"the other sign of u_0 fits about as well (Δχ² = {rival.delta_chi2:+.1f}): {values}. Report both."]


def _is_inverted(found: CurveFit) -> bool:
    """Whether the star clearly fades where the model brightens."""
    return found.fluxes.f_s < 0 and found.fluxes.detected


def _about_scatter(label: str, found: CurveFit) -> str | None:
    """The gravest warning on one light curve's residuals: F_s is negative, the fit is bad, or the errors were small."""
    chi2 = f"χ² = {found.chi2:.0f} for {(~found.outliers).sum()} points"
    if _is_inverted(found):
        return (
            f"F_s is negative in {label}: the star fades where the model brightens ({chi2}). Check the target and "
            "the model, and that no file has magnitudes in place of fluxes or magnifications, or the reverse."
        )
    if not found.adequate:
        return (
            f"it fits the light curve badly in {label} ({chi2}), so its F_s, F_b, B and S are not to be trusted. "
            "Give a better model, or a `source_fraction`, which needs none."
        )
    if found.error_factor > NOTABLE_FACTOR:
        return (
            f"the errors in {label} were multiplied by {found.error_factor:.2f}, because the residuals exceed them or "
            f"are correlated in time ({chi2})."
        )
    return None
