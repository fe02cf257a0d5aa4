"""An event as Roman's bulge survey would see it: undersampled, dithered cutouts, and a lens that leaves its source.

The sky is periodic and is built in Fourier space, so the stars' places and a frame's aliasing are exact.
Magnitudes are AB, colours are F087 − F146, and light is in electrons a second.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from lensblend.data.arrays import Array
from lensblend.simulation.event import PointLens
from lensblend.simulation.roman_optics import ALIASES, BANDS, PIXEL, transfer_functions

EXPOSURE = 66.9  # seconds
READ_NOISE = 10.0  # electrons
FULL_WELL = 1e6  # electrons, beyond which not even the first read of the ramp serves
SEASON = 70.0  # days

_YEAR = 365.25
_MARGIN = 24  # pixels by which the sky's period exceeds a frame
_DITHER = 4.0  # pixels, at most, on each axis
_JITTER = 0.14  # pixels: the most that a frame's σ reaches on each axis
_STAR_MOTION = 3.0  # mas a year, on each axis
# Round figures for the survey's fields: the stars in a square arcminute that are brighter in F146, and their colours
_MAGNITUDES = (14.5, 16.0, 18.0, 20.0, 22.0, 24.0, 27.0)
_BRIGHTER = (25, 100, 400, 2300, 9000, 22000, 55000)
_COLOURS = (1.5, 1.3, 1.1, 0.95, 1.15, 1.45, 1.9)


@dataclass(frozen=True, kw_only=True)
class RomanScenario:
    """The event and its frames. The telescope turns by 180° every half year."""

    size: int = 96
    seasons: tuple[float, ...] = (
        0.0,
    )  # years from the event's season, which has half of the frames if there are others
    frames: Mapping[str, int] = field(default_factory=lambda: {"F146": 120, "F087": 30})
    magnification: PointLens = field(default_factory=lambda: PointLens(t_0=2461487.0, u_0=0.1, t_E=14.0))
    source_mag: float = 21.5  # in F146
    source_colour: float = 1.0
    lens_share: float = 0.3  # its flux over the source's, in F146
    lens_colour: float = 1.6
    lens_motion: tuple[float, float] = (5.0, -4.0)  # from the source: mas a year to the east and the north
    clear_radius: float = 0.0  # pixels: field stars this near the source are left out

    def flux(self, band: str, *, of_lens: bool = False) -> float:
        """The source's or the lens's."""
        if of_lens:
            return self.lens_share * float(BANDS[band].flux(self.source_mag, self.lens_colour))
        return float(BANDS[band].flux(self.source_mag, self.source_colour))


@dataclass(frozen=True, eq=False)
class RomanFrame:
    """One cutout, and its truth. East is to the left and north up, unless it is turned."""

    band: str
    hjd: float
    image: Array  # float32; NaN where it is saturated or bad
    error: Array
    source: tuple[float, float]  # 0-based
    is_turned: bool
    photon_limit: float  # the least error that a PSF fit of the source could have, over F_s


@dataclass(frozen=True, eq=False)
class _Stars:
    """In pixels from the source's place at the event's peak. x is to the west, and y to the north."""

    xy: Array  # (stars, 2)
    motion: Array  # (stars, 2), in a year
    mag: Array  # in F146
    colour: Array

    def spectrum(self, band: str, transfers: Array, years: float) -> Array:
        """The transform of their image so long after the peak, given the band's two `transfer_functions`."""
        cycles = fft.fftfreq(transfers.shape[1], 1 / ALIASES)
        along_x, along_y = np.exp(-2j * np.pi * (self.xy + years * self.motion).T[:, :, None] * cycles).astype(
            np.complex64
        )
        flux = BANDS[band].flux(self.mag, self.colour)
        red = np.clip((self.colour - 0.6) / 1.4, 0, 1)
        blue_part, red_part = ((along_y.T * (flux * share).astype(np.float32)) @ along_x for share in (1 - red, red))
        return blue_part * transfers[0] + red_part * transfers[1]


