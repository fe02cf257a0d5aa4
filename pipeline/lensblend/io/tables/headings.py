"""What a column's name and unit say that it holds. Only whole words count, so `image` is no magnitude."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Literal

Values = Literal["magnitudes", "fluxes"]
Role = Literal["time", "value", "error", "magnification", "other", "unknown"]

BANDS = r"[ubvrijhkgzyw]|[ri]c|ks|[br]p"

_ERROR = r"errors?|errs?|sigma|sig|uncertainty|uncert|unc"
_KINDS: dict[Values, str] = {"magnitudes": r"magnitudes?|mags?", "fluxes": r"fluxes|flux|counts|adus?"}
_LETTERS: dict[str, Values] = {"m": "magnitudes", "f": "fluxes"}
# The words that say how a star's light was measured, and leave it the star's light.
_QUALIFIER = (
    r"relative|rel|delta|d|diff|difference|differential|dia|forcediffim|corr?|corrected|detrended|cal|calibrated|inst|"
    r"instrumental|psf|ap|aper|aperture|auto|average|avg|mean|obs|observed|apparent|source|target|star|net|total|norm|"
    r"normali[sz]ed|raw|sap|pdcsap|crowded|ab|vega|band|phot|value|ogle|moa|kmt|[mun]?jy"
)
_NOT_THE_STAR = (
    r"sky|bkg|bg|back|background|lim|limit|limiting|zp|zero|zeropoint|comp|comparison|check|ref|reference|model|fit|"
    r"res|resid|residuals?|blend|fwhm|seeing|airmass|secz|chi|exp|exptime|exposure|snr|ra|dec|flags?|quality|over|id|"
    r"weight|wt|ivar|invvar|var|variance|sn"
)
_JULIAN = r"[hbr]?m?jd|m[hb]jd|b[tk]jd|julian"
_TIME = r"times?|dates?|datetime|timestamp|epoch|t"
_OF_TIME = (  # the words that may stand beside one of _TIME in the name of a date
    rf"{_TIME}|obs|observation|of|mid|start|end|utc?|tdb|tcb|tt|iso|days?|helio(centric)?|bary(centric)?|\d{{4,}}"
)
_MAGNIFICATION = re.compile(r"(model|total|pspl|fspl)?(a|at|mu|μ|amp|ampl|magnif|magnifications?|amplif|amplification)")
# Names that run their words together, such as magerr, Imag, dI and obsmjd.
_GLUED = [
    re.compile(pattern)
    for pattern in (
        rf"(e|{_ERROR})?({_QUALIFIER})?({BANDS})?({'|'.join(_KINDS.values())})({_QUALIFIER})?({_ERROR})?",
        rf"(d|e|{_ERROR})([ubvrijhkgmfy]|psf)",
        rf"({BANDS}|m|f)({_ERROR})",
        rf"(obs|mid)?({_JULIAN}|time|date)(obs|mid|utc|tdb)?",
    )
]
_UNITS: dict[Values, re.Pattern[str]] = {
    "magnitudes": re.compile(r"m?mags?|magnitudes?|mag\(\w+\)|abmag", re.IGNORECASE),
    "fluxes": re.compile(r"(adus?|counts?|cts?|dn|e-?|electrons?|[muμn]?jy)( ?/ ?s)?|erg.*", re.IGNORECASE),
}
_BROKER_PREFIX = re.compile(r"^([idrv]:|ant_|ztf_|lsst_diaSource_|candidate\.)")  # as in Fink's i:magpsf
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Heading:
    """What stands above one column.

    Attributes:
        label: The name as the file gives it; empty if it gives none.
        unit: From the table's own units, or from brackets in the name.
        description: What a self-describing format says of the column.
        words: Of the name, in lower case.
        role: "other" is known to be neither a date nor the star's light, as the sky is.
        kind: For a value or an error, whether it is in magnitudes or fluxes, if the name or unit tells.
        tags: For a value or an error, its remaining words: {"psf"} for `psf_flux_err`.
    """

    label: str = ""
    unit: str = ""
    description: str = ""
    words: tuple[str, ...] = ()
    role: Role = "unknown"
    kind: Values | None = None
    tags: frozenset[str] = frozenset()

    @property
    def key(self) -> str:
        """The name without its case, spaces and underscores."""
        return "".join(self.words)

    @property
    def bands(self) -> set[str]:
        """The tags that are the names of filters, in lower case."""
        return {tag for tag in self.tags if re.fullmatch(BANDS, tag)}

    @property
    def is_familiar(self) -> bool:
        """Whether every tag is one that photometry of a star usually has."""
        return all(re.fullmatch(rf"{_QUALIFIER}|{BANDS}|\d+", tag) for tag in self.tags)


def read_heading(label: str, unit: str = "", description: str = "") -> Heading:
    """Work out what a column holds.

    Args:
        label: Its name, such as `HJD-2450000`, `e_Imag` or `flux (mJy)`.
        unit: Its unit, if the table gives one apart from the name.
        description: Its description, if the table gives one.

    Returns:
        The heading. Names that a program made up, such as `col2`, count as none.
    """
    label = label.strip()[:200]
    if re.fullmatch(r"col(umn)?[ _]?\d+", label, re.IGNORECASE):
        label = ""
    name = _BROKER_PREFIX.sub("", unicodedata.normalize("NFKC", label))
    bracketed = [text.strip() for text in _BRACKETS.findall(name)]
    unit = unit.strip("()[] ") or next((text for text in bracketed if kind_of_unit(text)), "")
    words = _words(_BRACKETS.sub(" ", name))
    # Brackets may hold the band or the time system, as in err(I) and Time(HJD).
    words += tuple(word for text in bracketed for word in _words(text) if re.fullmatch(rf"{BANDS}|{_JULIAN}", word))
    return _with_meaning(Heading(label, unit, description, words))


def kind_of_unit(unit: str) -> Values | None:
    """Whether a unit is one of magnitudes, one of fluxes, or neither."""
    return next((kind for kind, pattern in _UNITS.items() if pattern.fullmatch(unit)), None)


def _words(name: str) -> tuple[str, ...]:
    """Split a name into lower-case words: `psfFluxErr`, `psf_flux_err` and `psffluxerr` all give psf, flux and err."""
    name = name.replace("Δ", "delta ").replace("σ", "sigma ")
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+|\d+", name):
        glued = next(filter(None, (pattern.fullmatch(word) for pattern in _GLUED)), None)
        words += filter(None, glued.groups()) if glued else [word]
    return tuple(words)


def _matching(words: tuple[str, ...], pattern: str) -> set[str]:
    """Those of `words` that match the whole of `pattern`."""
    return {word for word in words if re.fullmatch(pattern, word)}


def _with_meaning(heading: Heading) -> Heading:
    """The heading with the role, kind and tags that its words and unit imply."""
    words = heading.words
    error_words = _matching(words, rf"{_ERROR}|e|std|stdev")
    named_kinds = [kind for kind, pattern in _KINDS.items() if _matching(words, pattern)]
    unit_kind = kind_of_unit(heading.unit)
    if _MAGNIFICATION.fullmatch(heading.key):
        return replace(heading, role="magnification", kind=unit_kind)
    if _matching(words, _NOT_THE_STAR):
        return replace(heading, role="other", kind=named_kinds[0] if named_kinds else unit_kind)
    if _matching(words, _JULIAN) or (_matching(words, _TIME) and _matching(words, _OF_TIME) == set(words)):
        is_the_date = not error_words and not _matching(words, "corr|correction|offset")
        return replace(heading, role="time" if is_the_date else "other")

    kind = named_kinds[0] if named_kinds else unit_kind
    tags = frozenset(words) - error_words - _matching(words, "|".join([*_KINDS.values(), "in|of|[mun]?jy"]))
    has_band = bool(_matching(words, BANDS))
    if not named_kinds and tags - {"d"} in ({"m"}, {"f"}):  # as in m, dm and f_err
        (letter,) = tags - {"d"}
        kind = unit_kind or _LETTERS[letter]
        tags -= {letter}
    elif not kind and not error_words and has_band and len(tags - {"d", "band"}) == 1 and "y" not in tags:
        kind = "magnitudes"  # a band's letter alone, though y is more often just the ordinate
    elif not named_kinds and not error_words and not has_band:
        return replace(heading, kind=unit_kind)

    if len(named_kinds) > 1 or (unit_kind and kind != unit_kind):
        return heading  # it contradicts itself
    if error_words:
        return replace(heading, role="error", kind=kind, tags=tags)
    if words[0] == "d" and len(words) > 1:  # an error; or a difference, which only the other columns can tell
        return replace(heading, role="error", kind=kind, tags=tags - {"d"})
    return replace(heading, role="value", kind=kind, tags=tags) if kind else heading
