"""The cross-checks beside the images. A chart for which the event has no data is None."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from lensblend.data.arrays import Array
from lensblend.report.contents import Contents
from lensblend.report.marks import FAINT, INK, Chart, Limits, LineMark, Mark, Panel, Points, Rule, Style

_LOG_RANGE = 30  # largest A over smallest, beyond which its axis is logarithmic


def regression(contents: Contents) -> Chart:
    """Crowded-field flux against difference flux, with the line of slope 1 whose intercept is the zero point."""
    fluxes: list[Mark] = []
    residuals: list[Points] = []
    for index, (dataset, calibration) in enumerate(contents.measured.bands.items()):
        good = [point for point in contents.points(dataset) if not point.flag]
        difference = np.array([point.delta_flux for point in good])
        crowded = np.array([point.crowded_flux for point in good])
        error = np.array([point.crowded_flux_err for point in good])
        style = Style.numbered(index)
        along = np.sort(difference[np.isfinite(difference)])
        fluxes.append(LineMark(along, along + calibration.zero_point, Style(FAINT)))
        fluxes.append(Points(difference, crowded, style=style, label=contents.label(dataset)))
        residuals.append(Points(difference, crowded - difference - calibration.zero_point, error, style=style))
    panels = [
        Panel(f"Crowded flux ({contents.unit()})", fluxes, 1.5),
        Panel(f"Resid. ({contents.unit()})", [Rule(0), *residuals], 0.9, _robust_limits(residuals)),
    ]
    return Chart(f"Difference flux ({contents.unit()})", panels)


def centroid_shift(contents: Contents) -> Chart | None:
    """The centroid of source and blend against 1/A_ap, baseline flux over flux: a straight line of slope r θ_b."""
    if not contents.diagnosed.centroid_shifts:
        return None
    panels = []
    for axis, name in enumerate("xy"):
        marks: list[Mark] = [Rule(0)]
        for index, dataset in enumerate(contents.diagnosed.centroid_shifts):
            marks += _centroid_marks(contents, dataset, axis, Style.numbered(index))
        panels.append(Panel(f"Shift in {name} (px)", marks, 1.2, _robust_limits(marks)))
    return Chart("Baseline flux / flux", panels)


def seeing_sweep(contents: Contents, model: str, dataset: str) -> Chart:
    """The signal-to-noise ratio and position error of B against its FWHM, as frames of worse seeing are added."""
    measurement = contents.diagnosed.models[model].bands[dataset]
    fwhm = np.array([step.fwhm for step in measurement.sweep])
    best = [measurement.best_step]
    style = Style.numbered(0)

    def panel(label: str, y: Array) -> Panel:
        chosen = Points(fwhm[best], y[best], style=Style.numbered(1), label="best threshold", size=7, hollow=True)
        return Panel(label, [LineMark(fwhm, y, style), chosen, Points(fwhm, y, style=style, size=3.5)], 1.2)

    signal_to_noise = panel("S/N", np.array([step.snr for step in measurement.sweep]))
    position_error = panel("Position error (px)", np.array([step.position_err for step in measurement.sweep]))
    return Chart("FWHM of B (px)", [signal_to_noise, position_error])


def weights(contents: Contents, dataset: str) -> Chart:
    """Each frame's coefficient a_i in B (Gould & An 2002, eq. 8) against its magnification, for every model."""
    marks = []
    for name, style in contents.model_styles.items():
        if images := contents.imaged.models[name].get(dataset):
            magnification = np.array([contents.modelled.models[name].magnification[frame] for frame in images.frames])
            marks.append(Points(magnification, np.array(images.weights), style=style, label=name))
    every = np.concatenate([mark.x for mark in marks])
    is_wide = bool(every.min() > 0 and every.max() > _LOG_RANGE * every.min())
    return Chart("Magnification A", [Panel("Weight a_i in B", [Rule(0), *marks], 2.5)], log_x=is_wide)


def _centroid_marks(contents: Contents, dataset: str, axis: int, style: Style) -> list[Mark]:
    """One dataset's centroids along x (`axis` 0) or y (1) of the main grid, with their line and B's."""
    fit = contents.diagnosed.centroid_shifts[dataset]
    good = [point for point in contents.points(dataset) if not point.flag and contents.flux(point) > 0]
    faintness = fit.baseline.value / np.array([contents.flux(point) for point in good])
    to_main = np.linalg.inv(contents.pictures[dataset].jacobian)
    centroids = np.reshape([point.centroid for point in good], (-1, 2)) @ to_main.T
    error = np.array([point.centroid_err for point in good]) * abs(np.linalg.det(to_main)) ** 0.5
    shift = centroids[:, axis] - fit.origin[axis]

    ends = np.array([0, faintness.max(initial=1)])
    marks: list[Mark] = [
        Points(faintness, shift, error, style=style, label=contents.label(dataset), size=2.2),
        LineMark(ends, ends * fit.shift[axis].value, Style(style.colour)),
    ]
    in_b = contents.diagnosed.models[contents.leading_model].bands.get(dataset)
    if dataset == contents.first_dataset and in_b and in_b.shift:
        label = f"from B in {contents.band_of(dataset)}"
        marks.append(LineMark(ends, ends * in_b.shift[axis].value, Style(INK, dashes=(4, 2)), label))
    return marks


def _robust_limits(marks: Iterable[Mark]) -> Limits | None:
    """Limits on y that a few wild points cannot stretch. None if the marks have no spread."""
    y = np.concatenate([mark.y for mark in marks if isinstance(mark, Points | LineMark)])
    y = y[np.isfinite(y)]
    if not y.size:
        return None
    low, high = np.percentile(y, [3, 97])
    y = y[(y >= low - (high - low)) & (y <= high + (high - low))]
    margin = 0.12 * np.ptp(y)
    return (float(y.min() - margin), float(y.max() + margin)) if margin else None
