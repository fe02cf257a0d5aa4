"""Output folders that earlier releases wrote, with their simulated frames and their settings.

Release 0.1.0 (commit ab6fbe7) had six frames and a given model. Release 0.2.0 (commit c4cfeb1) had thirteen frames in
two bands, with a given and a fitted model. A release's archives, each under 1 MB, together hold all but the report's
cache of drawn figures.
"""

import runpy
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import lensblend

HERE = Path(__file__).parent
FRAMES = {"0.1.0": 6, "0.2.0": 13}  # by release


@pytest.fixture(params=FRAMES)
def release(request):
    return request.param


@pytest.fixture
def out(release, tmp_path, monkeypatch):
    for path in HERE.glob(f"{release}-*.tar.xz"):
        with tarfile.open(path) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(tmp_path)
    # The folder remembers where it was made, and something else may lie there now.
    manifest = tmp_path / "out" / "lensblend.json"
    manifest.write_text(manifest.read_text(encoding="utf-8").replace("/tmp/event", str(tmp_path)), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "out"


def keys(value, above=""):
    """The path of every key in some JSON, those of the items of its lists included."""
    if isinstance(value, list):
        return {name for item in value for name in keys(item, f"{above}[]")}
    if not isinstance(value, dict):
        return set()
    return {name for key, item in value.items() for name in (f"{above}.{key}", *keys(item, f"{above}.{key}"))}


def columns(out):
    """The names of the columns of each table in the folder, by its path."""
    return {path: Table.read(path).colnames for path in out.rglob("*.ecsv")}


def files(out):
    """The products that are not figures, whose choice may change."""
    paths = (path.relative_to(out) for path in out.rglob("*.*"))
    return {path for path in paths if path.parts[0] not in ("work", "figures")}


def test_it_opens_and_is_judged_again_without_its_frames(release, out, command):
    shutil.rmtree(out.parent / "frames")
    event = lensblend.open_event(out)
    before = event.results
    old_b = event.image("true", "I").data
    assert (before["version"], len(event.lightcurve)) == (release, FRAMES[release])

    status, shown, _ = command("status", out)
    assert (status, shown.count(f"lensblend {release}")) == (0, 9)
    assert command("export", out, "frame_0001.fits")[0] == 0
    assert np.isfinite(fits.getdata(out / "export" / "frame_0001_matched.fits", "SCI")).mean() > 0.5
    for stage in ("report", "diagnose", "report"):
        status, _, errors = command(stage, out, "--jobs", 1)
        assert status == 0, errors
        assert keys(before) - keys(event.results) == set(), stage
    assert "Hidden stars" in (out / "report.html").read_text(encoding="utf-8")
    for name, old in before["models"].items():
        new = event.results["models"][name]
        assert new["verdict"] == old["verdict"] == "offset"
        assert new["parameters"] == old["parameters"]
        for band, fluxes in old["bands"].items():
            assert new["bands"][band]["f_s"] == fluxes["f_s"]
            assert new["bands"][band]["dx"] == pytest.approx(fluxes["dx"], abs=0.2)
    np.testing.assert_array_equal(event.image("true", "I").data, old_b)


def test_a_run_goes_on_from_it_and_keeps_every_file_key_and_column(out, command):
    event = lensblend.open_event(out)
    before = event.results
    old_columns = columns(out)
    old_files = files(out)
    status, _, errors = command("run", "--out", out, "--jobs", 1)
    assert status == 0, errors
    assert keys(before) - keys(event.results) == set()
    assert old_files - files(out) == set()
    new_columns = columns(out)
    for path, names in old_columns.items():
        assert [name for name in names if name not in new_columns[path]] == [], path.name
    curve = out / "lightcurve.ecsv"
    assert new_columns[curve][: len(old_columns[curve])] == old_columns[curve]
    old = before["models"]["true"]["bands"]["I"]
    new = event.results["models"]["true"]["bands"]["I"]
    # The unit of flux is the reference's, which may be another frame now.
    assert new["f_b"] / new["f_s"] == pytest.approx(old["f_b"] / old["f_s"], abs=2 * new["f_b_err"] / new["f_s"])


@pytest.mark.parametrize("release", ["0.2.0"])
def test_a_program_for_release_0_2_still_works(out):
    """It asserts what it expects, and did so under that release too."""
    assert runpy.run_path(str(HERE / "program_for_0_2.py"))["mine"].verdict == "offset"
