"""Read each frame and find its stars."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.time import Time

from lensblend.arrays import Box
from lensblend.errors import FrameError, InputError
from lensblend.frames.times import corrected_dates
from lensblend.pixels import Defect, Frame, NoiseModel
from lensblend.records.ingest import Ingested, IngestedFrame
from lensblend.registration.stars import Stars, find_stars
from lensblend.settings.instrument import Instrument
from lensblend.settings.schema import Settings
from lensblend.stages.context import Context, Rejected
from lensblend.storage import Store, fingerprint
from lensblend.workspace import Workspace


def _files(settings: Settings) -> list[Path]:
    return sorted(
        path for source in settings.frames for path in (source.rglob("*.fits") if source.is_dir() else [source])
    )


def inputs(settings: Settings) -> dict[str, object]:
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in _files(settings)]
    return {"the frames": stamps, "the [instrument] settings": settings.instrument}


def _frame(image: np.ndarray, gain: float, read_noise: float, saturation: float) -> Frame:
    mask = np.where(image >= saturation, Defect.SATURATED, 0).astype(np.uint8)
    return Frame(image, mask, NoiseModel.uniform((read_noise / gain) ** 2, 1 / gain))


def _sexagesimal(text: str) -> float:
    value = sum(abs(float(part)) / 60**i for i, part in enumerate(text.split(":")))
    return -value if "-" in text else value


def _ingest(job: tuple[Path, str, Instrument, Store]) -> IngestedFrame:
    path, key, instrument, store = job
    try:
        data, header = fits.getdata(path, header=True, memmap=False)
    except (OSError, TypeError, ValueError) as error:
        raise FrameError("the file cannot be read") from error
    start = header["DATE-OBS"] + ("T" + header["UT"] if "UT" in header else "")
    gain, read_noise = instrument.gain or header["GAIN"], instrument.read_noise or header["RDNOISE"]
    saturation = instrument.saturation or header.get("SATURATE", 60000.0)
    frame = _frame(data.astype(np.float32), gain, read_noise, saturation)
    stars = find_stars(frame.image, frame.mask)
    store.save(key, **stars.arrays())
    direction = 15 * _sexagesimal(header["RA"]), _sexagesimal(header["DEC"])
    hjd, bjd = corrected_dates(np.array([Time(start).jd + header["EXPTIME"] / 172800]), direction)
    wcs = {name: header[name] for name in header if name.startswith(("CTYPE", "CRVAL", "CRPIX", "CD1_", "CD2_"))}
    return IngestedFrame(
        name=path.name,
        key=key,
        band=instrument.band or header.get("FILTER", "unknown"),
        hjd=hjd[0],
        bjd_tdb=bjd[0],
        exposure=header["EXPTIME"],
        shape=data.shape,
        sky=stars.sky,
        fwhm=stars.fwhm,
        elongation=stars.elongation,
        star_count=len(stars.x),
        wcs=wcs or None,
        path=str(path),
        gain=gain,
        read_noise=read_noise,
        saturation=saturation,
    )


def run(context: Context) -> Ingested:
    instrument = context.settings.instrument
    paths = {
        fingerprint(p.name, p.stat().st_size, p.stat().st_mtime_ns, instrument): p for p in _files(context.settings)
    }
    if not paths:
        raise InputError("No frames were found.")
    jobs = {key: (path, key, instrument, context.store) for key, path in paths.items()}
    results = context.each("Reading frames", _ingest, jobs, IngestedFrame)
    frames = sorted((one for one in results.values() if isinstance(one, IngestedFrame)), key=lambda one: one.hjd)
    set_aside = {paths[key].name: one.reason for key, one in results.items() if isinstance(one, Rejected)}
    return Ingested(frames=frames, ra=None, dec=None, set_aside=set_aside)


def load_frame(workspace: Workspace, frame: IngestedFrame, box: Box | None = None) -> Frame:
    whole = Box.of(frame.shape)
    image = fits.getdata(frame.path, memmap=False)[(box or whole).overlap(whole).within(whole)].astype(np.float32)
    return _frame(image, frame.gain, frame.read_noise, frame.saturation)


def load_stars(workspace: Workspace, frame: IngestedFrame) -> Stars:
    return Stars.from_arrays(workspace.store("ingest").load(frame.key))