def simulate_roman(event: RomanScenario, seed: int) -> Iterator[RomanFrame]:
    """Yield the frames, band after band and in order of time."""
    rng = np.random.default_rng(seed)
    period = fft.next_fast_len(event.size + _MARGIN)
    crowd = _crowd(period, event.clear_radius, rng)
    own_motion = rng.normal(0, _STAR_MOTION / PIXEL, (1, 2))
    relative = np.multiply(event.lens_motion, (-1, 1)) / PIXEL
    mag = np.array([event.source_mag])
    source = _Stars(np.zeros((1, 2)), own_motion, mag, np.array([event.source_colour]))
    lens = _Stars(np.zeros((1, 2)), own_motion + relative, mag, np.array([event.lens_colour]))
    is_bad = rng.random((event.size, event.size)) < 0.003

    for band, count in event.frames.items():
        upright = transfer_functions(band, period)
        elsewhere = count // 2 // max(len(event.seasons) - 1, 1)
        for season in event.seasons:
            is_turned = bool(round(2 * season) % 2)
            transfers = upright.conj() if is_turned else upright
            frames = elsewhere if season else count - elsewhere * (len(event.seasons) - 1)
            ends = season + np.array([-0.5, 0.5]) * SEASON / _YEAR
            # Within a season the stars move so little that their images change along a straight line.
            steady = [
                crowd.spectrum(band, transfers, end) + event.lens_share * lens.spectrum(band, transfers, end)
                for end in ends
            ]
            of_source = [source.spectrum(band, transfers, end) for end in ends]
            for share in np.sort(rng.random(frames)).astype(np.float32):
                hjd = event.magnification.t_0 + _YEAR * float(np.interp(share, (0, 1), ends))
                parts = np.array([(1 - share) * start + share * end for start, end in (steady, of_source)])
                yield _expose(event, band, hjd, parts, is_turned, is_bad, rng)


def _crowd(period: int, clear_radius: float, rng: np.random.Generator) -> _Stars:
    count = rng.poisson(_BRIGHTER[-1] * (period * PIXEL / 60_000) ** 2)
    xy = rng.uniform(-period / 2, period / 2, (count, 2))
    xy = xy[np.hypot(*xy.T) >= clear_radius]
    mag = np.interp(np.log(rng.uniform(_BRIGHTER[0], _BRIGHTER[-1], len(xy))), np.log(_BRIGHTER), _MAGNITUDES)
    colour = rng.normal(np.interp(mag, _MAGNITUDES, _COLOURS), 0.12)
    return _Stars(xy, rng.normal(0, _STAR_MOTION / PIXEL, xy.shape), mag, colour)


def _expose(
    event: RomanScenario, band: str, hjd: float, parts: Array, is_turned: bool, is_bad: Array, rng: np.random.Generator
) -> RomanFrame:
    """One frame, from the transforms of the steady light and of the unmagnified source, (2, side, side)."""
    place = (event.size - 1) / 2 + rng.uniform(-_DITHER, _DITHER, 2)
    cycles = fft.fftfreq(parts.shape[1], 1 / ALIASES)
    along_x, along_y = (
        np.exp(-2j * np.pi * cycles * start - 2 * (np.pi * cycles * rng.uniform(0, _JITTER)) ** 2) for start in place
    )
    period = parts.shape[1] // ALIASES
    folded = (parts * np.outer(along_y, along_x).astype(np.complex64)).reshape(2, ALIASES, period, ALIASES, period)
    steady, source = EXPOSURE * fft.ifft2(folded.sum(axis=(1, 3))).real[:, : event.size, : event.size]
    if is_turned:
        steady = steady[::-1, ::-1]
        source = source[::-1, ::-1]
        place = event.size - 1 - place

    sky = EXPOSURE * BANDS[band].sky * rng.uniform(0.9, 1.3)
    expected = np.maximum(steady + event.magnification(np.array(hjd)) * source + sky, 0)
    electrons = rng.poisson(expected) + rng.normal(0, READ_NOISE, expected.shape)
    is_lost = is_bad | (expected > FULL_WELL)
    return RomanFrame(
        band=band,
        hjd=hjd,
        image=np.where(is_lost, np.nan, electrons / EXPOSURE).astype(np.float32),
        error=(np.sqrt(np.maximum(electrons, 0) + READ_NOISE**2) / EXPOSURE).astype(np.float32),
        source=(float(place[0]), float(place[1])),
        is_turned=is_turned,
        photon_limit=float((~is_lost * source**2 / (expected + READ_NOISE**2)).sum() ** -0.5),
    )
