import math

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from lensblend import InputError, galactic_lens
from lensblend.data.quantiles import quantiles_of
from lensblend.galaxy import geometry, masses
from lensblend.galaxy.populations import BAR, populations
from lensblend.galaxy.sightline import DISTANCE_STEP, DISTANCES, line_of_sight, row_at
from lensblend.galaxy.timescales import timescales

JUNE, DECEMBER = 2459020.0, 2459203.0


def one_sigma(quantiles):
    return np.array(quantiles[2:5])


# Results of genulens 2.0.0a4 at −1σ, the median and +1σ. The first three are by its default, which has no remnants.
@pytest.mark.parametrize(
    ("place", "measured", "mass", "distance"),
    [
        ((1.0, -3.9), {"t_E": (20, 2)}, (0.146, 0.395, 0.779), (4.89, 7.08, 7.82)),
        ((1.0, -3.9), {"t_E": (20, 2), "theta_E": (0.5, 0.1)}, (0.194, 0.516, 0.857), (3.92, 6.31, 7.54)),
        ((2.5, -2.0), {"t_E": (8, 0.8), "theta_E": (0.12, 0.015)}, (0.061, 0.135, 0.354), (6.93, 7.55, 8.05)),
    ],
)
def test_it_agrees_with_genulens_without_remnants_and_is_near_it_with_them(place, measured, mass, distance):
    for remnants, dex, kpc in ((False, 0.03, 0.15), (True, 0.15, 0.7)):
        lens = galactic_lens(*place, **measured, remnants=remnants)
        assert np.log10(one_sigma(lens.mass) / mass) == pytest.approx(0, abs=dex)
        assert one_sigma(lens.distance) == pytest.approx(distance, abs=kpc)
        assert (lens.remnant > 0.05) == remnants
        assert not lens.caveats


@pytest.mark.parametrize(
    ("place", "measured", "mass", "distance"),
    [
        ((-8.5, 3.0), {"t_E": (15, 1.5), "theta_E": (0.3, 0.04)}, (0.090, 0.251, 0.583), (4.41, 6.83, 8.16)),
        ((2.0, -6.5), {"t_E": (25, 2)}, (0.177, 0.524, 0.835), (3.42, 6.14, 7.27)),
        ((-1.5, -3.0), {"t_E": (120, 10)}, (0.511, 0.824, 7.27), (2.06, 4.22, 7.94)),
        ((-2.0, -2.5), {"t_E": (45, 4), "pi_E": (0.25, 0.04)}, (0.232, 0.454, 0.660), (2.51, 3.32, 4.70)),
    ],
)
def test_it_agrees_with_genulens_and_its_remnants_elsewhere(place, measured, mass, distance):
    lens = galactic_lens(*place, **measured)
    assert np.log10(one_sigma(lens.mass) / mass) == pytest.approx(0, abs=0.06)
    assert one_sigma(lens.distance) == pytest.approx(distance, abs=0.3)


