"""Which columns, rows and dates are taken from a table, in each publisher's layout and each standard format."""

import re

import numpy as np
import pytest

from curve_tables import MAGNITUDES, NEAR, TIMES, ZTF, A, assert_is, table
from lensblend.errors import InputError
from lensblend.io.tables.magnification import read_table
from lensblend.io.tables.observations import read_photometry


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("hjd,mag,err,sky_counts", "{t},{m},0.02,{other}"),
        ("hjd,mag,err,moon_flux,moon_flux_err", "{t},{m},0.02,{other},3"),
        ("hjd,mag,err,flux", "{t},{m},0.02,{other}"),
        ("image,exptime,hjd,limitmag,magzp,mag,magerr", "a{n}.fits,60,{t},20.5,26.1,{m},0.02"),
        ("HJD,CompMag,CompErr,Mag,Err", "{t},14.1,0.003,{m},0.02"),
        ("hjd,mag,err,note", '{t},{m},0.02,"thin\ncloud"'),
        ("err,mag,hjd", "0.02,{m},{t}"),
        ("# HJD I dI seeing sky", "{t} {m} 0.02 4.1 {other}"),
        ("# HJD I dmag seeing sky", "{t} {m} 0.02 4.1 {other}"),
        ("# HJD I sigma(I) seeing sky", "{t} {m} 0.02 4.1 {other}"),
        ("# HJD I_mag I_err", "{t} {m} 0.02"),
        ("# HJD mag err", "{t} {m} 0.02 4.1 {other}"),
        ("# HJD - 2450000 I mag mag error", "{short} {m} 0.02"),
        ("# Column 1: seeing\n# Column 2: HJD\n# Column 3: magnitude\n# Column 4: error", "4.1 {t} {m} 0.02"),
        ("Time (HJD)\tNote\tI (mag)\tError (mmag)", "{t}\t\t{m}\t20"),
        ("Time;Brightness;Error\nHJD;mag;mmag", "{t};{m};20"),
        ("jd,fid,magpsf,sigmapsf,diffmaglim,magnr,sigmagnr", "{t},2,{m},0.02,20.5,18.1,0.01"),
        ("date_obs,mag,err", "{iso},{m},0.02"),
        ("hjd_start,hjd_mid,mag,err", "{n},{t},{m},0.02"),
        ("# MJD-50000 mag err", "{short_mjd} {m} 0.02"),
        ("# t0 (HJD-2457000) = 900.0", "{short} {m} 0.02"),
        ("# OGLE-IV I-band, HJD - 2450000", "{short} {m} 0.02"),
        ("# t0 HJD-2457000 days", "{short} {m} 0.02"),
        ("# HJD mag err seeing sky", "{t} {m} 0.02 4.1"),
        ("MJD,m,dm,F", "{mjd},{m},0.02,o"),
        ("Time-2450000 mag err", "{short} {m} 0.02"),
        ("# I band photometry", "{short} {m} 0.02"),
        ("2017 season", "a{n}.fits {short} {m} +/- 0.02"),
        ("HJD & I & error \\\\", "{t} & {m} & 0.02 \\\\"),
        ("", "{t} {m} 0.02 5.31 {other}"),  # OGLE's phot.dat
    ],
)
def test_magnitudes_are_found_by_whole_names_or_by_their_place(saved_table, header, row):
    assert_is(read_photometry(saved_table(table(header, row)), NEAR), "magnitudes")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("# HJD dflux dflux_err", "{t} {f} 20"),
        ("# HJD flux dflux", "{t} {f} 20"),
        ("t y yerr", "{t} {f} 20"),
        ("hjd,my_flux,my_flux_err", "{t},{f},20"),
        ("hjd,flux(mJy),flux_err(uJy)", "{t},{f},20000"),
        ("hjd,sky,sky_err,counts,error", "{t},{other},3,{f},20"),
        ("| HJD | flux | cor_flux | flux_err | obsID | JD |", "{short} {f} {other} 20 B{n} {mjd}"),  # MOA's archive
        ("# RUN INFO\n# colour = R", "{t} {f} 20 B{n}-gb5-R-7 2.3 1450 1.2"),  # MOA's alerts
        ("", "{short} {down} 20 {m} 0.02 4.5 {other} 1.2"),  # KMTNet's pySIS
        ("", "{short} {f} 20 6.5 {other} 1.2"),  # KMTNet's DIA
    ],
)
def test_fluxes_are_found_by_whole_names_or_by_their_place(saved_table, header, row):
    assert_is(read_photometry(saved_table(table(header, row)), NEAR), "fluxes")


