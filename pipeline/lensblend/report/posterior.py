"""A model's posterior, with and without the images: its corner plot, its table, and what it says in words."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.quantiles import Quantiles
from lensblend.posterior.results import PosteriorSummary
from lensblend.products.quantities import PARAMETERS, Entry, Quantity, posterior_entry
from lensblend.report import numbers
from lensblend.report.contents import Findings
from lensblend.report.densities import WITHOUT_IMAGES, SampleAxis, contours, density
from lensblend.report.marks import Chart, Corner, LineMark, Mark, Panel, Style
from lensblend.report.numbers import UNKNOWN, percent
from lensblend.report.tables import TextTable
from lensblend.report.values import entry_text, heading

_POSITIVE = ("u_0", "t_E", "rho", "q", "f_s")  # whose axes may be logarithmic
_NARROWER = 0.8  # a range that shrinks to this share of itself is said to be narrowed
_J2000 = 2451545.0  # the Julian date of noon on 1 January 2000


@dataclass(frozen=True)
class _Layer:
    """One posterior of a corner plot. `columns` holds its samples of each quantity, of shape (n,)."""

    label: str
    style: Style
    columns: Mapping[str, Array]


def summaries(findings: Findings) -> dict[str, PosteriorSummary]:
    """The posterior of each model that has one, by the model's name."""
    return {name: summary for name, model in findings.modelled.models.items() if (summary := model.posterior)}


def quantity_of(findings: Findings, posterior: PosteriorSummary, key: str) -> Quantity:
    """The heading of one of a posterior's quantities."""
    band = findings.band_of(posterior.dataset)
    unit = findings.flux_unit(posterior.dataset)
    fluxes = {
        "f_s": Quantity("f_s", f"F_s in {band}", unit, "Source flux"),
        "lens_flux": Quantity("lens_flux", f"F_L in {band}", unit, "Light on the source"),
    }
    return (PARAMETERS | fluxes).get(key) or Quantity(key, key, "", key)


def corner(findings: Findings, name: str, keys: Sequence[str] | None = None) -> Corner | None:
    """The model's posterior from the light curves alone and with the images. None if it has no samples.

    By default `keys` are the quantities that the images bear on: u_0, t_E and F_s, and t_0 until the peak is seen.
    """
    model = findings.modelled.models[name]
    posterior = model.posterior
    if posterior is None or not model.samples:
        return None
    style = Style(findings.model_styles[name].colour)
    alone = model.samples["light_curve"].columns()
    layers = [_Layer("light curve alone", style, alone)]
    if posterior.images_unused is None:
        joint = _Layer("with the images", style, model.samples["joint"].columns())
        layers = [_Layer("light curve alone", WITHOUT_IMAGES, alone), joint]
    if keys is None:
        wanted = ["t_0"] * bool(posterior.forecast) + ["u_0", "t_E", "f_s"]
        keys = [key for key in wanted if key in alone]

    quantities = [quantity_of(findings, posterior, key) for key in keys]
    origin = findings.date_origin
    samples = [[layer.columns[row.key] - origin * row.is_date for layer in layers] for row in quantities]
    axes = [SampleAxis.holding(*sets, positive=key in _POSITIVE) for key, sets in zip(keys, samples, strict=True)]
    labels = [heading(row, date_origin=origin) for row in quantities]
    charts = []
    for column, x_axis in enumerate(axes):
        panels = [_marginal_panel(x_axis, samples[column], layers)]
        for row in range(column + 1, len(axes)):
            marks = [
                contours(x_axis, x, axes[row], y, layer.style)
                for layer, x, y in zip(layers, samples[column], samples[row], strict=True)
            ]
            panels.append(Panel(labels[row], marks, y_limits=axes[row].limits, log_y=axes[row].log))
        charts.append(Chart(labels[column], panels, x_axis.limits, log_x=x_axis.log))
    return Corner(charts) if charts else None


def posterior_table(findings: Findings, posterior: PosteriorSummary) -> TextTable:
    """Each uncertain quantity, from the light curves alone and, if they were used, with the images."""
    columns = {"Light curve alone": posterior.light_curve}
    if posterior.images_unused is None:
        columns["With the images"] = posterior.joint
    return TextTable(["", *columns], _quantile_rows(findings, posterior, list(columns.values())))


def signs_table(findings: Findings, posterior: PosteriorSummary) -> TextTable:
    """The two solutions of a fit with parallax, side by side. It has no rows for any other fit."""
    signs = posterior.signs
    if not signs:
        return TextTable([], [])
    rows = [
        ["Δχ²", *(f"{sign.delta_chi2:.1f}" for sign in signs)],
        ["Probability, light curve", *(percent(sign.probability.light_curve) for sign in signs)],
    ]
    if posterior.images_unused is None:
        rows.append(["Probability, with images", *(percent(sign.probability.joint) for sign in signs)])
    rows += _quantile_rows(findings, posterior, [sign.joint for sign in signs])
    return TextTable(["", *("u_0 > 0" if sign.sign > 0 else "u_0 < 0" for sign in signs)], rows)


