"""Simulated frames as FITS files, with the cards that a well-run observatory writes."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime, timedelta
from io import BytesIO
from pathlib import Path

import numpy as np
from astropy.io import fits

from lensblend.data.arrays import Array
from lensblend.io.times import corrected_dates
from lensblend.simulation.event import DIRECTION, PIXEL_SCALE, ZERO_POINTS
from lensblend.simulation.observing import SimulatedFrame, Simulation

_EXPOSURE = 120.0  # seconds
_J2000 = 2451545.0, datetime(2000, 1, 1, 12)


def write_frames(simulation: Simulation, folder: Path, *, wcs: bool = True) -> list[Path]:
    """Write each frame into the folder under its name, over any file of that name. The WCS is exact."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in fits_files(simulation, wcs=wcs):
        (folder / name).write_bytes(content)
    return [folder / frame.name for frame in simulation.frames]


def fits_files(simulation: Simulation, *, wcs: bool = True) -> Iterator[tuple[str, bytes]]:
    """Each frame's name and the bytes of its FITS file, with an exact WCS if `wcs`."""
    event = simulation.event
    starts = starts_of(np.array([frame.hjd for frame in simulation.frames]), _EXPOSURE)
    for frame, start in zip(simulation.frames, starts, strict=True):
        cards = [
            ("OBJECT", "simulated event"),
            ("ORIGIN", "lensblend"),
            ("IMAGETYP", "object"),
            ("FILTER", frame.band),
            ("DATE-OBS", start, "start of the exposure"),
            ("TIMESYS", "UTC"),
            ("EXPTIME", _EXPOSURE, "[s]"),
            ("RA", _sexagesimal(DIRECTION[0] / 15), "[h:m:s]"),
            ("DEC", _sexagesimal(DIRECTION[1]), "[d:m:s]"),
            ("RADESYS", "ICRS"),
            ("BUNIT", "adu"),
            ("GAIN", event.gain, "[e-/ADU]"),
            ("RDNOISE", event.read_noise, "[e-]"),
            ("SATURATE", event.saturation, "[ADU]"),
        ]
        if site := frame.telescope:
            cards += [("TELESCOP", site.name), ("SITELAT", site.latitude), ("SITELONG", site.longitude)]
        content = BytesIO()
        fits.PrimaryHDU(frame.pixels.image, fits.Header([*cards, *(_wcs_cards(frame) if wcs else [])])).writeto(content)
        yield frame.name, content.getvalue()


def starts_of(hjd: Array, exposure: float) -> list[str]:
    """The UTC dates, as a header gives them, at which exposures of so many seconds begin whose middles are at `hjd`."""
    jd = hjd.copy()
    for _ in range(2):  # the correction changes by a part in 10⁴ of a change in the date
        jd += hjd - corrected_dates(jd, DIRECTION)[0]
    starts = (_J2000[1] + timedelta(days=middle - _J2000[0], seconds=-exposure / 2) for middle in jd)
    return [start.isoformat(timespec="milliseconds") for start in starts]


def catalogue_text(simulation: Simulation, *, faintest: float = 18.5) -> str:
    """A CSV catalogue of the field's stars brighter than I = `faintest`: their true ra and dec in degrees, V and I."""
    stars = simulation.field
    mag = ZERO_POINTS["I"] - 2.5 * np.log10(stars.flux)
    east, north = ((stars.positions - simulation.source) * (-1, 1) * PIXEL_SCALE / 3600).T
    dec = DIRECTION[1] + north
    rows = np.c_[DIRECTION[0] + east / np.cos(np.radians(dec)), dec, mag + stars.colour, mag][mag < faintest]
    return "ra,dec,V,I\n" + "".join("{:.7f},{:.7f},{:.3f},{:.3f}\n".format(*row) for row in rows)


def _sexagesimal(value: float) -> str:
    """Hours or degrees as text, such as -30:01:48.00."""
    minutes, seconds = divmod(round(abs(value) * 3600, 2), 60)
    return f"{'-' if value < 0 else ''}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:05.2f}"


def _wcs_cards(frame: SimulatedFrame) -> Iterator[tuple[str, str | float]]:
    """The keywords and values of the frame's exact TAN projection. North is up and east left in the first frame."""
    pixel = frame.telescope.pixel if frame.telescope else 1.0
    cd = np.diag([-1, 1]) @ frame.matrix.T * pixel**2 * PIXEL_SCALE / 3600
    for i, kind in enumerate(("RA---TAN", "DEC--TAN")):
        yield f"CTYPE{i + 1}", kind
        yield f"CRVAL{i + 1}", DIRECTION[i]
        yield f"CRPIX{i + 1}", frame.source[i] + 1
        yield from ((f"CD{i + 1}_{j + 1}", float(cd[i, j])) for j in range(2))
