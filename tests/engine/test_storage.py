import numpy as np
import pytest

from lensblend.engine.storage import Store
from lensblend.errors import StageError

ARRAYS = {
    "image": np.arange(12, dtype=np.float16).reshape(3, 4),
    "by_columns": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
    "big_endian": np.arange(3, dtype=">i2"),
    "mask": np.array([True, False]),
    "empty": np.zeros((0, 2)),
    "number": np.array(2.5),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_the_store_reads_what_numpy_reads(tmp_path, name):
    store = Store(tmp_path)
    store.save("key", **ARRAYS)
    store.save_image("key", name, ARRAYS[name])
    plain, mapped = np.load(tmp_path / f"key.{name}.npy"), store.open_image("key", name)
    for found in (mapped, store.load("key")[name]):
        np.testing.assert_array_equal(found, plain, strict=True)
    assert not mapped.flags.writeable


def test_the_archives_of_earlier_releases_are_read(tmp_path):
    np.savez(tmp_path / "key.npz", **ARRAYS)
    np.testing.assert_equal(Store(tmp_path).load("key"), ARRAYS)


def test_no_python_object_is_stored_or_read(tmp_path):
    objects = np.array([print], object)
    with pytest.raises(TypeError, match="Python objects"):
        Store(tmp_path).save("key", objects=objects)
    np.save(tmp_path / "key.objects.npy", objects)
    with pytest.raises(StageError, match="damaged"):
        Store(tmp_path).open_image("key", "objects")


@pytest.mark.parametrize("spoil", [lambda b: b[:200], lambda b: b[:190] + b"?" + b[191:], lambda b: b""])
def test_a_damaged_file_is_named(tmp_path, spoil):
    Store(tmp_path).save("key", **ARRAYS)
    (tmp_path / "key.arrays").write_bytes(spoil((tmp_path / "key.arrays").read_bytes()))
    with pytest.raises(StageError, match=r"key\.arrays is damaged"):
        Store(tmp_path).load("key")


def test_a_mask_comes_back_whole_from_a_small_file_and_is_named_when_damaged(tmp_path):
    mask = np.zeros((300, 200), np.uint8)
    mask[:, 17], mask[:5] = 2, 129
    store = Store(tmp_path)
    store.save_mask("key", mask)
    np.testing.assert_array_equal(store.load_mask("key"), mask, strict=True)
    (path,) = tmp_path.iterdir()
    assert path.stat().st_size < mask.nbytes / 20
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(StageError, match=f"{path.name} is damaged"):
        store.load_mask("key")
