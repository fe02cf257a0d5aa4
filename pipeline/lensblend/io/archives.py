"""The conventions of each archive of frames. To add an archive, add an entry to `ARCHIVES`, and a test.

An entry says only what the FITS standard and `dialects.py` do not: how its files group into a frame, what its mask
means, what its headers leave out, and what gives its zero point. docs/instruments.md names the source of each.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from lensblend.data.flux_unit import AB_OF_ONE_JANSKY
from lensblend.data.reading import Reading
from lensblend.io.cards import Card
from lensblend.io.dialects import Header
from lensblend.io.files import Role
from lensblend.io.mask_meaning import BitMask, CodeMask, MaskMeaning
from lensblend.io.planes import AsinhScale
from lensblend.io.time_frame import with_absolute_times
from lensblend.io.times import DAY


@dataclass(frozen=True)
class FileNames:
    """How an archive names the files of one exposure, which differ only in one word.

    Attributes:
        pattern: Finds that word in a lower-case name, as its group `product`.
        frames: The products that are frames, the best first, each with the products that describe it.
        others: The products that are no frames, each with what it is instead.
    """

    pattern: str
    frames: Mapping[str, Mapping[str, Role]]
    others: Mapping[str, str] = field(default_factory=dict)

    def product(self, name: str) -> re.Match[str] | None:
        """Where the product's word stands in a file's name. None if it is not one of this archive's names."""
        return re.search(self.pattern, name.lower())


@dataclass(frozen=True)
class Archive:
    """One archive's conventions.

    Attributes:
        name: For messages.
        marks: A header is the archive's if any of these keywords has a value that begins with the regular expression.
        files: How its files are named, where that tells what they hold.
        mask: Its mask's meaning, or what gives that from the mask's cards over the frame's.
        mend: Gives the cards that a frame's header lacks or has wrong.
        zero_point: Gives the AB magnitude of a star whose pixels sum to 1, where the unit alone does not.
        weights_are_variances: Whether the planes that it calls weights hold variances.
        areas_from_wcs: Whether its flat-fielded frames need their pixels' areas, and do not carry them.
        flags_hot_pixels: Whether its masks hold them all, so that none are sought.
        orbits_l2: Whether its telescope is near the Sun–Earth L2 point, and is put there if no ephemeris places it.
        bad_quality: The bits of a stack's QUALITY column that spoil a whole frame.
    """

    name: str
    marks: Mapping[str, str]
    files: FileNames | None = None
    mask: BitMask | Callable[[Header], MaskMeaning] | None = None
    mend: Callable[[Header], Mapping[str, str | float]] | None = None
    zero_point: Callable[[Header], Reading[float] | None] | None = None
    weights_are_variances: bool = False
    areas_from_wcs: bool = False
    flags_hot_pixels: bool = False
    orbits_l2: bool = False
    bad_quality: int = 0

    def mended(self, header: Header) -> Header:
        """The header with the archive's corrections. The user's own keywords still come first."""
        changes = self.mend(header) if self.mend else {}
        return replace(header, cards=header.cards | {key: Card(key, value) for key, value in changes.items()})


NO_ARCHIVE = Archive("", marks={})


def archive_of(header: Header, file_name: str = "") -> Archive:
    """The archive that a header's marks show, or else its file's name. `NO_ARCHIVE` if neither does."""
    for archive in ARCHIVES:
        if any(key in header.cards and re.match(value, header.text(key)) for key, value in archive.marks.items()):
            return archive
    return next((one for one in ARCHIVES if one.files and one.files.product(file_name)), NO_ARCHIVE)


def archive_named(name: str) -> Archive:
    """The entry of this name, or `NO_ARCHIVE`."""
    return next((archive for archive in ARCHIVES if archive.name == name), NO_ARCHIVE)


def asinh_scale(header: Header) -> AsinhScale | None:
    """The scale of a Pan-STARRS plane. Its cutout service makes the pixels linear, and drops these cards."""
    softening = header.number("BSOFTEN")
    return AsinhScale(softening, header.number("BOFFSET") or 0.0) if softening else None


