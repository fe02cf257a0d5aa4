"""One event in each survey's layout. Its reference image was magnified, so most difference fluxes are negative."""

import csv
import io
import json

import numpy as np
import pytest
from astropy.io import fits

from curve_tables import FIELDS, FLUXES, NEAR, TIMES, assert_is, table
from lensblend.errors import InputError
from lensblend.io.tables.formats import read_numbers
from lensblend.io.tables.observations import read_photometry
from lensblend.io.tables.surveys import LAYOUTS

ZERO_POINTS = 25 + np.arange(30) % 7 / 4
MORE = {
    "zp": ZERO_POINTS,
    "counts": FLUXES * 10 ** (0.4 * (ZERO_POINTS - 22)),
    "counts_err": 20 * 10 ** (0.4 * (ZERO_POINTS - 22)),
    "size": 22 - 2.5 * np.log10(np.abs(FLUXES)),
    "size_err": 2.5 / np.log(10) * 20 / np.abs(FLUXES),
    "tf": np.where(FLUXES > 0, "t", "f"),
    "sign": np.sign(FLUXES).astype(int),
    "status": np.where(FLUXES > 0, "positive", "negative"),
    "gaia": TIMES - 2455197.5,
    "tess": TIMES - 2457000,
    "kepler": TIMES - 2454833,
    "rjd": TIMES - 2400000,
}
MORE["signed"] = MORE["sign"] * MORE["size"]

ZTF_FORCED = (
    "# Order of columns:\n index, field, filter, infobitssci, zpdiff, jd, forcediffimflux, forcediffimfluxunc, "
    "forcediffimfluxap, forcediffimfluxuncap, refjdstart, procstatus\n#"
)
GAIA_WIDE = (
    "source_id,g_transit_time,g_transit_flux,g_transit_flux_error,g_transit_mag,rp_obs_time,rp_flux,rp_flux_error,"
    "variability_flag_g_reject,variability_flag_rp_reject,rejected_by_photometry"
)

