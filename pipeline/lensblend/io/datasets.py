"""Sort science frames into datasets: the frames of one telescope, camera and filter."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lensblend.errors import InputError

if TYPE_CHECKING:  # the settings import this module, and should not wait for astropy
    from lensblend.io.header import CameraName, Facts

UNNAMED_BAND = "unknown"


@dataclass(frozen=True)
class Overrides:
    """What the user says of some frames, in place of their headers. See the [instrument] settings for each."""

    band: str | None = None
    gain: float | None = None
    read_noise: float | None = None
    saturation: float | None = None
    calibrated: bool | None = None
    registered: bool | None = None
    bad_bits: int | None = None


@dataclass(frozen=True)
class DatasetRule:
    """One [datasets.NAME] table. With neither `files` nor `header`, it applies to the dataset that has its name.

    Attributes:
        name: The dataset's name.
        files: Globs. A frame must match one, with the end of its path or of one of its folders'.
        header: A glob for the value of each of some cards. A frame must match all, in either case.
        overrides: Its own values, over those of [instrument].
        calibration: Files, folders or globs of the bias, dark and flat frames that serve it alone.
    """

    name: str
    files: tuple[str, ...] = ()
    header: Mapping[str, str | float] = field(default_factory=dict)
    overrides: Overrides = Overrides()
    calibration: tuple[Path, ...] = ()

    def selects(self, path: Path, cards: Mapping[str, str]) -> bool:
        """Whether the rule's `files` and `header` choose the file with these cards."""
        by_path = any(path_matches(path, pattern) for pattern in self.files)
        by_header = all(_card_matches(cards.get(keyword), wanted) for keyword, wanted in self.header.items())
        return bool(self.files or self.header) and (by_path or not self.files) and by_header


def path_matches(path: Path, pattern: str) -> bool:
    """Whether a glob matches the end of a file's path, or of one of its folders'."""
    return any(place.match(pattern) for place in (path, *path.parents))


class FrameLabel(NamedTuple):
    """What a frame is sorted by."""

    path: Path
    facts: Facts
    cards: Mapping[str, str]  # at least those that the rules name


@dataclass(frozen=True)
class Membership:
    """The dataset that a frame belongs to."""

    dataset: str
    band: str
    camera: CameraName  # the frame's own, with the cards that it lacks filled in from its fellows
    overrides: Overrides
    rule: str | None = None  # the name of the table that applies to it


class _Group(NamedTuple):
    """What the frames of one dataset have in common."""

    band: str
    rule: str | None
    camera: CameraName | None  # None where a rule has chosen the frames


def sort_into_datasets(
    frames: Sequence[FrameLabel], rules: Sequence[DatasetRule], general: Overrides
) -> list[Membership]:
    """Give each science frame its dataset.

    A dataset that no rule names has its band's name, if it is the band's only one. Otherwise its name also holds as
    much of its telescope, camera and binning as tells it from the others.

    Args:
        frames: All of the run's science frames.
        rules: The [datasets] tables.
        general: The values of [instrument], for the frames that no rule applies to.

    Raises:
        InputError: If two rules choose one frame.
    """
    cameras = _cameras(frames)
    chosen = [_choosing_rule(frame, rules) for frame in frames]
    first = _memberships(frames, cameras, chosen, general, by_name=[None] * len(frames))
    unselective = {rule.name: rule for rule in rules if not (rule.files or rule.header)}
    by_name = [None if rule else unselective.get(one.dataset) for one, rule in zip(first, chosen, strict=True)]
    return _memberships(frames, cameras, chosen, general, by_name=by_name) if any(by_name) else first


