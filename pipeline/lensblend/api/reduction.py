"""A reduction in memory, as far as its steps have gone: to look at, and to put results of one's own into."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import ArrayLike

from lensblend.api.views import R, Views, pick
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.frame import Defect, Frame
from lensblend.data.lazy import InMemory
from lensblend.errors import InputError
from lensblend.photometry.points import Point
from lensblend.products.lightcurve import light_curve_table
from lensblend.products.results import results_of
from lensblend.settings.schema import Settings
from lensblend.steps.measure import points_in_order
from lensblend.steps.results import Frames, Images, Photometry, Registration, Solutions, Subtraction, Verdicts

# The function that gives each kind of result
_STEPS = {
    Registration: "register",
    Subtraction: "subtract",
    Photometry: "measure",
    Solutions: "solve",
    Images: "stack",
    Verdicts: "judge",
}


@dataclass(frozen=True, eq=False, repr=False)
class Reduction(Views):
    """What `register`, `subtract`, `measure`, `solve` and `stack` return, and what the next of them takes.

    It never changes, so one step can be tried in several ways on the same earlier result.
    """

    _latest: Frames
    _in_force: Settings
    _names: Sequence[str]  # of the frames, in the order in which they were given

    def __repr__(self) -> str:
        steps = [step for kind, step in _STEPS.items() if isinstance(self._latest, kind)]
        counts = f"{len(self._names)} frames, {len(self.set_aside)} set aside, {len(self.warnings)} warnings"
        return f"<Reduction after {steps[-1]}: {counts}>"

    @property
    def results(self) -> dict[str, Any]:
        """What results.json would hold by now. Its pixel positions are 1-based."""
        return results_of(self._latest.records)

    @property
    def warnings(self) -> list[str]:
        """Those of all the steps so far."""
        return self._latest.records.warnings

    @property
    def notes(self) -> list[str]:
        """What the steps so far found that calls for no action, as a run prints it."""
        return self._latest.records.notes

    @property
    def set_aside(self) -> dict[int, str]:
        """The reason for each frame that is not used, by its index."""
        reasons = self._latest.records.set_aside
        return {index: reasons[name] for index, name in enumerate(self._names) if name in reasons}

    @property
    def lightcurve(self) -> Table:
        """A row for each measured frame, as in lightcurve.ecsv. The column `index` says which frame."""
        photometry = self._result(Photometry)
        measured = photometry.measured
        table = light_curve_table(measured.points, measured.bands, photometry.rescaled.units)
        index_of = {name: index for index, name in enumerate(self._names)}
        table.add_column([index_of[point.name] for point in measured.points], index=0, name="index")
        last = ["file", "bjd_tdb"]
        return table[[name for name in table.colnames if name not in last] + last]

    def without(self, *frames: str | int) -> Reduction:
        """The registered frames, less these. Take the steps after `register` again on the result.

        Args:
            frames: their indices or their names.
        """
        registration = self._result(Registration)
        names = {self._frame_name(frame) for frame in frames}
        record = registration.registered
        reasons = dict.fromkeys((frame.name for frame in record.frames if frame.name in names), "it was left out")
        kept = [frame for frame in record.frames if frame.name not in names]
        if len(kept) < 2:
            raise InputError("At least two frames must be left.")
        record = record.model_copy(update={"frames": kept, "set_aside": record.set_aside | reasons})
        epochs = [one for dataset in registration.registered_datasets for one in dataset.epochs]
        datasets = record.datasets(epoch for epoch in epochs if epoch.name not in names)
        return self._with(Registration.after(registration, registered=record, registered_datasets=datasets))

    def with_frame(self, frame: str | int, image: ArrayLike) -> Reduction:
        """The registered frames, with your own pixels for one. Take the steps after `register` again on the result.

        Args:
            frame: its index or its name.
            image: in the shape and the counts of `frame(frame).data`. A NaN masks its pixel.
        """
        registration = self._result(Registration)
        name = self._frame_name(frame)
        pick({one.name: one for one in registration.registered.frames}, name, "registered frame")
        datasets = [_with_pixels(dataset, name, image) for dataset in registration.registered_datasets]
        return self._with(
            Registration.after(registration, registered=registration.registered, registered_datasets=datasets)
        )

    def with_lightcurve(self, table: Table) -> Reduction:
        """The photometry, with your own points. Take the steps after `measure` again on the result.

        Args:
            table: some or all of the rows of `lightcurve`, with its column `index`. Their `delta_flux`,
                `delta_flux_err` and `flag` are taken, in the unit and from the zero of the dataset's reference.
        """
        photometry = self._result(Photometry)
        points = {point.name: point for point in photometry.measured.points}
        if missing := {"index", "delta_flux", "delta_flux_err", "flag"} - set(table.colnames):
            raise InputError(f"The light curve lacks the columns {', '.join(sorted(missing))}.")
        for row in table:
            name = self._frame_name(int(row["index"]))
            points[name] = _with_row(pick(points, name, "measured frame"), row)
        datasets = {
            name: replace(dataset, points=tuple(points[point.name] for point in dataset.points))
            for name, dataset in photometry.datasets.items()
        }
        record = photometry.measured.model_copy(update={"points": points_in_order(datasets.values())})
        return self._with(Photometry.after(photometry, measured=record, datasets=datasets))

    def _with(self, result: Frames, settings: Settings | None = None) -> Reduction:
        return Reduction(result, settings or self._in_force, self._names)

    def _result(self, kind: type[R]) -> R:
        if not isinstance(self._latest, kind):
            raise InputError(f"That needs the result of `lensblend.{_STEPS[kind]}`. This is a {self!r}.")
        return self._latest

    def _settings(self) -> Settings:
        return self._in_force

    def _open_image(self, path: str) -> fits.HDUList:
        images = self._result(Images)
        return images.shelf.get(path, images.registered.main_grid).hdus()

    def _frame_name(self, frame: str | int) -> str:
        if isinstance(frame, str):
            return pick({name: name for name in self._names}, frame, "frame")
        if not -len(self._names) <= frame < len(self._names):
            raise InputError(f"There is no frame {frame}: {len(self._names)} were given, and they count from 0.")
        return self._names[frame]


def _with_pixels(dataset: Dataset[Epoch], name: str, pixels: ArrayLike) -> Dataset[Epoch]:
    """The dataset with these pixels in the frame of that name, if it has that frame."""
    epochs = []
    for epoch in dataset.epochs:
        if epoch.name == name:
            if epoch.own:
                raise InputError(
                    f"{name} is measured on its own pixels, and not on its grid. Change it before `register`."
                )
            old = epoch.frame()
            image = np.asarray(np.ma.filled(np.ma.asarray(pixels, np.float32), np.nan))
            if image.shape != dataset.shape:
                raise InputError(f"The image for {name} has the shape {image.shape}, and its grid {dataset.shape}.")
            good = np.isfinite(image)
            mask = np.where(good, 0, np.where(old.mask, old.mask, Defect.BAD_PIXEL)).astype(np.uint8)
            epoch = replace(epoch, frame=InMemory(Frame(np.where(good, image, old.image), mask, old.noise)))
        epochs.append(epoch)
    return replace(dataset, epochs=tuple(epochs))


def _with_row(point: Point, row: Any) -> Point:
    """The point with a table's flux, error and flag."""
    flux = float(row["delta_flux"])
    error = float(row["delta_flux_err"])
    if not (np.isfinite(flux) and 0 < error < np.inf):
        raise InputError(
            f"Frame {row['index']} needs a finite delta_flux and a positive error. To drop it, set its flag."
        )
    return replace(point, delta_flux=flux, delta_flux_err=error, flag=int(row["flag"]))
