import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import lensblend
from lensblend.data.frame import Defect
from lensblend.engine.context import Context
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError
from lensblend.records.datasets import stored_frame
from lensblend.records.ingest_store import load_frame
from lensblend.registration.stars import find_stars
from lensblend.settings.schema import Settings, Target
from lensblend.simulation import Psf, Scenario, render, simulate, write_frames
from lensblend.simulation.event import DIRECTION
from lensblend.stages import ingest, opening, register

EVENT = Scenario(size=160, frames={"I": 6, "V": 2}, dither=6, rotation=1.0, source=(70.2, 90.4), source_flux=60_000)
FIRST = "frame_0000.fits"
SKY = {"ra": DIRECTION[0], "dec": DIRECTION[1]}


@pytest.fixture(scope="module")
def truth():
    return simulate(EVENT, seed=3)


@pytest.fixture
def folder(truth, tmp_path):
    write_frames(truth, tmp_path / "frames")
    return tmp_path / "frames"


def workspace_of(folder):
    return Workspace(folder.parent / "out")


def pixels_of(folder, frame):
    return stored_frame(workspace_of(folder).store("register").entry(frame.key))()


def run(folder, *, new_reference=False, **target):
    settings = Settings(frames=[folder]).model_copy(update={"target": Target.model_construct(**target)})
    workspace = workspace_of(folder)
    workspace.save_record("ingest", ingest.run(Context("ingest", settings, workspace)))
    record = register.run(Context("register", settings, workspace, new_reference=new_reference))
    workspace.save_record("register", record)
    return record


def change(path, pixels=lambda image: image, **cards):
    image, header = fits.getdata(path, header=True, memmap=False)
    header.update(cards)
    fits.writeto(path, pixels(image).astype(np.float32), header, overwrite=True)


def redrawn(truth, *, psf=None, scale=1.0, shift=0):
    stars = render((160, 160), truth.field.positions + shift, scale * truth.field.flux, psf or Psf(3.5))
    return lambda image: np.random.default_rng(0).normal(500 + stars, np.sqrt(259 + stars / 2))


def source_misses(folder, record, position):
    frames = (pixels_of(folder, frame) for frame in record.frames)
    return [np.hypot(*(find_stars(f.image, f.mask).positions - position).T).min() for f in frames]


def test_all_bands_land_on_the_named_frames_pixels(folder, truth):
    change(folder / "frame_0002.fits", lambda image: image[::-1])  # and its WCS is now wrong
    change(folder / "frame_0003.fits", lambda image: image[20:140, 10:].T)
    record = run(folder, frame=FIRST, x=71.0, y=91.0)
    assert (record.grid, record.origin, record.shape, record.target) == (FIRST, (0, 0), (160, 160), (70, 90))
    assert [(frame.name, frame.band) for frame in record.frames] == [(frame.name, frame.band) for frame in truth.frames]
    assert max(source_misses(folder, record, truth.source)) < 0.08
    assert (record.set_aside, record.warnings) == ({}, [])
    for frame, true in zip(record.frames, truth.frames, strict=True):
        pixels = pixels_of(folder, frame)
        assert frame.coverage == pytest.approx(np.mean(pixels.mask & Defect.NO_DATA == 0))
        assert not pixels.image.flags.writeable
        if frame.band == "I":
            assert frame.flux_ratio == pytest.approx(true.scale / truth.frames[0].scale, rel=0.12)


def test_a_binned_frame_is_reported_in_the_grids_units(folder, truth):
    plain = run(folder, frame=FIRST).frames[4]
    change(folder / plain.name, lambda image: image.reshape(80, 2, 80, 2).sum(axis=(1, 3)), SATURATE=240_000)
    binned = run(folder, frame=FIRST).frames[4]
    assert binned.name == plain.name
    assert binned.sky == pytest.approx(plain.sky, rel=0.05)
    assert binned.flux_ratio == pytest.approx(plain.flux_ratio, rel=0.1)
    assert plain.fwhm < binned.fwhm < 1.3 * plain.fwhm


def test_spoiled_frames_are_set_aside_with_their_reasons(folder, truth):
    other = simulate(replace(EVENT, frames={"I": 1}, fwhm=2.2), seed=9).frames[0].pixels.image
    names = [frame.name for frame in truth.frames if frame.band == "I"]
    change(folder / names[0], lambda image: other)
    change(folder / names[1], redrawn(truth, scale=0.03))
    change(folder / names[2], redrawn(truth, psf=Psf(6.0, 5.0)))
    change(folder / names[3], lambda image: image / 150)
    record = run(folder)
    assert record.set_aside.keys() == set(names[:4])
    for name, word in zip(names, ["another field", "clouded", "trailed", "of their usual light"], strict=False):
        assert word in record.set_aside[name]
    assert record.grid not in record.set_aside
    with pytest.raises(InputError, match="match none"):
        run(folder, frame=names[0])
    with pytest.raises(InputError, match=r"set aside \(it is trailed"):
        run(folder, frame=names[2])


def test_a_frame_that_misses_the_window_is_set_aside(folder, truth):
    change(folder / "frame_0001.fits", redrawn(truth, shift=(-61, 0)))
    record = run(folder, frame=FIRST, x=10.0, y=150.0, window=64)
    assert (record.origin, record.shape, record.target) == ((0, 96), (64, 64), (9, 53))
    assert list(record.set_aside) == ["frame_0001.fits"]
    assert "barely overlaps" in record.set_aside["frame_0001.fits"]


