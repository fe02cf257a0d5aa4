"""Draw B around the source three ways: the paper's, at the best seeing cut, and with no worst seeing."""

import argparse
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

import lensblend

TITLES = {"B": "The paper’s B", "B_best": "The best seeing cut", "B_sharp": "No worst seeing"}


def draw(event: lensblend.Event, model: str, band: str | None) -> Figure:
    """The three kinds of B side by side, on one colour scale."""
    figure = Figure(figsize=(7.2, 2.6), layout="constrained")
    panels = figure.subplots(1, len(TITLES))
    plot = event.plot
    for axes, (kind, title) in zip(panels, TITLES.items(), strict=True):
        plot.blend(axes, model=model, band=band, kind=kind, colour_bar=False)
        axes.set_title(title)
    (image,) = panels[0].images
    figure.colorbar(image, ax=panels, label="flux per pixel above the sky", format="%g", shrink=0.9, pad=0.02)
    return figure


def main() -> None:
    """Read the command line, and write the picture."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the output folder of a finished run")
    parser.add_argument("model", help="the model whose B to draw")
    parser.add_argument("file", type=Path, help="a PDF, PNG or SVG")
    parser.add_argument("--band", help="by default the best measured")
    arguments = parser.parse_args()
    matplotlib.style.use("lensblend.paper")
    try:
        figure = draw(lensblend.open_event(arguments.out), arguments.model, arguments.band)
    except lensblend.InputError as error:
        parser.error(str(error))
    arguments.file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.file, dpi=160)
    print(f"Wrote {arguments.file}")


if __name__ == "__main__":
    main()
