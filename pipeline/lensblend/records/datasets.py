"""How frames, references, differences and measured datasets lie in an output folder, and how they are read back."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset
from lensblend.data.frame import Frame
from lensblend.data.lazy import Deferred, Lazy
from lensblend.data.noise import NoiseModel
from lensblend.data.own_pixels import FrameFit, OwnDifference
from lensblend.data.transform import Transform
from lensblend.dithered.model import FieldModel
from lensblend.engine.storage import Entry
from lensblend.engine.values import load_value, save_value
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.neighbourhood import Neighbourhood
from lensblend.photometry.points import FluxCalibration, Point
from lensblend.photometry.psf import star_in
from lensblend.photometry.variable_neighbour import neighbours_from_arrays, neighbours_to_arrays
from lensblend.subtraction.kernel import Kernel
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import PackedDifference, SubtractedEpoch, SubtractionPlan

FIELD_MODEL = "field"  # the part of a reference's entry that holds it

_IN_VISITS = "visits"
_REFERENCE_PLANES = ("image", "variance", "mask", "patched")


def save_frame(entry: Entry, frame: Frame) -> None:
    """Store a registered frame."""
    entry.save_image("image", frame.image)
    entry.store.save_mask(entry.key, frame.mask)
    entry.save(floor=frame.noise.floor, slope=frame.noise.slope)


def stored_frame(entry: Entry) -> Lazy[Frame]:
    """The frame that `save_frame` stored."""
    return Deferred(_read_frame, (entry,))


def _read_frame(entry: Entry) -> Frame:
    return Frame(entry.open_image("image"), entry.store.load_mask(entry.key), _read_noise(entry))


def _read_noise(entry: Entry) -> NoiseModel:
    arrays = entry.load()
    return NoiseModel(arrays["floor"], arrays["slope"])


def save_reference(entry: Entry, reference: Reference) -> None:
    """Store a dataset's reference."""
    for plane in _REFERENCE_PLANES:
        entry.save_image(plane, getattr(reference, plane))


def stored_reference(entry: Entry, fwhm: float) -> Lazy[Reference]:
    """The reference that `save_reference` stored. Its `fwhm`, in pixels, is in its record."""
    return Deferred(_read_reference, (entry, fwhm))


def _read_reference(entry: Entry, fwhm: float) -> Reference:
    return Reference(fwhm=fwhm, **{plane: entry.open_image(plane) for plane in _REFERENCE_PLANES})


def save_difference(entry: Entry, difference: PackedDifference) -> None:
    """Store a frame's difference and its kernel. The frame itself is stored already."""
    entry.save_image("difference", difference.residual)
    entry.save(**difference.kernel.arrays())


def stored_difference(entry: Entry, frame: Entry) -> Lazy[PackedDifference]:
    """The difference that `save_difference` stored, with the registered `frame` that it was made from."""
    return Deferred(_read_difference, (entry, frame))


def _read_difference(entry: Entry, frame: Entry) -> PackedDifference:
    """Without the frame's mask, which is the costly part to open, and which the difference's NaNs repeat."""
    image = frame.open_image("image")
    return PackedDifference(image, _read_noise(frame), _read_kernel(entry), entry.open_image("difference"))


def stored_kernel(entry: Entry) -> Lazy[Kernel]:
    """The kernel that `save_difference` stored."""
    return Deferred(_read_kernel, (entry,))


def _read_kernel(entry: Entry) -> Kernel:
    return Kernel.from_arrays(entry.load())


def save_own_difference(entry: Entry, difference: OwnDifference) -> None:
    """Store an undersampled frame's difference and its fit. The frame itself is stored already."""
    fit = difference.fit
    entry.save_image("difference", difference.residual)
    entry.save(**fit.to_grid.arrays(), amplitudes=fit.amplitudes, background=fit.background, unit=difference.unit)


def stored_own_difference(entry: Entry, frame: Entry) -> Lazy[OwnDifference]:
    """The difference that `save_own_difference` stored, with the `frame` that it was made from."""
    return Deferred(_read_own_difference, (entry, frame))


def _read_own_difference(entry: Entry, frame: Entry) -> OwnDifference:
    arrays = entry.load()
    fit = FrameFit(Transform.from_arrays(arrays), arrays["amplitudes"], float(arrays["background"]))
    residual = entry.open_image("difference")
    return OwnDifference(frame.open_image("image"), _read_noise(frame), residual, float(arrays["unit"]), fit)


def stored_field_model(entry: Entry) -> Lazy[FieldModel]:
    """The model of undersampled frames that is stored with their reference."""
    return Deferred(load_value, (entry.part(FIELD_MODEL),))


def save_measured(entry: Entry, dataset: MeasuredDataset) -> None:
    """Store the arrays that photometry added to a dataset. Its points and its calibration go in the record."""
    neighbours = neighbours_to_arrays(dataset.variable_neighbours)
    entry.save(transients=dataset.transients, **dataset.neighbourhood.arrays(), **neighbours)
    entry.save_image("stamps", dataset.stamps())
    entry.save_image("source", dataset.source_images())
    if dataset.in_visits:
        save_value(entry.part(_IN_VISITS), dataset.in_visits)


def stored_measured(
    entry: Entry,
    subtracted: Dataset[SubtractedEpoch],
    plan: SubtractionPlan,
    points: Sequence[Point],
    calibration: FluxCalibration,
) -> MeasuredDataset:
    """The dataset that `save_measured` stored.

    Args:
        entry: where it was stored.
        subtracted: the dataset before photometry.
        plan: by which that was subtracted.
        points: of the light curves, among them this dataset's.
        calibration: its zero point, and how well its fluxes hold.
    """
    point_of = {point.name: point for point in points}
    dataset = subtracted.only(point_of)
    arrays = entry.load()
    return MeasuredDataset(
        **vars(dataset),
        points=tuple(point_of[epoch.name] for epoch in dataset.epochs),
        calibration=calibration,
        neighbourhood=Neighbourhood.from_arrays(arrays),
        reference=plan.reference,
        broad_fwhm=plan.broad_fwhm,
        stamps=Deferred(Entry.open_image, (entry, "stamps")),
        source_images=Deferred(_read_source_images, (entry, dataset.epochs)),
        variable_neighbours=neighbours_from_arrays(arrays),
        transients=arrays.get("transients", np.zeros((0, 5), np.int32)),
        in_visits=load_value(entry.part(_IN_VISITS)) if dataset.epochs[0].own else None,
    )


def _read_source_images(entry: Entry, epochs: Sequence[SubtractedEpoch]) -> Array:
    with suppress(FileNotFoundError):  # lensblend 0.1 did not store them
        return entry.open_image("source")
    source = Neighbourhood.from_arrays(entry.load()).source
    box = Box.around(source.position, entry.open_image("stamps").shape[-1] // 2)
    psfs = (frame_psf(source.psf, epoch.kernel_at(source.position)) for epoch in epochs)
    return np.array([star_in(psf, source.position, box) for psf in psfs], np.float32)
