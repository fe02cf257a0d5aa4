"""The Galactic model with the images' likelihood, on made-up likelihoods and posteriors whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest

from lensblend import galactic_lens
from lensblend.data.source_light import SourceLight
from lensblend.data.value import Value
from lensblend.galaxy.masses import Kind
from lensblend.galaxy.timescales import timescales
from lensblend.inference.results import LensFlux
from lensblend.physical import relations
from lensblend.physical.prior import galactic_prior
from lensblend.physical.reddening import dereddened_clump_mag
from lensblend.physical.results import Clump, Diagram, FieldValues, Sightline
from lensblend.physical.sampling import DRAWS, ModelDraws, SolvedModel
from lensblend.physical.starlight import draw_light
from lensblend.physical.weighing import ImageEvidence, weigh_lens
from lensblend.posterior.prior import Prior
from lensblend.posterior.results import Samples

PLACE = (1.0, -3.0)
BARE = FieldValues(red="I", bands={"I": "I", "V": "V"}, galactic_direction=PLACE)
FIELD = replace(
    BARE,
    zero_points={"I": Value(28, 0), "V": Value(28, 0)},
    diagram=Diagram(blue="V", red="I", calibrated=True, colour=[], mag=[]),
    clump=Clump(colour=Value(2.29, 0.01), mag=Value(15.9, 0.02)),
    sightline=Sightline(latitude=-3, clump_mag_0=Value(14.4, 0.04), extinction=1.5, source_distance=Value(8, 1.2)),
)
ROWS, F_S = 2000, 1000.0  # a source of I = 20.5, whose radius is taken as 1 µas
# A dwarf of 0.7 solar masses at 4 kpc has this θ_E, and I = 6.01 + 13.01 + 1.17 of dust.
THETA_E, LENS_FLUX = 0.87, 10 ** (0.4 * (28 - 20.19))


def model_of(prior=None, offset=0.0, **parameters):
    """With samples that were drawn under `prior`, or else are the user's own."""
    parameters = {name: np.broadcast_to(values, ROWS) for name, values in parameters.items()}
    log_prior = prior and prior.log_density(parameters)
    samples = Samples(parameters, {"I": np.full(ROWS, F_S)}, {"I": np.full(ROWS, offset)}, log_prior=log_prior)
    best = {name: float(np.median(values)) for name, values in parameters.items()}
    return SolvedModel(best, {}, {}, samples=samples)


def weigh(model, evidence=None, field=FIELD):
    return weigh_lens(model, ModelDraws({}, {"I": np.full(DRAWS, F_S)}), np.ones(DRAWS), field, evidence)


def seen(flux, error, *, hidden_star=0.0, exact=False):
    """Light on the source, which with the probability `hidden_star` is a field star's in the scenes."""
    weight = np.array([1 - hidden_star, hidden_star])
    light = SourceLight(("I",), ("I",), np.array([[flux], [0.0]]), weight, np.array([[error**2]]))
    limits = {"I": LensFlux(flux, error, flux + 3 * error, model_is_exact=exact)}
    return ImageEvidence(limits, None if exact else light, detected=flux > 3 * error and not exact)


@pytest.fixture(scope="module")
def with_theta_E():
    return model_of(t_E=40.0, rho=1e-3 / THETA_E)


def test_the_prior_of_the_samples_is_divided_out():
    """One likelihood, sampled under two priors, gives the posterior that it gives directly."""
    rng = np.random.default_rng(0)
    t_E = np.abs(rng.normal(30, 10, 100_000))
    rho = np.abs(rng.normal(0, 0.002, 100_000)) + 1e-5
    north, east = rng.normal(0.1, 0.1, 100_000), rng.normal(-0.05, 0.03, 100_000)
    drawn = {"t_E": t_E, "rho": rho, "pi_E_N": north, "pi_E_E": east}
    prior = galactic_prior(FIELD, Prior()).parameters
    weight = np.exp(prior.log_density(drawn))
    rows = rng.choice(len(t_E), ROWS, p=weight / weight.sum())
    flat = weigh(model_of(t_0=2460500.0, **{name: values[:ROWS] for name, values in drawn.items()})).without_images
    ours = weigh(model_of(prior, t_0=2460500.0, **{name: values[rows] for name, values in drawn.items()}))
    assert ours.without_images.mass[2:5] == pytest.approx(flat.mass[2:5], rel=0.12)
    assert ours.without_images.distance[2:5] == pytest.approx(flat.distance[2:5], abs=0.4)

    undivided = weigh(model_of(t_0=2460500.0, **{name: values[rows] for name, values in drawn.items()}))
    assert undivided.without_images.mu_rel[3] > 1.1 * flat.mu_rel[3]


def test_samples_give_what_their_value_and_error_do():
    t_E = np.random.default_rng(0).normal(30, 8, ROWS)
    direct = galactic_lens(*PLACE, t_E=(30, 8), t_0_par=2460500.0)
    assert weigh(model_of(t_0=2460500.0, t_E=t_E)).without_images.mass[2:5] == pytest.approx(direct.mass[2:5], rel=0.06)