def _ztf_mask(header: Header) -> MaskMeaning:
    """Bits 1 and 11 only mark stars. PTF's masks have the same cards, but there bit 11 is a fault."""
    bit_11 = header.cards.get("BIT11")
    marks_stars = 2 + (2048 if bit_11 is None or bit_11.says("source") else 0)
    return BitMask(bad=(2**13 - 1) & ~marks_stars, saturated=256)


def _ztf_cards(header: Header) -> dict[str, str | float]:
    """One spelling of the filter, and the quadrant's own direction: the telescope's is up to 5° away."""
    cards: dict[str, str | float] = {}
    if band := re.fullmatch(r"ZTF[ _]([gri])", header.text("FILTER")):
        cards["FILTER"] = f"ZTF_{band[1]}"
    ra = header.number("CRVAL1")
    dec = header.number("CRVAL2")
    if ra is not None and dec is not None:
        cards |= {"RA": "", "RA_DEG": ra, "DEC_DEG": dec}
    return cards


def _ztf_zero_point(header: Header) -> Reading[float] | None:
    """MAGZP is for a star of g − r = 0, on Pan-STARRS's AB scale."""
    zero_point = header.number("MAGZP")
    return Reading(zero_point, "MAGZP") if zero_point else None


_RUBIN_SATURATED = ("SAT", "SATURATED")
_RUBIN_BAD = (
    *_RUBIN_SATURATED,
    *("BAD", "CR", "COSMIC_RAY", "INTRP", "INTERPOLATED", "NO_DATA", "SUSPECT", "UNMASKEDNAN", "UNMASKED_NAN"),
    *("VIGNETTED", "ITL_DIP", "STREAK"),
)


def _rubin_mask(header: Header) -> MaskMeaning:
    """The header names each bit: in MSKN and MSKM cards, or else in the older MP_ ones."""
    values = {}
    for key, card in header.cards.items():
        if key.startswith("MP_") and card.number is not None and 0 <= card.number < 62:
            values[key.removeprefix("MP_")] = 1 << int(card.number)
    for bit in range(62):
        if name := header.text(f"MSKN{bit:04d}"):
            values[name] = int(header.number(f"MSKM{bit:04d}") or 1 << bit)

    def bits(names: tuple[str, ...]) -> int:
        return sum({values.get(name, 0) for name in names})

    return BitMask(bits(_RUBIN_BAD), bits(_RUBIN_SATURATED))


def _panstarrs_mask(header: Header) -> MaskMeaning:
    """SUSPECT, SPIKE, STARCORE and CONV.POOR are only advice."""
    advisory = 0x80 | 0x200 | 0x1000 | 0x4000
    return BitMask(bad=0x7FFF & ~advisory, saturated=0x20)


def _panstarrs_cards(header: Header) -> dict[str, str | float]:
    """The filter without its serial number, and the time scale of MJD-OBS, which whole skycells do not state."""
    cards: dict[str, str | float] = {}
    if band := re.match(r"([grizyw])\.\d+$", header.text("FPA.FILTER")):
        cards["FPA.FILTER"] = band[1]
    if "TIMESYS" not in header.cards and "MJD-OBS" in header.cards:
        cards["TIMESYS"] = "TAI"
    return cards


def _panstarrs_zero_point(header: Header) -> Reading[float] | None:
    """FPA.ZP is for one count a second."""
    zero_point = header.number("FPA.ZP")
    seconds = header.number("EXPTIME") or 0
    return Reading(zero_point + 2.5 * math.log10(seconds), "FPA.ZP") if zero_point and seconds > 0 else None


def _decam_mask(header: Header) -> MaskMeaning:
    """Codes since version 3.5 of the pipeline, and bits before. Code 7 and bit 128 mark transients, such as ours."""
    version = [int(part) for part in re.findall(r"\d{1,9}", header.text("PLVER"))]
    if header.text("PLVER").startswith("V") and version < [3, 5]:
        return BitMask(bad=0xFFFF & ~128, saturated=2 | 64)
    return CodeMask(harmless=(0, 7), saturated=(3, 4))