def _memberships(
    frames: Sequence[FrameLabel],
    cameras: list[CameraName],
    chosen: list[DatasetRule | None],
    general: Overrides,
    *,
    by_name: list[DatasetRule | None],
) -> list[Membership]:
    """Group the frames by band and by rule or camera, and name the groups. Each list has an entry for each frame.

    Args:
        frames: All of the science frames.
        cameras: From `_cameras`.
        chosen: The rule whose `files` and `header` choose the frame, if any.
        general: The values of [instrument].
        by_name: The rule that has the name which the frame's dataset would have anyway, if any.
    """
    rules = [selected or named for selected, named in zip(chosen, by_name, strict=True)]
    overrides = [rule.overrides if rule else general for rule in rules]
    groups = []
    for frame, camera, rule, override in zip(frames, cameras, rules, overrides, strict=True):
        band = override.band or (frame.facts.band.value if frame.facts.band else UNNAMED_BAND)
        groups.append(_Group(band, rule.name, None) if rule else _Group(band, None, camera))
    unnamed = [
        _Group(group.band, None, camera) for group, camera, named in zip(groups, cameras, by_name, strict=True) if named
    ]
    names = _names(list(dict.fromkeys(groups)), set(unnamed))
    return [
        Membership(names[group], group.band, camera, override, group.rule)
        for group, camera, override in zip(groups, cameras, overrides, strict=True)
    ]


def _choosing_rule(frame: FrameLabel, rules: Sequence[DatasetRule]) -> DatasetRule | None:
    """The one rule that selects the frame, if any. Two are an InputError."""
    found = [rule for rule in rules if rule.selects(frame.path, frame.cards)]
    if len(found) > 1:
        raise InputError(
            f"{frame.path.name} fits both [datasets.{found[0].name}] and [datasets.{found[1].name}]. Narrow the files "
            "or the header of one of them."
        )
    return found[0] if found else None


def _card_matches(text: str | None, wanted: str | float) -> bool:
    """Whether a card's text is the wanted number, or matches the wanted glob in either case."""
    if text is None:
        return False
    if isinstance(wanted, str):
        return text.casefold() == wanted.casefold() or fnmatchcase(text.casefold(), wanted.casefold())
    try:
        return float(text) == wanted
    except ValueError:
        return False


def _cameras(frames: Sequence[FrameLabel]) -> list[CameraName]:
    """Each frame's camera, in one spelling. One that lacks cards joins the only camera of its size that it can be."""
    spellings: dict[CameraName, CameraName] = {}
    sizes: dict[CameraName, set[object]] = defaultdict(set)
    for frame in frames:
        camera = frame.facts.camera
        sizes[spellings.setdefault(camera.plain, camera)].add(frame.facts.size)

    def completed(camera: CameraName, size: object) -> CameraName:
        fuller = [one for one in sizes if size in sizes[one] and one.agrees_with(camera) and one.known > camera.known]
        fullest = [one for one in fuller if not any(other.known > one.known for other in fuller)]
        return fullest[0] if len(fullest) == 1 else camera

    whole = {(camera, size): completed(camera, size) for camera in sizes for size in sizes[camera]}
    return [whole[spellings[frame.facts.camera.plain], frame.facts.size] for frame in frames]


def _names(groups: list[_Group], renamed: set[_Group]) -> dict[_Group, str]:
    """A distinct name for each group: its rule's, or its band's with what tells its camera from the others.

    `renamed` are the groups that a rule has taken by name. They still count, so that the others' names stay.
    """
    bands_of_rule = Counter(group.rule for group in groups)
    wanted = {}
    for group in groups:
        if group.rule:
            wanted[group] = group.rule if bands_of_rule[group.rule] == 1 else f"{group.rule}_{group.band}"
    for group in groups:
        if group.camera:
            rivals = [one.camera for one in (*groups, *renamed) if one.band == group.band and one != group]
            wanted[group] = "_".join([group.band, *_distinction(group.camera, rivals)])
    names: dict[_Group, str] = {}
    for group, name in wanted.items():
        taken = {other.casefold() for other in names.values()}
        choices = (name, *(f"{name}_{number}" for number in range(2, len(groups) + 2)))
        names[group] = next(choice for choice in choices if choice.casefold() not in taken)
    return names


def _distinction(camera: CameraName, rivals: list[CameraName | None]) -> list[str]:
    """The words that tell a camera from the others of its band. A rival that a rule has named is None."""
    words = []
    for index, word in enumerate(camera):
        if any(rival is None or rival[index] != word for rival in rivals):
            words.append(re.sub(r"[^\w.+]+", "-", word or "unnamed").strip("-"))
            rivals = [rival for rival in rivals if rival is not None and rival[index] == word]
    return words
