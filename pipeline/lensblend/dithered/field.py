"""Fit the model of a dataset's sky, in turn with its frames' places, flux scales and jitter."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lensblend.data.accuracy import ACCURACY
from lensblend.data.arrays import Array, Position, robust_sigma
from lensblend.data.dataset import Epoch
from lensblend.data.frame import Defect
from lensblend.data.masks import distance_from
from lensblend.data.own_pixels import OVERSAMPLING
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.dithered.frame_fit import AREA, FittedFrame, Pixels, Sky, fit_frame, interlace
from lensblend.dithered.gaps import smoothed
from lensblend.dithered.locating import better_position, most_variable_place
from lensblend.dithered.misfit import measure_misfit
from lensblend.dithered.model import YEAR, FieldModel, Visit
from lensblend.dithered.psf import EffectivePsf, fit_psf, without_ripples
from lensblend.dithered.splines import spline_of
from lensblend.dithered.stars import (
    COLOUR_SPREAD,
    Stars,
    misses_of,
    refined,
    saturated_stars,
    with_better_motions,
    with_more_stars,
)
from lensblend.errors import FrameError, StageError
from lensblend.photometry.picture import Picture
from lensblend.subtraction.reference import Reference

# The share of a star's light by which the model may be off, in each round of the fit
_FIRST_ROUNDS = (0.15, 0.06, 0.025, ACCURACY.star_error, ACCURACY.star_error)
_LATER_ROUNDS = (0.1, 0.02, ACCURACY.star_error)  # for further bands and visits, whose stars are known
_CLEAR_OF_SOURCE = 4 * OVERSAMPLING  # fine pixels: the PSF is fitted beyond it, so that its errors there are known
_FEWEST_STARS = 5
_OR_BLUR = "With finer_grid = false under [target], they are blurred and resampled instead."


def solve_field(
    epochs: Sequence[Epoch],
    shape: tuple[int, int],
    target: Position,
    *,
    peak_visit: int,
    supplied_psf: SuppliedPsf | None = None,
    known: FieldModel | None = None,
) -> tuple[FieldModel, Reference]:
    """Fit the model to some of a dataset's frames. Its sky in the event's visit is also returned as a reference.

    Args:
        epochs: each with its own pixels, and some from every visit.
        shape: of the fine grid.
        target: the source's position on it, to a few of the frames' pixels.
        peak_visit: the visit that saw the event.
        supplied_psf: a first guess, in the axes of the frames' pixels.
        known: another band's model, which gives the stars, their motions and the source's position.
    """
    visits = _by_visit(epochs, shape)
    home = visits.get(peak_visit) or max(visits.values(), key=lambda visit: len(visit.frames))
    peak_hjd = known.peak_hjd if known else home.hjd
    if supplied_psf:
        supplied_psf = replace(supplied_psf, orientation=np.linalg.inv(home.turn))
    guess = EffectivePsf.first_guess(float(np.median([epoch.fwhm for epoch in epochs])), supplied_psf)
    model = FieldModel(
        stars=Stars.at_rest(np.zeros((0, 2)), np.zeros(0)),
        visits={home.number: Visit((home.hjd - peak_hjd) / YEAR, guess)},
        peak_visit=home.number,
        peak_hjd=peak_hjd,
        remainder=np.zeros(shape),
        source=known.source if known else target,
    )
    try:
        model = _solve_home(model, home, guess, known)
    except _LostVisitError:
        raise StageError(f"No model of their stars fits the undersampled frames. {_OR_BLUR}") from None
    others = [visit for visit in visits.values() if visit is not home]
    model = _with_other_visits(model, home, others, fit_motions=known is None)

    image = model.image(home.number)
    picture = home.picture(image, 0.0)
    mask = np.where(ndimage.maximum_filter(picture.good, 2 * OVERSAMPLING - 1), 0, Defect.NO_DATA).astype(np.uint8)
    variance = picture.variance.astype(np.float32)
    fwhm = model.visits[home.number].psf.fwhm
    return model, Reference(image.astype(np.float32), variance, mask, fwhm, patched=np.zeros(shape, bool))


class _LostVisitError(Exception):
    """No frame of a visit fits the model."""


@dataclass
class _VisitFrames:
    """The frames of one visit, while they are being fitted."""

    number: int
    hjd: float
    frames: list[FittedFrame]

    @property
    def turn(self) -> Array:
        """(2, 2): from a direction on its frames' pixels to one on the fine grid."""
        frame = self.frames[0]
        (jacobian,) = frame.fit.to_grid.jacobian(frame.pixels.own_xy.mean(axis=0, keepdims=True, dtype=float))
        return np.asarray(jacobian / np.sqrt(abs(np.linalg.det(jacobian))))

    def refit(self, sky: Sky, light_error: float) -> None:
        """Fit each frame to the sky. One that fails is dropped here, and set aside when all the frames are fitted."""
        fitted = []
        for frame in self.frames:
            with suppress(FrameError):
                fitted.append(fit_frame(sky, frame, light_error=light_error))
        if not fitted:
            raise _LostVisitError
        self.frames = fitted

    def picture(self, model: Array, light_error: float, *, faintest: float = 0.0) -> Picture:
        """The frames together, with the source `faintest` brighter than in the model."""
        frames = [replace(one, left=one.left + faintest * one.source_image) for one in self.frames]
        return interlace(frames, model, light_error=light_error)


