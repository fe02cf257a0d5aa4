"""A season of frames of one event, and the truth behind them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.frame import Frame
from lensblend.io.times import corrected_dates
from lensblend.simulation.air import date_at_hour_angle, towards_zenith
from lensblend.simulation.event import DIRECTION, Scenario, Telescope, flux_in
from lensblend.simulation.population import Catalogue, draw_stars, with_clump
from lensblend.simulation.rendering import Psf, expose, render

_FILTER_CHANGE = 4 / 1440  # days from one band's frame to the next's
_MOST_SIGMAS = 2.5  # of a dither, a rotation or the seeing
_HOUR_ANGLES = 60.0  # degrees either side of the meridian
_MEAN_COLOUR = 1.6  # V − I of a star that neither refraction nor a colour term affects
_YEAR = 365.25  # days
_SOURCE = 0  # its index among the stars of a `_Sky`
_FIRST_BLEND = 1


@dataclass(frozen=True)
class SimulatedFrame:
    """One frame and the truth about it. `sky` is in counts per pixel, and `hjd` is the middle of the exposure."""

    name: str
    band: str
    hjd: float
    pixels: Frame
    psf: Psf
    sky: float
    scale: float  # its counts over those of a clear frame
    magnification: float
    source: Position  # 0-based, in its own pixels
    matrix: Array  # (2, 2): turns an offset from the source in the first frame into one in this
    telescope: Telescope | None = None


@dataclass(frozen=True)
class Simulation:
    """The frames and the truth. Positions are 0-based in the first frame, and fluxes are counts in a clear one."""

    event: Scenario
    frames: list[SimulatedFrame]  # in order of time, one telescope after another
    source: Position
    field: Catalogue  # every star but the source and the event's blends
    f_s: dict[str, float]
    f_b: dict[str, float]  # of the event's blends alone

    def field_flux(self, band: str, *, radius: float) -> float:
        """The counts of the field stars within `radius` pixels of the source, which a measured F_b includes."""
        near = self.field.where(np.hypot(*(self.field.positions - self.source).T) < radius)
        return float(flux_in(band, near.flux, near.colour).sum())


def simulate(event: Scenario, seed: int = 0) -> Simulation:
    """Draw a field and a season's weather, and make every frame of the event.

    The field, the schedule and each frame have a random stream each, so a change of blend leaves them as they were.

    Args:
        event: What to simulate.
        seed: The same event and seed always give the same frames.
    """
    field_rng, schedule_rng, frames_rng, motion_rng, others_rng = np.random.default_rng(seed).spawn(5)
    x, y = (event.size - 1) / 2 + field_rng.uniform(-0.5, 0.5, 2)
    source = event.source or (float(x), float(y))
    field = _field(event, source, field_rng)
    sky = _whole_sky(event, source, field, motion_rng)
    frames = _observe_season(event, sky, source, schedule_rng, frames_rng)
    for telescope, rng in zip(event.other_telescopes, others_rng.spawn(len(event.other_telescopes)), strict=True):
        theirs = _as_seen_by(event, telescope)
        x, y = (theirs.size - 1) / 2 + telescope.matrix @ np.subtract(source, (event.size - 1) / 2)
        taken = _observe_season(theirs, sky, (float(x), float(y)), *rng.spawn(2))
        frames += [replace(frame, name=f"frame_{len(frames) + index:04d}.fits") for index, frame in enumerate(taken)]
    f_s = {}
    f_b = {}
    for band in sorted({frame.band for frame in frames}):
        flux = flux_in(band, sky.stars.flux, sky.stars.colour)
        f_s[band] = float(flux[_SOURCE])
        f_b[band] = float(flux[_FIRST_BLEND : _FIRST_BLEND + len(event.blends)].sum())
    return Simulation(event, frames, source, field, f_s, f_b)


def _whole_sky(event: Scenario, source: Position, field: Catalogue, rng: np.random.Generator) -> _Sky:
    """The source, its blends and the field in one catalogue, with proper motions drawn for the field."""
    stars = Catalogue(
        positions=np.vstack([(0, 0), *(blend.offset for blend in event.blends), field.positions - source]),
        flux=np.array([event.source_flux, *(blend.flux for blend in event.blends), *field.flux]),
        colour=np.array([event.source_colour, *(blend.colour for blend in event.blends), *field.colour]),
    )
    field_motion = rng.normal(0, event.proper_motion, field.positions.shape)
    motion = np.vstack([(0, 0), *(blend.motion for blend in event.blends), field_motion])
    return _Sky(stars, motion, epoch=sum(event.season) / 2)


def _field(event: Scenario, source: Position, rng: np.random.Generator) -> Catalogue:
    """The field's stars, over a box that every dithered and turned frame lies within, less those to be cleared."""
    swing = min(1.0, math.radians(_MOST_SIGMAS * event.rotation)) * event.size
    swing += 0.25 * event.size * bool(event.other_telescopes)  # for the corners of their turned frames
    margin = math.ceil(_MOST_SIGMAS * event.dither + swing + 3 * event.fwhm)
    box = Box(0, 0, event.size, event.size).grown(margin)
    stars = draw_stars(box, event.density, rng, faint_excess=event.faint_excess)
    stars = with_clump(stars, box, event.clump_density, rng)
    near = np.hypot(*(stars.positions - source).T) < event.clear_radius
    return stars.where(~(near & (stars.flux > event.clear_above)) & (stars.flux >= event.faintest))


