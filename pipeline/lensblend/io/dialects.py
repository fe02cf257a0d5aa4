"""The one table of how headers spell things. To support an instrument, add its keywords here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from lensblend.io.cards import Card, Cards


def _keywords(text: str) -> tuple[str, ...]:
    return tuple(keyword.strip() for keyword in text.split(","))


# For each quantity, its keywords in order of trust. Coordinates are read in pairs, so they stay in step.
DIALECTS: dict[str, tuple[str, ...]] = {
    "kind": _keywords(
        "IMAGETYP, OBSTYPE, IMGTYPE, IMTYPE, IMAGTYPE, DATA-TYP, EXPTYPE, OBS-TYPE, OBS_TYPE, FRAMETYP, FRAME,"
        "ESO DPR TYPE, ESO PRO CATG, DATATYPE, FLAVOR"
    ),
    "band": _keywords(
        "FILTER, FILTNAME, FILTNAM, FILTNAM1, FILTNAM2, FILTER01, FILTER02, FILTER1, FILTER2, FILTER3, FILT1, FILT2,"
        "ESO INS FILT NAME, ESO INS FILT1 NAME, ESO INS FILT2 NAME, FPA.FILTER, INSFILTE, WFFBAND, FILTBAND, BAND,"
        "PASSBAND, CCDFLTID, FILT, FILTERS, FILTERID"
    ),
    "telescope": _keywords("TELESCOP, TELNAME, TELID, OBSERVAT, SITENAME, SITEID"),
    "camera": _keywords("INSTRUME, CAMERA, CAMNAME"),
    "binning": _keywords("XBINNING, CCDXBIN, CCDSUM, BINX, XBIN, CCDBIN1, BINNING, ESO DET WIN1 BINX"),
    "exposure": _keywords(
        "EXPTIME, EXPOSURE, XPOSURE, EXP_TIME, EXP-TIME, EXPOS, EFFEXPTM, ITIME, INTTIME, INT_TIME, TEXP, AEXPTIME"
    ),
    "gain": _keywords(
        "EGAIN, EPERADU, EPERDN, ESO DET OUT1 CONAD, CONAD, GAIN, CCDGAIN, ATODGAIN, DETGAIN, CELL.GAIN,"
        "ESO DET OUT1 GAIN"
    ),
    "read_noise": _keywords(
        "RDNOISE, READNOIS, RON, RNOISE, READ_NOI, READNSE, RD_NOISE, CCDRON, CCDNOISE, ENOISE, RONOISE, READNOI,"
        "ESO DET OUT1 RON, CELL.READNOISE"
    ),
    "saturation": _keywords("SATURATE, SATLEVEL, SATURATN, SATURAT, SAT_LEVL, SATLEV, MAXLIN, CELL.SATURATION"),
    "unit": _keywords("BUNIT, BUNITS"),
    # Whole instants: a date with its time, a JD or an MJD. A card's comment can say that it marks another moment.
    "middle": _keywords(
        "DATE-AVG, MJD-AVG, DATE-MID, MJD-MID, MJD_MID, MJDMID, MIDMJD, JD-AVG, JD-MID, JD_MID, JDMID, MIDJD, MIDPOINT,"
        "EXPMID"
    ),
    "start": _keywords(
        "DATE-BEG, DATE-OBS, DATE_OBS, DATEOBS, MJD-BEG, MJD-STR, MJD-OBS, MJD_OBS, MJDOBS, MJDSTART, EXPSTART,"
        "JD-START, JDSTART, JD-OBS, SHUTOPEN, OBSMJD, OBSJD"
    ),
    "end": _keywords("DATE-END, DATE_END, MJD-END, MJDEND, JD-END, EXPEND"),
    "instant": _keywords("JD, MJD, JD_UTC, JULDATE, JULIAN, MJDATE"),  # of no agreed moment
    "heliocentric": _keywords("HJD-MID, HJD_MID, HJDMID, MIDHJD, HJD, HJD_UTC, HJD-OBS, JD-HELIO, HELJD"),
    "barycentric": _keywords("BJD-MID, BJD_MID, BJDMID, BJD_TDB, BJD-TDB, BJD, BJD-OBS"),
    # A date and a time of day in separate cards.
    "date": _keywords("DATE-OBS, DATE_OBS, DATEOBS, DATE-BEG, UT-DATE, UTDATE, UT_DATE, OBS-DATE, OBSDATE"),
    "time": _keywords(
        "UT-STR, UTSTART, UT-START, UT_START, UTC-OBS, TIME-OBS, TIME_OBS, TIMEOBS, TIME-BEG, UT-TIME, UT_TIME,"
        "UTSHUT, UT, UTC, UTIME, UT-OBS, EXPSTART, TM-START, TM_START, TAIHMS"
    ),
    "ra": _keywords(
        "RA, RA_DEG, RADEG, RAD, OBJCTRA, RA_TARG, TARG_RA, TARGRA, OBJRA, OBJ-RA, RA_OBJ, CAT-RA, RA_OBS, RA-OBS,"
        "RA_EXP, RA2000, RA_J2000, TELRA, TEL-RA, TEL_RA, RA_PNT, CRVAL1, CRVAL2"
    ),
    "dec": _keywords(
        "DEC, DEC_DEG, DECDEG, DECD, OBJCTDEC, DEC_TARG, TARG_DEC, TARGDEC, OBJDEC, OBJ-DEC, DEC_OBJ, CAT-DEC, DEC_OBS,"
        "DEC-OBS, DEC_EXP, DEC2000, DE_J2000, TELDEC, TEL-DEC, TEL_DEC, DEC_PNT, CRVAL2, CRVAL1"
    ),
    "latitude": _keywords("OBSGEO-B, SITELAT, LAT-OBS, OBS-LAT, OBSLAT, LATITUDE, GEOLAT, ESO TEL GEOLAT"),
    "longitude": _keywords("OBSGEO-L, SITELONG, LONG-OBS, OBS-LONG, OBSLONG, LONGITUD, GEOLON, ESO TEL GEOLON"),
    # With a letter or a digit after it, each of these belongs to one amplifier.
    "overscan": _keywords("BIASSEC, BSEC, OSCANSEC, OVERSEC"),
    "trim": _keywords("TRIMSEC, DATASEC, DSEC"),
    # Any of these, unless its value denies it, says that the step has been done.
    "overscan_done": _keywords("OVERSCAN, OVSNMEAN, SUBOSCAN, BLEVCORR, L1STATOV"),
    "bias_done": _keywords("ZEROCOR, BIASCOR, BIASCORR, SUBBIAS, BIASSUB, DESBIAS, L1STATBI"),
    "dark_done": _keywords("DARKCOR, DARKCORR, SUBDARK, DARKSUB, L1STATDA"),
    "flat_done": _keywords("FLATCOR, FLATCORR, FLAT_CORRECT, DESFLAT, L1STATFL"),
}


@dataclass(frozen=True)
class Header:
    """Cards, read through the table. The user's own keywords, in `named`, come first and are taken at their word."""

    cards: Cards
    named: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def keywords(self, quantity: str) -> tuple[str, ...]:
        """Those that may hold a quantity of `DIALECTS`, in order of trust."""
        return tuple(dict.fromkeys((*self.named.get(quantity, ()), *DIALECTS[quantity])))

    def each(self, quantity: str) -> Iterator[Card]:
        """The cards that the header has for a quantity, in order of trust."""
        return (self.cards[keyword] for keyword in self.keywords(quantity) if keyword in self.cards)

    def is_named(self, card: Card) -> bool:
        """Whether the user named this card's keyword."""
        return any(card.key in keywords for keywords in self.named.values())

    def text(self, keyword: str) -> str:
        """A card's value as text, or "" if there is no such card."""
        return self.cards[keyword].text if keyword in self.cards else ""

    def number(self, keyword: str) -> float | None:
        """A card's value as a finite number, or None."""
        return self.cards[keyword].number if keyword in self.cards else None