def _by_visit(epochs: Sequence[Epoch], shape: tuple[int, int]) -> dict[int, _VisitFrames]:
    """Read the frames, and put each where its matched stars do."""
    usual_ratio = float(np.median([epoch.flux_ratio for epoch in epochs]))
    frames: dict[int, list[FittedFrame]] = {}
    dates: dict[int, list[float]] = {}
    for epoch in epochs:
        assert epoch.own
        with suppress(FrameError):
            pixels = Pixels.of(epoch.own.pixels(), epoch.own.to_grid, shape)
            scale = epoch.flux_ratio / usual_ratio
            guess = FittedFrame.on_empty_sky(pixels, epoch.own.to_grid, sky=AREA * epoch.sky, scale=scale)
            frames.setdefault(epoch.own.visit, []).append(guess)
            dates.setdefault(epoch.own.visit, []).append(epoch.hjd)
    if not frames:
        raise StageError("None of the undersampled frames overlaps the working grid. Check [target].")
    return {number: _VisitFrames(number, float(np.mean(dates[number])), frames[number]) for number in frames}


def _solve_home(model: FieldModel, home: _VisitFrames, guess: EffectivePsf, known: FieldModel | None) -> FieldModel:
    """Fit the stars, the PSF, the source's position and the remainder to the visit that saw the event."""
    years = model.visits[home.number].years
    psf = guess
    known_xy = None
    if known:
        stars = replace(known.stars.after(years), flux=0 * known.stars.flux, colour=0 * known.stars.colour)
        known_xy = stars.xy
    else:
        stars = saturated_stars(home.picture(model.remainder, 0.0), psf)
    image = model.remainder
    faintest = 0.0
    is_found = known is not None
    for light_error in _LATER_ROUNDS if known else _FIRST_ROUNDS:
        picture = _with_confusion(home.picture(image, light_error, faintest=faintest), stars, psf)
        for _ in range(2):
            if not known:
                stars = with_more_stars(picture, stars, psf)
            if len(stars) < _FEWEST_STARS:
                raise StageError(f"The undersampled frames show too few stars to fit their PSF. {_OR_BLUR}")
            stars = refined(picture, stars, psf, known_xy=known_xy)
            if light_error > COLOUR_SPREAD:  # the colours would take up the PSF's own errors
                stars = replace(stars, colour=0 * stars.colour)
            psf = _better_psf(guess, psf, picture, stars, model.source)
            stars, psf = _standardised(stars, psf.with_even_wings())
        stars = refined(picture, stars, psf, known_xy=known_xy)

        remainder = _remainder(picture, stars, psf)
        model = replace(model, stars=stars.after(-years), visits={home.number: Visit(years, psf)}, remainder=remainder)
        image = model.image(home.number)
        if not is_found:
            home.refit(Sky(spline_of(image)), light_error)
            model = replace(model, source=most_variable_place(home.frames, image.shape, model.source))
            is_found = True
        home.refit(model.sky(home.number, image), light_error)
        if not known:
            model = replace(model, source=better_position(home.frames, model.source_on_sky(home.number), light_error))
        faintest = float(np.percentile([frame.source_flux for frame in home.frames], 10))
    return model


