"""What was read from each header, and from which card."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lensblend.data.reading import Reading
from lensblend.errors import FrameError, InputError
from lensblend.io.archives import archive_of
from lensblend.io.cards import Cards, cards_from_text
from lensblend.io.chips import choose_chip, list_chips
from lensblend.io.companions import group_files
from lensblend.io.datasets import DatasetRule, FrameLabel, Membership, Overrides, sort_into_datasets
from lensblend.io.dialects import Header
from lensblend.io.exposure import HeaderRequest, describe, kind_of
from lensblend.io.files import FrameFile, is_asdf, require_frames
from lensblend.io.header import read_facts
from lensblend.io.readers import open_image_file
from lensblend.io.roman.cutouts import check_cutout
from lensblend.io.text import read_text
from lensblend.io.time_tables import Row, read_time_table
from lensblend.settings.instrument import Instrument

_JSON_FIELDS = ("kind", "jd_mid_utc", "exposure", "band", "gain", "read_noise", "ra", "dec", "dataset")
_LONGEST_TEXT = 1_000_000  # bytes


@dataclass(frozen=True)
class Inspection:
    """What one file's header says."""

    file: str
    readings: dict[str, Reading[Any]]  # a value of None comes with the reason, where there is one
    problem: str = ""  # why the file cannot be read

    def as_json(self) -> dict[str, str | float | None]:
        """The entry for `inspect --json`."""
        values = {field: reading.value for field, reading in self.readings.items()}
        return {"file": self.file} | {field: values.get(field) for field in _JSON_FIELDS}

    def rows(self) -> list[tuple[str, str | float | None, str]]:
        """Each field, its value or None, and the card that gave it."""
        if self.problem:
            return [("problem", self.problem, "")]
        return [(field, reading.value, reading.card) for field, reading in self.readings.items()]


def inspect_frames(
    sources: Sequence[Path], instrument: Instrument | None = None, rules: Sequence[DatasetRule] = ()
) -> list[Inspection]:
    """Read the headers of frames, of FITS files with no pixels, and of headers saved as text.

    Args:
        sources: Files, folders or globs.
        instrument: The [instrument] settings.
        rules: The [datasets] settings.
    """
    instrument = instrument or Instrument()
    files = require_frames(sources)
    grouped = group_files(files)
    roles = {one.path: f"the {one.role} file of {frame.name}" for frame in grouped.frames for one in frame.companions}
    roles |= {file.path: "another product of its exposure" for file in files if file.name in grouped.passed_over}
    times = read_time_table(instrument.times) if instrument.times else None
    labels: dict[str, FrameLabel] = {}
    problems = dict(grouped.refused)
    names: list[str] = []
    for file in files:
        found = {}
        try:
            if file.name not in problems:
                found = _labels(file, instrument, times.rows_of(file.path) if times else (), roles.get(file.path))
        except (FrameError, InputError) as error:
            problems[file.name] = str(error)
        labels |= found
        names += found or [file.name]
    kinds = {name: kind_of(label.facts, label.path) for name, label in labels.items()}
    science = [name for name, kind in kinds.items() if kind is None or kind.value == "science"]
    sorted_frames = sort_into_datasets([labels[name] for name in science], rules, instrument.overrides)
    memberships = dict(zip(science, sorted_frames, strict=True))
    return [
        Inspection(name, {}, problems[name])
        if name in problems
        else Inspection(name, _readings(labels[name], memberships.get(name), instrument.overrides))
        for name in names
    ]


def dataset_rows(inspections: Sequence[Inspection]) -> list[tuple[str, str, str, str, int]]:
    """Each dataset's name, band, telescope, camera and number of frames."""
    members = defaultdict(list)
    for inspection in inspections:
        if name := inspection.as_json()["dataset"]:
            members[str(name)].append(inspection.readings)

    def joined(name: str, field: str) -> str:
        return ", ".join(sorted({readings[field].value or "-" for readings in members[name]}))

    return [
        (name, joined(name, "band"), joined(name, "telescope"), joined(name, "camera"), len(members[name]))
        for name in sorted(members)
    ]


