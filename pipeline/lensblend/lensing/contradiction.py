"""Whether another observatory's table contradicts the frames themselves, and not merely a model.

A table may rightly reject a model that the frames accept: it may be more precise, or have seen a caustic between them.
But every telescope sees the same A(t), so at the frames' own dates its flux must be a rising straight line of theirs.
If it is not, the table has been misread, or is of another star, and no model could fit both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array
from lensblend.lensing.curves import FluxLine, LightCurve, separable
from lensblend.lensing.fit import fit_fluxes
from lensblend.lensing.solution import CurveSolution
from lensblend.lensing.specs import SourcePhotometry

_FEWEST_POINTS = 5  # of each light curve, where the two overlap
_TABLE_SIGMAS = 3.0  # how far the truth may lie from a table's point


class _Points(NamedTuple):
    """A light curve's points in order of time, and the model's magnification at each, shape (n,)."""

    curve: LightCurve
    magnification: Array


def contradiction(
    table: SourcePhotometry, table_model: CurveSolution, frames: SourcePhotometry, frames_model: CurveSolution
) -> str | None:
    """Compare a table with one dataset's light curve.

    Args:
        table: The other observatory's photometry.
        table_model: A at its epochs, from a model that fits the frames.
        frames: The dataset's photometry.
        frames_model: That model's solution for the dataset.

    Returns:
        A sentence on how the two disagree and what to check; or None if they agree, or nothing tells.
    """
    fluxes = frames_model.fluxes
    ours = _points(frames, frames_model)
    if fluxes is None or _sign_of_source(ours) <= 0:
        return None  # the frames do not show the event
    if _sign_of_source(_points(table, table_model)) < 0:
        return (
            "the star fades in them where it brightens in the frames. Check whether their fluxes fall as it brightens "
            "(`flux_sign = -1`), or are magnitudes (`values`)."
        )
    theirs = _points(table, table_model, span=ours.curve.times[[0, -1]])
    if theirs.curve.times.size < _FEWEST_POINTS:
        return None
    ours = _points(frames, frames_model, span=theirs.curve.times[[0, -1]])
    if ours.curve.times.size < _FEWEST_POINTS:
        return None
    if _excess_chi2(ours, theirs) / fluxes.error_factor**2 < ACCURACY.contradiction_sigmas**2:
        return None
    return (
        "on the same dates the star changes in one way in them, and in another in the frames. Check that they are of "
        "this star, in one band and against one reference; their dates (`time_offset`); their `columns`; and that "
        "they are not magnitudes of differences."
    )


def _points(photometry: SourcePhotometry, model: CurveSolution, span: Array | None = None) -> _Points:
    """The good points that are no outliers and that the model reaches, between the two HJDs of `span` if given."""
    wanted = np.isfinite(model.magnification) & ~model.outliers
    if span is not None:
        wanted &= (photometry.times >= span[0]) & (photometry.times <= span[1])
    indices = photometry.usable()
    indices = indices[wanted[indices]]
    return _Points(photometry.select(indices), model.magnification[indices])


def _sign_of_source(points: _Points) -> int:
    """The sign of F_s, or 0 if it is not detected."""
    if points.curve.times.size < _FEWEST_POINTS or not separable(points.magnification):
        return 0
    (found,) = fit_fluxes([points.curve], [points.magnification]).curves
    return int(np.sign(found.fluxes.f_s)) if found.fluxes.detected else 0


def _excess_chi2(ours: _Points, theirs: _Points) -> float:
    """How much worse the frames fit the table's own light curve than they fit the model.

    The table's flux at a frame's date is the model's, plus a residual somewhere between those of the table's points on
    either side, give or take their errors. Only a frame's distance from that whole range counts against the table.

    Args:
        ours: The frames, all within the table's dates.
        theirs: The table's points.
    """
    table, frames = theirs.curve, ours.curve
    (found,) = fit_fluxes([table], [theirs.magnification]).curves
    residuals = table.flux - found.fluxes.f_s * theirs.magnification - found.fluxes.offset
    after = np.clip(np.searchsorted(table.times, frames.times), 1, table.times.size - 1)
    neighbours = np.array([after - 1, after])
    lowest = (residuals - _TABLE_SIGMAS * table.error)[neighbours].min(axis=0)
    highest = (residuals + _TABLE_SIGMAS * table.error)[neighbours].max(axis=0)
    table_flux = found.fluxes.f_s * ours.magnification + (lowest + highest) / 2
    half_range = (highest - lowest) / 2

    # Bring the table to the frames' unit, trusting it least where its range is widest.
    scale, _ = FluxLine(table_flux, frames.error**-2.0).fit(frames.flux)
    line = FluxLine(table_flux, 1 / (frames.error**2 + (scale * half_range) ** 2))
    scale, _ = line.fit(frames.flux)
    from_table = np.maximum(np.abs(line.residuals(frames.flux)) - abs(scale) * half_range, 0)
    from_model = FluxLine(ours.magnification, frames.error**-2.0).residuals(frames.flux)
    return float(np.sum((from_table**2 - from_model**2) / frames.error**2))