def _as_seen_by(event: Scenario, telescope: Telescope) -> Scenario:
    """The scenario with a further telescope's schedule, and with the frames' size, seeing and sky in its pixels."""
    return replace(
        event,
        telescope=telescope,
        frames=telescope.frames or event.frames,
        season=telescope.season or event.season,
        times=None,
        size=round(event.size / telescope.pixel),
        fwhm=event.fwhm * telescope.seeing / telescope.pixel,
        dither=event.dither / telescope.pixel,
        sky=event.sky * telescope.throughput * telescope.pixel**2,
    )


class _Exposure(NamedTuple):
    """One line of a schedule."""

    date: float
    band: str


def _schedule(event: Scenario, rng: np.random.Generator) -> list[_Exposure]:
    """Dates and bands in order. Frames in the other bands follow some of the first band's, as a survey takes them."""
    count = next(iter(event.frames.values()))
    if event.times is None:
        start, end = event.season
        even = (np.arange(count) + rng.uniform(size=count)) / count * 2 - 1  # from −1 to 1
        # A fifth power, with a little of the first, puts half the frames in the middle seventh of the season.
        times = (start + end) / 2 + (end - start) / 2 * (0.25 * even + 0.75 * even**5)
    else:
        times = np.sort(event.times)
    visits = []
    for order, (band, wanted) in enumerate(event.frames.items()):
        followed = ((np.arange(wanted) + 0.5) * count / wanted).astype(int)  # the first band's frame that each follows
        repeats = np.arange(wanted) - np.searchsorted(followed, followed)  # how many others follow it before this one
        delays = (order + len(event.frames) * repeats) * _FILTER_CHANGE
        visits += [_Exposure(float(hjd), band) for hjd in times[followed] + delays]
    return sorted(visits)


@dataclass(frozen=True)
class _Sky:
    """All the stars: the source, then the blends, then the field. Positions are offsets from the source."""

    stars: Catalogue
    motion: Array  # (stars, 2), in pixels a year
    epoch: float  # the HJD of the positions


@dataclass(frozen=True)
class _Visit:
    """One exposure to make: its place in the season, and the source's position in the telescope's first frame."""

    index: int
    hjd: float
    band: str
    magnification: float
    source: Position
    zenith: Array  # `towards_zenith`, or zeros where there is no refraction


