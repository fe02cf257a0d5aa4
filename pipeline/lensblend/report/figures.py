"""Which figures an event's report has."""

from __future__ import annotations

from dataclasses import dataclass, replace

from lensblend.report import charts
from lensblend.report.contents import Contents
from lensblend.report.light_curve import light_curve, peak_dates
from lensblend.report.marks import COLUMN, PAGE, Figure, Strip
from lensblend.report.scan import ScanView
from lensblend.report.tiles import BandTiles

# A figure's kind, and the band or model that it shows if there is one for each.
Name = tuple[str, str]

# The page shows the other figures in its own way: tiles that wrap on a phone, and the slider.
SHOWN_AS_DRAWN = ("light_curve", "peak", "regression", "centroid_shift", "colour_magnitude", "seeing_sweep", "weights")


@dataclass(frozen=True)
class Plan:
    figures: dict[Name, Figure]
    summary: Figure
    tiles: dict[str, BandTiles]
    scan: ScanView | None


def plan_figures(contents: Contents) -> Plan:
    tiles = {band: BandTiles(contents, band) for band in contents.pictures}
    lead, models = contents.leading_model, contents.diagnosed.models
    band = contents.main_band(lead)
    scan = ScanView(contents, contents.diagnosed.scan) if contents.diagnosed.scan else None

    figures = {("models", ""): Figure(PAGE, strips=_blends(contents, tiles))}
    for name in contents.measured.bands:
        curve = light_curve(contents, name)
        figures["light_curve", name] = Figure(PAGE, curve)
        if name == band and (dates := peak_dates(curve)):
            figures["peak", name] = Figure(PAGE, replace(curve, x_limits=dates))
    for name, found in models.items():
        figures["images", name] = Figure(PAGE, strips=[tiles[one].gallery(name) for one in found.bands])
    figures["seeing_sweep_images", ""] = Figure(PAGE, strips=[tiles[band].sweep(lead)])
    narrow = {
        ("scan", ""): scan.chart() if scan else None,
        ("regression", ""): charts.regression(contents),
        ("centroid_shift", ""): charts.centroid_shift(contents),
        **{("colour_magnitude", one): charts.colour_magnitude(contents, one) for one in list(tiles)[1:]},
        ("seeing_sweep", ""): charts.seeing_sweep(contents, lead, band),
        ("weights", ""): charts.weights(contents, band),
    }
    figures |= {name: Figure(COLUMN, chart) for name, chart in narrow.items() if chart}
    summary = Figure(PAGE, light_curve(contents, band, residuals=False), [tiles[band].summary()])
    return Plan(figures, summary, tiles, scan)


def _blends(contents: Contents, tiles: dict[str, BandTiles]) -> list[Strip]:
    return [
        band.strip([band.named_blend(model) for model in models])
        for name, band in tiles.items()
        if (models := [model for model in band.models if contents.main_band(model) == name])
    ]
