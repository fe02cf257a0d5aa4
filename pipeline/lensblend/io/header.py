"""What a header says of its frame. Where it does not say, or could mean two things, the answer is None."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

from lensblend.data.reading import Reading
from lensblend.data.site import Site, SpacePosition
from lensblend.io.cards import Card
from lensblend.io.clock import MidTime, read_mid_time
from lensblend.io.dialects import Header
from lensblend.io.pointing import Direction, read_pointing
from lensblend.io.site import read_site, read_space_position
from lensblend.io.time_frame import time_unit

Kind = Literal["science", "bias", "dark", "flat", "other"]
Unit = Literal["counts", "electrons", "electrons per second", "other"]

# In order: a "dark flat" is a dark, and a "sky flat" a flat.
_KIND_WORDS: dict[Kind, str] = {
    "science": r"flat.?(fielded|corrected)|(bias|dark).?(subtracted|corrected)",
    "dark": r"dark",
    "bias": r"bias|zero|offset",
    "flat": r"flat|twilight|^dome$|^[sd]?ff$",
    "other": r"focus|^arc|^comp|lamp|^wave|fringe|illum|^bpm|mask|weight",
}
_SCIENCE_WORDS = r"light|obj|sci|target|expose|standard|^std|^ext$"
_CALIBRATION_NAME = re.compile(
    r"(master|sky|dome|twi(light)?|eve(ning)?|morning|dawn|dusk)?[\W_]*(bias|zero|dark|flat)(e?s)?"
    r"([\W_]*(field|frame|dark|flat)s?)?([\W_]*[a-z]{1,2})?([\W_\d].*)?"
)
_NAME_WORDS = r"master|dome|twilight|evening|morning|dawn|dusk|bias|zero|dark|flat|field|frame|band|filter|sky"
_OPEN_SLOT = r"open|clear|no[\W_]*filt(er)?|unfiltered|hole"
_NO_FILTER = re.compile(rf"({_OPEN_SLOT}|empty|none|free|air|blank|unknown|undefined|n/?a|null|-+|\?+)[\W\d_ls]*")
_SLOT = r"(\(\s*\d{1,2}\s*\)|\[\s*\d{1,2}\s*\]|#\d{1,2}\b)"
_NUMBERED_FILTER = re.compile(
    rf"({_SLOT}|\d{{1,2}}\s*[:)]|\d{{1,2}} -)\s*(?P<after>[A-Za-z].*)|(?P<before>[A-Za-z].*?)\s*{_SLOT}"
)
_UNNAMED = re.compile(r"none|unknown|undefined|n/?a|null|not ?set|\W+", re.IGNORECASE)
_ELECTRONS = r"\b(e-?|el\w*-?)"
_COUNTS = r"(adu|dn|count|a/d|data)"
_PER = r"\W*(/|per)\W*"
_GAIN_SETTING = r"setting|gain set|sensor gain|camera gain|index|\bmode\b|\bdB\b|\bISO\b|\bEM\b|pre-?amp"
_CMOS_CAMERAS = re.compile(r"ZWO|\bASI|QHY|ToupTek|Player ?One|SVBONY|Altair|Canon|Nikon", re.IGNORECASE)
_PLAUSIBLE_GAIN = (0.01, 50.0)
_SECONDS_PER = {r"\b(ms|msecs?|milli-?sec\w*)\b": 1e-3, r"\b(us|usecs?|micro-?sec\w*)\b": 1e-6, r"\bmin(ute)?s?\b": 60}
_DENIALS = ("0", "0.0", "F", "FALSE", "NO", "N", "NONE", "N/A", "OMIT", "PERFORM", "SKIPPED")
_DONE_IN_HISTORY = {
    "bias": r"bias.?(subtract|correct)|subtract\w* (master )?bias",
    "dark": r"dark.?(subtract|correct)|subtract\w* (master )?dark",
    "flat": r"flat.?(field)?.?(correct|divi)|flat.?fielded|\bflat ?= ?\S+\.fits|flat field \(|flat=/",
}


class CameraName(NamedTuple):
    """What took a frame. Each part is None where the header does not name it."""

    telescope: str | None = None
    name: str | None = None
    binning: str | None = None  # such as "bin2"

    @property
    def plain(self) -> CameraName:
        """The same without case, spaces and punctuation, in which headers vary."""
        return CameraName(*(part and re.sub(r"[\W_]", "", part.casefold()) for part in self))

    @property
    def known(self) -> set[int]:
        """Which of its parts are named."""
        return {index for index, part in enumerate(self) if part}

    def agrees_with(self, other: CameraName) -> bool:
        """Whether the two are alike in the parts that both name."""
        return all(self.plain[index] == other.plain[index] for index in self.known & other.known)


@dataclass(frozen=True)
class Facts:
    """What a header says. A `Reading` also names the card that said it."""

    kind: Reading[Kind] | None
    time: MidTime | None
    exposure: Reading[float] | None  # seconds
    band: Reading[str] | None
    gain: Reading[float] | None  # electrons for each unit of the pixels
    read_noise: Reading[float] | None  # electrons
    saturation: Reading[float] | None
    pointing: Reading[Direction] | None
    unit: Unit
    done: tuple[str, ...]  # of overscan, bias, dark and flat
    is_master: bool
    is_colour: bool  # its pixels lie under a Bayer mosaic
    camera: CameraName
    size: tuple[float | None, float | None]  # NAXIS1 and NAXIS2
    site: Site | None = None
    from_earth: SpacePosition | None = None  # of a telescope in space
    detector: str | None = None  # which of the camera's. Frames of several may be one dataset


def read_facts(header: Header, target: Direction | None = None) -> Facts:
    """Read all that the pipeline needs from a header, but for its WCS and its sections.

    Args:
        header: The frame's cards.
        target: (ra, dec) in degrees. Where the header has no pointing, it brings an HJD or a BJD back to the Earth.
    """
    exposure = _exposure(header)
    pointing = read_pointing(header)
    unit = _unit(header)
    gain = _gain(header, unit)
    labels = " ".join(card.text for card in header.each("kind")).lower()
    return Facts(
        kind=_kind(header),
        time=read_mid_time(header, exposure.value if exposure else None, pointing.value if pointing else target),
        exposure=exposure,
        band=_band(header),
        gain=gain,
        read_noise=_read_noise(header, gain) if gain or unit in ("counts", "electrons") else None,
        saturation=_saturation(header),
        pointing=pointing,
        unit=unit,
        done=_steps_done(header, unit),
        is_master="master" in labels or (header.number("NCOMBINE") or 1) > 1,
        is_colour=bool(re.fullmatch(r"[RGB]{4}", header.text("BAYERPAT").upper())),
        camera=_camera(header),
        site=read_site(header),
        from_earth=read_space_position(header),
        detector=header.text("DETECTOR") or None,
        size=(header.number("NAXIS1"), header.number("NAXIS2")),
    )


def kind_in_name(name: str) -> Kind | None:
    """The kind that an object's or a file's name gives, if it is that of a calibration frame and no more."""
    name = name.lower().strip()
    kind = _kind_in(name) if _CALIBRATION_NAME.fullmatch(name) else None
    return kind if kind != "science" else None


def _kind_in(text: str) -> Kind | None:
    """The kind that the words of a lower-case text name, if they name one."""
    kind = next((kind for kind, words in _KIND_WORDS.items() if re.search(words, text)), None)
    return kind or ("science" if re.search(_SCIENCE_WORDS, text) else None)


def _kind(header: Header) -> Reading[Kind] | None:
    """From IMAGETYP or its like, or from an OBJECT that is only a calibration frame's name."""
    stated = next(
        (Reading(kind, card.key) for card in header.each("kind") if (kind := _kind_in(card.text.lower()))), None
    )
    # Many systems call every exposure with an open shutter "object", and leave the rest to its name.
    name = header.text("OBJECT")
    by_name = None if re.search(r"[a-z]{4}", re.sub(_NAME_WORDS, "", name.lower())) else kind_in_name(name)
    if header.text("PRODTYPE").lower() in ("wtmap", "dqmask", "expmap"):
        return Reading("other", "PRODTYPE")
    return Reading(by_name, "OBJECT") if by_name and (not stated or stated.value == "science") else stated


