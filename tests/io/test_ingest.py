"""The stage as a whole."""

import gc
import os
import shutil

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from lensblend.data.box import Box
from lensblend.engine.workspace import Workspace
from lensblend.errors import FrameError, InputError
from lensblend.records import ingest_store
from lensblend.records.ingest import Ingested
from lensblend.stages import ingest
from lensblend.steps.prepare import GivenFrame, prepare


def test_useless_frames_are_set_aside_with_a_reason(camera):
    good = camera.write("good.fits")
    shutil.copy(good, camera.folder / "good (copy).fits")
    pixels, header = fits.getdata(good, header=True)
    fits.CompImageHDU(pixels, header).writeto(camera.folder / "good.fits.fz")
    camera.write("dead.fits", np.zeros((128, 128), np.int16))
    camera.write("nans.fits", np.full((128, 128), np.nan))
    camera.write("cloud.fits", camera.counts(np.full((128, 128), 3000.0)))
    camera.write("dawn.fits", np.minimum(camera.counts(camera.light() + 119400), 60000), SATURATE=60000)
    camera.write("tiny.fits", pixels[:4, :4])
    (camera.folder / "page.fits").write_text("<html>404</html>")
    (camera.folder / "link.fits").symlink_to("nowhere")
    record = camera.ingest()
    expected = {
        "good (copy).fits": "duplicate",
        "good.fits.fz": "duplicate",
        "dead.fits": "blank",
        "nans.fits": "blank",
    }
    expected |= {"cloud.fits": "clouded", "dawn.fits": "saturated", "tiny.fits": "4 × 4", "page.fits": "not FITS"}
    expected |= {"link.fits": "gone"}
    assert [frame.name for frame in record.frames] == ["good.fits"]
    for name, word in expected.items():
        assert word in record.set_aside[name]


def test_the_targets_frame_is_the_duplicate_that_stays(camera):
    shutil.copy(camera.write("a.fits"), camera.folder / "a copy.fits")
    assert list(camera.ingest({"frame": "a copy.fits", "x": 9, "y": 9}).set_aside) == ["a.fits"]


def test_calibration_frames_alone_are_an_input_error(camera):
    camera.write(IMAGETYP="bias")
    with pytest.raises(InputError, match="only 1 bias"):
        camera.ingest()


def test_frames_named_for_their_flat_fielding_are_science(camera):
    camera.write("flat_001.fits")
    assert len(camera.ingest().frames) == 1


def test_frames_with_bare_headers_are_ordered_by_name_with_one_warning_for_each_lack(camera):
    for number in (9, 10, 11):
        camera.write(f"f{number}.fits", DATE__OBS=None, RA=None, FILTER=None)
    record = camera.ingest()
    assert [(frame.name, frame.timed) for frame in record.frames] == [(f"f{n}.fits", False) for n in (9, 10, 11)]
    assert (np.diff([frame.hjd for frame in record.frames]) > 0).all()
    assert [sum(word in text for text in record.warnings) for word in ("no time", "pointing", "no band")] == [1, 1, 1]


def test_a_frame_without_a_time_goes_between_its_neighbours(camera):
    camera.write("1.fits"), camera.write("2.fits", DATE__OBS=None), camera.write("3.fits")
    frames = camera.ingest().frames
    assert [(frame.name, frame.timed) for frame in frames] == [("1.fits", True), ("2.fits", False), ("3.fits", True)]


def test_only_new_or_changed_frames_are_read_again(camera, monkeypatch):
    camera.write("a.fits"), camera.write("b.fits")
    before, seen = camera.ingest(), []
    real = ingest_store.measure_file
    monkeypatch.setattr(
        ingest_store, "measure_file", lambda file, *a, **k: seen.append(file.name) or real(file, *a, **k)
    )
    inputs = ingest.inputs(camera.settings())
    camera.write("b.fits"), camera.write("c.fits")
    assert ingest.inputs(camera.settings()) != inputs
    camera.folder = camera.folder.rename(camera.folder.with_name("moved é"))
    camera.workspace = Workspace(camera.workspace.root.rename(camera.workspace.root.with_name("elsewhere")))
    after = camera.ingest({"ra": 90.0, "dec": 30.0}, band="I/c")
    assert seen == ["b.fits", "c.fits"]
    assert after.frames[0].key == before.frames[0].key
    assert (before.frames[0].hjd - after.frames[0].hjd) * 86400 == pytest.approx(985, abs=10)
    assert camera.load(after.frames[0]).image.shape == (128, 128)


def test_the_record_survives_json_and_holds_no_pixels(camera):
    path = camera.write(os.fsdecode(b"caf\xe9 #1%.fits"))
    record = camera.ingest()
    assert Ingested.model_validate_json(record.model_dump_json()) == record
    assert np.array_equal(camera.load(record.frames[0]).image, fits.getdata(path))
    assert (
        len(ingest_store.load_stars(camera.workspace.store("ingest").entry(record.frames[0].key)).x)
        == record.frames[0].star_count
    )
    assert sum(file.stat().st_size for file in camera.workspace.root.rglob("*.*")) < 0.2 * path.stat().st_size


