from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

from lensblend.data.site import Orbit
from lensblend.engine.context import Context
from lensblend.engine.remembering import RememberingMapper
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError
from lensblend.lensing.magnification import magnification
from lensblend.photometry.points import Flag, Point
from lensblend.records.ingest import Ingested
from lensblend.records.photometry import BandPhotometry, Measured
from lensblend.settings.schema import Settings
from lensblend.stages import model as stage
from lensblend.steps.field import pointing_of
from lensblend.steps.solve import solve_models

T_0 = 2457900.0
TRUTH = {"t_0": T_0, "u_0": 0.1, "t_E": 20.0}
PLACE = (270.0, -29.0)
FLUXES = {"I": (1000.0, 600.0), "V": (300.0, 100.0)}
ZERO_POINT, ZERO_POINT_ERR, NOISE = 2000.0, 30.0, 10.0
TIMES = T_0 + np.concatenate([np.linspace(-40, 40, 50), np.linspace(300, 320, 10)])
BASELINE = [T_0 + 290, T_0 + 330]


def points(band, times=TIMES, truth=TRUTH, noise=NOISE, **options):
    f_s, f_b = FLUXES[band]
    flux = f_s * magnification(times, truth, coordinates=PLACE, **options) + f_b
    flux += np.random.default_rng(ord(band)).normal(0, noise, len(times))
    unused = dict.fromkeys(["crowded_flux", "crowded_flux_err", "centroid_err", "fwhm", "sky", "scale"], 1.0)
    common = {"band": band, "delta_flux_err": NOISE, "centroid": (0, 0), "flag": 0, **unused}
    return [
        Point(name=f"{band}{i}", hjd=time, bjd_tdb=time, delta_flux=value - ZERO_POINT, **common)
        for i, (time, value) in enumerate(zip(times, flux, strict=True))
    ]


@pytest.fixture
def run(tmp_path):
    def run(models=None, measured=None, place=PLACE, orbits=None, **settings):
        measured = measured or points("I") + points("V", TIMES[::3] + 0.01)
        unused = dict.fromkeys(["confusion", "slope", "slope_err", "fwhm", "error_factor", "check_stars"], 1)
        band = BandPhotometry(key="", zero_point=ZERO_POINT, zero_point_err=ZERO_POINT_ERR, **unused)
        bands = {point.band: band for point in measured}
        settings = Settings(**settings, **({} if models is None else {"models": models}))
        return solve_models(
            Measured(source=(0, 0), source_err=0, points=measured, bands=bands),
            settings.models,
            observations=settings.observations,
            coordinates=pointing_of(Ingested(frames=[], ra=place[0], dec=place[1]), settings.target),
            orbits=orbits,
            mapper=RememberingMapper(Context("model", settings, Workspace(tmp_path / "out"))),
        )

    return run


@pytest.fixture
def table(tmp_path):
    def table(times=None, fraction=1.0):
        times = T_0 + np.linspace(-50, 330, 4000) if times is None else times
        np.savetxt(tmp_path / "rival.txt", np.c_[times, 1 + (magnification(times, TRUTH) - 1) / fraction])
        return {"table": tmp_path / "rival.txt"}

    return table


def assert_recovers(model, bands="IV"):
    for band in bands:
        found, (f_s, f_b) = model.bands[band], FLUXES[band]
        assert abs(found.f_s - f_s) < 4 * found.f_s_err < 0.5 * f_s
        assert abs(found.f_b - f_b) < 4 * found.f_b_err


def test_a_given_model_has_the_errors_of_a_straight_line_and_the_zero_point(run):
    result = run({"true": {"parameters": TRUTH}}, points("I", noise=0.0))
    found = result.models["true"].bands["I"]
    design = np.c_[magnification(TIMES, TRUTH), np.ones(TIMES.size)] / NOISE
    slope_err, offset_err = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert (found.f_s, found.f_b) == pytest.approx(FLUXES["I"])
    assert (found.f_s_err, found.f_b_err) == pytest.approx((slope_err, np.hypot(offset_err, ZERO_POINT_ERR)))
    assert (found.f_s_model_err, found.f_b_model_err, result.warnings) == (0, 0, [])