def _observe_season(
    event: Scenario, sky: _Sky, source: Position, schedule_rng: np.random.Generator, frames_rng: np.random.Generator
) -> list[SimulatedFrame]:
    """All the frames of one telescope."""
    schedule = _schedule(event, schedule_rng)
    zeniths = np.zeros((len(schedule), 2))
    if event.refraction:
        site = event.telescope or Telescope(name="")
        schedule = _while_field_is_up(schedule, site, schedule_rng)
        zeniths = np.array([towards_zenith(site, exposure.date) for exposure in schedule])
        hjds, _ = corrected_dates(np.array([exposure.date for exposure in schedule]), DIRECTION)
    else:
        hjds = np.array([exposure.date for exposure in schedule])
    magnifications = np.asarray(event.magnification(hjds), float)
    frames = []
    for index, rng in enumerate(frames_rng.spawn(len(schedule))):
        visit = _Visit(
            index=index,
            hjd=float(hjds[index]),
            band=schedule[index].band,
            magnification=float(magnifications[index]),
            source=source,
            zenith=zeniths[index],
        )
        frames.append(_observe(event, visit, sky, rng))
    return frames


def _while_field_is_up(schedule: list[_Exposure], site: Telescope, rng: np.random.Generator) -> list[_Exposure]:
    """The schedule with each exposure moved, by under a day, to a random hour angle. Its dates are then JDs in UT."""
    angles = rng.uniform(-_HOUR_ANGLES, _HOUR_ANGLES, len(schedule))
    return sorted(
        _Exposure(date_at_hour_angle(site, exposure.date, angle), exposure.band)
        for exposure, angle in zip(schedule, angles, strict=True)
    )


def _observe(event: Scenario, visit: _Visit, sky: _Sky, rng: np.random.Generator) -> SimulatedFrame:
    """One frame, with its own seeing, pointing and weather."""
    site = event.telescope or Telescope(name="")
    psf = _draw_psf(event, rng)
    pointing_scatter = (event.dither, event.dither, math.radians(event.rotation))
    dx, dy, turn = _bounded(rng, 3) * pointing_scatter * (visit.index > 0)  # the first frame defines the grid
    matrix = np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]]) @ site.matrix
    x, y = visit.source
    source = (x + float(dx), y + float(dy))
    scale = site.throughput * rng.uniform(*event.transparency)
    sky_level = event.sky * math.exp(event.sky_scatter * rng.normal())

    stars = sky.stars
    redder = stars.colour - _MEAN_COLOUR
    counts = scale * flux_in(visit.band, stars.flux, stars.colour) * 10 ** (0.4 * site.colour_term * redder)
    counts[_SOURCE] *= visit.magnification
    for index, blend in enumerate(event.blends, start=_FIRST_BLEND):
        if blend.variation is not None:
            counts[index] *= blend.variation(np.array([visit.hjd]))[0]
    offsets = stars.positions + sky.motion * (visit.hjd - sky.epoch) / _YEAR
    # The air lifts blue stars further towards the zenith than red ones.
    offsets -= event.refraction * np.outer(redder, visit.zenith)

    expected = sky_level + render((event.size, event.size), source + offsets @ matrix.T, counts, psf)
    return SimulatedFrame(
        name=f"frame_{visit.index:04d}.fits",
        band=visit.band,
        hjd=visit.hjd,
        pixels=expose(expected, rng, gain=event.gain, read_noise=event.read_noise, saturation=event.saturation),
        psf=psf,
        sky=sky_level,
        scale=scale,
        magnification=visit.magnification,
        source=source,
        matrix=matrix,
        telescope=event.telescope,
    )


def _draw_psf(event: Scenario, rng: np.random.Generator) -> Psf:
    """One frame's PSF: its seeing, its ellipse, and the direction in which it widens across the frame."""
    seeing, plus, cross = _bounded(rng, 3)
    slope = rng.uniform(0, 2 * math.pi)
    return Psf(
        fwhm=event.fwhm * math.exp(event.fwhm_scatter * seeing),
        elongation=math.exp(event.ellipticity * math.hypot(plus, cross)),
        angle=math.atan2(cross, plus) / 2,
        gradient=(event.psf_gradient * math.cos(slope), event.psf_gradient * math.sin(slope)),
    )


def _bounded(rng: np.random.Generator, count: int) -> Array:
    """Gaussian deviates, clipped so that no frame is extreme."""
    return rng.normal(size=count).clip(-_MOST_SIGMAS, _MOST_SIGMAS)
