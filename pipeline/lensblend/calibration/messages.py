"""The notes and warnings of `ingest`, each said once for all the frames that it concerns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from lensblend.calibration.camera import CameraValues
from lensblend.calibration.filters import FilterSplit
from lensblend.calibration.noise import ASSUMED, DATA, EXTENSION, SETTINGS
from lensblend.data.reading import Reading


@dataclass
class IngestMessages:
    """Gathers what the user should be told. `notes` and `warnings` hold whole sentences."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _frames_by_clause: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    _masters: dict[str, list[tuple[int, int]]] = field(default_factory=lambda: defaultdict(list))
    _left_out: dict[str, str] = field(default_factory=dict)

    def master_made(self, label: str, used: int, offered: int) -> None:
        """Note a master, such as a "master flat for band V", that was made from `used` of `offered` frames."""
        self._masters[label].append((used, offered))

    def all_notes(self) -> list[str]:
        """The notes, with one for each sort of master."""
        notes = list(self.notes)
        for label, counts in self._masters.items():
            used, offered = np.sum(counts, axis=0)
            made = "is made" if len(counts) == 1 else f"is made {len(counts)} times, for different nights or cameras,"
            notes.append(f"The {label} {made} from {used} of {offered} frames.")
        return notes

    def warn_of(self, name: str, clause: str) -> None:
        """Warn of a frame. The clause completes "In these frames, ...", and frames with the same one are grouped."""
        self._frames_by_clause[clause].append(name)

    def leave_out(self, name: str, reason: str) -> None:
        """Warn that a calibration frame was not used. Only science frames are listed as set aside."""
        self._left_out[name] = reason

    def all_warnings(self, used: Collection[str]) -> list[str]:
        """The warnings, given the names of the science frames that were kept."""
        warnings = []
        for clause, names in self._frames_by_clause.items():
            if kept := [name for name in names if name in used]:
                warnings.append(f"In {some(kept, len(used))}, {clause}.")
        if self._left_out:
            names = list(self._left_out)
            warnings.append(f"Left out of the calibration: {some(names)}. {names[0]}: {self._left_out[names[0]]}.")
        return self.warnings + warnings


def some(names: Sequence[str], total: int | None = None) -> str:
    """A short phrase for a list of frames, out of `total`."""
    if len(names) == 1:
        return names[0]
    if len(names) == total:
        return f"all {total} frames"
    return f"{len(names)} frames ({', '.join(names[:2])}{', ...' if len(names) > 2 else ''})"


def detector_notes(
    gains: list[Reading[float] | None],
    read_noises: list[Reading[float] | None],
    saturations: list[Reading[float] | None],
    pedestals: list[float],
) -> list[str]:
    """Say what the gain, read noise and saturation are, and where each came from. Each list has a value a frame."""
    notes = [
        _sources("Gain", " e⁻ per count", gains),
        _sources("Read noise", " e⁻", read_noises),
        _sources("Saturation", "", saturations),
    ]
    if any(gain and gain.card == EXTENSION for gain in gains) and all(
        not one or one.card == ASSUMED for one in read_noises
    ):
        notes[1] = f"Read noise: it is part of {EXTENSION}."
    pedestals = [pedestal for pedestal in pedestals if pedestal]
    if pedestals:
        notes.append(
            f"In {len(pedestals)} of {len(gains)} frames the sky has less noise than its level implies, so about "
            f"{np.median(pedestals):.0f} counts were subtracted as a bias level."
        )
    return notes


def camera_note(name: str, values: CameraValues, frames: int, hot_pixels: int) -> list[str]:
    """Say what a camera's frames showed together, if anything. `name` is empty where the run has one camera."""
    found = []
    if values.measured_gain:
        found.append(f"the noise gives a gain of {values.measured_gain:.3g} e⁻ per count")
    if values.measured_saturation:
        found.append(f"stars stop being linear at {values.measured_saturation:.5g}")
    if hot_pixels:
        found.append(f"{hot_pixels} hot pixels stay in place, and are masked")
    return [f"Measured on {frames} frames{f' of {name}' if name else ''}: {'; '.join(found)}."] if found else []


def camera_warnings(name: str, values: CameraValues) -> list[str]:
    """Warn of the patterns that a camera leaves in the sky. The arguments are those of `camera_note`."""
    of_all = f"of {values.searched} frames{f' of {name}' if name else ''}"
    warnings = []
    if values.steps:
        first = values.steps[0]
        height = np.median([abs(step.height) for step in values.steps])
        warnings.append(
            f"In {len(values.steps)} {of_all}, the sky has a step of about {height:.3g} counts at {first.axis} "
            f"{first.place + 1}, as between two amplifiers. If their gains differ too, no smooth flux scale can "
            "follow that. Calibrate each by itself, or set window in [target] to keep to one."
        )
    if values.fringes:
        warnings.append(
            f"In at least {len(values.fringes)} {of_all}, the sky is not flat: it has fringes or ripples of about "
            f"{np.median(values.fringes):.2g} counts, which add to the errors of B, S and the light curve. Subtract a "
            "fringe frame first."
        )
    return warnings


def filter_warning(dataset: str, names: Sequence[str], split: FilterSplit) -> str:
    """Warn that some of the frames with these names seem to be of another filter."""
    odd = [names[index] for index in split.odd]
    return (
        f"Dataset {dataset} seems to hold two filters: in {some(odd)} of the {split.compared} compared, the stars' "
        f"relative brightnesses differ from the rest by {split.colour_scatter:.2f} mag. One light curve of both would "
        "be wrong. Correct the headers, name the filter's card in [instrument.cards], or give those frames a band in "
        "[datasets.NAME]."
    )


def _sources(quantity: str, unit: str, readings: list[Reading[float] | None]) -> str:
    """One sentence that gives a quantity's median from each of its sources, given a reading for each frame."""
    values: dict[str, list[float]] = defaultdict(list)
    for reading in readings:
        values[reading.card if reading else ""].append(reading.value if reading else 0.0)
    phrases = []
    for source, found in values.items():
        origin = source if source in (SETTINGS, DATA, ASSUMED, EXTENSION) else f"the card {source}"
        digits = 5 if quantity == "Saturation" else 3
        median = np.format_float_positional(np.median(found), digits, unique=False, fractional=False, trim="-")
        about = "about " if min(found) != max(found) else ""
        phrase = f"{about}{median}{unit}, from {origin}" if source else "not given, and no star shows it"
        phrases.append(phrase + (f" ({len(found)} of {len(readings)} frames)" if len(values) > 1 else ""))
    return f"{quantity}: {'; '.join(phrases)}."