def test_with_no_settings_a_point_lens_is_fitted(run):
    model = run().models["fitted"]
    assert model.adequate
    assert_recovers(model)
    assert all(abs(model.parameters[name] - TRUTH[name]) < 4 * model.errors[name] for name in TRUTH)
    assert 0.9 * model.bands["I"].f_s_err < model.bands["I"].f_s_model_err < model.bands["I"].f_s_err


def test_flagged_points_get_a_magnification_and_no_say(run):
    measured = points("I")
    for index in range(20, 30):
        measured[index] = replace(measured[index], flag=Flag.CORE_SATURATED, delta_flux=np.nan)
    models = {"true": {"parameters": TRUTH}, "share": {"source_fraction": 0.625, "baseline": BASELINE}}
    for model in run(models, measured).models.values():
        assert np.isfinite([model.magnification[point.name] for point in measured]).all()
        assert_recovers(model, "I")


def test_an_outlier_is_named(run):
    measured = points("I")
    measured[7] = replace(measured[7], delta_flux=1e6)
    result = run(measured=measured)
    assert result.models["fitted"].outliers == ["I7"]
    assert any("I7" in warning for warning in result.warnings)
    assert_recovers(result.models["fitted"], "I")


def test_excess_scatter_enlarges_the_errors_and_is_reported(run):
    result = run({"true": {"parameters": TRUTH}}, points("I", noise=2 * NOISE))
    assert result.models["true"].adequate
    assert result.models["true"].bands["I"].error_factor == pytest.approx(2, rel=0.2)
    assert "were multiplied by" in result.warnings[0]


def test_a_caustic_crossing_is_a_bad_point_lens_but_finishes(run):
    result = run(measured=points("I", truth={**TRUTH, "s": 1.0, "q": 0.8, "alpha": 30.0}))
    model = result.models["fitted"]
    assert not model.adequate
    assert "fits the light curve badly" in result.warnings[0]
    assert "NaN" not in model.model_dump_json()
    assert "Infinity" not in model.model_dump_json()


def test_a_table_with_half_the_source_moves_the_rest_into_the_blend(run, table):
    model = run({"theirs": table(fraction=0.5)}, points("I", noise=0.0)).models["theirs"]
    assert (model.bands["I"].f_s, model.bands["I"].f_b) == pytest.approx((500, 1100), rel=1e-4)
    assert model.warnings == []


def test_a_table_that_misses_the_dates_is_refused_and_a_coarse_one_is_doubted(run, table):
    with pytest.raises(InputError, match=r"'theirs'.*rival\.txt.*misses the dates of I50"):
        run({"theirs": table(T_0 + np.linspace(-50, 50, 99))})
    assert "too coarse" in run({"theirs": table(T_0 + np.arange(-50, 330, 4))}).warnings[-1]


def test_a_source_fraction_shares_the_baseline_and_its_error(run):
    measured = points("I", noise=0.0)
    model = run({"share": {"source_fraction": 0.625, "baseline": [8190, 8230]}}, measured).models["share"]
    found, error = model.bands["I"], np.hypot(NOISE / np.sqrt(10), ZERO_POINT_ERR)
    assert (found.f_s, found.f_b) == pytest.approx(FLUXES["I"], rel=1e-4)
    assert (found.f_s_err, found.f_b_err) == pytest.approx((0.625 * error, 0.375 * error))
    assert list(model.magnification.values()) == pytest.approx(magnification(TIMES, TRUTH), rel=1e-4)
    assert model.curve is None


def test_a_baseline_on_the_event_is_not_flat(run):
    result = run({"share": {"source_fraction": 1, "baseline": [T_0, T_0 + 40]}})
    assert not result.models["share"].adequate
    assert "not flat" in result.warnings[0]


