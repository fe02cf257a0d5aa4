"""A PSF of the user's own, or of an archive, from the settings or the frames to the light curve."""

import numpy as np
import pytest
from astropy.io import fits

from lensblend.errors import InputError
from lensblend.simulation import Blend, Psf
from trials import BLEND, Trial, small_event

FAINT_STARS = [Blend(4000, offset=(-18, 14)), Blend(3000, offset=(17, 16)), Blend(5000, offset=(15, -19))]


def write_psf(path, fwhm, oversampling=4):
    image = Psf(fwhm * oversampling).image((30 * oversampling,) * 2, (15 * oversampling - 0.5,) * 2)
    fits.writeto(path, image, fits.Header({"OVERSAMP": oversampling}), overwrite=True)


@pytest.fixture
def cutouts(tmp_path):
    event = small_event(3, size=56, density=0.0, dither=0.7, blends=[BLEND, *FAINT_STARS])
    return Trial.written(event, tmp_path)


def photometry_log(trial):
    return (trial.out / "work/photometry/record.json").read_text()


def test_a_psf_file_serves_cutouts_with_few_stars_and_a_change_to_it_redoes_only_the_photometry(cutouts):
    path = cutouts.folder / "psf.fits"
    write_psf(path, 3.4)
    cutouts.settings["instrument"] = {"psf": "psf.fits"}
    cutouts.run("photometry")
    assert "starts from the one in psf.fits" in photometry_log(cutouts)
    curve = cutouts.curve
    magnification = [frame.magnification for frame in cutouts.truth(curve)]
    f_s, f_b = np.polyfit(magnification, curve["flux"].value, 1, w=1 / curve["delta_flux_err"].value) / cutouts.unit()
    assert f_s == pytest.approx(cutouts.simulation.f_s["I"], rel=0.06)
    assert f_b == pytest.approx(BLEND.flux, rel=0.2)
    assert not cutouts.run("photometry")

    write_psf(path, 13.6, oversampling=1)  # as if the card were lost
    ingested = (cutouts.out / "work/ingest/record.json").stat().st_mtime_ns
    cutouts.run("photometry")
    assert (cutouts.out / "work/ingest/record.json").stat().st_mtime_ns == ingested
    assert any("OVERSAMP" in warning for warning in cutouts.results["warnings"])

    path.unlink()
    with pytest.raises(InputError, match=r"psf\.fits, which does not exist"):
        cutouts.run("photometry")


def test_the_psf_that_came_with_the_references_frame_is_used(cutouts):
    for frame in cutouts.simulation.frames:
        plane = fits.ImageHDU(frame.psf.image((25, 25), (12, 12)), name="PSF")
        fits.append(cutouts.settings["frames"] / frame.name, plane.data, plane.header)
    cutouts.run("photometry")
    assert "starts from the one that came with" in photometry_log(cutouts)