def test_a_lens_that_is_seen_is_weighed(with_theta_E):
    found = weigh(with_theta_E, seen(LENS_FLUX, 0.05 * LENS_FLUX))
    before, after = found.without_images, found.with_images
    assert (after.mass[3], after.distance[3]) == pytest.approx((0.7, 4), rel=0.06)
    assert np.log(after.mass[4] / after.mass[2]) < 0.35 * np.log(before.mass[4] / before.mass[2])
    assert after.remnant < 0.05 < before.remnant
    assert found.origin.lens > 0.8


def test_the_light_is_what_the_model_s_intercept_leaves():
    moved = model_of(offset=LENS_FLUX, t_E=40.0, rho=1e-3 / THETA_E)
    assert weigh(moved, seen(0.0, 0.05 * LENS_FLUX)).with_images.mass[3] == pytest.approx(0.7, rel=0.06)


def test_no_light_cuts_the_bright_lenses_and_leaves_the_remnants(with_theta_E):
    found = weigh(with_theta_E, seen(0.0, 0.02 * LENS_FLUX))
    assert found.with_images.remnant > 0.7 > 0.45 > found.without_images.remnant
    assert found.origin is None


def test_light_that_no_such_lens_could_give_is_a_chance_star_s():
    """With this parallax and θ_E the lens has 0.1 solar masses, and no companion outshines the source."""
    model = model_of(t_E=20.0, rho=1e-3 / 0.25, pi_E_N=0.3, pi_E_E=0.0)
    assert weigh(model, seen(30 * F_S, F_S, hidden_star=1e-4)).origin.chance_star > 0.95
    fainter = weigh(model, seen(0.3 * F_S, 0.03 * F_S, hidden_star=1e-4)).origin
    assert fainter.source_companion > 0.3
    assert fainter.lens_companion > fainter.lens


def test_an_exact_model_gets_a_limit_and_no_detection(with_theta_E):
    found = weigh(with_theta_E, seen(LENS_FLUX, 0.05 * LENS_FLUX, exact=True))
    assert found.origin is None
    assert found.with_images.mass[2] < found.without_images.mass[2]
    assert found.with_images.remnant > found.without_images.remnant


def test_what_cannot_be_given_is_said(with_theta_E):
    unscaled = weigh(with_theta_E, seen(0.0, 10.0), BARE)
    assert unscaled.without_images
    assert unscaled.with_images is None
    assert "zero point" in unscaled.missing[0]
    disc = replace(BARE, galactic_direction=(120.0, 3.0))
    assert "source_distance" in weigh(with_theta_E, field=disc).missing[0]
    rough = weigh(with_theta_E, field=replace(disc, given_source_distance=Value(3, 0.3))).without_images
    assert rough.distance[6] < 4
    assert "misses the bulge" in rough.caveats[0]


def test_the_clump_and_the_zero_points_give_one_flux_and_the_source_carries_it_on():
    rng = np.random.default_rng(0)
    lenses = timescales(*PLACE).lenses_of(np.full(4000, 20.0), rng)
    lenses = replace(lenses, kind=np.full(4000, Kind.STAR), mass=np.full(4000, 0.7), distance=np.full(4000, 4.0))
    f_s = {"I": np.full(4000, F_S), "V": np.full(4000, 150.0), "other": np.full(4000, 3 * F_S)}
    field = replace(FIELD, bands={"I": "I", "V": "V", "other": "I"})
    in_ab = {"I": Value(28.45, 0), "V": Value(28.02, 0)}
    for one in (
        field,
        replace(field, clump=None),
        replace(field, clump=None, zero_points=in_ab, ab_datasets=["I", "V"]),
    ):
        i, v, other = np.median(draw_light(lenses, f_s, one, -3.0, rng).lens, axis=0)
        assert (i, other) == pytest.approx((LENS_FLUX, 3 * LENS_FLUX), rel=0.04)
        assert 2.5 * np.log10(i / v) == pytest.approx(1.272 + 1.17 / 1.22, abs=0.04)


def test_the_prior_is_galactic_only_as_far_as_the_field_allows():
    default = Prior()
    assert galactic_prior(replace(FIELD, galactic_direction=(120.0, 3.0)), default) is default
    assert galactic_prior(BARE, default).lens_light is default.lens_light
    draw = galactic_prior(FIELD, default).lens_light.draw
    f_s = {"I": np.full(2, F_S)}
    short, long = draw({"t_E": np.array([3.0, 60.0])}, f_s, BARE.bands, 4000, np.random.default_rng(0))[..., 0]
    assert (short > 0.1 * F_S).mean() < 0.2 < 0.35 < (long > 0.1 * F_S).mean()


@pytest.mark.parametrize("longitude", np.arange(-5, 5.1))
def test_the_clump_s_error_covers_both_of_nataf_s_papers(longitude):
    mag_0, remark = dereddened_clump_mag((longitude, -2.0))
    gap = abs(mag_0.value - relations.tabulated_clump_mag_0(longitude))
    assert gap < mag_0.error < 0.11
    assert bool(remark) == (longitude <= -1)