def _camera(header: Header) -> CameraName:
    """The telescope, camera and binning, each from its first card that is no placeholder."""

    def named(quantity: str) -> str | None:
        texts = (" ".join(card.text.split()) for card in header.each(quantity))
        return next((text for text in texts if text and not _UNNAMED.fullmatch(text)), None)

    binning = re.match(r"[1-9]\d*", named("binning") or "")
    return CameraName(named("telescope"), named("camera"), f"bin{binning[0]}" if binning else None)


def _exposure(header: Header) -> Reading[float] | None:
    """The exposure time in seconds, from whatever unit the card's comment names."""
    for card in header.each("exposure"):
        if card.number is not None and 0 <= card.number < 1e9:
            in_seconds = card.says(r"\b(s|secs?|seconds?)\b")
            usual = (time_unit(header) or 1) if card.key == "XPOSURE" and not in_seconds else 1
            scale = next((scale for unit, scale in _SECONDS_PER.items() if card.says(unit) and not in_seconds), usual)
            return Reading(card.number * scale, card.key)
    return None


def _band(header: Header) -> Reading[str] | None:
    """A filter's name before a wheel's number, and either before an open slot. Two wheels' filters are joined."""
    cards = [_without_slot_number(card) for card in header.each("band") if not isinstance(card.value, bool)]
    filters = [card for card in cards if not _NO_FILTER.fullmatch(card.text.lower())]
    names = [card for card in filters if card.number is None or header.is_named(card)]
    clear = [card for card in cards if re.match(_OPEN_SLOT, card.text.lower())]
    first = next(iter(names or clear or filters), None)
    if first is None:
        return None
    stem = re.sub(r"\d", "", first.key)
    wheels = [card for card in names if stem not in (first.key, card.key) and re.sub(r"\d", "", card.key) == stem]
    used = wheels or [first]
    return Reading("+".join(dict.fromkeys(card.text for card in used)), " + ".join(card.key for card in used))


