"""The middle of the exposure, from all the cards that tell a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lensblend.io import dates
from lensblend.io.cards import Card
from lensblend.io.dialects import Header
from lensblend.io.time_frame import reference_position, with_absolute_times
from lensblend.io.times import DAY, ahead_of_utc, corrected_dates, light_times

_SHARE_TO_MIDDLE = {"start": 0.5, "middle": 0.0, "end": -0.5}
_MOMENT_WORDS = {
    "start": r"\b(start|begin|beg\b|open)",
    "middle": r"\b(mid|cent(er|re|ral)\b|average)",
    "end": r"\b(end|stop|clos)(s|e|ed|ing)?\b",
}
_NOT_THE_EXPOSURE = r"grabbed|receiv|written|creat|saved|download|(1st|first) row"
_MIDNIGHTS = ("T00:00:00", "T00:00:00.0", "T00:00:00.00", "T00:00:00.000")
_CLOCK_SLACK = 120.0  # seconds: cards written before the shutter opens or after the readout differ by this much


@dataclass(frozen=True)
class MidTime:
    """The middle of an exposure.

    Attributes:
        jd: The Julian date at the Earth, in UTC.
        card: The keywords that gave it.
        caveat: Why it is only the best guess; empty if it is sure.
        is_day: Only the date is known.
    """

    jd: float
    card: str
    caveat: str = ""
    is_day: bool = False


def read_mid_time(header: Header, exposure: float | None, pointing: tuple[float, float] | None) -> MidTime | None:
    """Find the middle of the exposure. Cards that the user named come first, and the others are put to a vote.

    Args:
        header: The frame's cards.
        exposure: In seconds.
        pointing: (ra, dec) in degrees, with which a heliocentric or barycentric time is brought back to the Earth.

    Returns:
        The time, or None if no card tells even the day.
    """
    header = with_absolute_times(header)
    if exposure is None:
        exposure = _elapsed(header)
    times = [_at_the_earth(header, time, pointing) for time in _stated_times(header, exposure)]
    sure = [time for time in times if not time.caveat]
    if sure and set(sure[0].card.split(" + ")) & {key for keys in header.named.values() for key in keys}:
        return sure[0]
    if sure:
        return _agreed(sure, times, (exposure or 0.0) + _CLOCK_SLACK)
    ends = [_at_the_earth(header, time, pointing) for time in _instants(header, "end", exposure)]
    others = [*ends, *_corrected(header, exposure, pointing), *times, *_days(header)]
    return min(others, key=lambda time: bool(time.caveat), default=None)


def _elapsed(header: Header) -> float | None:
    """Seconds from the stated start to the stated end, for a header with no exposure time."""
    start, end = (next(_instants(header, moment, 0.0), None) for moment in ("start", "end"))
    if start and end and not (start.caveat or end.caveat) and 0 < end.jd - start.jd < 1:
        return (end.jd - start.jd) * DAY
    return None


def _at_the_earth(header: Header, time: MidTime, pointing: tuple[float, float] | None) -> MidTime:
    """The time without the light's travel to the place where the header says that its times hold."""
    place = reference_position(header)
    card = header.cards[time.card.split(" + ")[-1]]
    if place == "Earth" or card.key.startswith("UT") or card.says("geocent|topocent"):
        return time
    if place is None:
        return replace(time, caveat="the times hold at a place other than the Earth, the Sun or the barycentre")
    if pointing is None:
        return replace(time, caveat=f"{time.card} is the time at the {place}, and no card gives the direction")
    to_sun, to_barycentre = light_times(np.array([time.jd]), pointing)
    return replace(time, jd=time.jd - float((to_sun if place == "Sun" else to_barycentre)[0]))


def _stated_times(header: Header, exposure: float | None) -> Iterator[MidTime]:
    """The mid-exposure that each card gives, in order of trust: the user's, the middle, the start, any instant."""
    named = [time for moment in _SHARE_TO_MIDDLE for time in _instants(header, moment, exposure, named_only=True)]
    middle = _instants(header, "middle", exposure)
    start = _instants(header, "start", exposure)
    split = list(_split_times(header, exposure))
    # Beside a time of day in its own card, midnight is a date padded out.
    start = (time for time in start if not (split and header.text(time.card).endswith(_MIDNIGHTS)))
    ordered = (split, middle, start) if header.named.get("time") else (middle, split, start)
    yield from dict.fromkeys([*named, *(time for times in ordered for time in times)])
    yield from _instants(header, "instant", exposure)


def _agreed(sure: list[MidTime], everyone: list[MidTime], slack: float) -> MidTime:
    """The most trusted of the times with most support. A tie between two that differ brings a caveat."""

    def agree(one: MidTime, other: MidTime) -> bool:
        return abs(one.jd - other.jd) * DAY <= slack

    support = {time: sum(agree(time, other) for other in everyone) for time in sure}
    best = max(sure, key=support.__getitem__)
    rival = next((time for time in sure if support[time] == support[best] and not agree(time, best)), None)
    return replace(best, caveat=f"{best.card} and {rival.card} disagree") if rival else best


