"""Roman's files, as roman_datamodels and astrocut themselves write them."""

import shutil
import tracemalloc
from pathlib import Path

import asdf
import erfa
import numpy as np
import pytest
from astrocut import ASDFCutout
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.modeling import models
from astropy.time import Time
from astropy.wcs import WCS
from roman_datamodels.datamodels import EpsfRefModel
from scipy.special import ndtr

from lensblend.cli.inspection import inspect_frames
from lensblend.data.box import Box
from lensblend.data.frame import Defect
from lensblend.errors import FrameError, InputError
from lensblend.io.exposure import describe
from lensblend.io.psf_planes import read_user_psf
from lensblend.io.readers import open_image_file
from lensblend.io.roman import asdf_file, transforms
from lensblend.io.times import corrected_dates
from roman_files import DEC, FROM_EARTH, NOISE, RA, SECONDS, SKY, ZERO_POINT, level_2

pytestmark = pytest.mark.filterwarnings("ignore")  # of years beyond the leap seconds, and of astrocut's own extras

SHAPE, CENTRE = (1100, 1000), (40, 1050)  # `data` fills two of LZ4's pieces, which meet at row 1048
NOON = 2461466.0
BOX = Box(10, 1030, 70, 1070)


@pytest.fixture(scope="module")
def image():
    model = level_2(SHAPE, CENTRE)
    model.dq[1040, 20:25] = [1, 1 + 2, 2, 4, 2**31]
    model.err[1041, 20] = 300  # its square is beyond float16
    return model


@pytest.fixture(scope="module")
def whole(image, tmp_path_factory):
    return Path(image.save(tmp_path_factory.mktemp("roman") / "r0000101001001001001_0001_wfi03_f146_cal.asdf"))


@pytest.fixture(scope="module")
def cutter(whole):
    """Its cutout hangs over the left and the upper edge."""
    return ASDFCutout([whole], SkyCoord(RA, DEC, unit="deg"), 128, lite=False)


@pytest.fixture(scope="module")
def cutout(cutter, tmp_path_factory):
    return Path(cutter.write_as_asdf(tmp_path_factory.mktemp("cutouts"))[0])


def misses(cards, wcs, x, y):
    """The mas between the sky that the cards give, and that which `wcs` gives, at 0-based pixels."""
    ours = WCS(fits.Header(cards)).pixel_to_world(x, y)
    return ours.separation(SkyCoord(*wcs(x, y), unit="deg")).to_value("mas")


def test_inspect_shows_the_time_the_filter_and_the_detector(whole, cutout):
    for found in inspect_frames([whole.parent, cutout.parent]):
        entry = found.as_json()
        assert entry["jd_mid_utc"] == pytest.approx(NOON, abs=0.001 / 86400)
        assert (entry["kind"], entry["band"], entry["exposure"]) == ("science", "F146", SECONDS)
        assert found.readings["detector"].value == "WFI03"
        assert (entry["ra"], entry["dec"]) == pytest.approx((RA, DEC), abs=0.03)


def test_the_cards_follow_the_gwcs_without_its_library(image, whole, monkeypatch):
    monkeypatch.delattr(transforms, "_from_library")
    x, y = np.random.default_rng(0).uniform(0, 999, (2, 50))
    assert misses(describe(whole)[0].wcs, image.meta.wcs, x, y).max() < 0.3


@pytest.mark.parametrize("compression", [None, "lz4", "zlib"])
def test_any_layout_gives_the_library_s_pixels_and_sky(tmp_path, compression):
    model = level_2((40, 50), (20, 20))
    if compression == "zlib":  # neither this nor a rotation is what Roman's software writes
        model.meta.wcs.insert_transform("v2v3", models.Rotation2D(40.0))
    path = Path(model.save(tmp_path / "a.asdf", all_array_compression=compression))
    with open_image_file(path) as file:
        data, error, _ = (plane.read(Box(5, 7, 45, 30)) for plane in file.planes())
    assert np.array_equal(data, model.data[7:30, 5:45])
    assert np.array_equal(error, model.err[7:30, 5:45])
    assert misses(describe(path)[0].wcs, model.meta.wcs, np.array([0.0, 49]), np.array([39.0, 0])).max() < 0.3