def test_a_window_holds_the_same_pixels_and_reads_only_its_section(folder, monkeypatch):
    whole = pixels_of(folder, run(folder, frame=FIRST).frames[3]).image
    boxes = []
    monkeypatch.setattr(opening, "load_frame", lambda *job: boxes.append(job[2]) or load_frame(*job))
    record = run(folder, frame=FIRST, x=71.0, y=91.0, window=64)
    assert (record.origin, record.target) == ((38, 58), (32, 32))
    window = pixels_of(folder, record.frames[3]).image
    np.testing.assert_allclose(window, whole[58:122, 38:102], atol=0.2)
    assert max(max(box.shape) for box in boxes) < 112
    np.testing.assert_allclose(WCS(record.wcs).world_to_pixel_values(*DIRECTION), (32.2, 32.4), atol=0.01)


def test_the_grid_the_window_and_the_keys_outlast_new_frames(folder, tmp_path):
    for index, path in enumerate(sorted(folder.iterdir())):
        change(path, CRPIX1=fits.getval(path, "CRPIX1") + index)
    best = run(folder).grid
    shutil.move(folder / best, tmp_path)
    before = run(folder, new_reference=True, window=64, **SKY)
    shutil.move(tmp_path / best, folder)
    after = run(folder, window=64, **SKY)
    assert (after.grid, after.origin, after.target) == (before.grid, before.origin, before.target)
    assert {frame.key for frame in before.frames} < {frame.key for frame in after.frames}
    assert run(folder, new_reference=True).grid == best
    (folder / best).unlink()
    assert "no longer serves" in run(folder).warnings[0]


def test_moving_the_target_keeps_every_key(folder):
    assert run(folder, frame=FIRST, x=50.0, y=50.0).frames == run(folder, frame=FIRST, x=90.0, y=20.0).frames


def test_a_file_that_comes_back_is_not_held_against_its_frame(folder, tmp_path):
    run(folder, frame=FIRST)
    shutil.move(folder / "frame_0001.fits", tmp_path)
    context = Context("register", Settings(target={"frame": FIRST}), workspace_of(folder), redo=True)
    assert "is gone" in register.run(context).set_aside["frame_0001.fits"]
    shutil.move(tmp_path / "frame_0001.fits", folder)
    assert run(folder, frame=FIRST).set_aside == {}


def test_ra_and_dec_go_by_the_consensus_of_wrong_wcss(folder, truth):
    for path, error in zip(sorted(folder.iterdir()), [9, -3, 2, 0.2, -0.3, 40, -2, -4], strict=True):
        change(path, CRPIX1=fits.getval(path, "CRPIX1") + error)
    np.testing.assert_allclose(run(folder, frame=FIRST, **SKY).target, truth.source, atol=0.3)


def test_x_and_y_alone_mean_the_first_frame_with_a_warning(folder):
    record = run(folder, x=71.0, y=91.0)
    assert record.grid == FIRST
    assert FIRST in record.warnings[0]


def test_the_grid_frame_may_be_named_with_its_folder(folder):
    assert run(folder, frame="frames/frame_0005.fits").grid == "frame_0005.fits"


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"frame": "frame_005.fits"}, r"not among the science frames.*names: frame_0005\.fits"),
        ({"frame": FIRST, "x": 161.0, "y": 5.0}, r"x = 161\.0, y = 5\.0, is off the frame"),
        ({"ra": DIRECTION[0], "dec": DIRECTION[1] + 1}, "off the frame.*ra and dec"),
        ({"ra": DIRECTION[0] - 180, "dec": -DIRECTION[1] + 5}, "no frame's WCS reaches"),
    ],
)
def test_a_bad_target_is_explained(folder, target, message):
    with pytest.raises(InputError, match=message):
        run(folder, **target)


def test_ra_and_dec_need_a_wcs(truth, tmp_path):
    write_frames(truth, tmp_path / "frames", wcs=False)
    with pytest.raises(InputError, match="no frame has a WCS"):
        run(tmp_path / "frames", **SKY)


def test_undersampled_frames_register_with_a_warning(tmp_path):
    sharp = simulate(replace(EVENT, fwhm=1.3, fwhm_scatter=0.05, source_flux=5000, frames={"I": 4}), seed=1)
    write_frames(sharp, tmp_path / "frames")
    record = run(tmp_path / "frames", frame=FIRST)
    assert len(record.frames) == 4
    assert "undersampled" in record.warnings[0]
    assert max(source_misses(tmp_path / "frames", record, sharp.source)) < 0.15


def test_real_trailed_and_twilight_frames_are_kept(real_data, tmp_path):
    (tmp_path / "frames").mkdir()
    for path in sorted((real_data / "kb13475" / "frames").iterdir())[::8]:
        shutil.copy(path, tmp_path / "frames")
    record = run(tmp_path / "frames")
    assert len(record.frames) == 17
    assert np.median([frame.residual for frame in record.frames]) < 0.15


def test_frames_that_are_declared_registered_are_neither_blurred_nor_interpolated():
    event = simulate(Scenario(size=96, frames={"I": 3}, fwhm=1.7, dither=0.05, rotation=0.0), seed=3)
    images = [frame.pixels.image for frame in event.frames]
    times = [frame.hjd for frame in event.frames]
    declared = lensblend.register(images, times, config={"instrument": {"registered": True}})
    for index, given in enumerate(images):
        assert np.nanstd(declared.frame(index).data - given) < 0.01
