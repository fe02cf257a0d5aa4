"""The Galaxy's stars: a thin disc in seven ages, a thick disc and a bar, with their densities and velocities.

The forms and figures are those of Koshimoto, Baba & Bennett (2021, ApJ 917, 78): their disc of constant scale heights,
and their E+E_X bar. Where they draw the disc's velocities from Shu's distribution function, here they are Gaussian
about a mean that lags by the asymmetric drift. Their nuclear disc is left out, and so is the halo.

Places are in kpc and velocities in km/s. The origin is the Galactic centre: x points to the Sun, y the way that the Sun
orbits, and z north.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lensblend.data.arrays import Array
from lensblend.galaxy.masses import Kind, MassFunction, mass_function

SUN_RADIUS = 8.16
SUN_HEIGHT = 0.025
SUN_VELOCITY = np.array([-10.0, 243.0, 7.0])

_FLAT_WITHIN = 5.3  # kpc: the discs' density stops rising inside this radius
_LOCAL_THIN_DISC = 0.040  # solar masses of living stars in a cubic parsec (Bovy 2017)
_LOCAL_THICK_DISC = 0.04 * _LOCAL_THIN_DISC  # Bland-Hawthorn & Gerhard (2016)
_THIN_AGES = (0.0, 0.15, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0)  # Gyr: the edges of its seven parts
_THIN_HEIGHTS = (0.061, 0.141, 0.224, 0.292, 0.372, 0.440, 0.445)
_STAR_FORMATION_DECAY = 7.0  # Gyr
_LIVING = (Kind.BROWN_DWARF, Kind.STAR)


class Places(NamedTuple):
    """Galactocentric coordinates in kpc, each of shape (n,)."""

    x: Array
    y: Array
    z: Array

    @property
    def radius(self) -> Array:
        """The distance from the Galaxy's axis."""
        return np.hypot(self.x, self.y)


