"""What the benchmark needs: the cost of a command, and HOTPANTS as the peer."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.signal import fftconvolve

from lensblend.data.arrays import Array

HOTPANTS = shutil.which("hotpants")
_CONVOLUTIONS = 23  # what HOTPANTS costs at 2048², in FFT convolutions with a 21² kernel


@dataclass(frozen=True)
class Cost:
    """What one command took."""

    cpu: float  # seconds, workers included
    clock: float
    memory: float  # MB, of the largest process


# A child's peak memory starts from its parent's, so a small process stands between.
_WRAPPER = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
sys.exit(status)
"""


def cost_of(*command: object, environment: Mapping[str, str] | None = None) -> Cost:
    """Run a command, and measure its time and memory. Stop if it fails."""
    start = time.perf_counter()
    wrapped = [sys.executable, "-c", _WRAPPER, *map(str, command)]
    done = subprocess.run(wrapped, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stderr[-2000:]}")
    cpu, memory = map(float, done.stdout.split())
    return Cost(cpu, time.perf_counter() - start, memory)


def cpu_of(work: Callable[[], object], repeats: int = 3) -> float:
    """The CPU seconds that `work` takes: the least of a few tries, which the machine disturbed least."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _one_fft() -> float:
    """The CPU seconds to convolve a 2048² float64 image with a 21² kernel."""
    image = np.random.default_rng(0).normal(size=(2048, 2048))
    kernel = np.ones((21, 21))
    return cpu_of(lambda: fftconvolve(image, kernel, "same"), repeats=7)


@dataclass(frozen=True)
class Peer:
    """The difference and the flux scale are known only where HOTPANTS itself ran."""

    name: str
    cpu: float
    difference: Array | None = None
    scale: float | None = None


def peer(reference: Array, frame: Array, folder: Path, *, saturation: float = 60_000) -> Peer:
    """HOTPANTS with its default kernel and stamps, on a registered pair that still holds its sky."""
    if HOTPANTS is None:
        return Peer(f"{_CONVOLUTIONS} FFTs", _CONVOLUTIONS * _one_fft())
    options: dict[str, object] = {"tu": saturation, "iu": saturation, "c": "t", "n": "i", "v": 0}
    for option, pixels in (("tmplim", reference), ("inim", frame)):
        options[option] = folder / f"{option}.fits"
        fits.writeto(options[option], pixels.astype(np.float32), overwrite=True)
    options["outim"] = folder / "difference.fits"
    words = [word for name, value in options.items() for word in (f"-{name}", value)]
    cpu = min(cost_of(HOTPANTS, *words).cpu for _ in range(3))
    difference, header = fits.getdata(options["outim"], header=True)
    masked = difference == np.float32(1e-30)  # HOTPANTS's mark for no data
    return Peer("HOTPANTS", cpu, np.where(masked, np.nan, difference), float(header["KSUM00"]))


def size_of(folder: Path) -> int:
    """The bytes in all the files below a folder."""
    return sum((Path(root) / name).stat().st_size for root, _, names in os.walk(folder) for name in names)