# The layout's name, the band asked for, the header, a good row, and rows that must be dropped.
SURVEYS = [
    ("KMTNet pySIS", "V", r"# HJD \Delta_flux flux_err fwhm sky secz", "{short} {down} 20 4.1 {other} 1.2", []),
    (
        "ZTF forced photometry",
        "r",
        ZTF_FORCED,
        " {n} 500 ZTF_r 0 {zp} {t} {counts} {counts_err} 5.2 60.0 2457200.5 57",
        [
            " 30 500 ZTF_g 0 26.1 2457890.1 900.0 30.0 5.2 60.0 2457200.5 0",
            " 31 500 ZTF_r 0 26.1 2457890.2 900.0 30.0 5.2 60.0 2457200.5 56,57",
            " 32 500 ZTF_r 33554432 26.1 2457890.3 900.0 30.0 5.2 60.0 2457200.5 0",
            " 33 500 ZTF_r 0 26.1 2457890.4 null null null null 2457200.5 0",
            " 34 500 ZTF_r 0 null 2457890.5 900.0 30.0 5.2 60.0 2457200.5 0",
        ],
    ),
    ("ZTF alerts", "r", "jd,fid,magpsf,sigmapsf,isdiffpos", "{t},2,{size},{size_err},{tf}", ["2457890.1,2,,,"]),
    (
        "ZTF alerts",  # from Fink
        "r",
        "d:tag,i:fid,i:isdiffpos,i:jd,i:jdstarthist,i:magnr,i:magpsf,i:sigmagnr,i:sigmapsf",
        "valid,2,{tf},{t},2457800.5,18.1,{size},0.01,{size_err}",
        ["badquality,2,t,2457890.1,2457800.5,18.1,17,0.01,0.1", "valid,1,t,2457890.2,2457800.5,18.1,17,0.01,0.1"],
    ),
    (
        "ZTF alerts",  # from ALeRCE
        "g",
        "mjd,fid,isdiffpos,magpsf,magpsf_corr,sigmapsf,sigmapsf_corr,sigmapsf_corr_ext",
        "{mjd},1,{sign},{size},{m},{size_err},100.0,0.02",
        [],
    ),
    (
        "ZTF alerts",  # from Lasair
        "r",
        "MJD,filter,unforced_mag,unforced_mag_error,unforced_mag_status,forced_ujy,forced_ujy_error",
        "{mjd},r,{size},{size_err},{status},,",
        ["57890.1,r,20.3,,limit,,"],
    ),
    (
        "ATLAS forced photometry",
        "o",
        "###MJD m dm uJy duJy F err chi/N mag5sig Sky Obs",
        "{mjd} {signed} {size_err} {f} 20 o 0 1.1 19.3 20.1 01a{n}o",
        ["57890.1 17 0.1 575 20 c 0 1.1 19.3 20.1 01a31c", "57890.2 17 0.1 575 20 o 2 1.1 19.3 20.1 01a32o"],
    ),
    (
        "ASAS-SN Sky Patrol",
        "g",
        "HJD,UT Date,Camera,FWHM,Limit,mag,mag_err,flux(mJy),flux_err,Filter",
        "{t},2017-06-08.1234567,bi,1.5,17.1,>17.1,99.990,{f},20,g",
        ["2457890.1,2017-05-16.6,bi,1.5,17.1,99.990,99.990,99.990,99.990,g"],
    ),
    (
        "ASAS-SN Sky Patrol",
        "g",
        "JD,Flux,Flux Error,Mag,Mag Error,Limit,FWHM,Filter,Quality,Camera",
        "{t},{f},20,17.1,99.999,17.1,1.5,g,G,bi",
        ["2457890.1,900,20,17.1,99.999,17.1,1.5,g,B,bi"],
    ),
    (
        "Gaia epoch photometry",
        "G",
        "source_id,transit_id,band,time,mag,flux,flux_error,rejected_by_photometry,rejected_by_variability,other_flags",
        "4050,{n},G,{gaia},{m},{f},20,false,false,4097",
        ["4050,31,BP,2692.6,17,900,20,false,false,0", "4050,32,G,2692.7,17,900,20,true,false,0"],
    ),
    (
        "Gaia epoch photometry",
        "RP",
        GAIA_WIDE,
        "4050,2600.5,{other},3,{m},{gaia},{f},20,true,false,false",
        ["4050,2692.6,900,3,17,,,,false,false,false", "4050,2692.7,900,3,17,2692.7,900,20,false,true,false"],
    ),
    (
        "Gaia epoch photometry",  # from VizieR
        None,
        "#Title: I/355\n\nTimeG\tFG\te_FG\tGmag\tGrVFlag\nd\te-/s\te-/s\tmag\t \n-----\t---\t---\t---\t-",
        "{gaia}\t{f}\t20\t{m}\t0",
        ["2692.6\t900\t20\t17\t1"],
    ),
    (
        "Rubin sources",
        "i",
        "diaObjectId,midpointMjdTai,band,psfFlux,psfFluxErr,scienceFlux,scienceFluxErr,psfFlux_flag",
        "611255759837069401,{mjd},i,{f},20,{other},30,False",
        ["611255759837069401,57890.1,i,900,20,900,30,True", "611255759837069401,57890.2,z,900,20,900,30,False"],
    ),
    (
        "Rubin sources",
        "i",
        "visit,band,psfFlux,psfFluxErr,psfDiffFlux,psfDiffFluxErr,pixelFlags_saturatedCenter,expMidptMJD",
        "{n},i,{other},30,{f},20,false,{mjd}",
        ["31,i,900,30,900,20,true,57890.1"],
    ),
    (
        "Pan-STARRS detections",
        "z",
        "objID,filterID,obsTime,psfFlux,psfFluxErr,psfQfPerfect,apFlux,apFluxErr,infoFlag",
        "73,4,{mjd},{f},20,0.998,{other},9,102760517",
        ["73,5,57890.1,900,20,0.99,900,9,1", "73,4,57890.2,900,20,0.41,900,9,1", "73,4,57890.3,-999,-999,1,9,9,1"],
    ),
    ("sncosmo photometry", "r", "mjd,band,flux,fluxerr,zp,zpsys", "{mjd},ztfr,{counts},{counts_err},{zp},ab", []),
    (
        "a Kepler light curve",
        None,
        "time,flux,flux_err,quality,sap_flux,sap_flux_err,sap_quality",
        "{kepler},{other},9,0,{f},20,0",
        ["3057.1,900,9,32,900,20,32"],
    ),
    (
        "a TESS light curve",
        None,
        "time,timecorr,sap_flux,sap_flux_err,pdcsap_flux,pdcsap_flux_err,quality",
        "{tess},0.003,{f},20,{other},9,0",
        ["890.1,0.003,900,20,900,9,128"],
    ),
]


def survey_table(header, row, *bad):
    return table(header, row, *bad, fields=FIELDS | MORE)


def assert_is_the_event(found):
    np.testing.assert_allclose(found.curve.times, TIMES, rtol=0, atol=1e-7)
    np.testing.assert_allclose([found.curve.flux, found.curve.error], [FLUXES, np.full(30, 20)])


@pytest.mark.parametrize(("name", "band", "header", "row", "bad"), SURVEYS, ids=[survey[0] for survey in SURVEYS])
def test_each_layout_gives_the_same_signed_fluxes(saved_table, name, band, header, row, bad):
    found = read_photometry(saved_table(survey_table(header, row, *bad)), NEAR, band=band)
    assert_is_the_event(found)
    assert f"was read as {name}, in" in found.description
    assert f"30 of {30 + len(bad)} rows kept" in found.description


def test_every_layout_has_a_test():
    tested_by_name = {"KMTNet DIA", "ZTF alerts without their signs", "a Gaia alert", "an AAVSO report"}
    assert {layout.name for layout in LAYOUTS} == {survey[0] for survey in SURVEYS} | tested_by_name


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ATLAS forced photometry", {"values": "magnitudes"}),
        ("ATLAS forced photometry", {"columns": [1, 2, 3]}),
        ("ZTF forced photometry", {"columns": ["jd", "forcediffimflux", "forcediffimfluxunc"]}),
        ("ZTF alerts", {"columns": ["jd", "magpsf", "sigmapsf"], "values": "magnitudes"}),
        ("KMTNet pySIS", {"flux_sign": -1}),
    ],
)
def test_settings_that_name_a_layouts_columns_keep_their_meaning(saved_table, name, settings):
    _, band, header, row, bad = next(survey for survey in SURVEYS if survey[0] == name)
    assert_is_the_event(read_photometry(saved_table(survey_table(header, row, *bad)), NEAR, band=band, **settings))