@dataclass(frozen=True)
class Velocities:
    """A Gaussian law of velocities at each of n places, in km/s.

    Attributes:
        mean: (n, 3): along x, y and z.
        dispersion: (n, 3): along the law's own axes, of which the third is z.
        angle: (n,): of the first of those axes, in radians from x towards y.
    """

    mean: Array
    dispersion: Array
    angle: Array

    def variance_along(self, direction: Array) -> Array:
        """The variance, shape (n,), of the velocity along a unit vector `direction`, shape (3,)."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        along_first = direction[0] * cos + direction[1] * sin
        along_second = direction[1] * cos - direction[0] * sin
        shares = np.column_stack([along_first, along_second, np.full(len(cos), direction[2])])
        return np.square(shares * self.dispersion).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class Disc:
    """Stars of one age in a disc.

    Attributes:
        masses: Their mass function.
        local_births: Objects ever born, in a cubic parsec of the plane at the Sun's radius.
        scale_length, scale_height: In kpc.
        thick: Whether the density falls with height as an exponential, and not as sech².
        radial_dispersion, vertical_dispersion: In km/s, at the Sun's radius.
        radial_dispersion_length, vertical_dispersion_length: The kpc in which each falls by a factor e.
    """

    masses: MassFunction
    local_births: float
    scale_length: float
    scale_height: float
    thick: bool
    radial_dispersion: float
    vertical_dispersion: float
    radial_dispersion_length: float
    vertical_dispersion_length: float

    def births(self, places: Places) -> Array:
        """Objects ever born, in a cubic parsec at each place."""
        radial = np.exp((SUN_RADIUS - np.maximum(places.radius, _FLAT_WITHIN)) / self.scale_length)
        height = np.abs(places.z) / self.scale_height
        vertical = np.exp(-height) if self.thick else (2 * np.exp(-height) / (1 + np.exp(-2 * height))) ** 2
        return self.local_births * radial * vertical

    def velocities(self, places: Places) -> Velocities:
        """Rotation less the asymmetric drift, with epicyclic dispersions (Binney & Tremaine 2008, section 4.8.2)."""
        radius = places.radius
        radial = self.radial_dispersion * np.exp((SUN_RADIUS - radius) / self.radial_dispersion_length)
        vertical = self.vertical_dispersion * np.exp((SUN_RADIUS - radius) / self.vertical_dispersion_length)
        circular = circular_speed(radius, places.z)
        curve_slope = np.log(circular_speed(1.01 * radius, places.z) / circular) / math.log(1.01)
        axis_ratio_squared = (1 + curve_slope) / 2
        pressure = axis_ratio_squared - 1 + radius / self.scale_length + 2 * radius / self.radial_dispersion_length
        rotation = np.sqrt(np.maximum(circular**2 - radial**2 * np.maximum(pressure, 0), 0))
        azimuth = np.arctan2(places.y, places.x)
        mean = np.column_stack([-rotation * np.sin(azimuth), rotation * np.cos(azimuth), np.zeros(len(radius))])
        return Velocities(mean, np.column_stack([radial, radial * np.sqrt(axis_ratio_squared), vertical]), azimuth)


def circular_speed(radius: Array, height: Array) -> Array:
    """The speed of a circular orbit in km/s, at a `radius` and `height` in kpc.

    The curve is a smooth stand-in for that of Bland-Hawthorn & Gerhard (2016): a quick rise through the bulge, then a
    slow one to 238 km/s. It falls with height as in Sharma et al. (2014).
    """
    radius = np.maximum(radius, 1e-3)
    in_plane = -160 * np.expm1(-radius / 0.35) - 78 * np.expm1(-((radius / 3.4) ** 2))
    return in_plane / (1 + 0.0374 * np.abs(height) ** 1.34)


@dataclass(frozen=True)
class BoxyProfile:
    """exp(−r), where r is a generalised ellipsoidal radius in the bar's own axes.

    Attributes:
        scales: Along the bar, across it, and vertically, in kpc.
        face_on, edge_on: The exponents of its shape as seen from above and from the side. An ellipse has 2.
    """

    scales: tuple[float, float, float]
    face_on: float
    edge_on: float

    def __call__(self, places: Places) -> Array:
        """The profile at places in the bar's own axes. It is 1 at the centre."""
        x, y, z = (np.abs(coordinate) / scale for coordinate, scale in zip(places, self.scales, strict=True))
        in_plane = (x**self.face_on + y**self.face_on) ** (1 / self.face_on)
        return np.exp(-((in_plane**self.edge_on + z**self.edge_on) ** (1 / self.edge_on)))


_BAR_ANGLE = math.radians(27.0)  # from the line to the Sun. Its near end lies at positive longitudes
_BOX = BoxyProfile((0.93, 0.37, 0.24), 1.24, 4.09)
_BOX_DENSITY = 4.12  # solar masses in a cubic parsec at the centre, remnants included
_BOX_END = 2.63  # kpc
_X_ARM = BoxyProfile((0.28, 0.18, 0.29), 1.31, 2.22)
_X_DENSITY = 1.44 * _BOX_DENSITY
_X_END = 1.30
_X_SLOPE = 1.38  # the arms of the X lie along x = ± this × z
_END_WIDTH = 0.5  # kpc, in which each part fades beyond its end

_PATTERN_SPEED = 47.4  # km/s for each kpc
_STREAMING = 43.0  # km/s along the bar, reached beyond the next from its axis
_STREAMING_WIDTH = 0.41
_OUTER_DISPERSION = np.array([64.0, 76.0, 71.0])  # km/s: along the bar, across it, and vertically
_CENTRAL_EXCESS = np.array([152.0, 78.0, 82.0])  # what is added at the centre, and fades as the next two
_PLANAR_EXCESS = BoxyProfile((0.86, 3.22, 0.95), 4.25, 1.02)
_VERTICAL_EXCESS = BoxyProfile((0.56, 2.00, 3.82), 3.71, 1.07)