def _hst_mask(header: Header) -> MaskMeaning:
    """SDQFLAGS, but for warm pixels, which the dark mends, and cosmic rays that were fitted out of a ramp."""
    serious = int(header.number("SDQFLAGS") or 31743)
    mended = 64 | (8192 if header.text("DETECTOR") == "IR" else 0)
    if header.text("INSTRUME") in ("WFPC2", "NICMOS", "STIS"):
        mended = 0  # the older cameras give these bits other meanings
    return BitMask(bad=serious & ~mended, saturated=256 | 2048)


def _hst_zero_point(header: Header) -> Reading[float] | None:
    """PHOTFLAM is the flux of one electron a second, in erg/s/cm²/Å, at the wavelength PHOTPLAM."""
    flux = header.number("PHOTFLAM") or 0
    wavelength = header.number("PHOTPLAM") or 0
    seconds = 1.0 if "/S" in header.text("BUNIT").upper() else header.number("EXPTIME") or 0
    if min(flux, wavelength, seconds) <= 0:
        return None
    return Reading(-2.5 * math.log10(flux / seconds) - 5 * math.log10(wavelength) - 2.408, "PHOTFLAM")


def _jwst_cards(header: Header) -> dict[str, str | float]:
    """The narrower filter, where it sits in the pupil wheel; and in a stack, the time of one integration."""
    cards: dict[str, str | float] = {}
    if re.fullmatch(r"F\d{3}[WMN]", header.text("PUPIL")):
        cards["FILTER"] = header.text("PUPIL")
    if (header.number("NAXIS3") or 1) > 1 and (seconds := header.number("EFFINTTM")):
        cards["EXPTIME"] = seconds
    return cards


def _roman_cards(header: Header) -> dict[str, str | float]:
    """The side in arcseconds of the nominal pixel, for which the zero point holds, under HST's keyword."""
    steradians = header.number("PIXAR_SR") or 0
    return {"IDCSCALE": 3600 * math.degrees(math.sqrt(steradians))} if steradians > 0 else {}


def _roman_zero_point(header: Header) -> Reading[float] | None:
    """PHOTMJSR is the surface brightness of one DN a second, in MJy/sr, and PIXAR_SR the nominal pixel's area."""
    janskys = 1e6 * (header.number("PHOTMJSR") or 0) * (header.number("PIXAR_SR") or 0)
    if janskys <= 0 or header.text("BUNIT").upper() != "DN/S":
        return None
    return Reading(AB_OF_ONE_JANSKY - 2.5 * math.log10(janskys), "PHOTMJSR")


def _kepler_cards(header: Header) -> dict[str, str | float]:
    """The band, and the exposure in seconds: EXPOSURE is in days, and in a pixel table is that of all its rows."""
    cards: dict[str, str | float] = {}
    if not any(header.each("band")):
        cards["FILTER"] = header.text("TELESCOP")
    days = (header.number("TIMEDEL") or 0) * (header.number("DEADC") or 1) or header.number("EXPOSURE") or 0
    if 0 < days < 1 and "EXPTIME" not in header.cards:
        cards["EXPTIME"] = days * DAY
    dated = with_absolute_times(header)
    start = dated.number("MJD-BEG")
    end = dated.number("MJD-END")
    if start and end:  # the exposure is shorter than its span, by the dead time
        cards["MJD-AVG"] = (start + end) / 2
    return cards


