"""What there is to look at in a reduction, whether it lies in memory or in an output folder."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from astropy.io import fits

from lensblend.data.arrays import Array
from lensblend.errors import InputError

if TYPE_CHECKING:
    from astropy.wcs import WCS

    from lensblend.posterior.constraint import Constraint
    from lensblend.settings.schema import Settings
    from lensblend.steps.results import Frames

R = TypeVar("R", bound="Frames")
T = TypeVar("T")

IMAGE_KINDS = ("B", "S", "B_best", "S_best", "B_sharp", "S_sharp")


@dataclass(frozen=True, eq=False)
class Image:
    """An image and its error. Arrays are indexed [y, x] from 0, and are NaN where there is no data.

    Attributes:
        data: (rows, columns), in the unit of the dataset's reference.
        error: the same shape and unit: 1σ for each pixel.
        header: as its FITS file has it.
    """

    data: Array
    error: Array
    header: fits.Header

    @property
    def wcs(self) -> WCS | None:
        """The world coordinates of the grid frame, for these pixels. None if that frame has none."""
        from astropy.wcs import WCS

        return WCS(self.header, fix=False) if "CTYPE1" in self.header else None


class Views(ABC):
    """The methods that a `Reduction`, an `Analysis` and an `Event` share."""

    @property
    @abstractmethod
    def results(self) -> dict[str, Any]:
        """What results.json holds. Its pixel positions are 1-based."""

    @property
    def constraint(self) -> Constraint:
        """What the images say of the blend, as a term for the likelihood of your own fit."""
        from lensblend.steps.results import Solutions
        from lensblend.steps.solve import constraint_of

        solutions = self._result(Solutions)
        if constraint := constraint_of(solutions, solutions.scene, self._settings()):
            return constraint
        reason = solutions.scene.obstacle if solutions.scene else "Run the stage `model` again, and see its warnings."
        raise InputError(f"The images give no constraint. {reason}")

    def frame(self, frame: str | int) -> Image:
        """One calibrated frame on its grid, in its own counts.

        Args:
            frame: its name, or for frames in memory its index.
        """
        from lensblend.products.export import frame_image
        from lensblend.steps.results import Registration

        registration = self._result(Registration)
        epochs = {one.name: (one, dataset) for dataset in registration.registered_datasets for one in dataset.epochs}
        epoch, dataset = pick(epochs, self._frame_name(frame), "registered frame")
        unit = next(one.unit for one in registration.ingested.frames if one.name == epoch.name)
        return image_of(frame_image(epoch, registration.registered.grid_of(dataset.name), unit).hdus())

    def reference(self, dataset: str) -> Image:
        """The reference from which a dataset's frames were subtracted. A band's only dataset has its name."""
        from lensblend.products.images import reference_image
        from lensblend.steps.results import Subtraction

        subtraction = self._result(Subtraction)
        found = pick({one.name: one for one in subtraction.subtracted_datasets}, dataset, "dataset")
        members = subtraction.matched.references[dataset].members
        grid = subtraction.registered.grid_of(dataset)
        reference = subtraction.plans[dataset].reference()
        unit = subtraction.rescaled.unit_of(dataset)
        return image_of(reference_image(reference, grid, found.band, len(members), unit).hdus())

    def difference(self, frame: str | int) -> Image:
        """One frame less its matched reference, on the reference's flux scale.

        Args:
            frame: its name, or for frames in memory its index.
        """
        from lensblend.products.export import difference_image
        from lensblend.steps.results import Subtraction

        subtraction = self._result(Subtraction)
        epochs = {one.name: (one, dataset) for dataset in subtraction.subtracted_datasets for one in dataset.epochs}
        epoch, dataset = pick(epochs, self._frame_name(frame), "subtracted frame")
        grid = subtraction.registered.grid_of(dataset.name)
        source = grid.from_main.of(subtraction.matched.target)
        return image_of(difference_image(epoch, grid, source, subtraction.rescaled.unit_of(dataset.name)).hdus())

    def image(self, model: str, band: str, kind: str = "B") -> Image:
        """One of a model's images.

        Args:
            model: its name.
            band: a band, for the image from all its datasets, or the name of one dataset.
            kind: B or S, B_best or S_best, or B_sharp or S_sharp.
        """
        found = pick(self.results.get("models") or {}, model, "model")
        values = pick((found.get("datasets") or {}) | (found.get("bands") or {}), band, "band")
        path = pick({each: values[each] for each in IMAGE_KINDS if values.get(each)}, kind, "image")
        with self._open_image(path) as hdus:
            return image_of(hdus)

    @abstractmethod
    def _result(self, kind: type[R]) -> R:
        """The result of one step, or an `InputError` if that step has not been taken."""

    @abstractmethod
    def _settings(self) -> Settings:
        """The settings in force."""

    @abstractmethod
    def _open_image(self, path: str) -> fits.HDUList:
        """The image to which `results` gives that path."""

    def _frame_name(self, frame: str | int) -> str:
        return str(frame)


def image_of(hdus: fits.HDUList) -> Image:
    """The image in one of our FITS files."""
    header = hdus["SCI"].header.copy()
    header.extend(hdus[0].header, unique=True)
    return Image(np.array(hdus["SCI"].data, float), np.array(hdus["ERR"].data, float), header)


def pick(choices: Mapping[str, T], name: str, what: str) -> T:
    """The choice of that name, or an error that lists them. `what` says what they are."""
    if name in choices:
        return choices[name]
    listed = ", ".join(list(choices)[:20]) + (", ..." if len(choices) > 20 else "")
    others = f"It has: {listed}." if choices else "It has none yet: see `lensblend status`, or take the next step."
    raise InputError(f"The event has no {what} {name!r}. {others}")
