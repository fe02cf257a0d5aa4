"""The light on the source, on the page: its posterior, the map of hidden stars, and B beside its model."""

from __future__ import annotations

import numpy as np

from lensblend.report.contents import Contents
from lensblend.report.marks import Chart, LineMark, Panel, Span, Strip
from lensblend.report.numbers import percent
from lensblend.report.scan import ScanFigure
from lensblend.report.tables import TextTable
from lensblend.report.tiles import DatasetTiles

_READINGS = {
    "nothing": "Nothing",
    "star_beside": "A star beside the source",
    "source_light": "The source’s own light",
    "star_on_source": "Another star on it",
    "hole": "A hole",
}
_FAINTEST_SHOWN = 0.003  # of the density's peak


def light_on_source(scan_figure: ScanFigure) -> Chart | None:
    """The posterior of the point in the scan's B. Each model is marked where it would leave nothing there."""
    scan = scan_figure.scan
    if not scan.density:
        return None
    contents = scan_figure.contents
    scanned_f_s = scan_figure.scanned.f_s
    light = np.array(scan.f_s) - scanned_f_s
    density = np.array(scan.density) / max(scan.density)
    allowed = scan_figure.allowed
    shaded = Span((allowed.low - scanned_f_s, allowed.high - scanned_f_s), "allowed")
    panels = [
        Panel("Posterior density", [shaded, LineMark(light, density)], 1.8, (0, 1.08)),
        scan_figure.model_panel(origin=scanned_f_s),
    ]
    shown = [*light[density > _FAINTEST_SHOWN], *(fluxes.f_s - scanned_f_s for fluxes in scan_figure.models.values())]
    margin = 0.12 * float(np.ptp(shown)) + 0.1 * (allowed.high - scan.best)
    label = f"Light on the source in B of “{scan.model}”, {contents.band_of(scan.band)} ({contents.unit(scan.band)})"
    return Chart(label, panels, (min(shown) - margin, max(shown) + margin))


def scene_strip(tiles: DatasetTiles) -> Strip | None:
    """B, the mean of the scenes that were sampled, where the hidden stars probably are, and what is left over."""
    model = next((name for name, pictures in tiles.pictures.models.items() if "residual" in pictures.images), None)
    if model is None:
        return None
    images = tiles.pictures.models[model].images
    return tiles.strip(
        [
            tiles.named_blend(model),
            tiles.tile("Model", "the mean of the scenes", images["B_sharp"] - images["residual"]),
            tiles.tile("Hidden stars", "where they probably are", images["hidden_stars"]),
            tiles.residual(
                "Residual", "B less the model", images["residual"], tiles.pictures.models[model].errors["B_sharp"]
            ),
        ]
    )


def readings_table(contents: Contents) -> TextTable:
    """The probability of each reading of each model's B. It has no rows if no model has readings."""
    readings = {name: found.readings for name, found in contents.diagnosed.models.items() if found.readings}
    rows = [[label, *(percent(getattr(one, key)) for one in readings.values())] for key, label in _READINGS.items()]
    return TextTable(["At the source", *readings], rows if readings else [])