@dataclass(frozen=True)
class Bar:
    """The boxy, X-shaped bulge, whose stars have this mass function."""

    masses: MassFunction

    def births(self, places: Places) -> Array:
        """Objects ever born, in a cubic parsec at each place."""
        own = _in_bar_axes(places)
        arms = sum(_X_ARM(Places(own.x + side * _X_SLOPE * own.z, own.y, own.z)) for side in (-1, 1))
        box_density = _BOX_DENSITY * _BOX(own) * _fading(places.radius, _BOX_END)
        x_density = _X_DENSITY * arms * _fading(places.radius, _X_END)
        return (box_density + x_density) / self.masses.mass_per_birth(*Kind)

    def velocities(self, places: Places) -> Velocities:
        """Rigid rotation, and streaming along the bar in the same sense."""
        own = _in_bar_axes(places)
        streaming = _STREAMING * np.sign(own.y) * np.expm1(-((own.y / _STREAMING_WIDTH) ** 2))
        along_x = -_PATTERN_SPEED * places.y + streaming * math.cos(_BAR_ANGLE)
        along_y = _PATTERN_SPEED * places.x + streaming * math.sin(_BAR_ANGLE)
        excess = np.column_stack([_PLANAR_EXCESS(own), _PLANAR_EXCESS(own), _VERTICAL_EXCESS(own)])
        return Velocities(
            mean=np.column_stack([along_x, along_y, np.zeros(len(along_x))]),
            dispersion=_OUTER_DISPERSION + _CENTRAL_EXCESS * excess,
            angle=np.full(len(along_x), _BAR_ANGLE),
        )


def _in_bar_axes(places: Places) -> Places:
    cos, sin = math.cos(_BAR_ANGLE), math.sin(_BAR_ANGLE)
    return Places(places.x * cos + places.y * sin, places.y * cos - places.x * sin, places.z)


def _fading(radius: Array, end: float) -> Array:
    return np.exp(-np.square(np.maximum(radius - end, 0) / _END_WIDTH))


BAR = len(_THIN_HEIGHTS) + 1  # its index among `populations`


@cache
def populations() -> tuple[Disc | Bar, ...]:
    """The thin disc from its youngest stars to its oldest, the thick disc, and the bar."""
    thick_masses = mass_function(youngest=12.0, oldest=12.0)
    thick_disc = Disc(
        masses=thick_masses,
        local_births=_LOCAL_THICK_DISC / thick_masses.mass_per_birth(*_LIVING),
        scale_length=2.2,
        scale_height=0.903,
        thick=True,
        radial_dispersion=75.0,
        vertical_dispersion=49.2,
        radial_dispersion_length=180.0,  # kpc: this dispersion hardly changes with radius
        vertical_dispersion_length=9.4,
    )
    return (*_thin_discs(), thick_disc, Bar(mass_function(youngest=8.0, oldest=10.0)))


def _thin_discs() -> list[Disc]:
    """The thin disc's seven ages. Star formation has been declining, and older stars have been heated more."""
    discs = []
    for (youngest, oldest), height in zip(pairwise(_THIN_AGES), _THIN_HEIGHTS, strict=True):
        births_per_area = math.exp(oldest / _STAR_FORMATION_DECAY) - math.exp(youngest / _STAR_FORMATION_DECAY)
        relative_age = (youngest + oldest) / 2 / _THIN_AGES[-1]
        disc = Disc(
            masses=mass_function(youngest, oldest),
            local_births=births_per_area / height,
            scale_length=2.6 if youngest else 5.0,
            scale_height=height,
            thick=False,
            radial_dispersion=42.0 * relative_age**0.32,
            vertical_dispersion=24.4 * relative_age**0.77,
            radial_dispersion_length=14.3,
            vertical_dispersion_length=5.9,
        )
        discs.append(disc)
    scale = _LOCAL_THIN_DISC / sum(disc.local_births * disc.masses.mass_per_birth(*_LIVING) for disc in discs)
    return [replace(disc, local_births=scale * disc.local_births) for disc in discs]
