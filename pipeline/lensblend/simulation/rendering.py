"""Stars drawn at their exact positions, and the camera's noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.compiled import compiled
from lensblend.data.frame import Defect, Frame
from lensblend.data.noise import NoiseModel
from lensblend.simulation.population import draw_stars

_ALPHA_PER_FWHM = 0.5 / math.sqrt(2 ** (1 / 3) - 1)
_FAINTEST = 0.01  # counts in a pixel, down to which a star's wings are drawn
_LEAST_REACH = 3.0  # alphas: over 99% of even the faintest star


class EllipseTerms(NamedTuple):
    """The squared elliptical radius is r² = xx x² + 2 xy x y + yy y²."""

    xx: float
    xy: float
    yy: float


@dataclass(frozen=True)
class Psf:
    """An elliptical Moffat profile with β = 3, as the pixels record it: 2 / (π α²) × (1 + r²/α²)⁻³."""

    fwhm: float  # pixels: the geometric mean of the two axes, at the frame's centre
    elongation: float = 1.0  # major over minor axis
    angle: float = 0.0  # of the major axis, in radians from x towards y
    gradient: Position = (0.0, 0.0)  # the fractional change in FWHM across the frame, along x and along y

    def image(self, shape: tuple[int, int], position: Position) -> Array:
        """One star of unit flux, drawn in full: the plain `render`.

        Args:
            shape: The frame's rows and columns, which the result has too.
            position: The star's 0-based (x, y) in pixels.
        """
        (alpha,) = self.alphas(np.array([position]), shape)
        form = self.form()
        star_x, star_y = position
        rows, columns = np.indices(shape)
        samples = []
        for step_x, step_y in self.subpixels():
            x = (columns + step_x - star_x) / alpha
            y = (rows + step_y - star_y) / alpha
            samples.append((1 + form.xx * x**2 + 2 * form.xy * x * y + form.yy * y**2) ** -3)
        return 2 / (math.pi * alpha**2) * np.mean(samples, axis=0)

    def alphas(self, positions: Array, shape: tuple[int, int]) -> Array:
        """Moffat's core radius α in pixels, shape (n,), at `positions`, shape (n, 2), on a frame of this shape."""
        across = (positions - Box.of(shape).centre) / shape[::-1]
        return _ALPHA_PER_FWHM * self.fwhm * np.exp(across @ self.gradient)

    def form(self) -> EllipseTerms:
        """The terms of the squared elliptical radius. Their determinant is 1, so the ellipse keeps its area."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        ratio = self.elongation
        return EllipseTerms(
            xx=cos**2 / ratio + sin**2 * ratio, xy=cos * sin * (1 / ratio - ratio), yy=sin**2 / ratio + cos**2 * ratio
        )

    def subpixels(self) -> list[Position]:
        """Where in a pixel the profile is sampled: an undersampled star needs several, to keep its sum constant."""
        steps = (0.0,) if self.fwhm / math.sqrt(self.elongation) >= 2 else (-1 / 3, 0.0, 1 / 3)
        return list(product(steps, steps))


def render(shape: tuple[int, int], positions: Array, flux: Array, psf: Psf) -> Array:
    """A noise-free float64 image of stars, in counts, with no sky.

    Args:
        shape: The image's rows and columns.
        positions: 0-based (x, y) in pixels, shape (n, 2). They may lie beyond the edges.
        flux: Each star's total counts, shape (n,).
        psf: Their profile.
    """
    positions = np.asarray(positions, float).reshape(-1, 2)
    flux = np.asarray(flux, float).ravel()
    alphas = psf.alphas(positions, shape)
    subpixels = psf.subpixels()
    peaks = 2 * flux / (math.pi * alphas**2)
    reach_in_alphas = np.maximum((np.abs(peaks) / _FAINTEST) ** (1 / 6), _LEAST_REACH)  # the wings fall as r⁻⁶
    reach = alphas * math.sqrt(psf.elongation) * reach_in_alphas
    image = np.zeros(shape)
    for step in subpixels:
        _add_stars(image, np.ascontiguousarray(positions - step), peaks / len(subpixels), alphas, reach, psf.form())
    return image


@compiled(fastmath=True, error_model="numpy")
def _add_stars(image: Array, positions: Array, peaks: Array, alphas: Array, reach: Array, form: EllipseTerms) -> None:
    """Add each star's Moffat profile to the image, in place.

    Args:
        image: (rows, columns), in counts.
        positions: (n, 2): 0-based x and y.
        peaks: (n,): counts in a pixel at each star's centre.
        alphas: (n,): each star's core radius, in pixels.
        reach: (n,): half the side of the square in which it is drawn, in pixels.
        form: the profile's ellipse.
    """
    for star in range(len(peaks)):
        x, y = positions[star, 0], positions[star, 1]
        peak = peaks[star]
        xx = form.xx / alphas[star] ** 2
        xy = form.xy / alphas[star] ** 2
        yy = form.yy / alphas[star] ** 2
        left = max(0, math.ceil(x - reach[star]))
        right = max(0, math.ceil(x + reach[star]))
        bottom = max(0, math.ceil(y - reach[star]))
        top = min(image.shape[0], math.ceil(y + reach[star]))
        for row in range(bottom, top):
            line = image[row, left:right]
            dy = row - y
            for i in range(len(line)):
                dx = left + i - x
                base = 1 + xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy
                line[i] += peak / (base * base * base)


def expose(expected: Array, rng: np.random.Generator, *, gain: float, read_noise: float, saturation: float) -> Frame:
    """The frame that a camera records, with photon noise, read noise and saturated pixels masked.

    Args:
        expected: The mean counts in each pixel, shape (rows, columns).
        rng: The source of the noise.
        gain: Electrons for each count.
        read_noise: In electrons.
        saturation: The most counts that a pixel holds.
    """
    electrons = rng.poisson(gain * np.clip(expected, 0, 2 * saturation)) + rng.normal(0, read_noise, expected.shape)
    image = np.minimum(electrons / gain, saturation).astype(np.float32)
    mask = (image >= np.float32(saturation)) * np.uint8(Defect.SATURATED)
    return Frame(image, mask, NoiseModel.uniform((read_noise / gain) ** 2, 1 / gain))


@dataclass(frozen=True)
class StarField:
    """One simulated frame, and the truth about its stars."""

    frame: Frame
    expected: Array  # (rows, columns): the image without its noise, in counts
    positions: Array  # (n, 2): 0-based x and y, brightest first; some lie just beyond the edges
    flux: Array  # (n,): each star's total counts


def star_field(
    psf: Psf,
    *,
    seed: int = 0,
    noise_seed: int = 0,
    size: int = 128,
    density: float = 0.3,
    scale: float = 1.0,
    sky: float = 500.0,
) -> StarField:
    """One frame of field stars, for a unit test.

    Args:
        psf: The stars' profile.
        seed: The same seed, size and density give the same stars.
        noise_seed: Another gives the same stars with other noise.
        size: The frame's side, in pixels.
        density: The number of stars per unit area, over that in Baade's window.
        scale: Multiplies every star's flux.
        sky: In counts per pixel.
    """
    stars = draw_stars(Box(0, 0, size, size).grown(10), density, np.random.default_rng(seed))
    expected = sky + render((size, size), stars.positions, scale * stars.flux, psf)
    rng = np.random.default_rng([seed, noise_seed, 1])
    frame = expose(expected, rng, gain=2.0, read_noise=6.0, saturation=60_000.0)
    return StarField(frame, expected, stars.positions, scale * stars.flux)
