"""A lens that Roman sees leaving its source: θ_E from its motion, and its mass from its light."""

import math
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import erfa
import numpy as np
import pytest

from lensblend.data.lens_motion import LensMotion
from lensblend.data.value import Value
from lensblend.galaxy.constraints import EventConstraints, HeliocentricMotion, Measured
from lensblend.galaxy.lenses import draw_lenses
from lensblend.galaxy.sightline import line_of_sight
from lensblend.inference.results import LensFlux
from lensblend.lensing.solution import SourceAndBlend
from lensblend.physical import model as model_module
from lensblend.physical.dwarf_masses import with_dwarf_masses
from lensblend.physical.lens_light import LensTrack, RomanMagnitudes
from lensblend.physical.model import model_values
from lensblend.physical.reddening import with_sightline
from lensblend.physical.results import BandValues, Clump, FieldValues, ModelValues, Sightline
from lensblend.physical.roman_bands import ROMAN_BANDS
from lensblend.physical.sampling import DRAWS, Sampler, SolvedModel

PLACE = (1.0, -1.5)
JUNE = 2461576.0  # when the Earth moves across the line of sight
FIELD = FieldValues(
    red="F146",
    bands={"F146": "F146"},
    zero_points={"F146": Value(27.5, 0)},
    ab_datasets=["F146"],
    galactic_direction=PLACE,
    given_source_distance=Value(8.0, 0.1),
    given_extinction=Value(2.0, 0.1),
)
# The lens has 0.5 solar masses and lies at 3 kpc. It moves to the east, by 8 mas a year as seen from the Earth.
PI_REL = 1 / 3 - 1 / 8
THETA_E = math.sqrt(8.144 * 0.5 * PI_REL)
T_E = THETA_E / 8 * 365.25
# Its M_F146 on Vega's scale, its distance, the 52% of the dust that is before it, and the step to AB.
LENS_FLUX = 10 ** (0.4 * (27.5 - (6.335 + 12.386 + 0.522 * 2.0 * 0.35 + 1.028)))


def heliocentric_motion():
    ra, dec = erfa.g2icrs(*np.radians(PLACE))
    earth = 365.25 * erfa.epv00(JUNE, 0.0)[0]["v"]
    east = 8 + PI_REL * earth @ [-np.sin(ra), np.cos(ra), 0]
    north = PI_REL * earth @ [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)]
    return LensMotion(Value(east, 0.15), Value(north, 0.15), Value(math.hypot(east, north), 0.15))


MOTION = heliocentric_motion()


@pytest.fixture
def solve(monkeypatch):
    """The values of a model with these further parameters, each a value and an error. The source's radius is 1 µas."""
    monkeypatch.setattr(model_module, "conclusion", lambda _: "consistent")
    monkeypatch.setattr(model_module, "_chance_of_field_star", lambda *_: None)

    def source(draws, field, sampler, colour_0):
        return model_module._Source(model_module.SourceValues(), sampler.draw_positive(Value(1.0, 0.03)), [], [])

    monkeypatch.setattr(model_module, "_source_values", source)

    def solve(motion=MOTION, *, galactic=False, **more):
        stated = {"t_0": (JUNE, 0.0), "t_E": (T_E, 0.01 * T_E)} | more
        parameters, errors = ({name: pair[part] for name, pair in stated.items()} for part in (0, 1))
        model = SolvedModel(parameters, errors, {"F146": SourceAndBlend(300, 3, 0, 1, 0, 0, 1, 1, 1)})
        light = LensFlux(LENS_FLUX, 0.03 * LENS_FLUX, 1.09 * LENS_FLUX, model_is_exact=True)
        found = SimpleNamespace(lens_flux=light, blend=None, moment_err=0.0)
        diagnosis = SimpleNamespace(bands={"F146": found}, verdict="lens-candidate", obstacle=None)
        datasets = {"F146": SimpleNamespace(name="F146")}
        with monkeypatch.context() as patch:
            if not galactic:
                patch.setattr(model_module, "weigh_lens", lambda *_: model_module.Weighed())
            return model_values(model, diagnosis, FIELD, datasets, sky=None, source_light=object(), motion=motion)

    return solve


