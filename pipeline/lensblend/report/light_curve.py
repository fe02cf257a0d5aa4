"""A band's light curve, with the models and their residuals."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lensblend.data.arrays import Array
from lensblend.photometry.points import Point
from lensblend.report.contents import Contents, DateRange
from lensblend.report.marks import GREY, Chart, Limits, LineMark, Mark, Panel, Points, Rule, Span, Style
from lensblend.report.numbers import number
from lensblend.report.stretch import finite_median

_LOG_RANGE = 8  # brightest over faintest, beyond which the flux axis is logarithmic
_MAGNIFIED = 1.2  # other observatories' points above this widen the dates shown
_MAGNITUDES_PER_RELATIVE_ERROR = 2.5 / math.log(10)
_MOST_UNDETECTED = 0.05  # the share of points within 2σ of zero flux beyond which magnitudes would mislead


@dataclass(frozen=True)
class _Series:
    """One telescope's points, as HJD and flux in the unit of the band's best dataset.

    Attributes:
        residuals: By model, each point's residual in sigmas.
        key_dates: Those of its HJDs that the chart must reach.
    """

    points: Points
    residuals: dict[str, Array]
    key_dates: Array

    def within(self, dates: Limits, origin: float) -> _Series:
        """Only the points between these two HJDs, with `origin` taken from their dates."""
        points = self.points
        assert points.y_err is not None
        first, last = dates
        shown = (points.x >= first) & (points.x <= last)
        return replace(
            self,
            points=replace(points, x=points.x[shown] - origin, y=points.y[shown], y_err=points.y_err[shown]),
            residuals={name: sigmas[shown] for name, sigmas in self.residuals.items()},
        )


def light_curve(
    contents: Contents,
    dataset: str,
    *,
    models: Sequence[str] | None = None,
    residuals: bool = True,
    magnitudes: bool = True,
) -> Chart:
    """The light of the source and its blend against time, from every telescope in a band, with the models' curves.

    Args:
        contents: The event.
        dataset: The one whose band is shown, and into whose unit the others are brought.
        models: Those to draw. By default, all that have a curve.
        residuals: Whether each model has a panel of its residuals.
        magnitudes: Whether to show magnitudes, where there is a zero point and the fluxes are clear of zero.
    """
    curves = {name: _model_curve(contents, name, dataset) for name in models or contents.modelled.models}
    lines = {name: line for name, line in curves.items() if line}
    if len(lines) == 1:  # which needs no dashes to be told from another
        lines = {name: replace(line, style=Style(line.style.colour)) for name, line in lines.items()}
    every = [*_other_observatories(contents, dataset), *_own_datasets(contents, dataset)]
    observed = np.concatenate([series.key_dates for series in every])
    forecast = _forecast_dates(contents, list(lines), latest=observed.max() + np.ptp(observed))
    first, last = _padded(np.append(observed, forecast or ()), 0.02)
    origin = contents.date_origin
    every = [series.within((first, last), origin) for series in every]

    points = [series.points for series in every]
    zero_point = contents.zero_point(dataset)
    band = contents.band_of(dataset)
    if magnitudes and zero_point is not None and _clear_of_zero(points):
        top = _magnitude_panel(f"{band} ({contents.magnitude_unit(dataset)})", points, list(lines.values()), zero_point)
    else:
        top = _flux_panel(f"Flux in {band} ({contents.unit(dataset)})", points, list(lines.values()))
    baselines = [Span((start - origin, end - origin), "taken as the baseline") for start, end in contents.baselines]
    peaks = [Span((forecast.first - origin, forecast.last - origin), "peak, at 95%")] if forecast else []
    panels = [replace(top, marks=[*top.marks, *baselines, *peaks])]
    if residuals:
        panels += [_residual_panel(contents, dataset, name, every) for name in lines]
    label = f"HJD − {origin} (days)" if origin else "Time (days)"
    return Chart(label, panels, x_limits=(first - origin, last - origin))


def peak_dates(chart: Chart) -> Limits | None:
    """The dates around the highest peak of a chart of fluxes, if it is well sampled but too narrow to make out."""
    assert chart.x_limits is not None
    good = [mark for mark in chart.panels[0].marks if isinstance(mark, Points) and not mark.hollow]
    dates = np.concatenate([[], *(points.x for points in good)])
    flux = np.concatenate([[], *(points.y for points in good)])
    order = np.argsort(dates)
    order = order[np.isfinite(flux[order])]
    if not order.size:
        return None
    dates, flux = dates[order], flux[order]

    is_faint = flux < flux.min() + np.ptp(flux) / 3
    run = np.cumsum(is_faint)  # the same along each unbroken run of bright points
    peak = dates[~is_faint & (run == run[flux.argmax()])]
    if len(peak) < 8 or not 0 < np.ptp(peak) < np.ptp(chart.x_limits) / 20:
        return None
    return _padded(peak, 0.5)


def closer(chart: Chart, dates: Limits) -> Chart:
    """The light curve between these dates, without the shaded ranges that lie beyond them."""
    first, last = dates

    def is_in_view(mark: Mark) -> bool:
        return not isinstance(mark, Span) or (max(mark.limits) > first and min(mark.limits) < last)

    panels = [replace(panel, marks=list(filter(is_in_view, panel.marks))) for panel in chart.panels]
    return replace(chart, panels=panels, x_limits=dates)


def _model_curve(contents: Contents, name: str, dataset: str) -> LineMark | None:
    """F_s A + F_b against the date less the origin. None if the model has no curve, or no fluxes in the dataset."""
    model = contents.modelled.models[name]
    if model.curve is None or dataset not in model.bands:
        return None
    fluxes = model.bands[dataset]
    flux = fluxes.f_s * np.array(model.curve.magnification[dataset]) + fluxes.f_b
    return LineMark(np.array(model.curve.hjd) - contents.date_origin, flux, contents.model_styles[name], name)


def _forecast_dates(contents: Contents, models: list[str], *, latest: float) -> DateRange | None:
    """The 95% range of the peak's HJD, cut off at `latest`, under the foremost of these models that has a forecast."""
    for name in sorted(models, key=lambda name: name != contents.leading_model):
        model = contents.modelled.models[name]
        if model.adequate and model.posterior and model.posterior.forecast:
            _, early, _, _, _, late, _ = model.posterior.forecast.peak_time
            return DateRange(early, min(late, latest)) if early < latest else None
    return None


