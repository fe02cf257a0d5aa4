"""An install where neither the package nor the home folder can be written."""

import os
import subprocess
import sys
from pathlib import Path

import lensblend

PROGRAM = """
import numba, numpy
from lensblend.data.compiled import compiled

def double(value):
    return 2 * value

try:
    numba.njit(cache=True)(double)
except RuntimeError:
    print("there is no place for a cache")

import astropy.time, astropy.wcs, matplotlib
from lensblend.io.times import corrected_dates

hjd, bjd = corrected_dates(numpy.array([2460500.0]), (270, -30))
print(compiled()(double)(21), bool(matplotlib.get_cachedir()), hjd.round())
"""


def test_all_works_where_no_cache_can_be_kept(tmp_path):
    """A file lies where each cache's folder would go, which stops root too."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "program.py").write_text(PROGRAM)
    caches = ("XDG_", "NUMBA_CACHE", "MPLCONFIG", "ASTROPY_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(caches)}
    environment["HOME"] = str(tmp_path / "home")
    done = subprocess.run([sys.executable, tmp_path / "program.py"], env=environment, capture_output=True, text=True)
    assert done.stdout == "there is no place for a cache\n42 True [2460500.]\n", done.stderr


def test_nothing_else_asks_numba_for_a_cache():
    sources = Path(lensblend.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "cache=True" in path.read_text(encoding="utf-8")] == ["compiled.py"]