def _instants(header: Header, moment: str, exposure: float | None, *, named_only: bool = False) -> Iterator[MidTime]:
    """The mid-exposure from each card that holds a whole date and time for this moment, such as "start"."""
    for card in header.each(moment):
        if named_only and card.key not in header.named.get(moment, ()):
            continue
        jd = _instant(card)
        if jd is not None and not card.says("helio|baryc"):
            yield _to_middle(header, jd, card, moment, exposure)


def _instant(card: Card) -> float | None:
    """The Julian date that a card holds. None unless it has a time of day."""
    day, clock = dates.day_and_clock(card)
    if day is None:
        jd = dates.julian_date(card)
        # A whole or half day is a date with the time left off.
        return None if jd is None or (jd % 0.5 == 0 and card.comment != "exact") else jd
    fraction = dates.clock_days(clock)
    return None if fraction is None else day + fraction


def _split_times(header: Header, exposure: float | None) -> Iterator[MidTime]:
    """The mid-exposure from a date in one card and a time of day in another, up to the first pair that is sure."""
    for date_card in header.each("date"):
        day, clock = dates.day_and_clock(date_card)
        if day is None or (dates.clock_days(clock) and not header.named.get("time")):
            continue
        for card in header.each("time"):
            fraction = dates.time_of_day(card)
            jd = _instant(card) if fraction is None else day + fraction
            if jd is not None:
                time = _to_middle(header, jd, card, "start", exposure)
                local = date_card.says(r"\blocal|night") and not header.is_named(date_card)
                caveat = f"{date_card.key} is a local date" if local else time.caveat
                yield MidTime(time.jd, f"{date_card.key} + {card.key}", caveat)
                if not caveat:
                    return


def _to_middle(header: Header, jd: float, card: Card, moment: str, exposure: float | None) -> MidTime:
    """Move a card's Julian date to mid-exposure, in UTC. Its comment can overrule the `moment` of its keyword."""
    caveat = ""
    if card.key not in header.named.get(moment, ()):
        moment = _stated_moment(card) or moment
        if moment == "instant" or (card.says(_NOT_THE_EXPOSURE) and not header.is_named(card)):
            caveat = f"{card.key} does not say which moment of the exposure it marks"
    share = _SHARE_TO_MIDDLE.get(moment, 0.5)
    if share and exposure is None:
        caveat = "there is no exposure time"
    ahead = _ahead_of_utc(header, card, jd)
    if ahead is None:
        caveat = f"{card.key} is not in UTC, and its offset is not given"
    return MidTime(jd + (share * (exposure or 0.0) - (ahead or 0.0)) / DAY, card.key, caveat)


def _stated_moment(card: Card) -> str | None:
    """The one moment of the exposure that the card's comment names, if it names one."""
    if card.says(r"\+ ?exp\w* ?/ ?2"):
        return "middle"
    stated = [moment for moment, words in _MOMENT_WORDS.items() if card.says(words)]
    return stated[0] if len(stated) == 1 else None


def _ahead_of_utc(header: Header, card: Card, jd: float) -> float | None:
    """Seconds by which the card's clock is ahead of UTC; None if unknown. Its own word counts before TIMESYS."""
    if dates.states_zone(dates.day_and_clock(card)[1] or card.text):
        return 0.0
    if card.says(r"\blocal") and not card.says(r"\bUTC?\b"):
        return None
    scales = [scale for scale in ("UTC", "UT", "TAI", "TT", "TDB", "TCB", "TCG") if card.says(rf"\b{scale}\b")]
    if card.key.startswith("UT"):
        scales.append("UTC")
    scales += header.text("TIMESYS").upper().replace("(", " ").split()
    return ahead_of_utc(scales[0] if scales else "", jd)


def _corrected(header: Header, exposure: float | None, pointing: tuple[float, float] | None) -> Iterator[MidTime]:
    """Dates that hold a light-time correction already, with it taken out again."""
    plain = [card for moment in ("middle", "start", "instant") for card in header.each(moment)]
    for quantity, word in (("heliocentric", "helio"), ("barycentric", "baryc")):
        for card in (*header.each(quantity), *(card for card in plain if card.says(word))):
            jd = dates.julian_date(card)
            if jd is None:
                continue
            moment = "middle" if "MID" in card.key else _stated_moment(card)
            jd += _SHARE_TO_MIDDLE[moment or "middle"] * (exposure or 0.0) / DAY
            hjd, bjd = corrected_dates(np.array([jd]), pointing)
            jd -= (hjd if quantity == "heliocentric" else bjd).item() - jd
            sure = pointing is not None and (moment == "middle" or (moment is not None and exposure is not None))
            yield MidTime(jd, card.key, "" if sure else f"{card.key} is {quantity}, of an unstated moment or direction")


def _days(header: Header) -> Iterator[MidTime]:
    """The start of the day that each card names: the last resort."""
    for card in (*header.each("date"), *header.each("start"), *header.each("instant")):
        if day := dates.day_and_clock(card)[0] or dates.julian_date(card):
            yield MidTime(day, card.key, f"{card.key} gives only the day", is_day=True)
