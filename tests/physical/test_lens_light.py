from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from lensblend.data.value import Value
from lensblend.photometry.point_sources import PointSources
from lensblend.physical import lens_light
from lensblend.physical.lens_light import BelowClump, LensTrack
from lensblend.physical.relations import dust_share
from lensblend.physical.results import Sightline
from lensblend.physical.sampling import DRAWS, Sampler

SIGHTLINE = Sightline(latitude=-3.0, clump_mag_0=Value(14.4, 0.04), extinction=2.0, source_distance=Value(8, 0))
SCALE = BelowClump(SIGHTLINE)
# An M1 dwarf, of 0.5 solar masses and M_I = 7.635, at 4 kpc. The dust within that is 1.563 of the 2 magnitudes.
LENS_BELOW_CLUMP = 7.635 + 13.010 + 1.563 - (14.4 + 2.0)
TRACK = LensTrack(np.full(DRAWS, 8.0), theta_E=np.full(DRAWS, np.sqrt(8.144 * 0.5 / 8)))


def test_a_dwarf_is_dimmed_by_its_distance_and_the_dust_before_it():
    assert SCALE.mag(0.5, 4.0) == pytest.approx(LENS_BELOW_CLUMP, abs=0.005)
    assert dust_share(4.0, 8.0, 0.0) == pytest.approx(0.5, abs=1e-3)


def test_the_curve_of_what_is_too_bright_crosses_the_track_at_the_mass_limit():
    heaviest = lens_light.mass_limit(Value(LENS_BELOW_CLUMP, 0.05), TRACK, SCALE, Sampler())
    curve = lens_light.too_bright(heaviest, TRACK, SCALE)
    assert np.interp(TRACK.distance(heaviest)[0], lens_light.DISTANCES, curve) == pytest.approx(heaviest, rel=0.005)


@pytest.mark.parametrize("track", [TRACK, LensTrack(TRACK.source_distance, pi_E=0.125 / TRACK.theta_E)])
def test_the_lens_light_gives_its_mass_and_a_limit_above_that(track):
    light = Value(LENS_BELOW_CLUMP, 0.0)
    mass, distance = lens_light.dwarf_of_light(light, track, SCALE, Sampler())
    assert distance.value == pytest.approx(4.0, abs=0.05)
    assert mass.value == pytest.approx(0.5, abs=0.01)
    assert 0.5 + 2 * mass.error < lens_light.mass_limit(light, track, SCALE, Sampler()) < 0.5 + 4 * mass.error


def test_knowing_less_only_loosens_the_limit():
    def limit(track=TRACK, sightline=SIGHTLINE, light=LENS_BELOW_CLUMP):
        return lens_light.mass_limit(Value(light, 0.0), track, BelowClump(sightline), Sampler())

    assert limit() < limit(sightline=replace(SIGHTLINE, extinction=None)) < limit(LensTrack(TRACK.source_distance))
    assert limit(light=-3) is None
    assert limit(light=25) == pytest.approx(0.079)  # a brown dwarf is dark


def test_the_chance_of_a_field_star_is_that_of_a_throw_at_the_field():
    rng = np.random.default_rng(0)
    stars = np.c_[rng.pareto(0.75, 2000) + 1, rng.uniform(-128, 128, (2000, 2))]
    around = SimpleNamespace(resolved_stars=PointSources.from_rows(stars), blend_radius=4.0)
    throws = rng.uniform(-120, 120, (4000, 1, 2))
    hits = (np.linalg.norm(throws - stars[stars[:, 0] > 5, 1:], axis=2) < 2).any(axis=1)
    assert lens_light.chance_of_field_star(5, 2, around) == pytest.approx(hits.mean(), rel=0.15)
    assert lens_light.chance_of_field_star(0.3, 2, around) > lens_light.chance_of_field_star(1, 2, around)
