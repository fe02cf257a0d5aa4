"""Small files that claim, or unpack to, far more than any real one."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from lensblend.data.box import Box
from lensblend.errors import FrameError
from lensblend.io import limits
from lensblend.io.chips import list_chips
from lensblend.io.readers import open_image_file

PIXELS = np.arange(400, dtype=np.int16).reshape(20, 20)


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.fits", content)
    return packed.getvalue()


PACKERS = {"plain": bytes, "gzip": gzip.compress, "bzip2": bz2.compress, "zip": zipped}
PACKERS["xz"] = lambda content: lzma.compress(content, preset=0)
each_packer = pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)


def written(*hdus):
    fits.HDUList(list(hdus)).writeto(content := io.BytesIO())
    return content.getvalue()


def header(*sides):
    cards = {"SIMPLE": True, "BITPIX": 16, "NAXIS": len(sides)}
    return fits.Header(cards | {f"NAXIS{axis}": side for axis, side in enumerate(sides, 1)}).tostring().encode()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("limits") / "a.fits"

    def first_image(content):
        path.write_bytes(content)
        with open_image_file(path) as file:
            return [chip.plane.read(Box.of(chip.shape)) for chip in list_chips(file)]

    return first_image


@each_packer
def test_a_header_with_no_end_is_refused(read, pack):
    with pytest.raises(FrameError, match="no END within the limit"):
        read(pack(header(20, 20).replace(b"END", b"   ") + b" " * 80 * limits.MAX_HEADER_CARDS))


@each_packer
def test_what_follows_the_last_image_is_not_read(read, pack):
    content = pack(written(fits.PrimaryHDU(PIXELS)) + bytes(5_000_000))
    tracemalloc.start()
    (pixels,) = read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (pixels == PIXELS).all()
    assert peak < 2_000_000


@each_packer
def test_an_image_is_refused_by_its_header_alone(read, pack):
    with pytest.raises(FrameError, match="claims 40,000 × 40,000 pixels"):
        read(pack(header(40_000, 40_000)))


def test_a_small_file_may_not_unpack_to_a_huge_one(read):
    with pytest.raises(FrameError, match="would unpack to"):
        read(bz2.compress(header(16_000, 16_000)))


def test_extensions_and_their_cards_are_counted(read):
    extension = fits.ImageHDU().header.tostring().encode()
    with pytest.raises(FrameError, match="1,000 extensions"):
        read(gzip.compress(header() + extension * 1001))
    long = header().replace(b"END", b"   ") + b" " * 2880 * 1000 + b"END".ljust(2880)
    with pytest.raises(FrameError, match="headers together"):
        read(gzip.compress(long + extension * 50))


def test_a_tile_may_not_unpack_to_more_than_its_pixels(read):
    noise = np.random.default_rng(0).integers(0, 30_000, (300, 300), dtype=np.int16)
    content = written(fits.PrimaryHDU(), fits.CompImageHDU(noise, compression_type="GZIP_1", tile_shape=noise.shape))
    assert (read(content)[0] == noise).all()
    start, zeros = content.index(b"\x1f\x8b"), gzip.compress(bytes(2_000_000))
    with pytest.raises(FrameError, match="tile unpacks to more"):
        read(content[:start] + zeros + content[start + len(zeros) :])


@given(st.integers(0, 16), st.sampled_from(["-1", "0", "3", "999999999999", "1.5", "T", "'x'", ""]), st.booleans())
def test_a_spoilt_size_gives_pixels_or_a_reason(read, card, value, packed):
    content = bytearray(written(fits.PrimaryHDU(PIXELS), fits.ImageHDU(PIXELS)))
    start = 80 * card if card < 8 else 5760 + 80 * (card - 8)
    content[start + 10 : start + 30] = value.rjust(20).encode()
    with suppress(FrameError):
        assert all(pixels.ndim == 2 for pixels in read(gzip.compress(content) if packed else content))
