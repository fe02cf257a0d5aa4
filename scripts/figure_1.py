"""Draw Figure 1 of Gould & An (2002): the optimal weight of a frame in B, against its magnification."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lensblend.coadd.weights import optimal_weights


def draw() -> Figure:
    """The figure: eq. 8 for a source fainter than the sky, and for one brighter."""
    magnification = np.linspace(1, 20, 100)
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color="0.7", linewidth=0.6)
    for weight, width, label in (
        (np.ones_like(magnification), 1.0, "constant $Q$: the source is below the sky"),
        (1 / magnification, 2.8, r"$Q \propto 1/A$: the source is above the sky"),
    ):
        axes.plot(magnification, optimal_weights(magnification, weight).b, "k", linewidth=width, label=label)
    axes.set(xlabel="magnification, $A$", ylabel="weight in $B$, $a$", xlim=(0, 20), xticks=range(0, 21, 5))
    axes.set_title("100 frames, with $A$ spread evenly from 1 to 20", fontsize="medium")
    axes.legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, nargs="?", default=Path("build/figure_1.pdf"), help="a PDF, PNG or SVG")
    path = parser.parse_args().path
    path.parent.mkdir(parents=True, exist_ok=True)
    draw().savefig(path, dpi=150)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