def test_the_logs_and_the_inverses_are_passed_over_unless_an_anchor_lies_in_them(whole):
    with asdf_file.open_asdf(whole) as file:
        every = asdf_file._parsed(file.text)["roman"]
        assert set(every) - set(file.tree_without_metadata["roman"]) == {"meta"}
        kept = {key: value for key, value in every["meta"].items() if key not in ("cal_logs", "ref_file", "wcs")}
        assert kept.items() <= file.tree["roman"]["meta"].items()
    text = b"a:\n  inverse: &id001 !shift\n    offset: 2\n  b: %s\n"
    assert asdf_file.AsdfFile(whole, None, text % b"3").tree == {"a": {"b": "3"}}
    assert asdf_file.AsdfFile(whole, None, text % b"*id001").tree.at("a", "b", "offset") == "2"


def test_a_box_is_read_without_the_rest_of_a_compressed_file(image, whole):
    tracemalloc.start()
    with open_image_file(whole) as file:
        last_rows = file.plane(0).read(Box(0, 1060, 50, 1100))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert np.array_equal(file.plane(0).read(BOX), image.data[1030:1070, 10:70])
    assert np.array_equal(last_rows, image.data[1060:, :50])
    assert peak < image.data.nbytes / 3


def test_a_cutout_over_the_detector_s_edge_has_its_star_where_its_wcs_says(cutout):
    with asdf.open(cutout) as file:
        data = np.array(file["roman"]["data"])
    assert np.isnan(data[:, :20]).all()
    row, column = np.unravel_index(np.nanargmax(data), data.shape)
    place = WCS(fits.Header(describe(cutout)[0].wcs)).world_to_pixel(SkyCoord(RA, DEC, unit="deg"))
    assert np.hypot(place[0] - column, place[1] - row) < 1  # the correction from the stars is 0.7 pixels


def test_a_window_of_a_whole_image_has_its_flags_errors_and_zero_point(camera, image, whole):
    shutil.copy(whole, camera.folder)
    (camera.folder / whole.name.replace("_cal", "_wcs")).write_text("beside it in the archive")
    record = camera.ingest({"ra": RA, "dec": DEC, "window": 128})
    (frame,) = record.frames
    assert not record.set_aside
    assert (frame.shape, frame.trim_corner) == ((512, 512), (0, 588))
    assert misses(frame.wcs, lambda x, y: image.meta.wcs(x, y + 588), 40.0, 400.0) < 0.3
    assert (frame.unit.name, frame.unit.zero_point) == ("adu / s", pytest.approx(ZERO_POINT, abs=1e-3))

    loaded = camera.load(frame)
    assert loaded.mask[1040 - 588, 20] == Defect.BAD_PIXEL
    assert loaded.mask[1040 - 588, 21] == Defect.SATURATED
    assert not (loaded.mask[1040 - 588, 23:25] & Defect.BAD_PIXEL).any()
    assert not loaded.mask[1041 - 588, 20] & Defect.BAD_PIXEL
    assert np.median(loaded.noise.variance(np.full(frame.shape, SKY))) == pytest.approx(NOISE**2, rel=0.1)
    # The pixel there is 2% smaller than the one for which the zero point holds, so the flat made its star too bright.
    assert loaded.image[1050 - 588, 40] / image.data[1050, 40] == pytest.approx(0.98, abs=0.001)


def test_a_detector_that_misses_the_target_is_set_aside(camera, whole):
    shutil.copy(whole, camera.folder)
    with pytest.raises(InputError, match="the target is not on its detector"):
        camera.ingest({"ra": RA + 0.2, "dec": DEC, "window": 128})


def test_frames_of_two_detectors_are_one_dataset_and_are_dated_from_the_observatory(camera, cutout):
    shutil.copy(cutout, camera.folder)
    level_2((128, 128), (64, 64), detector="WFI11", minutes=12).save(camera.folder / "later.asdf")
    record = camera.ingest({"ra": RA, "dec": DEC})
    assert [(one.name, one.frame_count) for one in record.datasets] == [("F146", 2)]
    assert [frame.detector for frame in record.frames] == ["WFI03", "WFI11"]
    assert not any("L2" in note for note in record.notes)

    assert record.orbits["F146"].at(np.array([NOON]))[0] == pytest.approx(FROM_EARTH, abs=1e-6)
    _, at_the_earth = corrected_dates(np.array([NOON]), (RA, DEC))
    nearer_the_star = FROM_EARTH @ SkyCoord(RA, DEC, unit="deg").cartesian.xyz.value * 499.005  # seconds
    assert abs(nearer_the_star) > 2
    assert (record.frames[0].bjd_tdb - at_the_earth[0]) * 86400 == pytest.approx(nearer_the_star, abs=0.002)


