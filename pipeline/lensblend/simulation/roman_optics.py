"""A telescope like Roman's, in round figures: its filters, and its transfer function with the pixel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from lensblend.data.arrays import Array

PIXEL = 110.0  # mas
ALIASES = 3  # the transforms reach to 1.5 cycles a pixel, which is beyond all that the optics pass

_DIAMETER = 2.36  # metres
_OBSCURED = 0.31  # of it
_STRUT = 0.03  # the width of each of six, over the pupil's radius
_PUPIL_SAMPLES = 128  # across the pupil
_LEAK = 0.015  # of a pixel's charge, which each of its four neighbours reads
_SPECTRAL_SLOPES = (-2.5, 1.0)  # of photons with wavelength, in a star like the Sun and in an M dwarf


@dataclass(frozen=True)
class Band:
    """One filter."""

    microns: tuple[float, float]  # its edges
    zero_point: float  # the AB magnitude that gives an electron a second
    sky: float  # electrons a second in a pixel
    share_of_colour: float  # of F087 − F146, by which a star is fainter here than in F146

    def flux(self, mag: Array | float, colour: Array | float) -> Array:
        """Electrons a second, from stars of this magnitude in F146 and this colour."""
        return 10 ** (-0.4 * (np.asarray(mag) + self.share_of_colour * np.asarray(colour) - self.zero_point))


BANDS = {"F146": Band((0.95, 2.0), 27.6, 4.0, 0.0), "F087": Band((0.85, 0.98), 26.3, 1.0, 1.0)}


@lru_cache(maxsize=4)
def transfer_functions(band: str, period: int) -> Array:
    """(2, side, side): the transforms of a blue and of a red star of unit flux, as pixels record them.

    They are on the frequencies of a sky that repeats after `period` pixels, out to `ALIASES` times Nyquist's.
    """
    cycles = fft.fftfreq(ALIASES * period, 1 / ALIASES)
    k_x, k_y = np.meshgrid(cycles, cycles)
    leak = 1 + 2 * _LEAK * (np.cos(2 * np.pi * k_x) + np.cos(2 * np.pi * k_y) - 2)
    wavelengths = np.linspace(*BANDS[band].microns, 11)[1::2]
    optics = np.array([_optical_transfer(k_x, k_y, microns) for microns in wavelengths])
    stars = [np.average(optics, axis=0, weights=wavelengths**slope) for slope in _SPECTRAL_SLOPES]
    return (np.array(stars) * np.sinc(k_x) * np.sinc(k_y) * leak).astype(np.complex64)


def _optical_transfer(k_x: Array, k_y: Array, microns: float) -> Array:
    """The pupil's autocorrelation at one wavelength, at frequencies in cycles a pixel."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, _PUPIL_SAMPLES)] * 2)
    radius = np.hypot(x, y)
    is_open = (radius < 1) & (radius > _OBSCURED)
    for angle in np.radians([15, 50, 135, 170, 255, 290]):
        along = x * np.cos(angle) + y * np.sin(angle)
        across = y * np.cos(angle) - x * np.sin(angle)
        is_open &= (along < 0) | (np.abs(across) > _STRUT)
    # In microns: defocus, astigmatism, coma and trefoil. The last two make the image lopsided, so that a turn matters.
    wavefront = 0.06 * radius**2 + 0.05 * (x**2 - y**2) + 0.07 * x * (3 * radius**2 - 2) + 0.06 * y * (3 * x**2 - y**2)
    pupil = is_open * np.exp(2j * np.pi * wavefront / microns)
    correlation = fft.fftshift(fft.ifft2(np.abs(fft.fft2(pupil, (2 * _PUPIL_SAMPLES,) * 2)) ** 2)) / is_open.sum()
    cut_off = _DIAMETER / (microns * 1e-6) * np.radians(PIXEL / 3.6e6)
    lags = np.array([k_y, k_x]) / cut_off * (_PUPIL_SAMPLES - 1) + _PUPIL_SAMPLES
    return ndimage.map_coordinates(correlation, lags, order=1)