@pytest.mark.parametrize(
    ("model", "times", "cause"),
    [
        ({"source_fraction": 1, "baseline": [T_0 + 100, T_0 + 200]}, TIMES, "no good frame lies in the baseline"),
        ({"parameters": TRUTH}, TIMES[-10:], "too alike"),
        ({"parameters": {**TRUTH, "t_0": 57900.0}}, TIMES, "half a day"),
        ({"fit": "point-lens"}, TIMES[22:27], "too few"),
        ({"fit": "point-lens"}, TIMES[:1], "fewer than two"),
    ],
)
def test_what_cannot_separate_b_from_s_is_refused(run, model, times, cause):
    with pytest.raises(InputError, match=f"Model 'm'.*{cause}"):
        run({"m": model}, points("I", times))


@pytest.mark.parametrize("times", [TIMES[-1:], TIMES[-5:]])
@pytest.mark.parametrize(
    "model", [{"parameters": TRUTH}, {"fit": "point-lens"}, {"source_fraction": 0.625, "baseline": BASELINE}]
)
def test_one_useless_band_is_left_out(run, model, times):
    result = run({"m": model}, points("I") + points("V", times))
    assert list(result.models["m"].bands) == ["I"]
    assert any("band V is left out" in warning for warning in result.warnings)


def test_a_model_of_any_name_is_computed_once(run, monkeypatch):
    first = run({"../a b/é": {"fit": "point-lens"}})
    monkeypatch.setattr("lensblend.lensing.models.fit_lens", None)
    second = run({"new": {"parameters": TRUTH}, "../a b/é": {"fit": "point-lens"}})
    assert list(second.models) == ["new", "../a b/é"]
    assert second.models["../a b/é"] == first.models["../a b/é"]


def test_a_changed_file_is_noticed(run, table):
    models = {"theirs": table()}
    settings = Settings(models=models, observations={"x": {"file": models["theirs"]["table"]}})
    before, f_s = stage.inputs(settings), run(models).models["theirs"].bands["I"].f_s
    table(fraction=0.5)
    changed = [phrase for phrase, value in stage.inputs(settings).items() if value != before[phrase]]
    assert changed == ["a magnification table", "another observatory's photometry"]
    assert run(models).models["theirs"].bands["I"].f_s == pytest.approx(f_s / 2)


def test_parallax_takes_the_settings_position_before_the_headers(run):
    truth = {**TRUTH, "pi_E_N": 1.0, "pi_E_E": -0.5}
    models, measured = {"m": {"parameters": truth}}, points("I", truth=truth)
    from_headers = run(models, measured).models["m"]
    assert run(models, measured, (10.0, 50.0), target={"ra": 270, "dec": -29}).models["m"] == from_headers
    assert_recovers(from_headers, "I")
    with pytest.raises(InputError, match="ra and dec"):
        run(models, measured, (None, None))


def test_each_band_has_its_limb_darkening(run):
    truth, times = {**TRUTH, "u_0": 0.02, "rho": 0.1}, T_0 + np.linspace(-5, 5, 30)
    measured = points("I", times, truth, limb_darkening=0.6) + points("V", times, truth)
    result = run({"m": {"parameters": truth, "limb_darkening": {"I": 0.6}}}, measured)
    model = result.models["m"]
    assert_recovers(model)
    assert model.magnification["I15"] > 1.05 * model.magnification["V15"]
    assert max(model.curve.magnification["I"]) > 1.05 * max(model.curve.magnification["V"])
    assert "no value for band V" in result.warnings[-1]


def test_the_drawn_curve_follows_the_caustics(run):
    truth = {**TRUTH, "rho": 0.005, "s": 1.0, "q": 0.8, "alpha": 30.0}
    curve = run({"m": {"parameters": truth}}, points("I", truth=truth)).models["m"].curve
    times = T_0 + np.linspace(-30, 30, 2001)
    assert np.interp(times, curve.hjd, curve.magnification["I"]) == pytest.approx(magnification(times, truth), rel=0.02)


