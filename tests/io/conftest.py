"""A small camera, whose frames have a known truth."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits

from lensblend.calibration.camera import StatedDetector
from lensblend.calibration.detector import ArrayFrame, prepare_frames
from lensblend.calibration.messages import IngestMessages
from lensblend.engine.context import Context
from lensblend.engine.workspace import Workspace
from lensblend.io.cards import cards_from_text
from lensblend.io.dialects import Header
from lensblend.io.header import read_facts
from lensblend.io.times import light_times
from lensblend.records.ingest_store import load_frame
from lensblend.settings.instrument import Instrument
from lensblend.settings.schema import Settings, Target
from lensblend.stages import ingest


@cache
def _stars(size, fwhm, brightest, halo):
    rng = np.random.default_rng(size)
    count = size**2 // 400
    y, x = np.indices((size, size))
    image = np.zeros((size, size))
    for (x0, y0), peak in zip(rng.uniform(6, size - 6, (count, 2)), np.geomspace(300, brightest, count), strict=True):
        squares = ((x - x0) ** 2 + (y - y0) ** 2) / fwhm**2
        image += peak * ((1 + 1.278 * squares) ** -2.5 + halo * np.exp(-squares / 4))
    return image


class Camera:
    gain, read_noise, sky = 2.0, 8.0, 1000.0

    def __init__(self, root):
        self.folder = root / "frames"
        self.folder.mkdir()
        self.workspace = Workspace(root / "out")
        self.rng = np.random.default_rng(0)
        self.exposures = 0

    def light(self, size=128, fwhm=3.5, brightest=30000, halo=0.0):
        """In electrons: Moffat stars on the sky."""
        return _stars(size, fwhm, brightest, halo) + self.sky

    def counts(self, electrons):
        noisy = self.rng.poisson(electrons) + self.rng.normal(0, self.read_noise, electrons.shape)
        return (noisy / self.gain).astype(np.float32)

    def header(self, **cards):
        """Each is a minute after the last. A card set to None is left out."""
        self.exposures += 1
        usual = {"DATE-OBS": f"2017-06-08T03:{self.exposures % 60:02d}:00", "EXPTIME": 60.0, "FILTER": "I"}
        usual |= {"GAIN": self.gain, "RDNOISE": self.read_noise, "RA": "17:58:57.9", "DEC": "-29:51:11"}
        cards = usual | {key.replace("__", "-"): value for key, value in cards.items()}
        return fits.Header({key: value for key, value in cards.items() if value is not None})

    def write(self, name="a.fits", pixels=None, **cards):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        fits.writeto(
            path, self.counts(self.light()) if pixels is None else pixels, self.header(**cards), overwrite=True
        )
        return path

    def settings(self, target=None, datasets=None, exclude=(), **instrument):
        instrument, target = Instrument(**instrument), Target(**(target or {}))
        return Settings(
            frames=(self.folder,), instrument=instrument, target=target, datasets=datasets or {}, exclude=exclude
        )

    def ingest(self, target=None, **instrument):
        return ingest.run(Context("ingest", self.settings(target, **instrument), self.workspace))

    def load(self, frame, box=None):
        return load_frame(self.workspace, frame, box)

    def earth_jd(self, frame):
        """A frame's Julian date at the Earth, where it points as `header` does, to within a tenth of a second."""
        to_sun, _ = light_times(np.array([frame.hjd]), (269.7412, -29.853))
        return frame.hjd - to_sun.item()

    def reduce(self, pixels, **cards):
        """One frame, written, ingested and loaded."""
        self.write(pixels=pixels, **cards)
        record = self.ingest()
        return record, self.load(record.frames[0])

    def pulls(self, frame, truth):
        """The good pixels' misses over their sigmas."""
        return ((frame.image - truth) / np.sqrt(frame.noise.variance(truth)))[frame.mask == 0]


@pytest.fixture
def prepared():
    """Arrays of one camera, prepared in memory. Each gives a `PreparedFrame`, or the reason that it is of no use."""

    def prepare(*images, mask=None, gain=None, read_noise=None):
        stated = StatedDetector.by_the_user(gain, read_noise, None)
        frames = [ArrayFrame(str(number), image, stated, mask) for number, image in enumerate(images)]
        outcomes = prepare_frames(frames, IngestMessages())
        return [(outcomes.done | outcomes.rejected)[frame.name] for frame in frames]

    return prepare


@pytest.fixture
def camera(tmp_path):
    return Camera(tmp_path)


@pytest.fixture(scope="session")
def facts():
    """What a header of these "KEY = value / comment" lines says."""

    def read(*lines, **named):
        cards = (f"{key.strip():8}= {rest.strip()}" for key, _, rest in (line.partition("=") for line in lines))
        return read_facts(Header(cards_from_text("\n".join(cards) + "\nEND\n"), named))

    return read


@pytest.fixture(scope="module")
def saved_table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "curve"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
