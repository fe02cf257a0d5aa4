"""The [models.NAME] tables, the [prior] of their posteriors, and the [observations.NAME] tables that they also use."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lensblend.lensing.parameters import BINARY, DATES, POINT_LENS, check_errors, check_known, check_names, check_values
from lensblend.lensing.table import check_table_parameters
from lensblend.settings.base import Section
from lensblend.settings.parameter_names import refuse_foreign_names

ColumnName = int | str  # a number counts from 1
Positive = Annotated[float, Field(gt=0)]


class ModelSettings(Section):
    """One of five kinds: `parameters`; a `fit`; `samples`; a `table`; or `source_fraction` and `baseline`."""

    parameters: dict[str, float] | None = None  # with a `fit`, its start; with `samples` or a `table`, what they lack
    errors: dict[str, float] = {}  # 1σ, of `parameters` that were fitted elsewhere
    samples: Path | None = None  # a chain from any code
    table: Path | None = None
    fit: Literal["point-lens", "binary-lens"] | None = None
    source_fraction: Positive | None = None
    baseline: tuple[float, float] | None = None
    fixed: tuple[str, ...] = ()  # the parameters that a fit leaves alone
    limb_darkening: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}  # the linear coefficient u, by band
    time_offset: float | None = None  # added to the table's dates
    columns: tuple[ColumnName, ...] | None = None  # a table's date and magnification, or the samples' names in order

    @property
    def warnings(self) -> list[str]:
        """Sentences on values that are allowed, but are probably not what was meant."""
        alpha = (self.parameters or {}).get("alpha", 0.0)
        if not 0 < abs(alpha) <= 2 * math.pi:
            return []
        return [f"alpha = {alpha:g} is read as degrees. If it is in radians, write alpha = {math.degrees(alpha):.3f}."]

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        self._check_kind()
        self._check_options()
        self._check_parameters()
        return self

    def _check_kind(self) -> None:
        """Refuse a table that states no model, or more than one."""
        if (self.source_fraction is None) != (self.baseline is None):
            raise ValueError("`source_fraction` and `baseline` go together. Give both.")
        kinds = sum(kind is not None for kind in (self.fit, self.samples, self.table, self.baseline))
        has_parameters = self.parameters is not None
        if kinds > 1 or not (kinds or has_parameters) or (has_parameters and self.baseline is not None):
            raise ValueError(
                "A model is one of: `parameters`, a `fit`, `samples`, a `table` or a `source_fraction`. Give one."
            )
        if self.baseline is not None and self.baseline[0] == self.baseline[1]:
            raise ValueError("`baseline` must be two different dates.")

    def _check_options(self) -> None:
        """Refuse a key that this kind of model would ignore."""
        if self.time_offset is not None and self.table is None:
            raise ValueError("`time_offset` applies only to a `table`. Remove it.")
        if self.columns is not None:
            if self.table is None and self.samples is None:
                raise ValueError("`columns` applies only to a `table` or to `samples`. Remove it.")
            if self.table is not None and len(self.columns) != 2:
                raise ValueError("A table's `columns` are two: its date and its magnification.")
            if self.samples is not None and not all(isinstance(name, str) for name in self.columns):
                raise ValueError('For `samples`, `columns` names each column in order, as in ["t_0", "u_0", "t_E"].')
        if self.fixed and self.fit is None:
            raise ValueError("`fixed` applies only to a `fit`. Remove it, or add one.")
        if self.errors and (self.fit or self.samples):
            raise ValueError("A `fit` and `samples` give their own errors. Remove `errors`.")
        if self.limb_darkening and self.table is not None:
            raise ValueError("A `table` holds its own limb darkening. Remove `limb_darkening`.")
        if self.limb_darkening and self.samples is None and "rho" not in (self.parameters or {}):
            raise ValueError("`limb_darkening` needs a finite source. Add rho to `parameters`.")

    def _check_parameters(self) -> None:
        """Refuse parameters that are unknown, incomplete or out of range, and `fixed` or `errors` that name none."""
        parameters = self.parameters or {}
        refuse_foreign_names([*parameters, *self.fixed, *self.errors])
        if self.fit == "point-lens" and any(name in parameters for name in BINARY):
            raise ValueError('s, q and alpha describe a binary lens. Use fit = "binary-lens", or remove them.')
        if self.fit == "binary-lens" and not parameters:
            raise ValueError("A binary lens is only refined, never searched for. Give a start in `parameters`.")
        if self.table is not None:
            check_table_parameters(parameters)
        elif self.samples is not None:
            check_known(parameters)  # what they lack is known only when the samples are read
        elif self.baseline is None:
            check_names(parameters, {None: POINT_LENS, "point-lens": (), "binary-lens": BINARY}[self.fit])
        check_values({name: value for name, value in parameters.items() if name not in DATES})  # they may be short
        check_errors(self.errors, parameters)
        if unknown := [name for name in self.fixed if name not in parameters]:
            raise ValueError(f"`fixed` names {', '.join(unknown)}, for which `parameters` gives no value.")


class PriorSettings(Section):
    """The posteriors' prior. A number that is left out has its value in `posterior.prior`."""

    images: bool = True  # whether the joint posterior, and `lensblend search`, use the images at all
    galactic: bool = True  # whether the Galactic model, in a bulge field, gives each part for which no number is set
    t_E: Positive | None = None  # days: the median
    t_E_spread: Positive | None = None  # σ of ln t_E
    parallax: Positive | None = None  # the scale of π_E
    source_slope: float | None = None  # sources for each unit of ln F_s go as F_s to minus this
    dark_fraction: Annotated[float, Field(ge=0, le=1)] | None = None  # of lenses
    flux_ratio: Positive | None = None  # the median F_lens / F_s of the others
    flux_ratio_spread: Annotated[float, Field(ge=0)] | None = None  # σ of its logarithm
    colour_spread: Annotated[float, Field(ge=0)] | None = None  # magnitudes: σ of the lens's colour less the source's


class Observations(Section):
    """A file of another observatory's photometry, and what the file itself does not tell."""

    file: Path
    band: str | None = None  # chooses the limb darkening, and the rows of a file that holds several bands
    values: Literal["magnitudes", "fluxes"] | None = None  # where the file does not tell
    time_offset: float | None = None  # added to the file's dates
    columns: tuple[ColumnName, ColumnName, ColumnName] | None = None  # the date, the value and its error
    where: dict[str, bool | int | float | str] = {}  # by column, what a row must hold to be kept
    flux_sign: Literal[1, -1] | None = None  # −1 if the file's fluxes fall as the star brightens