def _own_datasets(contents: Contents, best: str) -> Iterator[_Series]:
    """The points of every dataset of the band of `best`, each in its own colour. Flagged ones are hollow."""
    for index, dataset in enumerate(contents.of_same_band(best)):
        style = Style.numbered(len(contents.modelled.models) + index - 1) if index else Style()
        factor, offset = _alignment(contents, dataset, best)
        for flagged in (False, True):
            points = [point for point in contents.points(dataset) if bool(point.flag) == flagged]
            if not points:
                continue
            hjd = np.array([point.hjd for point in points])
            flux = factor * np.array([contents.flux(point) for point in points]) + offset
            error = abs(factor) * np.array([point.delta_flux_err for point in points])
            label = "flagged" if flagged else contents.label(dataset)
            drawn = Points(hjd, flux, error, style=style, label=label, hollow=flagged)
            yield _Series(drawn, _residuals(contents, dataset, points), key_dates=hjd)


def _residuals(contents: Contents, dataset: str, points: list[Point]) -> dict[str, Array]:
    """For each model that was fitted to the dataset, those of these points of it, in sigmas."""
    flux = np.array([contents.flux(point) for point in points])
    error = np.array([point.delta_flux_err for point in points])
    residuals = {}
    for name, model in contents.modelled.models.items():
        if model.curve and (fluxes := model.bands.get(dataset)):
            magnification = np.array([model.magnification[point.name] for point in points])
            residuals[name] = _sigmas(flux - fluxes.f_s * magnification - fluxes.f_b, error)
    return residuals


def _alignment(contents: Contents, dataset: str, onto: str) -> tuple[float, float]:
    """The factor and the offset that turn one dataset's fluxes into another's, by the leading model's F_s and F_b."""
    if dataset == onto:
        return 1.0, 0.0
    fitted = contents.modelled.models[contents.leading_model].bands
    if dataset in fitted and onto in fitted and fitted[dataset].f_s > 0:
        factor = fitted[onto].f_s / fitted[dataset].f_s
        return factor, fitted[onto].f_b - factor * fitted[dataset].f_b
    # A dataset that saw no change has no F_s, so the field's bright stars give the factor.
    theirs, ours = contents.pictures[dataset].field_flux, contents.pictures[onto].field_flux
    bright = (theirs > 0) & (ours > finite_median(ours))
    return finite_median(ours[bright] / theirs[bright]), 0.0


