"""The Galactic model as the joint posterior's prior on t_E and on the light on the source.

Each part leaves a small share to the broad default, for what the model lacks: free-floating planets, giants as lenses,
a cloud of dust. So no true model is ruled out by its rarity alone.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.galaxy.sightline import towards_bulge
from lensblend.galaxy.timescales import timescales
from lensblend.physical.results import FieldValues
from lensblend.physical.starlight import draw_light, has_flux_scale
from lensblend.posterior.prior import BroadParameters, LensLightPrior, ParameterPrior, Prior

_UNFORESEEN = 0.03  # the share of each prior that is left to the broad one
_ANY_T_E = BroadParameters(t_E_spread=2.0)
_USUAL_T_E = 20.0  # days, for a table that was given none


@dataclass(frozen=True)
class GalacticParameters:
    """A `ParameterPrior` whose t_E follows the Galactic model's event rate.

    Attributes:
        longitude, latitude: Galactic, in degrees.
        others: The prior on every other parameter.
    """

    longitude: float
    latitude: float
    others: ParameterPrior

    @property
    def description(self) -> str:
        return (
            f"t_E follows the Galactic model's event rate at l = {self.longitude:.1f}°, b = {self.latitude:.1f}°; the "
            "other parameters keep the broad default."
        )

    def log_density(self, parameters: Mapping[str, Array]) -> Array:
        """ln p, shape (n,), of whichever parameters are given, for a unit of each."""
        if "t_E" not in parameters:
            return self.others.log_density(parameters)
        t_E = parameters["t_E"]
        galactic = timescales(self.longitude, self.latitude).log_density(t_E) + math.log(1 - _UNFORESEEN)
        unforeseen = _ANY_T_E.log_density({"t_E": t_E}) + math.log(_UNFORESEEN)
        rest = {name: values for name, values in parameters.items() if name != "t_E"}
        return np.logaddexp(galactic, unforeseen) + (self.others.log_density(rest) if rest else 0.0)


@dataclass(frozen=True)
class GalacticLensLight:
    """A `LensLightPrior`: the light of the Galactic model's lenses of that t_E, and of companions of lens and source.

    Chance stars are not in it, since the images' likelihood already allows for them.

    Attributes:
        longitude, latitude: Galactic, in degrees.
        field: Its clump or zero points turn magnitudes into counts.
        fallback: For the unforeseen share, and for a model none of whose datasets has such a scale.
    """

    longitude: float
    latitude: float
    field: FieldValues
    fallback: LensLightPrior

    @property
    def description(self) -> str:
        return "The light on the source is that of the Galactic model's lenses, and of companions of lens and source."

    def draw(
        self,
        parameters: Mapping[str, Array],
        f_s: Mapping[str, Array],
        bands: Mapping[str, str],
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Draws of that light, shape (n, count, datasets). The arguments are those of `LensLightPrior.draw`."""
        broad = self.fallback.draw(parameters, f_s, bands, count, rng)
        if not any(has_flux_scale(self.field, dataset) for dataset in f_s):
            return broad
        models = len(broad)
        if "t_E" in parameters:
            t_E = np.repeat(parameters["t_E"], count)
        else:
            t_E = rng.lognormal(math.log(_USUAL_T_E), 1.0, models * count)
        lenses = timescales(self.longitude, self.latitude).lenses_of(t_E, rng)
        sources = {dataset: np.repeat(flux, count) for dataset, flux in f_s.items()}
        galactic = draw_light(lenses, sources, self.field, self.latitude, rng).total.reshape(broad.shape)
        return np.where(rng.random((models, count, 1)) < _UNFORESEEN, broad, galactic)


def galactic_prior(field: FieldValues, default: Prior) -> Prior:
    """The Galactic model's prior where the field lies towards the bulge, and else the `default`.

    With neither a clump nor a zero point the model's magnitudes cannot be turned into counts. Then only t_E is
    Galactic, and the light keeps the default, which is relative to the source's.
    """
    if field.galactic_direction is None or not towards_bulge(*field.galactic_direction):
        return default
    longitude, latitude = field.galactic_direction
    parameters = GalacticParameters(longitude, latitude, default.parameters)
    if not any(has_flux_scale(field, dataset) for dataset in field.bands):
        return Prior(parameters, default.lens_light)
    return Prior(parameters, GalacticLensLight(longitude, latitude, field, default.lens_light))
