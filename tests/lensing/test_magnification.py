import numpy as np
import pytest
import VBMicrolensing
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st

from lensblend.data.site import Orbit
from lensblend.errors import InputError
from lensblend.lensing import vbm
from lensblend.lensing.magnification import magnification

T_0 = 2457900.0
POINT = {"t_0": T_0, "u_0": 0.02, "t_E": 60.0}
BINARY = {"s": 1.1, "q": 0.3, "alpha": 217.0}
PARALLAX = {"pi_E_N": 0.3, "pi_E_E": -0.2}
PLACE = (271.19, -26.99)
TIMES = T_0 + 0.5 * np.sinh(np.linspace(-6, 6, 81))


@pytest.mark.parametrize(
    ("effects", "method", "limb_darkening", "tolerance"),
    [
        ({}, None, 0, 1e-12),
        (PARALLAX, None, 0, 1e-5),
        ({**PARALLAX, "u_0": -0.1, "t_0_par": T_0 - 30}, None, 0, 1e-5),
        ({"rho": 0.05}, "finite_source_uniform_Gould94", 0, 2e-3),
        ({"rho": 0.05}, "finite_source_LD_Yoo04", 0.6, 2e-3),
        (BINARY, "point_source", 0, 1e-8),
        ({**BINARY, "q": 3.0, "s": 0.6}, "point_source", 0, 1e-8),
        ({**BINARY, "rho": 0.02}, "VBM", 0, 1e-3),
        ({**BINARY, **PARALLAX, "rho": 0.02}, "VBM", 0.6, 1e-3),
    ],
)
def test_we_agree_with_mulensmodel(effects, method, limb_darkening, tolerance):
    mulens = pytest.importorskip("MulensModel")
    parameters = {**POINT, **effects}
    theirs = mulens.Model(parameters, coords="18:04:45.6 -26:59:24")
    if method:
        theirs.set_magnification_methods([T_0 - 500, method, T_0 + 500])
    wanted = theirs.get_magnification(TIMES, gamma=2 * limb_darkening / (3 - limb_darkening))
    ours = magnification(TIMES, parameters, limb_darkening=limb_darkening, coordinates=PLACE)
    np.testing.assert_allclose(ours, wanted, rtol=tolerance)


def test_a_telescope_in_space_agrees_with_mulensmodels_satellite():
    mulens = pytest.importorskip("MulensModel")
    angle = (TIMES - T_0) / 30
    orbit = Orbit(TIMES, 0.01 * np.column_stack([np.cos(angle), np.sin(angle), 0.5 * np.cos(2 * angle)]))
    satellite = SkyCoord(*orbit.from_earth.T, unit="au", representation_type="cartesian")
    satellite.representation_type = "spherical"
    theirs = mulens.Model({**POINT, **PARALLAX}, coords="18:04:45.6 -26:59:24")
    wanted = theirs.get_magnification(TIMES, satellite_skycoord=satellite)
    ours = magnification(TIMES, {**POINT, **PARALLAX}, coordinates=PLACE, orbit=orbit)
    np.testing.assert_allclose(ours, wanted, rtol=1e-5)
    assert np.abs(ours / magnification(TIMES, {**POINT, **PARALLAX}, coordinates=PLACE) - 1).max() > 0.05


def test_parallax_agrees_with_vbmicrolensings_own():
    theirs = VBMicrolensing.VBMicrolensing()
    theirs.SetObjectCoordinates("18:04:45.6 -26:59:24")
    arguments = [POINT["u_0"], np.log(POINT["t_E"]), T_0 - 2450000, *PARALLAX.values()]
    wanted = theirs.PSPLLightCurveParallax(arguments, list(TIMES - 2450000))[0]
    np.testing.assert_allclose(magnification(TIMES, {**POINT, **PARALLAX}, coordinates=PLACE), wanted, rtol=1e-3)


@given(st.floats(-5, 1))
def test_a_disc_exactly_behind_the_lens_is_an_einstein_ring(log_rho):
    rho = max(10**log_rho, 1e-5)
    assert magnification([T_0], {**POINT, "u_0": 0, "rho": rho}) == pytest.approx(np.sqrt(1 + 4 / rho**2), rel=1e-4)


@given(st.floats(0.3, 3), st.floats(1e-4, 1), st.floats(0, 360))
def test_a_binary_is_the_same_mirrored_or_with_its_masses_swapped(s, q, alpha):
    lens = {**POINT, "s": s, "q": q, "alpha": alpha}
    for same in ({"u_0": -POINT["u_0"], "alpha": -alpha}, {"q": 1 / q, "alpha": alpha + 180}):
        np.testing.assert_allclose(magnification(TIMES, {**lens, **same}), magnification(TIMES, lens), rtol=1e-5)


@pytest.mark.parametrize("effects", [{}, {"rho": 10.0}, BINARY, {**BINARY, "rho": 0.01}])
def test_far_from_the_lens_nothing_is_magnified(effects):
    assert magnification([0, T_0 + 5e4, 1e300], {**POINT, **effects}) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("times", "effects", "options", "cause"),
    [
        (TIMES, {"rho": 1e3}, {}, "rho = 1000 must lie between"),
        (TIMES, {"rho": 0.0}, {}, "Leave it out"),
        (TIMES, {**BINARY, "q": np.nan}, {}, "q = nan"),
        (TIMES, {"s": 1.0}, {}, "lacks q, alpha"),
        (TIMES, {"rho": 0.1}, {"limb_darkening": 3.0}, "limb-darkening"),
        ([np.nan], BINARY, {}, "finite"),
        (TIMES, PARALLAX, {}, "ra and dec"),
        (TIMES - 2450000, PARALLAX, {"coordinates": PLACE}, "full Julian dates"),
    ],
)
def test_bad_input_never_reaches_the_library(times, effects, options, cause):
    with pytest.raises(InputError, match=cause):
        magnification(times, {**POINT, **effects}, **options)


def test_a_calculation_that_runs_on_or_fails_is_an_error_and_the_next_one_works(monkeypatch):
    before = magnification(TIMES, {**POINT, **BINARY})
    monkeypatch.setattr(vbm, "MOST_CPU_SECONDS", 0.05)
    endless = {**POINT, "u_0": 0, "s": 100, "q": 1e-7, "alpha": 0, "rho": 2.2e-4}
    with pytest.raises(InputError, match=r"could not compute.*s = 100"):
        magnification(T_0 + 60 * np.array([0, 1e-6, 1e-5, -99.99]), endless, limb_darkening=0.6)
    assert magnification(TIMES, {**POINT, **BINARY}) == pytest.approx(before)
    monkeypatch.setattr("lensblend.lensing.vbm.call", lambda *_: [-1.0])
    with pytest.raises(InputError, match="could not compute"):
        magnification([T_0], {**POINT, **BINARY})
