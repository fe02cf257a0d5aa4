"""Measure how far KB13475's light curve scatters about a smooth curve, in the output folder of docs/tutorial.md.

Nobody knows this event's true light curve. But away from its caustics' edges it is smooth, so whatever a low
polynomial leaves there is error, whichever lens is right.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table
from numpy.polynomial import Polynomial

import lensblend


@dataclass(frozen=True)
class Span:
    """Dates, as HJDs, between which a polynomial of this degree follows the light curve."""

    start: float
    end: float
    degree: int


SMOOTH_SPANS = (
    Span(2456480.0, 2456484.0, degree=2),
    Span(2456496.0, 2456506.6, degree=4),
    Span(2456507.1, 2456507.6, degree=2),
    Span(2456508.2, 2456508.515, degree=5),  # the caustic's exit
    Span(2456508.53, 2456516.0, degree=1),  # the tutorial's baseline
)


@dataclass(frozen=True)
class Scatter:
    """The rms of the good points about the polynomials.

    Attributes:
        points: how many lie in the spans.
        over_range: as a share of the brightest good point less the faintest.
        over_errors: in units of each point's quoted error. It is 1 if those are right.
    """

    points: int
    over_range: float
    over_errors: float


def scatter_of(curve: Table) -> Scatter:
    """The scatter of a light curve with the columns of lightcurve.ecsv."""
    good = curve[curve["flag"] == 0]
    points = 0
    sum_of_squares = 0.0
    chi2 = 0.0
    for span in SMOOTH_SPANS:
        rows = good[(span.start < good["hjd"]) & (good["hjd"] < span.end)]
        days = rows["hjd"].value - span.start
        flux = rows["delta_flux"].value
        residuals = flux - Polynomial.fit(days, flux, span.degree)(days)
        # A fit of k coefficients to n points takes away the share k/n of their variance.
        share_left = 1 - (span.degree + 1) / len(rows)
        points += len(rows)
        sum_of_squares += np.sum(residuals**2) / share_left
        chi2 += np.sum((residuals / rows["delta_flux_err"].value) ** 2) / share_left
    flux_range = np.ptp(good["delta_flux"].value)
    return Scatter(points, float(np.sqrt(sum_of_squares / points) / flux_range), float(np.sqrt(chi2 / points)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the output folder")
    found = scatter_of(lensblend.open_event(parser.parse_args().out).lightcurve)
    print(f"{found.points} points scatter by {found.over_range:.2%} of the event's range,")
    print(f"which is {found.over_errors:.2f} of their quoted errors.")


if __name__ == "__main__":
    main()