@pytest.mark.parametrize(
    ("header", "row", "advice", "choice"),
    [
        (
            "hjd,psf_mag,psf_mag_err,ap_mag,ap_mag_err",
            "{t},{m},0.02,18,0.1",
            '["hjd", "psf_mag", "psf_mag_err"]',
            {"columns": ["hjd", "psf_mag", "psf_mag_err"]},
        ),
        ("hjd,flux,mag,err", "{t},{f},{m},0.02", '["hjd", "mag", "err"]', {"values": "magnitudes"}),
        ("hjd,Vmag,e_Vmag,Imag,e_Imag", "{t},20,0.1,{m},0.02", '"Imag", "e_Imag"', {"band": "I"}),
        ("", "{t} {mjd} {m} 0.02", "columns = [", {"columns": [1, 3, 4]}),
        ("hjd,sky,err,seeing,star", "{t},{other},0.02,4,{m}", "columns = [", {"columns": [1, "Star", 3]}),
        ("hjd,mag,err,quality", "{t},{m},0.02,1", "where = ", {"where": {"quality": 1}}),
        ("# dates: MJD-50000, I band", "{short} {m} 0.02", "time_offset", {"time_offset": 2450000}),
        ("# HJD-2457000 marks peak", "{short} {m} 0.02", "time_offset", {"time_offset": 2450000}),
        ("hjd mag weight seeing", "{t} {m} 2500 0.02", "columns = [", {"columns": [1, 2, 4]}),
        ("mjd mag err", "{short} {m} 0.02", "time_offset", {"time_offset": 2450000}),
    ],
)
def test_two_readings_are_refused_with_the_setting_that_decides(saved_table, header, row, advice, choice):
    path = saved_table(table(header, row))
    with pytest.raises(InputError, match=re.escape(advice)):
        read_photometry(path, NEAR)
    assert_is(read_photometry(path, NEAR, **choice), "magnitudes")


AAVSO = "JD,Magnitude,Uncertainty,HQuncertainty,Band,Observer Code,Comments,Validation Flag,Cmag,Kmag,HJD,Star Name"


@pytest.mark.parametrize(
    ("header", "row", "bad", "tally"),
    [
        (
            AAVSO,
            '{t},{m},0.02,,I,ABC,"comp #2, thin cloud",Z,14.1,14.6,,NOVA X',
            [
                "2457890.1,<16.5,,,I,ABC,,Z,,,2457890.105,NOVA X",
                "2457890.2,12.0,0.02,,I,ABC,,T,,,,NOVA X",
                "2457890.3,15.1,,,Vis.,DEF,,V,,,,NOVA X",
            ],
            "1 of other bands, 1 flagged as bad, 1 with no measurement",
        ),
        (
            ZTF,
            "7,{n},{t},{mjd},{m},0.02,0,zi,20.5,26.2,30",
            ["8,1,2457890.1,57889.6,20,0.1,0,zg,20.5,26,30", "7,2,2457890.2,57889.7,17,0.1,32768,zi,20.5,26,30"],
            "1 of other bands, 1 flagged as bad",
        ),
        ("hjd mag err included", "{t} {m} 0.02 True", ["2457890.1 15 0.02 False"], "1 flagged as bad"),
        ("hjd mag err Quality", "{t} {m} 0.02 G", ["2457890.1 15 0.02 B"], "1 flagged as bad"),
        ("", "{t} {m} 0.02 i", ["2457890.1 20 0.02 g"], "1 of other bands"),
        (
            "",
            "{short} {m} 0.02",
            ["0.0 18 0.02", "-99 18 0.02", "7890.1 0.000 0.02", "7890.2 99.999 0.02", "7890.3 18 9.999", "7890.4 18"],
            "6 with no measurement",
        ),
        ("hjd,mag,err", "{t},{m},0.02", [",18,0.02", "2457890.1,,0.02", "2457890.2,-1,0.02"], "3 with no measurement"),
    ],
)
def test_other_bands_and_bad_rows_are_dropped_and_counted(saved_table, header, row, bad, tally):
    found = read_photometry(saved_table(table(header, row, *bad)), NEAR, band="I" if header == AAVSO else "i")
    assert_is(found, "magnitudes")
    assert f"30 of {30 + len(bad)} rows kept (dropped: {tally})" in found.description