def _other_observatories(contents: Contents, dataset: str) -> Iterator[_Series]:
    """Light curves that came as tables, aligned by the leading model's fluxes. Only the first band shows them."""
    if dataset != contents.first_dataset:
        return
    models = contents.modelled.models
    leading_first = sorted(models, key=lambda name: name != contents.leading_model)
    styles_taken = len(models) + len(contents.of_same_band(dataset)) - 1
    for index, (observatory, observed) in enumerate(contents.modelled.observations.items()):
        fits = {name: fit for name in leading_first if (fit := models[name].observations.get(observatory))}
        aligning = next((name for name in fits if fits[name].fluxes.f_s > 0 and dataset in models[name].bands), None)
        if aligning is None:
            continue
        hjd, flux, error = np.array([observed.hjd, observed.flux, observed.flux_err])
        magnifications = {name: np.array(fit.magnification, float) for name, fit in fits.items()}
        residuals = {
            name: _sigmas(flux - fit.fluxes.f_s * magnifications[name] - fit.fluxes.f_b, error)
            for name, fit in fits.items()
        }
        theirs = fits[aligning].fluxes
        ours = models[aligning].bands[dataset]
        factor = ours.f_s / theirs.f_s
        aligned = factor * (flux - theirs.f_b) + ours.f_b
        style = Style.numbered(styles_taken + index)
        points = Points(hjd, aligned, abs(factor) * error, style=style, label=observatory, size=2)
        yield _Series(points, residuals, key_dates=hjd[magnifications[aligning] > _MAGNIFIED])


def _sigmas(residual: Array, error: Array) -> Array:
    return residual / np.where(error > 0, error, np.nan)


def _trusted(every: list[Points]) -> list[Points]:
    """The series that are not flagged, if there are any. They set the limits: the rest may run off the panel."""
    return [points for points in every if not points.hollow] or every


def _trusted_values(every: list[Points]) -> Array:
    values = np.concatenate([points.y for points in _trusted(every)])
    return values[np.isfinite(values)]


def _clear_of_zero(every: list[Points]) -> bool:
    """Whether nearly all the fluxes lie 2σ above zero, so that magnitudes can show them."""
    is_clear = np.concatenate([points.y > 2 * points.y_err for points in _trusted(every) if points.y_err is not None])
    return bool(is_clear.size and is_clear.mean() >= 1 - _MOST_UNDETECTED)


def _flux_panel(label: str, every: list[Points], curves: list[LineMark]) -> Panel:
    """On a logarithmic axis, if the fluxes are positive and span a wide range."""
    flux = _trusted_values(every)
    if flux.size and flux.min() > 0 and flux.max() > _LOG_RANGE * flux.min():
        low, high = np.exp(_padded(np.log(flux), 0.08))
        return Panel(label, [*every, *curves], 2.4, (low, high), log_y=True)
    return Panel(label, [*every, *curves], 2.4, _padded(flux, 0.08))


def _magnitude_panel(label: str, every: list[Points], curves: list[LineMark], zero_point: float) -> Panel:
    """The same points and curves in magnitudes, the brightest on top. A flux below zero has none, and is left out."""

    def positive(flux: Array) -> Array:
        return np.where(flux > 0, flux, np.nan)

    def magnitude(flux: Array) -> Array:
        return zero_point - 2.5 * np.log10(positive(flux))

    in_magnitudes = [
        replace(points, y=magnitude(points.y), y_err=_MAGNITUDES_PER_RELATIVE_ERROR * points.y_err / positive(points.y))
        for points in every
        if points.y_err is not None
    ]
    brightest, faintest = _padded(_trusted_values(in_magnitudes), 0.08)
    lines = [replace(curve, y=magnitude(curve.y)) for curve in curves]
    return Panel(label, [*in_magnitudes, *lines], 2.4, (faintest, brightest))


def _residual_panel(contents: Contents, dataset: str, model: str, every: list[_Series]) -> Panel:
    """One model's residuals in sigmas. A point beyond the panel is drawn at its edge, as a triangle."""
    fitted = [series for series in every if model in series.residuals]
    sizes = np.abs(np.concatenate([series.residuals[model] for series in fitted]))
    limit = max(4.5, 1.3 * float(np.percentile(np.r_[0, sizes[np.isfinite(sizes)]], 97)))
    marks: list[Mark] = [Rule(0)]
    for series in fitted:
        dates = series.points.x
        sigmas = series.residuals[model]
        inside = np.abs(sigmas) <= limit
        marks.append(replace(series.points, x=dates[inside], y=sigmas[inside], y_err=None, label="", size=2))
        for sign, symbol in ((1, "^"), (-1, "v")):
            beyond = dates[sign * sigmas > limit]
            if beyond.size:
                marks.append(Points(beyond, np.full(beyond.size, sign * limit), style=Style(GREY, symbol), size=4))

    in_band = contents.of_same_band(dataset)
    fits = [fluxes for name, fluxes in contents.modelled.models[model].bands.items() if name in in_band]
    chi2 = sum(fit.chi2 for fit in fits)
    count = sum(fit.points for fit in fits)
    note = f"{model}: χ² = {number(chi2, '.0f')} for {count} points in {contents.band_of(dataset)}"
    return Panel("Resid. (σ)", marks, 0.62, (-1.15 * limit, 1.5 * limit), note=note)


def _padded(values: Array, share: float) -> Limits:
    """The range of the values, widened on each side by that share of itself."""
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    margin = share * (high - low) or 1.0
    return low - margin, high + margin