@pytest.mark.parametrize(
    ("file", "row"), [("KMTC01_V.pysis", "{short} {down} 20 4.1 {other} 1.2"), ("KMTC01_I.diapl", "{rjd} {f} 20 6.5")]
)
def test_kmtnets_files_with_no_names_are_known_by_their_suffix(tmp_path, file, row):
    (tmp_path / file).write_text(survey_table("", row))
    assert_is_the_event(read_photometry(tmp_path / file, NEAR))


@pytest.mark.parametrize("key", [None, "detections"])
def test_a_brokers_json_is_read(saved_table, key):
    text = survey_table("mjd,magpsf,sigmapsf,isdiffpos", "{mjd},{size},{size_err},{sign}")
    records = [{name: json.loads(cell) for name, cell in row.items()} for row in csv.DictReader(text.splitlines())]
    records.append({"mjd": 57890.1, "magpsf": None, "diffmaglim": 20.3})
    assert_is_the_event(read_photometry(saved_table(json.dumps({key: records} if key else records)), NEAR))


def test_an_atlas_flux_of_minus_99_is_a_measurement(saved_table):
    found = read_photometry(saved_table(table("MJD uJy duJy", "{mjd} {f} 20", "57890.1 -99 20")), NEAR)
    assert found.curve.flux.min() == -99


def test_a_difference_flux_of_another_code_is_not_turned_over(saved_table):
    assert_is(read_photometry(saved_table(table("hjd delta_flux flux_err", "{t} {f} 20")), NEAR), "fluxes")


def test_alerts_without_their_signs_get_a_warning(saved_table):
    found = read_photometry(saved_table(table("ant_mjd,ant_passband,ant_mag,ant_magerr", "{mjd},R,{m},0.02")), NEAR)
    assert_is(found, "magnitudes")
    assert "not `isdiffpos`" in found.warnings[-1]


def test_zero_points_that_may_not_have_been_applied_get_a_warning(saved_table):
    found = read_photometry(saved_table(survey_table("hjd flux flux_err zp", "{t} {f} 20 {zp}")), NEAR)
    assert_is_the_event(found)
    assert "`zp` vary" in found.warnings[0]


def test_fluxes_against_two_references_get_a_warning(saved_table):
    row = " {n} 500 ZTF_r 0 {zp} {t} {counts} {counts_err} 5.2 60.0 2457200.5 0"
    path = saved_table(survey_table(ZTF_FORCED, row, " 30 1549 ZTF_r 0 26.1 2457890.1 90.0 30.0 5.2 60.0 2457200.5 0"))
    assert "`field` holds 1549, 500" in read_photometry(path, NEAR).warnings[-1]
    assert_is_the_event(read_photometry(path, NEAR, where={"field": 500}))


def test_the_tess_pipelines_own_file_gives_the_flux_that_is_not_detrended(saved_table):
    columns = [
        fits.Column("TIME", "D", "BJD - 2457000, days", array=[*MORE["tess"], np.nan]),
        fits.Column("SAP_FLUX", "D", "e-/s", array=[*FLUXES, np.nan]),
        fits.Column("SAP_FLUX_ERR", "D", "e-/s", array=[20] * 31),
        fits.Column("PDCSAP_FLUX", "D", "e-/s", array=[900] * 31),
        fits.Column("PDCSAP_FLUX_ERR", "D", "e-/s", array=[9] * 31),
        fits.Column("QUALITY", "J", array=[0] * 31),
    ]
    hdus = [fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns), fits.ImageHDU(np.ones((3, 3), "i4"))]
    fits.HDUList(hdus).writeto(file := io.BytesIO())
    assert_is_the_event(read_photometry(saved_table(file.getvalue()), NEAR))


def test_viziers_description_of_a_column_gives_its_offset(saved_table):
    header = (
        "#Column\tTime\t(F9.3)\tHeliocentric date (HJD-2457000)\t[ucd=time]\nTime;Imag;e_Imag\nd;mag;mmag\n---;--;--"
    )
    assert_is(read_photometry(saved_table(survey_table(header, "{tess};{m};20")), NEAR), "magnitudes")


def test_any_tables_numbers_are_read_by_name(saved_table):
    found = read_numbers(saved_table(table("# a chain\nt_0,u_0,walker,s", "{t},{a},w{n},{n}")))
    assert list(found) == ["t_0", "u_0", "s"]
    assert found["t_0"].tolist() == TIMES.tolist()
    assert list(read_numbers(saved_table(table("", "{t} {a}")))) == ["1", "2"]
    with pytest.raises(InputError, match="line 12"):
        read_numbers(saved_table(table("t_0 u_0", "{t} {a}", "2457890.1 oops")))