def _labels(file: FrameFile, instrument: Instrument, times: Sequence[Row], role: str | None) -> dict[str, FrameLabel]:
    """What the headers say of each frame in a file, by the frame's name.

    Args:
        file: FITS, or a header saved as text.
        instrument: The [instrument] settings.
        times: Its rows in the user's table of times.
        role: What it is instead, if its name shows it to be no frame.
    """
    header = Header(_cards(file, instrument), instrument.keywords)
    header = archive_of(header, file.path.name).mended(header)
    label = FrameLabel(file.path, read_facts(header), {key: card.text for key, card in header.cards.items()})
    if role:
        return {file.name: label._replace(facts=replace(label.facts, kind=Reading("other", role)))}
    check_cutout(header, label.facts)
    if times or "NAXIS3" in header.cards or "TFIELDS" in header.cards:
        with suppress(FrameError):  # its header is still worth showing; `ingest` says why it is of no use
            exposures = describe(file.path, HeaderRequest(instrument.keywords, instrument.chip, times=times))
            return {exposure.name_in(file.name): label._replace(facts=exposure.facts) for exposure in exposures}
    return {file.name: label}


def _readings(label: FrameLabel, membership: Membership | None, general: Overrides) -> dict[str, Reading[Any]]:
    """Each field that `inspect` shows, with its card. The settings' values stand in place of the header's."""
    facts = label.facts
    pointing = facts.pointing
    time: Reading[float | None] | None = None
    if facts.time:
        time = Reading(None, facts.time.caveat) if facts.time.caveat else Reading(facts.time.jd, facts.time.card)
    ra = dec = None
    if pointing:
        ra, dec = map(Reading, pointing.value, pointing.card.split(", "))
    found: dict[str, Reading[Any] | None] = {
        "kind": kind_of(facts, label.path),
        "jd_mid_utc": time,
        "exposure": facts.exposure,
        "band": facts.band,
        "gain": facts.gain,
        "read_noise": facts.read_noise,
        "saturation": facts.saturation,
        "ra": ra,
        "dec": dec,
        "telescope": Reading(facts.camera.telescope, ""),
        "camera": Reading(facts.camera.name, ""),
        "detector": Reading(facts.detector, "DETECTOR" if facts.detector else ""),
        "dataset": Reading(membership.dataset, "the settings" if membership.rule else "") if membership else None,
    }
    for field in ("band", "gain", "read_noise", "saturation"):
        if (value := getattr(membership.overrides if membership else general, field)) is not None:
            found[field] = Reading(value, "the settings")
    return {field: reading or Reading(None, "") for field, reading in found.items()}


def _cards(file: FrameFile, instrument: Instrument) -> Cards:
    """The cards of a text file; or of a file's first image or named chip; or of a file that has no pixels."""
    if _is_text(file):
        cards = cards_from_text(read_text(file.path))
        if not any(card.number is not None for card in cards.values()):
            raise FrameError("the file is neither FITS nor a header saved as text")
        return cards
    with open_image_file(file.path) as opened:
        chips = list_chips(opened)
        if len(chips) > 1 and instrument.chip is not None:
            return choose_chip(chips, instrument.chip, None).plane.cards
        return chips[0].plane.cards if chips else opened.cards()


def _is_text(file: FrameFile) -> bool:
    """FITS has no line ends in its header, and comes in blocks of 2880 bytes."""
    size, _ = file.stamp
    if not 0 < size < _LONGEST_TEXT or not file.path.is_file() or is_asdf(file.path):
        return False
    try:
        with file.path.open("rb") as stream:
            start = stream.read(2880)
    except OSError:
        return False
    compressed = start.startswith((b"\x1f\x8b", b"BZh"))
    return not compressed and (b"\n" in start[:200] or (size % 2880 != 0 and file.path.read_bytes().isascii()))
