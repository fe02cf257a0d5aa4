"""Which frame gives the grid, and which frames are too poor to keep."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.transform import Transform
from lensblend.errors import FrameError, InputError
from lensblend.registration.doubling import twin_distance
from lensblend.registration.matching import StarMatcher
from lensblend.registration.solution import FEWEST_STARS
from lensblend.registration.stars import Stars

_VOTERS = 16  # frames, spread through the season, that vote on the field and its centre
_SHARPEST = 8
_MOST_PROBES = 6
_TRAILED = 3.0  # a star's length over its width
_CLOUDED = 0.05  # of a clear frame's light


@dataclass(frozen=True)
class FrameSummary:
    """What is known of a frame before it is registered."""

    name: str
    dataset: str
    shape: tuple[int, int]  # rows and columns
    exposure: float | None  # seconds
    fwhm: float  # pixels
    elongation: float  # of the stars: major over minor axis
    star_count: int


def choose_grid(frames: Sequence[FrameSummary], stars_of: Callable[[int], Stars]) -> int:
    """The index of a sharp frame of the commonest field, near the middle of the dithers and turned as most are.

    Args:
        frames: all of one camera, in order of time.
        stars_of: gives the stars of the frame with that index. It is asked for only a few.
    """
    cost = _costs(frames)
    voters = np.unique(np.linspace(0, len(frames) - 1, _VOTERS).round().astype(int)).tolist()
    sharpest = np.argsort(cost, kind="stable")[:_SHARPEST].tolist()
    candidates = sorted({*voters, *sharpest}, key=lambda index: (cost[index], index))
    stars = {index: stars_of(index) for index in candidates}
    cost[candidates] += [twin_distance(one) > 0 for one in stars.values()]

    field = _commonest_field(stars, voters)
    rows, columns = frames[field.probe].shape
    centre = Box.of((rows, columns)).centre
    # Each frame's centre on the probe's pixels, and its rotation and scale against the probe.
    pointings = []
    orientations = []
    for index, transform in field.transforms.items():
        own_centre = np.array([Box.of(frames[index].shape).centre])
        pointings.append(transform.inverse(own_centre, near=centre)[0])
        orientations.append(transform.jacobian(np.array([centre]))[0])
    off_centre = np.abs((pointings - np.median(pointings, axis=0)) / (columns, rows)).sum(axis=1)
    turned = np.abs(np.array(orientations)[:, None] - orientations).max(axis=(2, 3)).clip(max=1).mean(axis=1)

    members = list(field.transforms)
    return members[int(np.argmin(cost[members] + 4 * off_centre + 2 * turned))]


def _costs(frames: Sequence[FrameSummary]) -> Array:
    """(frames,): the log of the seeing, with penalties for few stars, trails, and a rare size or dataset."""
    fwhm = np.array([frame.fwhm for frame in frames])
    elongation = np.array([frame.elongation for frame in frames])
    star_count = np.array([frame.star_count for frame in frames])
    shallow = np.maximum(np.log((np.median(star_count) + 1) / (star_count + 1)), 0)
    rare = _is_rare(frame.shape for frame in frames) + 0.3 * _is_rare(frame.dataset for frame in frames)
    return np.log(np.maximum(fwhm, 2.0)) + 0.5 * np.log(elongation) + shallow + rare


def _is_rare(values: Iterable[object]) -> Array:
    """0 for each value that is the commonest, and 1 for any other."""
    listed = list(values)
    commonest = Counter(listed).most_common(1)[0][0]
    return np.array([value != commonest for value in listed], float)


@dataclass(frozen=True)
class _Field:
    """The frames whose stars match those of one frame, the probe. Frames are known by their indices."""

    probe: int
    transforms: dict[int, Transform]  # from the probe's pixels to each frame's

    def votes(self, voters: list[int]) -> int:
        return len(self.transforms.keys() & voters)


def _commonest_field(stars: dict[int, Stars], voters: list[int]) -> _Field:
    """The field that most voters show. The frames of `stars` are tried as its probe in their order."""
    fields: list[_Field] = []
    for probe in stars:
        if any(probe in field.transforms for field in fields):
            continue
        matcher = StarMatcher(stars[probe])
        transforms = {probe: Transform.identity()}
        for index in stars:
            if index != probe:
                with suppress(FrameError):
                    transforms[index] = matcher(stars[index]).transform
        fields.append(_Field(probe, transforms))
        if 2 * fields[-1].votes(voters) > len(voters) or len(fields) == _MOST_PROBES:
            break
    return max(fields, key=lambda field: field.votes(voters))


def check_grid(grid: str, *, matched: int, tried: int, named_by_user: bool) -> list[str]:
    """Object, by an error or by the warning returned, if the grid frame seems to show another field than the rest."""
    if 2 * matched >= tried:
        return []
    remedy = "name another frame in [target]" if named_by_user else "run with --new-reference"
    advice = f"If it shows the wrong field, {remedy}; if the frames are of several fields, give only one's."
    if matched <= 1:
        raise InputError(f"The stars of the grid frame, {grid}, match none of the {tried - 1} others. {advice}")
    return [f"Only {matched} of {tried} frames match the grid frame, {grid}. {advice}"]


def unfit_frames(frames: Sequence[FrameSummary]) -> dict[str, str]:
    """Why each frame that is blank or trailed cannot be registered, by its name."""
    limit = trail_limit([frame.elongation for frame in frames])
    reasons = {}
    for frame in frames:
        if frame.star_count < FEWEST_STARS:
            reasons[frame.name] = f"only {frame.star_count} stars were found: it is blank or clouded"
        elif frame.elongation > limit:
            reasons[frame.name] = f"it is trailed: its stars are {frame.elongation:.1f} times as long as they are wide"
    if len(reasons) == len(frames):
        raise InputError(
            f"No frame shows the {FEWEST_STARS} unsaturated stars that registration needs. Check that these are the "
            "science frames, and the saturation level under [instrument]."
        )
    return reasons


def clouded_frames(frames: Sequence[FrameSummary], flux_ratios: Mapping[str, float]) -> dict[str, str]:
    """Why each clouded frame is not kept, by its name. `flux_ratios` are each one's stars over the grid frame's."""
    reasons = {}
    for dataset in dict.fromkeys(frame.dataset for frame in frames):
        members = [frame for frame in frames if frame.dataset == dataset]
        ratios = np.array([flux_ratios[frame.name] for frame in members])
        shares = transparency(ratios, np.array([frame.exposure or np.nan for frame in members]))
        for index in np.flatnonzero(is_clouded(shares)):
            reasons[members[index].name] = f"it is clouded: its stars have {shares[index]:.1%} of their usual light"
    return reasons


def trail_limit(elongations: Sequence[float]) -> float:
    """The elongation beyond which stars are streaks. Optics or pixels that stretch every frame's raise it."""
    return max(_TRAILED, 1.5 * float(np.median(elongations)))


def transparency(flux_ratios: Array, exposures: Array) -> Array:
    """Each frame's light over that of a clear frame of the same dataset. An exposure that is not known is NaN.

    A frame must be faint both outright and for its exposure, since some observatories divide by the exposure.
    """
    outright = flux_ratios / np.percentile(flux_ratios, 75, method="lower")
    known = exposures > 0
    if not known.any():
        return outright
    rates = flux_ratios / np.where(known, exposures, np.median(exposures[known]))
    return np.maximum(rates / np.percentile(rates, 75, method="lower"), outright / 5)


def is_clouded(transparencies: Array) -> Array:
    """True for each frame whose `transparency` is too low to keep it."""
    return transparencies < _CLOUDED
