"""What a paper needs of a finished reduction: its figures, its table, its samples, and B at any source flux."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from lensblend.api.views import Image, Views, pick
from lensblend.errors import InputError

if TYPE_CHECKING:
    from lensblend.api.plots import Plots
    from lensblend.report.contents import Contents, Findings

_MATCHED_PAIRS = {"B_best": "S_best", "B": "S"}  # the sharp B and S differ in their PSFs, and so do not add


class Presentation(Views):
    """The methods that an `Analysis` and an `Event` have once every model is judged."""

    @property
    def plot(self) -> Plots:
        """The report's figures, as methods that draw on matplotlib axes, as in `event.plot.light_curve(ax)`."""
        from lensblend.api.plots import Plots

        return Plots(self._contents())

    def table(self) -> Table:
        """A row for each model, with its parameters, fluxes and physical values: manuscript/models.ecsv."""
        from lensblend.report.manuscript import values_table

        return values_table(self._findings())

    def latex(self, models: Sequence[str] | None = None) -> str:
        """The same as a table for a paper: manuscript/models.tex, or that of only these `models`, in this order."""
        from lensblend.report.manuscript import latex_table

        findings = self._findings()
        names = [models] if isinstance(models, str) else models
        for name in names or ():
            pick(findings.modelled.models, name, "model")
        return latex_table(findings, names)

    def samples(self, model: str | None = None, *, images: bool = True) -> Table:
        """Draws of equal weight from a model's posterior: a column for each uncertain parameter, and for the fluxes.

        Args:
            model: its name. By default, the first that has a posterior, the leading one foremost.
            images: whether from the joint posterior, or from that of the light curves alone.
        """
        from lensblend.products.posteriors import samples_table

        findings = self._findings()
        sampled = findings.modelled.models[sampled_model(findings, model)]
        return samples_table(sampled, "joint" if images else "light_curve")

    def blend_image(
        self, f_s: float, band: str | None = None, *, model: str | None = None, kind: str = "B_best"
    ) -> Image:
        """B as it would be if the source's flux were `f_s`: the model's B, plus (1 − f_s / F_s) times its S.

        The covariance of B and S is not kept, so the `error` is an upper bound. It is exact at the model's own F_s.

        Args:
            f_s: in the band's flux unit.
            band: a band, or the name of one dataset. By default, the best measured band.
            model: whose light curve and baseline are kept. By default, the one that leads the report.
            kind: "B_best", of the best frames, or "B", of all frames at the worst seeing.
        """
        if not 0 <= f_s < math.inf:
            raise InputError(f"A source's flux is a finite number that is not negative, and not {f_s}.")
        findings = self._findings()
        name = model or findings.leading_model
        fluxes = pick(findings.modelled.models, name, "model").bands
        band = band or findings.band_of(findings.main_dataset(name))
        source = self.image(name, band, pick(_MATCHED_PAIRS, kind, "B of one seeing named"))
        blend = self.image(name, band, kind)
        dataset = band if band in fluxes else next(one for one in fluxes if findings.band_of(one) == band)
        share = 1 - f_s / fluxes[dataset].f_s

        # cov(B, S) = −⟨A⟩ var(S), where the weighted mean magnification ⟨A⟩ lies between 1 and σ_B / σ_S.
        covariance = -(source.error**2) if share > 0 else -blend.error * source.error
        variance = blend.error**2 + 2 * share * covariance + (share * source.error) ** 2
        header = blend.header.copy()
        header["F_S"] = (f_s, "the source's flux that was taken out")
        return Image(blend.data + share * source.data, np.sqrt(np.maximum(variance, 0)), header)

    def _repr_html_(self) -> str | None:
        """For a notebook: the headline, the summary's picture, the warnings and the table. None until it is judged."""
        from lensblend.report.figures import summary_figure
        from lensblend.report.page import render_summary
        from lensblend.report.sheet import render
        from lensblend.report.stretch import data_uri

        try:
            contents = self._contents()
        except InputError:
            return None
        picture = render(summary_figure(contents), ["png"])["png"]
        return render_summary(contents, data_uri("image/png", picture))

    def _contents(self) -> Contents:
        from lensblend.report.gather import gather
        from lensblend.steps.results import Verdicts

        return gather(self._result(Verdicts), self._settings())

    def _findings(self) -> Findings:
        from lensblend.report.contents import Findings
        from lensblend.steps.results import Verdicts

        return Findings.of(self._result(Verdicts).records)


def sampled_model(findings: Findings, name: str | None) -> str:
    """That name, if its model has a posterior. With no name, that of the first which has, the leading one foremost."""
    models = findings.modelled.models
    if name is not None:
        pick(models, name, "model")
    candidates = [name] if name is not None else [findings.leading_model, *models]
    for candidate in candidates:
        if models[candidate].samples:
            return candidate
    subject = "No model has a" if name is None else f"The model {name!r} has no"
    raise InputError(f"{subject} posterior. That needs a model which is fitted, or given with `samples` or `errors`.")