def what_images_added(findings: Findings, posterior: PosteriorSummary) -> str:
    """One sentence on how the images changed the 95% range of t_E, or of F_s if t_E is fixed."""
    if posterior.images_unused:
        return f"The images are not in this posterior. {posterior.images_unused}"
    key = "t_E" if "t_E" in posterior.joint else "f_s"
    symbol, unit = ("t_E", "days") if key == "t_E" else ("F_s", findings.unit(posterior.dataset))
    before, after = (_central_range(quantiles[key]) for quantiles in (posterior.light_curve, posterior.joint))
    ranges = f"{after.text()} {unit}, where the light curve alone gives {before.text()}"
    if after.width < _NARROWER * before.width:
        return f"The images narrow the 95% range of {symbol} to {ranges}."
    if abs(after.middle - before.middle) > before.width / 4:  # which is 1σ
        return f"The images move the 95% range of {symbol} to {ranges}."
    return f"The images add little: the 95% range of {symbol} is {ranges}."


def forecast_sentence(findings: Findings, posterior: PosteriorSummary) -> str:
    """When and how high an event that may still be rising will peak. Empty if its peak has been seen."""
    forecast = posterior.forecast
    if forecast is None:
        return ""
    dates = _central_range(forecast.peak_time)
    heights = _central_range(forecast.peak_magnification)
    decimals = max(numbers.decimals_for(dates.high - dates.low), 1)
    when = f"{dates.median:.{decimals}f}"
    if findings.date_origin:
        day = datetime(2000, 1, 1, 12) + timedelta(days=dates.median - _J2000)
        when = f"HJD {when} ({day:%Y-%m-%d})"
    early, late = (f"{date - forecast.last_epoch:z.{decimals}f}" for date in (dates.low, dates.high))
    return (
        f"The chance that the event is still rising is {percent(forecast.chance_rising)}. Its peak is forecast for "
        f"{when}, at a magnification of {numbers.number(heights.median)}. At 95%, it comes {early} to {late} days "
        f"after the last point, at a magnification of {heights.text()}."
    )


def leading_forecast(findings: Findings) -> str:
    """The forecast of the leading model, or else of the first that fits and has one. Empty if none does."""
    fitting = {name: one for name, one in summaries(findings).items() if findings.modelled.models[name].adequate}
    leading_first = sorted(fitting, key=lambda name: name != findings.leading_model)
    return next(filter(None, (forecast_sentence(findings, fitting[name]) for name in leading_first)), "")


def signs_sentence(posterior: PosteriorSummary) -> str:
    """The odds of the two signs of u_0. Empty unless parallax was fitted."""
    if not posterior.signs:
        return ""
    parts = [
        f"u_0 {'>' if sign.sign > 0 else '<'} 0 has {percent(sign.probability.joint)} (Δχ² = {sign.delta_chi2:.1f})"
        for sign in posterior.signs
    ]
    return f"Of the two solutions with parallax, {' and '.join(parts)}."


def odds_sentence(findings: Findings) -> str:
    """The probability of each rival solution, with and without the images. Empty if there are no rivals."""
    odds = findings.modelled.odds
    if odds is None:
        return ""
    parts = []
    for name, probability in odds.probabilities.items():
        without = f" ({percent(probability.light_curve)} without)" if odds.images_used else ""
        parts.append(f"“{name}” {percent(probability.joint)}{without}")
    evidence = "with the images" if odds.images_used else "from the light curve alone"
    caveat = " They go by χ² alone, so a fit pays nothing for its freedom." if odds.basis == "likelihood" else ""
    return f"If one of these is true, their odds {evidence} are: {', '.join(parts)}.{caveat}"


@dataclass(frozen=True)
class _Range:
    """A posterior's median, and the ends of its central 95%."""

    low: float
    median: float
    high: float

    @property
    def width(self) -> float:
        """In the logarithm, as befits a scale such as t_E."""
        return math.log(self.high / self.low) if self.low > 0 else math.inf

    @property
    def middle(self) -> float:
        """The logarithm of the median."""
        return math.log(self.median) if self.median > 0 else -math.inf

    def text(self) -> str:
        """Each end to the second digit of the range's length, or of its own size if that is less."""
        length = self.high - self.low
        low, high = (numbers.as_exact_as(end, min(length, abs(end)) or 1) for end in (self.low, self.high))
        return f"{low}–{high}"


def _central_range(quantiles: Quantiles) -> _Range:
    _, low, _, median, _, high, _ = quantiles
    return _Range(low, median, high)


def _marginal_panel(axis: SampleAxis, samples: list[Array], layers: list[_Layer]) -> Panel:
    """The density of one quantity in each of the layers, whose `samples` of it are given."""
    curves = [density(axis, values) for values in samples]
    marks: list[Mark] = [
        LineMark(axis.centres, curve, layer.style, layer.label) for curve, layer in zip(curves, layers, strict=True)
    ]
    return Panel("", marks, y_limits=(0, 1.08 * float(np.max(curves))))


def _quantile_rows(
    findings: Findings, posterior: PosteriorSummary, columns: list[dict[str, Quantiles]]
) -> list[list[str]]:
    """A row for each quantity that any of the posteriors in `columns` has. The lens's flux is given as a 3σ limit."""
    origin = findings.date_origin
    rows = []
    for key in dict.fromkeys(key for column in columns for key in column):
        quantity = quantity_of(findings, posterior, key)
        cells = []
        for column in columns:
            if key not in column:
                cells.append(UNKNOWN)
            elif key == "lens_flux":
                cells.append(entry_text(Entry(high=max(column[key])), quantity))
            else:
                cells.append(entry_text(posterior_entry(key, column[key]), quantity, date_origin=origin))
        rows.append([heading(quantity, date_origin=origin), *cells])
    return rows
