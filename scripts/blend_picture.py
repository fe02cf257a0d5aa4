"""Draw B around the source three ways: the paper's, at the best seeing cut, and with no worst seeing."""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

import lensblend

KINDS = {"B": "The paper’s B", "B_best": "B_best: the best seeing cut", "B_sharp": "B_sharp: no worst seeing"}
RADIUS = 5  # of a panel, in B_sharp's FWHM


def around_source(image: lensblend.Image, radius: int) -> tuple[np.ndarray, tuple[float, float, float, float]]:
    """The pixels, and their edges as offsets from the source."""
    x, y = (image.header[f"SOURCE_{axis}"] - 1 for axis in "XY")
    x0, y0 = (max(round(centre) - radius, 0) for centre in (x, y))
    pixels = image.data[y0 : round(y) + radius + 1, x0 : round(x) + radius + 1]
    left, bottom = x0 - x - 0.5, y0 - y - 0.5
    return pixels, (left, left + pixels.shape[1], bottom, bottom + pixels.shape[0])


def draw_panel(axes: Axes, image: lensblend.Image, radius: int, sky: float, norm: Normalize) -> AxesImage:
    pixels, extent = around_source(image, radius)
    shown = axes.imshow(pixels - sky, origin="lower", extent=extent, cmap="magma", norm=norm, interpolation="nearest")
    arm, still = radius * np.array([0.1, 0.22, np.nan, -0.1, -0.22, np.nan]), np.zeros(6)
    axes.plot(np.r_[arm, still], np.r_[still, arm], color="#7fe7ff", linewidth=1.2)
    length, corner = 5 * math.ceil(radius / 12), -0.88 * radius
    axes.plot([corner, corner + length], [corner, corner], color="white", linewidth=2, solid_capstyle="butt")
    axes.text(corner, corner + 0.06 * radius, f"{length} px", color="white", fontsize=9)
    axes.set(xticks=[], yticks=[])
    return shown


def draw(event: lensblend.Event, model: str, band: str) -> Figure:
    images = {kind: event.image(model, band, kind) for kind in KINDS}
    radius = math.ceil(RADIUS * images["B_sharp"].header["FWHM"])
    sky, peak = np.nanpercentile(around_source(images["B_sharp"], radius)[0], [10, 99.9])
    norm = AsinhNorm(linear_width=(peak - sky) / 25, vmin=-(peak - sky) / 50, vmax=peak - sky)
    figure = Figure(figsize=(9.6, 3.4), layout="constrained")
    panels = figure.subplots(1, len(KINDS))
    for axes, (kind, title) in zip(panels, KINDS.items(), strict=True):
        shown = draw_panel(axes, images[kind], radius, sky, norm)
        axes.set_title(title, fontsize="medium")
        axes.set_xlabel(f"{images[kind].header['NFRAMES']} frames, FWHM {images[kind].header['FWHM']:.1f} px")
    figure.colorbar(shown, ax=panels, label="counts per pixel above the sky", format="%g", shrink=0.9, pad=0.02)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the output folder of a finished run")
    parser.add_argument("model", help="the model whose B to draw")
    parser.add_argument("file", type=Path, help="a PDF, PNG or SVG")
    parser.add_argument("--band", help="by default the best measured")
    arguments = parser.parse_args()
    try:
        event = lensblend.open_event(arguments.out)
        figure = draw(event, arguments.model, arguments.band or next(iter(event.results.get("bands", {})), ""))
    except lensblend.InputError as error:
        parser.error(str(error))
    arguments.file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.file, dpi=120)
    print(f"Wrote {arguments.file}")


if __name__ == "__main__":
    main()
