"""One frame less its visit's sky: how it is made, read around some stars, and shown on the fine grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.dataset import Epoch
from lensblend.data.lazy import Lazy
from lensblend.data.noise import NoiseModel, pixel_variance
from lensblend.data.own_pixels import OVERSAMPLING, OwnDifference
from lensblend.dithered.frame_fit import AREA, FittedFrame, Pixels, Sky, fit_frame
from lensblend.dithered.grid import fine_to_own
from lensblend.errors import FrameError
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.subtracted import PackedDifference, SubtractionQuality

_FIRST_ERROR = 0.05  # of a star's light: what the matched stars' rough map leaves
_WORST_CHI2 = 25.0  # of a typical pixel


def subtract_sky(epoch: Epoch, sky: Sky) -> tuple[OwnDifference, SubtractionQuality]:
    """Fit a frame to its visit's sky, and take their difference. The source's change stays in it."""
    assert epoch.own
    frame = epoch.own.pixels()
    pixels = Pixels.of(frame, epoch.own.to_grid, sky.spline.shape)
    guess = FittedFrame.on_empty_sky(pixels, epoch.own.to_grid, sky=AREA * epoch.sky, scale=1.0)
    fitted = fit_frame(sky, fit_frame(sky, guess, light_error=_FIRST_ERROR, most_steps=1))
    if not fitted.chi2 < _WORST_CHI2:
        raise FrameError("its stars do not fit those of the other frames")

    fine_noise = float(np.sqrt(np.median(fitted.variance[::5]))) / OVERSAMPLING
    unit = AREA * fine_noise  # so that the same numbers serve on the fine grid, in units of its noise
    residual = np.full(frame.image.shape, np.nan, np.float16)
    residual.ravel()[pixels.index] = np.clip(fitted.with_source_flux(0.0).left / unit, -6e4, 6e4)
    quality = SubtractionQuality(fitted.chi2, float(1 - fitted.is_sound.mean()), flux_error=0.0, unit=fine_noise)
    return OwnDifference(frame.image, frame.noise, residual, unit, fitted.fit), quality


@dataclass(frozen=True, eq=False)
class Readings:
    """Some pixels of a difference, as light in a fine pixel on the model's flux scale. All have one shape."""

    xy: Array  # (..., 2), on the fine grid
    difference: Array  # NaN where masked
    light: Array  # of the model's stars
    variance: Array  # had nothing varied
    slope: Array  # the variance that each unit of added light brings

    @classmethod
    def at(cls, own: OwnDifference, x: Array, y: Array) -> Readings:
        """The pixels with these columns and rows, which may lie beyond the frame."""
        rows, columns = own.image.shape
        pixel = y.clip(0, rows - 1), x.clip(0, columns - 1)
        is_off = (pixel[0] != y) | (pixel[1] != x)
        difference = np.where(is_off, np.nan, own.residual[pixel].astype(np.float32) * own.unit)
        xy = own.fit.to_grid(np.column_stack([x.ravel(), y.ravel()])).reshape(*x.shape, 2)
        return cls._scaled(own, xy, own.image[pixel], difference, own.noise.terms_at(x, y))

    @classmethod
    def within(cls, own: OwnDifference, box: Box) -> Readings:
        """All the pixels of a box that lies on the frame, row after row."""
        x, y = np.arange(box.x0, box.x1), np.arange(box.y0, box.y1)
        part = box.within(Box.of(own.image.shape))
        difference = own.residual[part].astype(np.float32).ravel() * np.float32(own.unit)
        floor, slope = own.noise.terms_at(x, y[:, None])
        xy = own.fit.to_grid.on_mesh(x, y).reshape(2, -1).T
        return cls._scaled(own, xy, own.image[part].ravel(), difference, (floor.ravel(), slope.ravel()))

    @classmethod
    def _scaled(
        cls, own: OwnDifference, xy: Array, counts: Array, difference: Array, noise: tuple[Array, Array]
    ) -> Readings:
        """From the pixels' counts, their differences, and the floor and slope of their noise."""
        floor, slope = noise
        model = counts - np.nan_to_num(difference)
        to_fine = AREA * own.fit.scale
        return cls(
            xy=xy.astype(np.float32),
            difference=difference / to_fine,
            light=(model - own.fit.background) / to_fine,
            variance=pixel_variance(floor, slope, model) / to_fine**2,
            slope=slope / to_fine,
        )

    def __getitem__(self, chosen: Array | int | slice) -> Readings:
        return Readings(**{name: values[chosen] for name, values in vars(self).items()})


def pixels_around(own: OwnDifference, places: Array, radius: int) -> tuple[Array, Array]:
    """The columns and rows, each (places, pixels), of the frame's square of pixels around each place on the grid."""
    centres = fine_to_own(own.fit.to_grid, own.image.shape)(places).round().astype(int)
    rows, columns = np.indices((2 * radius + 1, 2 * radius + 1)).reshape(2, -1) - radius
    return centres[:, :1] + columns, centres[:, 1:] + rows


def drawn_on_grid(stored: Lazy[OwnDifference], shape: tuple[int, int]) -> PackedDifference:
    """The difference with each pixel's light shared among the fine ones that it covers.

    That keeps fluxes but not shapes, so it serves for pictures and for checks on constant stars.
    """
    own = stored()
    rows, columns = own.image.shape
    to_own = fine_to_own(own.fit.to_grid, own.image.shape)
    x, y = np.rint(to_own.on_mesh(np.arange(shape[1]), np.arange(shape[0]))).astype(np.int32)
    # A border of masked pixels stands for all beyond the frame.
    pixel = (y.clip(-1, rows) + 1) * (columns + 2) + x.clip(-1, columns) + 1
    image = np.pad(own.image / np.float32(AREA), 1, constant_values=own.fit.background / AREA).take(pixel)
    residual = np.pad(own.residual, 1, constant_values=np.nan).take(pixel)
    noise = NoiseModel.uniform(float(np.median(own.noise.floor)) / AREA, float(np.median(own.noise.slope)))
    return PackedDifference(image, noise, _kernel(own, shape), residual)


def scale_as_kernel(stored: Lazy[OwnDifference], shape: tuple[int, int]) -> Kernel:
    """The frame's flux scale and background. Its jitter was taken out with the sky, so it has the model's PSF."""
    return _kernel(stored(), shape)


def _kernel(own: OwnDifference, shape: tuple[int, int]) -> Kernel:
    stamp = np.pad(np.full((1, 1), own.fit.scale, np.float32), 1)
    return Kernel(stamp[None], np.array([own.fit.background / AREA]), shape)