@pytest.mark.parametrize("cards", [{}, {"EPH_TIME": 61465.5, "EPH_X": 0.0, "EPH_Y": 0.0, "EPH_Z": 0.0}])
def test_roman_with_no_ephemeris_is_put_at_l2_and_the_notes_say_so(camera, cards):
    camera.write(TELESCOP="ROMAN", DATE__OBS=Time(NOON, format="jd").isot, **cards)
    record = camera.ingest()
    earth, _ = erfa.epv00(NOON, 0.0)
    assert record.frames[0].from_earth == pytest.approx(0.01 * earth["p"], abs=1e-4)
    assert any("taken to be at the Sun–Earth L2 point" in note for note in record.notes)


def test_a_cutout_with_no_time_says_how_to_cut_it_again(camera, whole, cutter):
    ASDFCutout([whole], SkyCoord(RA, DEC, unit="deg"), 64).write_as_asdf(camera.folder)
    cutter.write_as_fits(camera.folder)
    assert ["lite=False" in found.problem for found in inspect_frames([camera.folder])] == [True, True]
    with pytest.raises(InputError, match=r"all 2 were set aside.*lite=False.*write_as_asdf"):
        camera.ingest()


def test_without_the_extra_the_message_says_how_to_install_it(cutout, monkeypatch):
    monkeypatch.setattr(asdf_file, "_missing_packages", lambda: ["gwcs"])
    with pytest.raises(FrameError, match=r"gwcs cannot be imported.*lensblend\[roman\]"):
        describe(cutout)


@pytest.mark.parametrize("kept", [0.0, 0.01, 0.3, 0.9])
def test_a_file_that_was_cut_short_is_refused(cutout, tmp_path, kept):
    content = cutout.read_bytes()
    (tmp_path / "a.asdf").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(FrameError, match=r"empty|truncated"):
        describe(tmp_path / "a.asdf")


def test_other_asdf_files_are_refused_by_name(tmp_path):
    asdf.AsdfFile({"data": np.ones((50, 50))}).write_to(tmp_path / "other.asdf")
    EpsfRefModel.create_fake_data().save(tmp_path / "epsf.asdf")
    with pytest.raises(FrameError, match="not one of Roman's"):
        describe(tmp_path / "other.asdf")
    with pytest.raises(FrameError, match="no Level 2 image"):
        describe(tmp_path / "epsf.asdf")
    with pytest.raises(InputError, match="not a reference ePSF"):
        read_user_psf(tmp_path / "other.asdf")


@pytest.mark.parametrize("has_pixel", [False, True])
def test_both_forms_of_the_reference_epsf_give_the_psf_with_its_pixel(tmp_path, has_pixel):
    def star(sigma_x, sigma_y, *, has_pixel):
        place = np.arange(-30, 31) / 4
        if has_pixel:
            x, y = (ndtr((place + 0.5) / sigma) - ndtr((place - 0.5) / sigma) for sigma in (sigma_x, sigma_y))
        else:
            x, y = (
                np.exp(-0.5 * (place / sigma) ** 2) / (4 * sigma * np.sqrt(2 * np.pi)) for sigma in (sigma_x, sigma_y)
            )
        return np.outer(y, x)

    model = EpsfRefModel.create_fake_data()
    model.psf = np.tile(star(1.0, 1.0, has_pixel=has_pixel), (2, 3, 3, 1, 1)).astype(np.float32)
    model.psf[0, 1, 2] = star(0.4, 0.6, has_pixel=has_pixel)
    model.meta.oversample = 4
    model.meta.defocus = [0, 1]
    model.meta.spectral_type = ["A0V", "G2V", "M5V"]
    model.meta.pixel_x = model.meta.pixel_y = [4.0, 4091.0, 2047.5]
    psf = read_user_psf(Path(model.save(tmp_path / "epsf.asdf")))
    assert psf.oversampling == 4
    assert psf.image == pytest.approx(star(0.4, 0.6, has_pixel=True), abs=1e-4)
