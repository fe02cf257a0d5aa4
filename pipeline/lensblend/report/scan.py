"""The scan over F_s: a chart for the paper, and the data behind the page's slider."""

from __future__ import annotations

import base64
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.value import SIGNIFICANT
from lensblend.inference.results import Scan
from lensblend.products.quantities import source_flux
from lensblend.records.model import Fluxes
from lensblend.report.contents import Contents
from lensblend.report.marks import GREY, Chart, LineMark, Mark, Panel, Points, Rule, Span, Style, TopAxis
from lensblend.report.numbers import known, round_below
from lensblend.report.stretch import PALETTE
from lensblend.report.tiles import DatasetTiles

MOST_SIGMAS = 6.5  # the top of the chart


class FluxRange(NamedTuple):
    """A range of F_s, in the unit of the scan's dataset."""

    low: float
    high: float


class ModelFlux(NamedTuple):
    """A model's F_s as its column of the table gives it, and the ends of its 1σ range."""

    f_s: float
    low: float
    high: float


class ScanCurves(NamedTuple):
    """The evidence against each F_s. Each curve has shape (n, 2): F_s, and the evidence in σ."""

    if_lens_is_dark: Array  # empty where a dark lens would change nothing
    firm: Array  # above 3σ only outside the allowed range


@dataclass(frozen=True)
class ScanFigure:
    """The scan of one dataset, with the models' own values of F_s beside it."""

    contents: Contents
    scan: Scan

    @property
    def scanned(self) -> Fluxes:
        """The fluxes of the model whose B and S were scanned."""
        return self.contents.modelled.models[self.scan.model].bands[self.scan.band]

    @property
    def models(self) -> dict[str, ModelFlux]:
        """The models that the scan can judge: those that fit the light curve, and have an F_s."""
        fluxes = {}
        for name, model in self.contents.modelled.models.items():
            entry = source_flux(model, self.scan.band)
            if model.adequate and entry.value is not None and known(entry.value):
                error = entry.error if entry.error and known(entry.error) else 0.0
                low = entry.value - (entry.below or error)
                high = entry.value + (entry.above or error)
                fluxes[name] = ModelFlux(entry.value, low, high)
        return fluxes

    @property
    def end(self) -> float:
        """The largest F_s shown: far enough beyond every model and limit to dig a plain hole."""
        baseline = self.scanned.f_s + self.scanned.f_b
        reach = [baseline, self.scan.best, self.scan.high, *(fluxes.f_s for fluxes in self.models.values())]
        return 1.35 * max(filter(known, reach))

    @property
    def allowed(self) -> FluxRange:
        """The F_s that the images allow, cut off at `end`."""
        return FluxRange(self.scan.low, self.scan.high if known(self.scan.high) else self.end)

    def curves(self) -> ScanCurves:
        """The evidence as it stands, and that which holds only if the lens is dark."""
        f_s = np.array(self.scan.f_s)
        firm = np.array(self.scan.sigmas)
        if_dark = np.array(self.scan.sigmas_if_dark or self.scan.sigmas)
        if not self.scan.sigmas_if_dark:
            # Up to release 0.2 the one curve took the lens to be dark, even where the allowed range did not.
            firm = np.where((f_s >= self.scan.low) & (f_s < self.scan.best), np.minimum(firm, SIGNIFICANT), firm)
        is_needed = (if_dark > firm + 0.01).any()
        return ScanCurves(_finite_pairs(f_s, if_dark) if is_needed else np.zeros((0, 2)), _finite_pairs(f_s, firm))

    def ticks(self) -> Array:
        """Round values of F_s with which to label the slider."""
        return np.arange(0, self.end, round_below(self.end / 2.5))

    def chart(self) -> Chart:
        """The evidence against each F_s, above a panel with each model's F_s and its error."""
        curves = self.curves()
        marks: list[Mark] = [Span(self.allowed, "allowed"), Rule(SIGNIFICANT)]
        if curves.if_lens_is_dark.size:
            f_s, sigmas = curves.if_lens_is_dark.T
            marks.append(LineMark(f_s, sigmas, Style(GREY, dashes=(2, 2)), "if the lens is dark"))
        f_s, sigmas = curves.firm.T
        marks.append(LineMark(f_s, sigmas))
        panels = [Panel("Evidence against (σ)", marks, 1.8, (0, MOST_SIGMAS)), self.model_panel()]
        label = f"Source flux F_s in {self.contents.band_of(self.scan.band)} ({self.contents.unit(self.scan.band)})"
        return Chart(label, panels, (0, self.end), top_axis=self._magnitude_axis())

    def model_panel(self, *, origin: float = 0.0) -> Panel:
        """A line for each model, with its F_s less `origin` and the error of that, over the allowed range."""
        marks: list[Mark] = [Span((self.allowed.low - origin, self.allowed.high - origin))]
        for line, (name, fluxes) in enumerate(self.models.items()):
            style = self.contents.model_styles[name]
            marks.append(LineMark(np.array([fluxes.low, fluxes.high]) - origin, np.full(2, -line), Style(style.colour)))
            marks.append(Points(np.array([fluxes.f_s - origin]), np.array([-line]), style=style, label=name, size=4.5))
        count = len(self.models)
        return Panel("", marks, 0.13 * (count + 1), (-count, 1))

    def slider(self, tiles: DatasetTiles) -> dict[str, object]:
        """The slider's data. It draws B(F_s) = b + (f_s − F_s) × unit, where `unit` is S for a source of unit flux."""
        model = self.scan.model
        curves = self.curves()
        return {
            "b": _packed(tiles.of_kind(model, "B_best").values),
            "unit": _packed(tiles.of_kind(model, "S_best").values / self.scanned.f_s),
            "f_s": self.scanned.f_s,
            "baseline": self._baseline(),
            "digits": max(0, 3 - math.floor(math.log10(self.end))),
            "low": self.scan.low,
            "high": self.scan.high if known(self.scan.high) else None,
            "firm": curves.firm.tolist(),
            "ifDark": curves.if_lens_is_dark.tolist(),
            "significant": SIGNIFICANT,
            "soft": tiles.stretch.soft,
            "top": tiles.stretch.top,
            "palette": PALETTE.tolist(),
        }

    def _baseline(self) -> float | None:
        """F_s + F_b, with the F_b of the scanned model's card, so that the slider gives that again at its F_s."""
        from_images = self.contents.diagnosed.models[self.scan.model].bands[self.scan.band].f_b
        f_b = from_images.value if from_images else self.scanned.f_b
        return self.scanned.f_s + f_b if known(f_b) else None

    def _magnitude_axis(self) -> TopAxis | None:
        """The source's magnitude in halves, for as long as they lie far enough apart. None with no zero point."""
        zero_point = self.contents.zero_point(self.scan.band)
        if zero_point is None:
            return None
        brightest = math.ceil(2 * (zero_point - 2.5 * math.log10(self.end))) / 2
        magnitudes = brightest + np.array([0, 0.5, 1, 2])
        ticks = {f"{mag:.1f}": float(10 ** (0.4 * (zero_point - mag))) for mag in magnitudes}
        return TopAxis(
            f"{self.contents.band_of(self.scan.band)}_S ({self.contents.magnitude_unit(self.scan.band)})", ticks
        )


def _finite_pairs(x: Array, y: Array) -> Array:
    pairs = np.column_stack([x, y])
    return pairs[np.isfinite(pairs).all(axis=1)]


def _packed(image: Array) -> str:
    """In base 64, as little-endian 32-bit floats with the top row first."""
    return base64.b64encode(image[::-1].astype("<f4").tobytes()).decode()