def test_a_file_that_changed_or_went_is_not_read(camera):
    path = camera.write()
    (frame,) = camera.ingest().frames
    os.utime(path, (0, 0))
    with pytest.raises(FrameError, match="has changed"):
        camera.load(frame)
    path.unlink()
    with pytest.raises(FrameError, match="is gone"):
        camera.load(frame)


def test_loaded_frames_hold_no_file_open(camera):
    camera.write("bias.fits", np.full((128, 128), 5, np.uint16), IMAGETYP="bias")
    camera.write(pixels=camera.counts(camera.light()).round())
    (frame,) = camera.ingest().frames
    gc.collect()
    before = len(os.listdir("/dev/fd"))  # noqa: PTH208
    kept = [camera.load(frame) for _ in range(20)]
    assert len(os.listdir("/dev/fd")) - before < len(kept) / 10  # noqa: PTH208


@pytest.mark.parametrize("dtype", [">f8", "uint16"])
def test_a_bare_array_becomes_the_frame_that_its_file_does(camera, prepared, dtype):
    pixels = np.minimum(camera.counts(camera.light(brightest=3e5)), 65535).astype(dtype)
    pixels[40, 50], pixels[:, 90] = 9000, 100
    _, stored = camera.reduce(pixels)
    before = pixels.copy()
    frame = prepared(pixels, gain=camera.gain, read_noise=camera.read_noise)[0].frame
    assert {1 << bit for bit in (1, 2, 3)} <= set(frame.mask.flat)
    assert np.array_equal(frame.image, stored.image)
    assert np.array_equal(frame.mask, stored.mask)
    assert np.array_equal(frame.noise.variance(frame.image), stored.noise.variance(frame.image))
    assert np.array_equal(pixels, before)


def test_a_series_of_arrays_gives_the_masks_noise_warnings_and_notes_of_its_files(camera):
    """Sharp stars, a hot pixel and a wrong gain: all that takes several frames to see."""
    images = {}
    for number in range(6):
        pixels = camera.counts(np.roll(camera.light(fwhm=2.2), 9 * number, axis=0) + 400 * number)
        pixels[50, 60] += 300
        images[camera.write(f"{number}.fits", pixels, GAIN=None, RDNOISE=None).name] = pixels
    of_files = camera.ingest(gain=5.0, read_noise=8.0)
    given = [GivenFrame(name, pixels, 2457912.0, 2457912.0, "I") for name, pixels in images.items()]
    of_arrays = prepare(given, camera.settings(gain=5.0, read_noise=8.0), None)
    assert "contradicts the gain" in " ".join(of_files.warnings)
    assert "hot pixels" in of_files.notes[0]
    assert (of_arrays.ingested.warnings, of_arrays.ingested.notes) == (of_files.warnings, of_files.notes)
    for record in of_files.frames:
        stored, in_memory = camera.load(record), of_arrays.pixels[record.name].read(Box.of(record.shape))
        assert np.array_equal(in_memory.mask, stored.mask)
        assert np.array_equal(in_memory.noise.variance(stored.image), stored.noise.variance(stored.image))


def test_a_bare_arrays_mask_is_kept_and_its_shape_checked(camera, prepared):
    pixels, mask = camera.counts(camera.light()), np.zeros((128, 128), bool)
    mask[5, 7] = True
    assert prepared(pixels, mask=mask)[0].frame.mask[5, 7]
    assert "mask has the shape" in prepared(pixels, mask=mask[1:])[0]


def test_different_frames_that_share_a_time_are_warned_of(camera):
    light, when = camera.light(), {"DATE__OBS": "2017-06-01T03:00:00"}
    camera.write("a.fits", **when), camera.write("later.fits")
    camera.write("b.fits", camera.counts(ndimage.shift(light, (3.4, 1.5), mode="nearest")), **when)
    camera.write("other site.fits", camera.counts(light[::-1]), TELESCOP="T", FILTER="V", **when)
    (warning,) = camera.ingest().warnings
    assert "2 different frames of I share a time" in warning
    assert "a.fits and b.fits" in warning


def test_weight_and_mask_files_are_read_with_their_frame(camera):
    pixels, header = fits.getdata(camera.write("a.fits"), header=True)
    weight, mask = 1 / (pixels / camera.gain + 16), np.zeros(pixels.shape, np.uint8)
    weight[9, 10], mask[20, 30] = 0, 1
    fits.writeto(camera.folder / "a.weight.fits", weight, header)
    fits.writeto(camera.folder / "a_mask.fits.gz", mask, header)
    camera.write("b_sci.fits"), camera.write("b_wht.fits", weight[:64])
    record = camera.ingest()
    assert ([frame.name for frame in record.frames], record.set_aside) == (["a.fits", "b_sci.fits"], {})
    assert np.argwhere(camera.load(record.frames[0]).mask).tolist() == [[9, 10], [20, 30]]
    assert "In b_sci.fits, the weight file beside the frame was not used" in record.warnings[0]
    fits.writeto(camera.folder / "a_mask.fits.gz", mask.T, header, overwrite=True)
    assert np.argwhere(camera.load(camera.ingest().frames[0]).mask).tolist() == [[9, 10], [30, 20]]