def _with_other_visits(
    model: FieldModel, home: _VisitFrames, others: Sequence[_VisitFrames], *, fit_motions: bool
) -> FieldModel:
    """The model with a PSF for each further visit, and with the stars' motions unless they are known."""
    start = model
    home_psf = model.visits[home.number].psf
    guesses = {one.number: home_psf.turned(home.turn @ np.linalg.inv(one.turn)) for one in others}
    visits = {one.number: Visit((one.hjd - model.peak_hjd) / YEAR, guesses[one.number]) for one in others}
    model = replace(model, visits=model.visits | visits)
    pictures = {}
    for light_error in _LATER_ROUNDS if others else ():
        for one in others:
            image = model.image(one.number)
            try:
                one.refit(model.sky(one.number, image), light_error)
            except _LostVisitError:  # its frames are set aside when they come to be subtracted
                rest = [visit for visit in others if visit is not one]
                return _with_other_visits(start, home, rest, fit_motions=fit_motions)
            picture = one.picture(image, light_error)
            pictures[one.number] = replace(picture, image=picture.image - model.remainder)
        if fit_motions:
            seen = [(visits[number].years, pictures[number], visits[number].psf) for number in visits]
            model = replace(model, stars=with_better_motions(model.stars, seen))
        if light_error == _LATER_ROUNDS[0]:
            continue  # the stars are not yet where they belong, and would blur the PSF
        for number, visit in visits.items():
            stars = model.stars.after(visit.years)
            psf = _better_psf(guesses[number], visit.psf, pictures[number], stars, model.source_in(number))
            visits[number] = Visit(visit.years, psf)
        model = replace(model, visits=model.visits | visits)

    for number, visit in visits.items():
        misfit = measure_misfit(pictures[number], model.stars.after(visit.years), visit.psf, model.source_in(number))
        visits[number] = replace(visit, misfit=misfit)
    return replace(model, visits=model.visits | visits)


def _better_psf(
    guess: EffectivePsf, psf: EffectivePsf, picture: Picture, stars: Stars, source: Position
) -> EffectivePsf:
    clear = replace(picture, good=picture.good & (distance_from(source, picture.image.shape) > _CLEAR_OF_SOURCE))
    return fit_psf(guess, psf.image, misses_of(clear, stars, psf), stars.xy, stars.flux)


def _standardised(stars: Stars, psf: EffectivePsf) -> tuple[Stars, EffectivePsf]:
    """The same light, with a PSF that sums to 1 and has the bright stars' mean colour. The fit itself fixes neither."""
    colour = float(np.mean(stars.brightest().colour))
    image = psf.image + colour * psf.colour_mode
    total = image.sum()
    stars = replace(stars, flux=stars.flux * total, colour=stars.colour - colour)
    return stars, EffectivePsf(image / total, psf.variance / total**2)


def _with_confusion(picture: Picture, stars: Stars, psf: EffectivePsf) -> Picture:
    """The picture with the variance of the stars that are not listed, which in a deep one outweighs the photons'."""
    is_dark = picture.good & (picture.variance <= np.median(picture.variance[picture.good]))
    scatter = robust_sigma((picture.image - stars.image(psf, picture.image.shape))[is_dark])
    confusion = max(scatter**2 - np.median(picture.variance[is_dark]), 0.0)
    return replace(picture, variance=picture.variance + confusion)


def _remainder(picture: Picture, stars: Stars, psf: EffectivePsf) -> Array:
    """What the stars leave of the picture, as far as pixels can record it."""
    misses = misses_of(picture, stars, psf)
    remainder = np.zeros(misses.image.shape)
    for _ in range(4):  # each pass restores some of what the last one blurred, and reaches farther into the gaps
        remainder += smoothed(replace(misses, image=misses.image - remainder)).image
    return without_ripples(remainder)
