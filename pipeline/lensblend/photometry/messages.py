"""What the photometry tells the user: warnings on what not to trust, and notes on what was done."""

from __future__ import annotations

import math

import numpy as np

from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.reference_fit import ReferenceFit

_SLOPE_TOLERANCE = 0.02
_SERIOUS_FAULT = 0.02  # the share of the light at the source that a detector's fault must leave in B to be named
_CERTAIN_FAULT = 4.0  # and its sigmas. One that is less sure is still in the errors


def photometry_warnings(dataset: MeasuredDataset, fit: ReferenceFit) -> list[str]:
    """What the user must know before trusting this dataset's light curve. `fit` is that of its reference."""
    warnings = []
    calibration = dataset.calibration
    if not fit.varies:
        warnings.append("The target varies too little to be placed, so its position is only as good as the one given.")
    if abs(calibration.slope - 1) > _SLOPE_TOLERANCE + 4 * calibration.slope_err:
        warnings.append(
            f"In {dataset.label} crowded-field flux rises {calibration.slope:.3f} times as fast as difference "
            "flux, where 1 is expected. The PSF or the flux scale is off, and F_b with it."
        )
    if (aperture := calibration.aperture) and aperture.failed:
        warnings.append(
            f"In {dataset.label} an aperture on the differences holds {aperture.ratio:.2f} ± {aperture.error:.2f} "
            "times the flux that the PSF measures, so F_s, F_b and the light curve are off by that factor as counts. "
            "The PSF's wings are wrong: give more stars with a larger [target] window, or give psf under [instrument]."
        )
    if (fault := fit.variables.fault) and fault.sigmas > _CERTAIN_FAULT and fault.share_in_b > _SERIOUS_FAULT:
        warnings.append(
            f"In {dataset.label} the source's shape changes with its brightness ({fault.sigmas:.1f}σ). It looks most "
            f"like {fault.name}, which would leave {fault.share_in_b:.0%} of the light at the source in B. The errors "
            "of the verdict allow for that. Correct the frames for it, or leave out the brightest, for a tighter limit."
        )
    return warnings


def photometry_notes(dataset: MeasuredDataset) -> list[str]:
    """The check of this dataset's flux unit, and what was unusual in the way that it was measured."""
    notes = [
        f"In {dataset.label} a star {math.dist(star.position, dataset.source):.1f} pixels from the source varies, "
        f"with an rms of {star.rms:.3g} counts. It is measured together with the source."
        for star in dataset.variable_neighbours
    ]
    if wings := sum(point.from_wings and not point.flag for point in dataset.points):
        notes.append(f"In {dataset.label} the source is saturated in {wings} of the good points, which its wings give.")
    if (stars := dataset.neighbourhood.proven_stars) is not None and len(stars):
        reach = np.linalg.norm(stars.xy - dataset.source, axis=1).max()
        notes.append(
            f"In {dataset.label} the field is sparse. Its errors are checked on the {len(stars)} "
            f"{'star' if len(stars) == 1 else 'stars'} that proved constant, up to {reach:.0f} pixels from the source."
        )
    aperture = dataset.calibration.aperture
    if aperture is None:
        notes.append(f"In {dataset.label} too few frames show the source whole to check its flux with an aperture.")
    elif not aperture.failed:
        notes.append(
            f"In {dataset.label} an aperture holds {aperture.ratio:.3f} ± {aperture.error:.3f} of the PSF's flux."
        )
    return notes


def new_frames_note(dataset: MeasuredDataset, new: int) -> list[str]:
    """What was kept, if that many of the dataset's frames were measured with the source of the others."""
    if not new:
        return []
    return [
        f"In {dataset.label}, {new} new {'frame is' if new == 1 else 'frames are'} in the light curve and the models, "
        f"and not yet in the images. The source's position and PSF, B, S and the stars that they show are kept from "
        f"the other {len(dataset) - new}, which hold over 96% of the information. "
        "`lensblend run --exact` makes them again."
    ]


def blend_note(fit: ReferenceFit, scale: float, *, given: bool) -> str:
    """What F_b means, from the best dataset's fit. `scale` is that dataset's pixels in one of the main grid's."""
    note = f"F_b is the light within {fit.neighbourhood.blend_radius / scale:.1f} pixels of the source"
    if given:
        return f"{note}, as blend_radius says."
    for distance in fit.borderline.distance:
        side = "counts" if distance < fit.neighbourhood.blend_radius else "does not count"
        note += f". A star at {distance / scale:.1f} pixels {side}, but only just"
    return f"{note}. Set blend_radius under [target] to fix that radius."