@pytest.mark.parametrize("failed", ["0.000 20 0.0000 0.0000", "0.000 20 99.999 9.999", "-9000 20 nan nan"])
@pytest.mark.parametrize("header", ["", r"# HJD \Delta_flux flux_err mag mag_err"])
def test_a_failed_row_does_not_hide_the_sign_of_pysis_fluxes(saved_table, header, failed):
    found = read_photometry(saved_table(table(header, "{short} {down} 20 {m} 0.02", f"7890.1 {failed}")), NEAR)
    assert_is(found, "fluxes")
    assert "turned over" in found.description


def test_a_flux_too_faint_for_a_magnitude_is_kept(saved_table):
    path = saved_table(table("hjd flux flux_err mag mag_err", "{t} {f} 20 {m} 0.02", "2457890.1 -1000 20 99.99 99.99"))
    assert read_photometry(path, NEAR).curve.flux.min() == -1000


def test_zero_is_a_measurement_among_relative_magnitudes(saved_table):
    rows = "".join(
        f"{time} {magnitude:.2f} 0.02\n" for time, magnitude in zip(TIMES, MAGNITUDES - MAGNITUDES[0], strict=True)
    )
    assert read_photometry(saved_table("hjd mag err\n" + rows), NEAR).curve.times.size == 30


def test_fluxes_that_dip_get_a_remark_and_can_be_turned_over(saved_table):
    path = saved_table(table("", "{t} {down} 20"))
    assert "flux_sign = -1" in read_photometry(path, NEAR).description
    assert_is(read_photometry(path, NEAR, flux_sign=-1), "fluxes")
    assert "dip" not in read_photometry(saved_table(table("", "{t} {f} 20")), NEAR).description


def test_several_observatories_get_a_warning_and_can_be_parted(saved_table):
    path = saved_table(table("hjd mag err telescope", "{t} {m} 0.02 OGLE", "2457890.1 15 0.02 MOA"))
    assert "MOA, OGLE" in read_photometry(path, NEAR).warnings[0]
    assert_is(read_photometry(path, NEAR, where={"Telescope": "OGLE"}), "magnitudes")


def test_a_gaia_alert_gets_estimated_errors(saved_table):
    gaps = ["2017-05-20 01:00:00,2457893.54,null", "2017-05-20 02:46:00,2457893.61,untrusted"]
    found = read_photometry(
        saved_table(table("Gaia17xyz\n#Date,JD(TCB),averagemag.", "2017-05-01 03:00:00,{t},{m}", *gaps)), NEAR
    )
    np.testing.assert_allclose([found.curve.times, 22 - 2.5 * np.log10(found.curve.flux)], [TIMES, MAGNITUDES], 1e-12)
    assert 1.0857 * found.curve.error[0] / found.curve.flux[0] == pytest.approx(0.073, abs=0.001)
    assert "gives no errors" in found.warnings[-1]


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("# HJD I", "{t} {m}", "holds magnitudes"),
        ("hjd,model (mag)", "{t},{m}", "holds magnitudes"),
        ("hjd mag", "{t} {m}", "holds magnitudes"),
        ("hjd model_flux", "{t} {other}", "holds fluxes"),
        ("", "{t} {m}", "look like magnitudes"),
        ("", "{t} {a:.4f}e2", "look like fluxes"),
        ("hjd A mu", "{t} {a} {a}", 'columns = ["hjd", "A"]'),
    ],
)
def test_a_model_that_is_not_in_magnifications_is_refused(saved_table, header, row, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read_table(saved_table(table(header, row)), NEAR)


def test_a_model_of_the_peak_alone_is_not_taken_for_magnitudes(saved_table):
    peak = 1 / np.hypot(0.04, (TIMES - 2457900) / 150)  # 7 to 25
    found = read_table(saved_table("\n".join(f"{time} {value}" for time, value in zip(TIMES, peak, strict=True))), NEAR)
    assert found.values.tolist() == peak.tolist()
    assert "magnifications from column 2" in found.description
    assert read_table(saved_table(table("A,hjd", "{a},{t}")), NEAR).values.tolist() == A.tolist()
    assert read_table(saved_table(table("", "{n} {t} {a}")), NEAR, columns=[2, 3]).values.tolist() == A.tolist()