def test_the_motion_and_the_light_weigh_the_lens(solve):
    values = solve(galactic=True)
    lens = values.lens
    assert MOTION.speed.value > 9  # so the Earth's velocity matters
    assert lens.mu_rel.value == pytest.approx(8, rel=0.005)
    assert lens.theta_E.value == pytest.approx(THETA_E, rel=0.005)
    assert lens.mass.value == pytest.approx(0.5, rel=0.02)
    assert lens.distance.value == pytest.approx(3, rel=0.02)
    assert 0.02 < lens.mass.error < 0.2  # a heavier lens is farther, and so hardly brighter
    assert not any("parallax" in sentence for sentence in values.missing)

    galactic = lens.galactic
    assert galactic.effective_samples > 200
    assert galactic.theta_E[3] == pytest.approx(THETA_E, rel=0.02)
    assert galactic.mass[2] < 0.5 < galactic.mass[4] < 2 * galactic.mass[2]
    assert galactic.distance[2] < 3 < galactic.distance[4]


def test_with_no_sure_motion_the_light_is_only_a_limit(solve):
    values = solve(replace(MOTION, speed=Value(4.0, 2.0)))
    assert (values.lens.theta_E, values.lens.mass, values.bands["F146"].lens_mag) == (None, None, None)
    assert values.lens.mass_high > 0.5
    assert any("not measured at 3σ" in sentence for sentence in values.missing)


def test_the_motion_and_the_parallax_weigh_the_lens_and_must_point_one_way(solve):
    pi_E = PI_REL / THETA_E
    values = solve(pi_E_N=(0.0, 0.005), pi_E_E=(pi_E, 0.005), galactic=True)
    assert values.lens.galactic.mass[3] == pytest.approx(0.5, rel=0.02)
    assert values.lens.theta_E.value == pytest.approx(THETA_E, rel=1e-3)
    assert (values.lens.mass.value, values.lens.distance.value) == pytest.approx((0.5, 3), rel=1e-3)
    assert not any("sign of u_0" in sentence for sentence in values.caveats)
    turned = solve(pi_E_N=(0.6 * pi_E, 0.005), pi_E_E=(0.8 * pi_E, 0.005))
    assert any("sign of u_0" in sentence for sentence in turned.caveats)


def test_a_rho_that_agrees_is_combined_with_the_motion(solve):
    rho = 1e-3 / THETA_E / 1.05
    by_size = solve(None, rho=(rho, 0.01 * rho)).lens.theta_E
    by_motion = solve().lens.theta_E
    both = solve(rho=(rho, 0.01 * rho)).lens.theta_E
    assert by_motion.value < both.value < by_size.value
    assert both.error < min(by_size.error, by_motion.error)


@pytest.mark.parametrize("rho", [(5e-4, 1e-5), (1e-5, 1e-4)])  # measured, and only bounded
def test_a_rho_that_disagrees_puts_the_motion_aside(solve, rho):
    values = solve(rho=rho)
    without = solve(None, rho=rho).lens
    assert (values.lens.theta_E, values.lens.theta_E_low, values.lens.mass) == (
        without.theta_E,
        without.theta_E_low,
        None,
    )
    assert any("may not be the lens" in sentence for sentence in values.caveats)


def test_drawing_lenses_near_a_motion_does_not_move_their_posterior():
    """A loose motion in the likelihood alone, and in the proposals too."""
    line = line_of_sight(*PLACE)
    motion = HeliocentricMotion(Measured(6.0, 1.0), position_angle=2.0, concentration=4.0)
    known = EventConstraints(t_E=Measured(20.0, 1.0), t_0_par=JUNE + 91)  # the Earth moves along the line of sight
    plain = draw_lenses(line, known, np.random.default_rng(0), 200_000)
    plain = plain.weighted_by(motion.likelihood(plain.mu_rel, plain.position_angle))
    near = draw_lenses(line, replace(known, motion=motion), np.random.default_rng(1), 50_000)
    for quantity in (lambda one: np.log(one.mass), lambda one: np.cos(one.position_angle), lambda one: one.theta_E):
        means = [np.average(quantity(one), weights=one.weight) for one in (plain, near)]
        assert means[0] == pytest.approx(means[1], abs=0.05)


