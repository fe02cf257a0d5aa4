"""Draw the docs' pictures of the demo: demo.png, posterior.png and paper.png."""

import argparse
import shutil
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

import lensblend


def posterior_picture(event: lensblend.Event) -> Figure:
    """The posterior of the light on the source, above B, its model, the hidden stars and the residual."""
    figure = Figure(figsize=(7.2, 5.2), layout="constrained")
    above, below = figure.subfigures(2, squeeze=False).flat
    plot = event.plot
    plot.light_on_source(above.subplots(2, height_ratios=(3, 1)))
    plot.scene(below.subplots(1, 4))
    return figure


def paper_picture(event: lensblend.Event) -> Figure:
    """Four figures of the fitted model: its light curve, its B, its corner plot, and its lens."""
    figure = Figure(figsize=(7.6, 6.8), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(3, 3.8), squeeze=False).flat
    curve, blend = above.subfigures(1, 2, width_ratios=(2, 1))
    corner, lens = below.subfigures(1, 2)
    plot = event.plot
    plot.light_curve(curve.subplots(2, height_ratios=(4, 1)), models=["fitted"])
    plot.blend(blend.subplots(), model="fitted")
    plot.corner(corner.subplots(3, 3), model="fitted")
    plot.mass_distance(lens.subplots(), model="fitted")
    return figure


def main() -> None:
    """Read the command line, and write the three pictures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the output folder of a run on the demo")
    parser.add_argument("folder", type=Path, help="where to write")
    arguments = parser.parse_args()
    matplotlib.style.use("lensblend.paper")
    try:
        event = lensblend.open_event(arguments.out)
        pictures = {"posterior.png": posterior_picture(event), "paper.png": paper_picture(event)}
    except lensblend.InputError as error:
        parser.error(str(error))
    arguments.folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(event.folder / "summary.png", arguments.folder / "demo.png")
    for name, figure in pictures.items():
        figure.savefig(arguments.folder / name, dpi=130)


if __name__ == "__main__":
    main()