ARCHIVES = (
    Archive(
        "ZTF",
        marks={"INSTRUME": "ZTF", "ORIGIN": "Zwicky", "BIT01": "1$"},
        files=FileNames(
            r"ztf_\d.*?_(?P<product>sciimg[a-z]*|mskimg|scimrefdiffimg|diffimgpsf|(psf|sex)cat|ref[a-z]+)(?![a-z])",
            frames={"sciimg": {"mskimg": "mask", "sciimgdaopsfcent": "psf"}},
            others={
                "scimrefdiffimg": "a difference image, from which the constant stars and the blend are gone",
                "refimg": "a reference image, which has no one time",
            },
        ),
        mask=_ztf_mask,
        mend=_ztf_cards,
        zero_point=_ztf_zero_point,
    ),
    Archive("Rubin", marks={"TELESCOP": "Simonyi", "MSKN0000": "", "MSKN0001": "", "MP_BAD": ""}, mask=_rubin_mask),
    Archive(
        "Pan-STARRS",
        marks={"FPA.TELESCOPE": "PS[12]", "PSCAMERA": "GPC", "BSOFTEN": ""},
        files=FileNames(
            r"rings\.v3\.skycell\..*?(?P<product>(\.(wt|mask|num|expwt|exp))?)\.fits",
            frames={"": {".wt": "weight", ".mask": "mask"}},
        ),
        mask=_panstarrs_mask,
        mend=_panstarrs_cards,
        zero_point=_panstarrs_zero_point,
        weights_are_variances=True,
    ),
    Archive(
        "NOIRLab's community pipeline",
        marks={"PLVER": r"V\d"},
        files=FileNames(
            r"^(c4d|k4m|ksb)_\d+_\d+_(?P<product>o[okps][a-z])_",
            frames={
                "ooi": {"oow": "weight", "ood": "mask"},
                "oki": {"oow": "weight", "ood": "mask"},
                "opi": {"opw": "weight", "opd": "mask"},
                "osi": {"osw": "weight", "osd": "mask"},
            },
        ),
        mask=_decam_mask,
    ),
    Archive(
        "HST",
        marks={"TELESCOP": "HST$", "SDQFLAGS": ""},
        files=FileNames(
            r"^(hst_\w+|[a-z][a-z0-9]{8})_(?P<product>fl[ct]|dr[cz]|ima|spt|asn|trl|ji[ft])\.fits",
            frames={"flc": {}, "flt": {}, "drc": {}, "drz": {}},
            others={"ima": "the reads of a ramp"},
        ),
        mask=_hst_mask,
        zero_point=_hst_zero_point,
        areas_from_wcs=True,
    ),
    Archive(
        "JWST",
        marks={"TELESCOP": "JWST$"},
        files=FileNames(
            r"^jw\d{5}.*_(?P<product>cal(ints)?|crf(ints)?|i2d|rate(ints)?|uncal|ramp|segm|trapsfilled)\.fits",
            frames={product: {} for product in ("calints", "cal", "crfints", "crf", "i2d", "rateints", "rate")},
            others={"uncal": "the reads of a ramp", "ramp": "the reads of a ramp"},
        ),
        mask=BitMask(bad=1 | 512, saturated=2),  # DO_NOT_USE and NON_SCIENCE. A jump has been fitted out
        mend=_jwst_cards,
    ),
    Archive(
        "Roman",
        marks={"TELESCOP": "(?i)roman"},
        files=FileNames(
            r"^r\d{19}_\w*_(?P<product>cal|uncal|wcs|segm)\.asdf",
            frames={"cal": {}},
            others={"uncal": "the reads of a ramp"},
        ),
        mask=BitMask(bad=1, saturated=2),  # DO_NOT_USE. A ramp that saturates late still gives a rate
        mend=_roman_cards,
        zero_point=_roman_zero_point,
        areas_from_wcs=True,
        flags_hot_pixels=True,
        orbits_l2=True,
    ),
    # Of the cadences: attitude tweaks, safe mode, coarse pointing, Earth pointing, momentum dumps, manual cuts.
    Archive("TESS", marks={"TELESCOP": "TESS$"}, mend=_kepler_cards, bad_quality=1 | 2 | 4 | 8 | 32 | 128),
    # Likewise, and detector anomalies, missing data and thruster firings.
    Archive(
        "Kepler",
        marks={"TELESCOP": "Kepler$"},
        mend=_kepler_cards,
        bad_quality=1 | 2 | 4 | 8 | 32 | 256 | 2**14 | 2**16 | 2**20,
    ),
)
