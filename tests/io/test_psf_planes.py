"""Files that hold a PSF, in the forms in which people have them."""

import numpy as np
import pytest
from astropy.io import fits

from lensblend.errors import FrameError
from lensblend.io.psf_planes import read_psf_image
from lensblend.simulation import Psf

STAR = Psf(8.0).image((48, 48), (23.5, 23.5)).astype(np.float32)


def image(data=STAR, **cards):
    return [fits.PrimaryHDU(data, fits.Header(cards))]


def beside_a_frame():
    return [fits.PrimaryHDU(np.ones((60, 60))), fits.ImageHDU(STAR, fits.Header({"OVERSAMP": 2}), name="PSF")]


def stpsf_grid():
    places = {f"DET_YX{3 * i + j}": f"({100.0 * i}, {100.0 * j})" for i in range(3) for j in range(3)}
    return image(np.array([STAR if index == 4 else STAR**2 for index in range(9)]), OVERSAMP=2, **places)


@pytest.mark.parametrize("form", [lambda: image(OVERSAMP=2), beside_a_frame, stpsf_grid])
def test_each_form_gives_the_star_and_its_oversampling(form, tmp_path):
    fits.HDUList(form()).writeto(tmp_path / "psf.fits")
    psf = read_psf_image(tmp_path / "psf.fits")
    np.testing.assert_allclose(psf.image, STAR)
    assert psf.oversampling == 2


@pytest.mark.parametrize(
    ("hdus", "cause"),
    [
        (image(None), "no image"),
        (image(0 * STAR), "no light"),
        (image(np.where(STAR.max() == STAR, np.nan, STAR)), "blank"),
        (image(STAR + STAR.max()), "take the sky out"),
        (image(STAR[24:, 24:]), "centre the star"),
        (image(OVERSAMP=0), "OVERSAMP must be"),
        (image(OVERSAMP="four"), "OVERSAMP must be"),
        (image(OVERSAMP=20), "covers under"),
    ],
)
def test_what_is_no_psf_is_refused_with_the_cause(hdus, cause, tmp_path):
    fits.HDUList(hdus).writeto(tmp_path / "psf.fits")
    with pytest.raises(FrameError, match=cause):
        read_psf_image(tmp_path / "psf.fits")
