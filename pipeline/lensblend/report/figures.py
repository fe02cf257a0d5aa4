"""Which figures an event's report has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from lensblend.report import charts, physical_charts, posterior, source_light
from lensblend.report.contents import Contents
from lensblend.report.light_curve import closer, light_curve, peak_dates
from lensblend.report.marks import COLUMN, PAGE, Chart, Figure, Strip
from lensblend.report.scan import ScanFigure
from lensblend.report.sharp_image import sharp_strip
from lensblend.report.tiles import DatasetTiles


class FigureName(NamedTuple):
    """A figure's kind, and the dataset or model that it shows if there is one such figure for each."""

    kind: str
    subject: str = ""


# The page shows the other figures in its own way: tiles that wrap on a phone, and the slider.
SHOWN_AS_DRAWN = (
    "clump",
    "mass_distance",
    "corner",
    "light_on_source",
    "light_curve",
    "peak",
    "regression",
    "centroid_shift",
    "colour_magnitude",
    "seeing_sweep",
    "weights",
)
OF_A_MODEL = ("images", "blend_and_source", "mass_distance", "corner")  # the subject of any other kind is a dataset

Figures = dict[FigureName, Figure]


@dataclass(frozen=True)
class FigurePlan:
    """Every figure of a report, not yet drawn. The page lays out `tiles` and `scan` itself."""

    figures: Figures
    summary: Figure
    tiles: dict[str, DatasetTiles]
    scan: ScanFigure | None


def plan_figures(contents: Contents) -> FigurePlan:
    """The figures for which this event has data."""
    tiles = {dataset: DatasetTiles(contents, dataset) for dataset in contents.pictures}
    scan = ScanFigure(contents, contents.diagnosed.scan) if contents.diagnosed.scan else None
    figures = _image_figures(contents, tiles) | _light_curves(contents) | _corner_plots(contents)
    figures |= {name: Figure(COLUMN, chart) for name, chart in _narrow_charts(contents, scan).items() if chart}
    return FigurePlan(figures, summary_figure(contents), tiles, scan)


def summary_figure(contents: Contents) -> Figure:
    """The main light curve, above the reference, the first few models' B, and S."""
    main = contents.main_dataset(contents.leading_model)
    return Figure(PAGE, light_curve(contents, main, residuals=False), [DatasetTiles(contents, main).summary()])


def _image_figures(contents: Contents, tiles: dict[str, DatasetTiles]) -> Figures:
    """Every model's B side by side, each model's own images, the seeing sweep, the scene, and any sharp image."""
    figures = {FigureName("models"): Figure(PAGE, strips=_every_blend(contents, tiles))}
    for model, diagnosis in contents.diagnosed.models.items():
        of_bands = contents.imaged.combined[model] if model in contents.combined else {}
        combined = [tiles[images.datasets[0]].combined(model, band) for band, images in of_bands.items()]
        galleries = [tiles[dataset].gallery(model) for dataset in diagnosis.bands]
        figures[FigureName("images", model)] = Figure(PAGE, strips=combined + galleries)
        pair = tiles[contents.main_dataset(model)].blend_and_source(model)
        figures[FigureName("blend_and_source", model)] = Figure(COLUMN, strips=[pair])

    main = tiles[contents.main_dataset(contents.leading_model)]
    figures[FigureName("seeing_sweep_images")] = Figure(PAGE, strips=[main.sweep(contents.leading_model)])
    if scene := source_light.scene_strip(main):
        figures[FigureName("scene")] = Figure(PAGE, strips=[scene])
    if sharp := sharp_strip(main, contents.leading_model):
        figures[FigureName("sharp_image")] = Figure(PAGE, strips=[sharp])
    return figures


def _every_blend(contents: Contents, tiles: dict[str, DatasetTiles]) -> list[Strip]:
    """Each model's B in its main dataset: one strip for each such dataset, which is seldom more than one."""
    strips = []
    for dataset, of_dataset in tiles.items():
        models = [model for model in of_dataset.models if contents.main_dataset(model) == dataset]
        if models:
            strips.append(of_dataset.strip([of_dataset.named_blend(model) for model in models]))
    return strips


def _light_curves(contents: Contents) -> Figures:
    """One for each band, and a closer look at the main band's peak if that is narrow."""
    main_band = contents.band_of(contents.main_dataset(contents.leading_model))
    figures = {}
    for dataset in contents.best_datasets:
        chart = light_curve(contents, dataset)
        figures[FigureName("light_curve", dataset)] = Figure(PAGE, chart)
        if contents.band_of(dataset) == main_band:
            in_flux = light_curve(contents, dataset, residuals=False, magnitudes=False)
            if dates := peak_dates(in_flux):
                figures[FigureName("peak", dataset)] = Figure(PAGE, closer(chart, dates))
    return figures


def _corner_plots(contents: Contents) -> Figures:
    """One for each model that has samples. Four columns need more than a journal's one."""
    figures = {}
    for model in contents.modelled.models:
        if corner := posterior.corner(contents, model):
            figures[FigureName("corner", model)] = Figure(COLUMN if len(corner.columns) < 4 else 5.0, corner=corner)
    return figures


def _narrow_charts(contents: Contents, scan: ScanFigure | None) -> dict[FigureName, Chart | None]:
    """The charts for one column of a journal. One for which the event has no data is None."""
    lead = contents.leading_model
    main = contents.main_dataset(lead)
    narrow = {
        FigureName("light_on_source"): source_light.light_on_source(scan) if scan else None,
        FigureName("scan"): scan.chart() if scan else None,
        FigureName("regression"): charts.regression(contents),
        FigureName("centroid_shift"): charts.centroid_shift(contents),
        FigureName("seeing_sweep"): charts.seeing_sweep(contents, lead, main),
        FigureName("weights"): charts.weights(contents, main),
    }
    for model in contents.modelled.models:
        narrow[FigureName("mass_distance", model)] = physical_charts.mass_distance(contents, model)
    for dataset in contents.best_datasets[1:]:
        narrow[FigureName("colour_magnitude", dataset)] = physical_charts.colour_magnitude(contents, dataset)
    physical = contents.diagnosed.physical
    if physical and physical.field.clump and physical.field.diagram:
        narrow[FigureName("clump")] = physical_charts.colour_magnitude(contents, physical.field.diagram.blue)
    return narrow
