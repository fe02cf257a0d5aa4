"""Tell a bright star that subtracts imperfectly from a source that varies on or beside it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import frame_psf, part_of
from lensblend.photometry.psf import fwhm_of, star_in, star_modes

_WORST_MISS = 0.1  # of a star's flux: no subtraction errs by more
_EXPLAINED = 0.5  # a source explains all of its own changes, but only 1/e of a moving star's
_RADIUS = 1.5  # in FWHM


class _Changes(NamedTuple):
    """How the light at one position changes from frame to frame. All is in the reference's unit of flux."""

    flux: Array  # (frames,), about its median
    flux_power: float  # the variance of that, beyond photon noise
    total_power: float  # the same, with that of the star's shifts and blurs added


def is_steady(stamps: Sequence[Stamp], psf: Array, strongest: Position, *, star: Position, flux: float) -> bool:
    """Whether the differences are small, and more like a star that shifts and blurs than like a source that varies.

    Args:
        stamps: the differences around both positions, all on one box.
        psf: (side, side), the reference's.
        strongest: where a source would vary most.
        star: the position of the brightest star near it.
        flux: that star's, in the reference's unit.
    """
    as_source = _changes_at(strongest, stamps, psf)
    if len(as_source.flux) < 3:
        return False
    second_largest_change = np.sort(np.abs(as_source.flux))[-2]
    if second_largest_change >= _WORST_MISS * flux:
        return False
    return as_source.flux_power < _EXPLAINED * _changes_at(star, stamps, psf).total_power


def _changes_at(position: Position, stamps: Sequence[Stamp], psf: Array) -> _Changes:
    """Fit the `star_modes`, made orthogonal, at that position of each difference that shows it."""
    amplitudes = []
    variances = []
    for whole in stamps:
        blurred = frame_psf(psf, whole.kernel)
        stamp = part_of(whole, Box.around(position, math.ceil(_RADIUS * fwhm_of(blurred))))
        seen = np.isfinite(stamp.difference)
        modes = star_in(star_modes(blurred), position, stamp.box)
        star = modes[0]
        if (star[seen] ** 2).sum() <= 0.9 * (star**2).sum():
            continue
        # A flat sky comes first, so that no mode responds to it. Each mode is then scaled as the star's flux is.
        basis, triangle = np.linalg.qr(np.vstack([np.ones(seen.sum()), modes[:, seen]]).T)
        norms = np.diag(triangle)
        responses = (basis * np.sign(norms)).T[1:] / abs(norms[1])
        amplitudes.append(responses @ stamp.difference[seen])
        variances.append(responses**2 @ stamp.variance[seen])
    if not amplitudes:
        return _Changes(np.zeros(0), 0.0, 0.0)
    changes = amplitudes - np.median(amplitudes, axis=0)
    power = (changes**2 - variances).mean(0)
    return _Changes(flux=changes[:, 0], flux_power=float(power[0]), total_power=float(power.sum()))