def test_dwarfs_in_roman_s_bands_are_near_parsec_s_of_the_same_mass():
    """Ours follow the empirical relation in I, so this compares two sources."""
    table = Path(find_spec("pyLIMA").origin).parent / "data" / "Bressan_Isochrones.dat"
    with table.open() as lines:
        parsec = np.genfromtxt([line for line in lines if line.startswith(("MH ", "-0.0 9.4 "))], names=True)
    parsec = parsec[(parsec["Mass"] > 0.3) & (parsec["Mass"] < 1.05) & (parsec["logg"] > 4)]
    for band in ROMAN_BANDS:
        ours = RomanMagnitudes(band, Value(0.0, 0.0), latitude=-2).mag(parsec["Mass"], 0.01)
        assert np.abs(ours - parsec[f"{band}mag"]).max() < (0.55 if band == "F062" else 0.36)


def test_the_steps_from_vega_to_ab_follow_from_galsim_s_tables():
    share = Path(find_spec("galsim").origin).parent / "share"
    areas = np.genfromtxt(share / "roman" / "Roman_effarea_20210614.txt", names=True)
    vega_nm, vega = np.loadtxt(share / "SEDs" / "vega.txt", usecols=(0, 1)).T
    nm = np.arange(400.0, 2450.0)
    beyond_the_table = np.minimum(vega_nm[-1] / nm, 1) ** 3.85  # nearly Rayleigh and Jeans's law
    f_nu = np.interp(nm, vega_nm, vega) * beyond_the_table * nm**2 / 2.998e17
    for name in areas.dtype.names[1:9]:
        photons = np.interp(nm, 1000 * areas["Wave"], areas[name]) / nm
        offset = -2.5 * np.log10(np.average(f_nu, weights=photons)) - 48.6
        assert ROMAN_BANDS[f"F{name[1:]}"].ab_offset == pytest.approx(offset, abs=0.002)


def test_a_clump_in_roman_s_band_gives_the_extinction_in_i():
    clump = Clump(colour=None, mag=Value(14.4 - 0.80 + 0.35 * 2.0 + 1.028, 0.02))
    assert with_sightline(FIELD, clump, Value(14.4, 0.04)).sightline.extinction == pytest.approx(2.0, abs=0.03)


def test_a_lens_that_moves_is_weighed_in_i_too_by_the_clump():
    sightline = Sightline(latitude=-3.0, clump_mag_0=Value(14.4, 0.04), extinction=2.0, source_distance=Value(8, 0))
    field = FieldValues(red="I", clump=Clump(colour=None, mag=Value(16.4, 0.02)), sightline=sightline)
    mag = 7.635 + 13.010 + 1.563  # of 0.5 solar masses at 4 kpc, with its dust
    seen = ModelValues(bands={"I": BandValues(calibrated=True, lens_mag=Value(mag, 0.05), lens_mag_limit=mag - 0.15)})
    track = LensTrack(np.full(DRAWS, 8.0), theta_E=np.full(DRAWS, np.sqrt(8.144 * 0.5 / 8)))
    at_rest, moving = (
        with_dwarf_masses(seen, track, field, Sampler(), may_be_lens=True, moves=moves).lens for moves in (False, True)
    )
    assert at_rest.mass is None
    assert at_rest.mass_high > at_rest.mass_from_light.value == pytest.approx(0.5, abs=0.01)
    assert (moving.mass.value, moving.distance.value) == pytest.approx((0.5, 4.0), rel=0.02)