def plain_monte_carlo(longitude, latitude, count=600_000):
    """Sources, lenses, masses and velocities at random, weighted by D_L² θ_E μ: no change of variables, no proposal."""
    rng, line = np.random.default_rng(1), line_of_sight(longitude, latitude)

    def stars(power):
        weight = line.births * DISTANCES[:, None] ** power
        row, population = np.unravel_index(
            rng.choice(weight.size, count, p=weight.ravel() / weight.sum()), weight.shape
        )
        return DISTANCES[row] + DISTANCE_STEP * (rng.random(count) - 0.5), population

    (source_distance, source), (distance, lens) = stars(0.5), stars(2)
    mass, kind = np.zeros(count), np.zeros(count, int)
    for index, population in enumerate(populations()):
        table = population.masses.per_ln_mass
        cells = rng.choice(table.size, (lens == index).sum(), p=table.ravel() / table.sum())
        mass[lens == index], kind[lens == index] = masses.MASSES[cells // table.shape[1]], cells % table.shape[1]
    pi_rel = np.maximum(1 / distance - 1 / source_distance, 0)
    motion = []
    for mean, variance, earth in zip(line.velocity, line.variance, geometry.earth_velocity(longitude, latitude, JUNE)):  # noqa: B905
        kick = rng.normal(0, masses.KICKS[kind] / 4.74 / math.sqrt(3))
        of_lens = rng.normal(mean[row_at(distance), lens], np.sqrt(variance[row_at(distance), lens])) + kick
        at_source = row_at(source_distance), source
        of_source = rng.normal(mean[at_source], np.sqrt(variance[at_source]))
        motion.append(of_lens / distance - of_source / source_distance - earth * pi_rel)
    theta_E = np.sqrt(8.144 * mass * pi_rel)
    return mass, distance, theta_E, theta_E / np.hypot(*motion) * 365.25, theta_E * np.hypot(*motion)


def test_importance_sampling_gives_what_plain_monte_carlo_does():
    mass, distance, theta_E, t_E, rate = plain_monte_carlo(3.0, -3.0)
    weight = rate * np.exp(-0.5 * ((t_E - 25) / 5) ** 2) * (theta_E > 0.4)
    lens = galactic_lens(3.0, -3.0, t_E=(25, 5), theta_E_low=0.4, t_0_par=JUNE)
    assert lens.mass[1:6] == pytest.approx(quantiles_of(mass, weight)[1:6], rel=0.08)
    assert lens.distance[1:6] == pytest.approx(quantiles_of(distance, weight)[1:6], abs=0.2)

    days = np.geomspace(0.01, 1e4, 2000)
    probability = np.exp(timescales(3.0, -3.0).log_density(days)) * np.gradient(days)
    assert probability.sum() == pytest.approx(1, abs=0.01)
    assert quantiles_of(days, probability)[1:6] == pytest.approx(quantiles_of(t_E, rate)[1:6], rel=0.08)


@pytest.mark.parametrize(("theta_E", "pi_E"), [(0.5, 0.1), (5.2, 0.089), (0.02, 0.1), (1.0, 2.0)])
def test_exact_measurements_give_the_lens_equation_however_unusual(theta_E, pi_E):
    t_E = theta_E / 6 * 365.25
    lens = galactic_lens(1, -3, t_E=(t_E, 0), theta_E=(theta_E, 0), pi_E=(pi_E, 0), source_distance=(8, 0))
    assert lens.mass == pytest.approx([theta_E / (8.144 * pi_E)] * 7, rel=2e-3)
    assert lens.distance == pytest.approx([1 / (theta_E * pi_E + 1 / 8)] * 7, rel=2e-3)
    assert lens.effective_samples > 2000


def test_a_heavy_lens_is_a_black_hole_and_a_light_one_a_brown_dwarf():
    assert galactic_lens(0, -1.6, t_E=(270, 11), theta_E=(5.2, 0.5), pi_E=(0.089, 0.014)).kinds.black_hole > 0.9
    light = galactic_lens(1, -2, t_E=(1, 0.1), theta_E=(0.02, 0.003))
    assert light.kinds.brown_dwarf > 0.75
    assert "free-floating planets" in light.caveats[0]


def test_limits_hold():
    lens = galactic_lens(1, -3, t_E=(30, 1), theta_E_low=1.0, pi_E_high=0.2)
    assert lens.theta_E[0] >= 1.0
    assert lens.pi_E[6] <= 0.2
    assert lens.mass[0] >= 1.0 / (8.144 * 0.2)


def test_the_galactic_axes_are_astropy_s_and_the_earth_moves_east_at_opposition():
    here = SkyCoord(l=-4 * units.deg, b=3 * units.deg, frame="galactic")
    above = SkyCoord(l=-4 * units.deg, b=3.001 * units.deg, frame="galactic")
    angle = geometry.galactic_north_angle(-4, 3)
    assert angle % (2 * math.pi) == pytest.approx(here.icrs.position_angle(above.icrs).rad, abs=1e-4)
    east = np.ravel(geometry.to_galactic_axes(np.ones(1), np.full(1, math.pi / 2), geometry.galactic_north_angle(0, 0)))
    assert np.ravel(geometry.earth_velocity(0, 0, JUNE)) @ east == pytest.approx(29.3 / 4.74, rel=0.02)


def test_the_parallax_s_direction_and_the_earth_s_motion_count():
    """Disc lenses go with the Galaxy's rotation, to the north-east. Near ones reflect the Earth's motion most."""

    def lens(north, east, date=JUNE):
        return galactic_lens(1, -3, t_E=(30, 1), pi_E_N=(north, 0.005), pi_E_E=(east, 0.005), t_0_par=date)

    assert lens(0.1, 0.06).in_bar < lens(-0.1, -0.06).in_bar - 0.2
    assert lens(0.0, 1.0, DECEMBER).mu_rel[3] > 1.5 * lens(0.0, 1.0, JUNE).mu_rel[3]


def test_the_bar_s_near_end_is_at_positive_longitudes():
    peaks = [DISTANCES[line_of_sight(longitude, -2.0).births[:, BAR].argmax()] for longitude in (5.0, 0.0, -5.0)]
    assert peaks[0] < peaks[1] < peaks[2]
    assert peaks[1] == pytest.approx(8.16, abs=0.1)


def test_it_is_seeded_and_says_where_the_model_does_not_reach():
    assert galactic_lens(359, -3, t_E=(30, 2)) == galactic_lens(-1, -3, t_E=(30, 2))
    assert "extrapolated" in galactic_lens(14, -3, t_E=(30, 2)).caveats[0]
    assert "misses the bulge" in galactic_lens(120, 3, t_E=(30, 2)).caveats[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t_E": 20}, "Give a pair"),
        ({"t_E": (-20, 2)}, "must be positive"),
        ({"theta_E": (0.5, math.nan)}, "must be finite"),
        ({"theta_E": (0.5, 0.1), "theta_E_low": 0.2}, "not both"),
        ({"pi_E_N": (0.1, 0.01)}, "Give t_0_par"),
        ({"t_0_par": 60500.0}, "full Julian date"),
        ({"pi_E_low": 0.3, "pi_E_high": 0.1}, "the lower the less"),
        ({"b": 95}, "no direction"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        galactic_lens(**{"l": 1, "b": -3, "t_E": (20, 2)} | arguments)