def test_another_observatory_supplies_the_wings(run, tmp_path, table):
    times = T_0 + np.linspace(-100.1, 100, 200)
    magnitudes = 22 - 2.5 * np.log10(40 * magnification(times, TRUTH) + 10)
    np.savetxt(tmp_path / "ogle.dat", np.c_[times - 2450000, magnitudes, np.full(200, 0.005)])
    measured, observations = points("I", T_0 + np.linspace(-2, 1, 20)), {"OGLE": {"file": tmp_path / "ogle.dat"}}
    assert "poorly known" in run(measured=measured).warnings[-1]
    result = run({"fitted": {"fit": "point-lens"}, "theirs": table()}, measured, observations=observations)
    assert_recovers(result.models["fitted"], "I")
    for model in result.models.values():
        theirs = model.observations["OGLE"].fluxes
        assert (theirs.f_s, theirs.f_b) == pytest.approx((40, 10), abs=0.3)
    assert [a is None for a in result.models["theirs"].observations["OGLE"].magnification] == list(times < T_0 - 50)
    assert result.observations["OGLE"].hjd == pytest.approx(times, abs=1e-6)


def test_the_notes_say_how_each_table_was_read(run, table, tmp_path):
    rows = np.c_[np.arange(TIMES.size), TIMES - 2450000, -500 * magnification(TIMES, TRUTH), np.full(TIMES.size, 5.0)]
    Table(rows, names=["n", "when", "light", "sd"]).write(tmp_path / "x.fits")
    theirs = {"file": tmp_path / "x.fits", "columns": ["when", "light", 4], "flux_sign": -1}
    result = run({"m": table()}, observations={"x": theirs})
    assert result.models["m"].observations["x"].fluxes.f_s == pytest.approx(500, rel=0.01)
    assert "2450000 added, by the frames' dates; fluxes from `light`, turned over" in result.notes[0]
    assert "magnifications from column 2" in result.notes[1]


def test_photometry_that_is_upside_down_is_noticed(run, tmp_path):
    np.savetxt(tmp_path / "x.dat", np.c_[TIMES, -500 * magnification(TIMES, TRUTH), np.full(TIMES.size, 5.0)])
    result = run({"m": {"parameters": TRUTH}}, observations={"x": {"file": tmp_path / "x.dat"}})
    assert (result.models["m"].adequate, result.models["m"].observations) == (True, {})
    assert "observations 'x' are set aside, because the star fades in them" in result.warnings[0]


def test_a_fit_that_hardly_magnifies_a_changing_star_still_finishes(run):
    far = {**TRUTH, "u_0": 4.0}
    result = run({"m": {"fit": "point-lens", "parameters": far, "fixed": ["u_0"]}})
    assert max(result.models["m"].magnification.values()) < 1.01
    assert not result.models["m"].adequate


def test_a_missing_file_is_reported_before_any_frame_is_reduced(tmp_path):
    with pytest.raises(InputError, match=r"gone\.txt does not exist"):
        stage.inputs(Settings(models={"m": {"table": tmp_path / "gone.txt"}}))


def test_a_dataset_from_space_has_its_own_parallax_in_given_and_fitted_models_and_the_posterior(run):
    truth = {"t_0": T_0, "u_0": 0.02, "t_E": 8.0, "pi_E_N": 0.4, "pi_E_E": -0.2, "t_0_par": T_0}
    times = T_0 + 0.1 * np.sinh(np.linspace(-6, 6, 80))
    orbit = Orbit(times, np.tile([0.006, -0.004, 0.007], (len(times), 1)))
    measured = points("I", times, truth, orbit=orbit) + points("V", times, truth)
    start = truth | {"pi_E_N": 0.3, "pi_E_E": -0.1}
    models = {"given": {"parameters": truth}, "fitted": {"fit": "point-lens", "parameters": start}}
    given, fitted = run(models, measured, orbits={"I": orbit}).models.values()

    assert given.adequate
    assert max(given.curve.magnification["I"]) != pytest.approx(max(given.curve.magnification["V"]), rel=0.05)
    for name in ("pi_E_N", "pi_E_E"):
        assert abs(fitted.parameters[name] - truth[name]) < 4 * fitted.errors[name] < 0.05
    east = fitted.posterior.light_curve["pi_E_E"]
    assert truth["pi_E_E"] - 0.05 < east[0] < truth["pi_E_E"] < east[-1] < truth["pi_E_E"] + 0.05
    assert not run({"given": models["given"]}, measured).models["given"].adequate
