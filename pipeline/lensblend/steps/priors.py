"""The prior of the models' posteriors, from the settings and the field. Part of `solve`."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from lensblend.data.mapper import StepMapper
from lensblend.physical.prior import galactic_prior
from lensblend.posterior.prior import BroadLensLight, BroadParameters, Prior
from lensblend.settings.models import PriorSettings
from lensblend.settings.schema import Settings
from lensblend.steps.field import field_values
from lensblend.steps.results import Photometry

_OF_T_E = {"t_E", "t_E_spread"}


def prior_of(photometry: Photometry, settings: Settings, *, mapper: StepMapper) -> Prior:
    """The Galactic model's prior where the field has one, and else the broad one.

    A number in [prior] on t_E, or on the lens's light, keeps the Galactic model out of that part.
    """
    stated = settings.prior
    broad = Prior(BroadParameters(**_numbers(stated, BroadParameters)), broad_lens_light(stated))
    if not stated.galactic:
        return broad
    galactic = galactic_prior(field_values(photometry, settings, mapper=mapper), broad)
    return Prior(
        parameters=broad.parameters if _OF_T_E & set(_numbers(stated, BroadParameters)) else galactic.parameters,
        lens_light=broad.lens_light if _numbers(stated, BroadLensLight) else galactic.lens_light,
    )


def broad_lens_light(stated: PriorSettings) -> BroadLensLight:
    """The prior on the lens's light that plain numbers can state, with those of [prior]."""
    return BroadLensLight(**_numbers(stated, BroadLensLight))


def _numbers(stated: PriorSettings, part: Any) -> dict[str, float]:
    """Those fields of the dataclass `part` to which [prior] gives a value."""
    return stated.model_dump(include={field.name for field in fields(part)}, exclude_none=True)
