"""Pixels that are mapped straight from the file, against astropy's."""

import numpy as np
import pytest
from astropy.io import fits

from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.io.cards import read_cards
from lensblend.io.readers import open_image_file

BOX = Box(3, 5, 17, 11)


def write(path, dtype, *cards):
    """A cube behind a table. The cards are given as text, and written as they are."""
    cube = np.random.default_rng(0).integers(0, 9, (2, 12, 20)).astype(dtype)
    image = fits.ImageHDU(cube, fits.Header([(f"SPARE{index}", 0) for index in range(len(cards))]))
    table = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=np.arange(500.0))])
    fits.HDUList([fits.PrimaryHDU(), table, image]).writeto(path)
    content = path.read_bytes()
    for index, card in enumerate(cards):
        start = content.index(f"SPARE{index}".encode())
        content = content[:start] + card.ljust(80).encode() + content[start + 80 :]
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("dtype", "cards", "is_plain"),
    [
        *((dtype, [], True) for dtype in ("u1", "i2", "u2", "u4", "u8", "f4", "f8")),
        ("i2", ["BSCALE  = 2.5E-1 / a step", "BZERO   =  -7.", "BLANK   =  3"], True),
        ("f4", ["exptime=30 / broken", "HIERARCH ESO DET GAIN = 2.1", "HISTORY one", "HISTORY two", "A = 'b"], True),
        ("f4", ["OBJECT  = 'a long &'", "CONTINUE  'name'"], True),
        ("i4", ["BSCALE  = 2.5D-1"], False),
        ("i4", ["BZERO   = 5", "BZERO   = 6"], False),
    ],
)
def test_a_plane_is_the_same_with_and_without_astropy(tmp_path, dtype, cards, is_plain):
    write(tmp_path / "frame.fits", dtype, *cards)
    with open_image_file(tmp_path / "frame.fits") as file:
        quick = file.plane(2)
        found = quick.read(BOX, 1), quick.read_flags(BOX, 1), quick.shape, quick.ceiling
        assert ("hdus" not in vars(file)) == is_plain
        (plain,) = file.planes()
        np.testing.assert_equal(found, (plain.read(BOX, 1), plain.read_flags(BOX, 1), plain.shape, plain.ceiling))
        assert quick.cards == read_cards(file.hdus[0].header, file.hdus[2].header)


def test_a_file_that_was_cut_short_is_refused(tmp_path):
    path = tmp_path / "frame.fits"
    write(path, "f8")
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(FrameError, match="truncated"), open_image_file(path) as file:
        file.plane(2).read(BOX)