def _without_slot_number(card: Card) -> Card:
    """The card with its filter's name alone, where the wheel's position stands beside it, as in "(3) V" or "3: V"."""
    match = _NUMBERED_FILTER.fullmatch(card.text)
    return card._replace(value=match["after"] or match["before"]) if match else card


def _unit(header: Header) -> Unit:
    """Whether the pixels are still the detector's counts, and if not whether the gain follows from their unit."""
    text = next((card.text for card in header.each("unit")), "").lower()
    per_second = re.search(r"(/|per) ?s(ec\w*)?\b|s(\*\*|\^)?-1", text)
    if re.match(r"(e-?|electrons?|photons?)(\W|$)", text):
        return "electrons per second" if per_second else "electrons"
    if per_second or re.search(r"jy|magg|mag\b|erg|w ?/ ?m|/ ?sr", text):
        return "other"
    return "counts"


def _gain(header: Header, unit: Unit) -> Reading[float] | None:
    """Electrons for each unit of the pixels, from the first card that gives that."""
    for card in header.each("gain"):
        gain = _electrons_per_count(header, card)
        # Once the pixels are converted, a gain other than 1 is the detector's, and no longer theirs.
        if gain and (unit == "counts" or header.is_named(card) or (unit == "electrons" and gain == 1)):
            return Reading(gain, card.key)
    return None


def _electrons_per_count(header: Header, card: Card) -> float | None:
    """A gain card's value, inverted if need be. None if it is a camera's setting, or implausible."""
    value = card.number
    if value is None or not 1e-6 < value < 1e9:
        return None
    if card.says(_COUNTS + "s?" + _PER + _ELECTRONS) or card.says(r"electrons to ADU"):
        return 1 / value
    if header.is_named(card) or card.says(_ELECTRONS + _PER + _COUNTS) or card.says("effective|equivalent"):
        return value
    if card.key == "ESO DET OUT1 GAIN" or card.says(_GAIN_SETTING):
        return None
    if card.key == "GAIN" and (_CMOS_CAMERAS.search(header.text("INSTRUME")) or {"OFFSET", "EGAIN"} & {*header.cards}):
        return None
    return value if _PLAUSIBLE_GAIN[0] <= value <= _PLAUSIBLE_GAIN[1] else None


def _read_noise(header: Header, gain: Reading[float] | None) -> Reading[float] | None:
    """In electrons. A card in counts needs the gain."""
    for card in header.each("read_noise"):
        if card.number is None or not 0 < card.number < 1000:
            continue
        if not card.says(r"\b(adu|dn|count)s?\b") or card.says(_ELECTRONS + r"\b"):
            return Reading(card.number, card.key)
        if gain:
            return Reading(card.number * gain.value, f"{card.key} × {gain.card}")
    return None


def _saturation(header: Header) -> Reading[float] | None:
    # A small whole number here is a flag, or a count of saturated pixels.
    cards = header.each("saturation")
    return next((Reading(card.number, card.key) for card in cards if card.number and card.number > 100), None)


def _steps_done(header: Header, unit: Unit) -> tuple[str, ...]:
    """The calibration steps that the header's cards, its HISTORY or its unit show to have been done."""
    steps = ("overscan", "bias", "dark", "flat")
    done = {step for step in steps for card in header.each(f"{step}_done") if _affirms(card)}
    done |= {step for step in steps[1:] if step[0].upper() in re.sub(r".*[^BDFM].*", "", header.text("CALSTAT"))}
    done |= {step for step, words in _DONE_IN_HISTORY.items() if re.search(words, header.text("HISTORY").lower())}
    reduced = header.text("PROCTYPE").lower() in ("instcal", "resampled", "stacked", "skysub")
    # The flat comes last, so nothing can be done after it.
    if "flat" in done or reduced or unit in ("other", "electrons per second"):
        return steps
    return tuple(step for step in steps if step in done)


def _affirms(card: Card) -> bool:
    """Whether a card that records a calibration step says that it was done."""
    # As a number, OVERSCAN is the strip's width.
    return card.text.upper() not in _DENIALS and not (card.key == "OVERSCAN" and card.number is not None)
