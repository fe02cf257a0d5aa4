"""Copies of the user's own event, added at random places in their frames, with a lens of known brightness.

Each copy has the event's own F_s and magnifications, and each frame's PSF and photon noise. It lands among whatever
stars lie there, and goes through the whole pipeline from the subtraction on, in a window of its own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensblend.api.trials import Trial, draw_lens, judge_trial
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.dataset import Epoch
from lensblend.data.frame import Frame
from lensblend.data.lazy import InMemory
from lensblend.data.noise import NOISE_BLOCK
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError, LensblendError
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import star_in
from lensblend.records.model import Model
from lensblend.records.register import Grid, Registered
from lensblend.registration.placing import window_around
from lensblend.registration.tying import between_boxes
from lensblend.stages.opening import open_verdicts
from lensblend.steps.results import Registration, Verdicts
from lensblend.subtraction.subtracted import SubtractedEpoch

_WINDOW = 40  # FWHM
_CLEAR = 6.0  # FWHM from the real source, from the edges, and from anything that the reference lacks
_MOST_MASKED = 0.02  # of the pixels that near to a place
_LENS_COLOUR = 0.7, 0.45  # magnitudes redder than the source, and the scatter of that
_TRIES = 2000


@dataclass(frozen=True)
class Injection:
    """One copy of the event in an output folder. The seed places it, and lights its lens."""

    workspace: Workspace
    seed: int


def model_to_copy(verdicts: Verdicts) -> Model:
    """The model that fits best, whose F_s and magnifications the copies get."""
    if verdicts.registered.on_own_pixels:
        raise InputError("Events cannot be added to undersampled frames that are measured on their own pixels.")
    models = verdicts.modelled.models
    if scan := verdicts.diagnosed.scan:
        return models[scan.model]
    for model in models.values():
        if model.adequate:
            return model
    raise InputError("No model fits the light curve, so there is no event to copy. Give one that does.")


def inject_and_judge(job: Injection) -> Trial | str:
    """Add one copy to the registered frames, and judge it. If it cannot be reduced, the reason is returned."""
    verdicts = open_verdicts(job.workspace)
    model = model_to_copy(verdicts)
    datasets = [verdicts.datasets[name] for name in model.bands]
    best = datasets[0]

    rng = np.random.default_rng(job.seed)
    place = best.from_main.back(_free_place(best, rng))
    lens = draw_lens(rng)
    lens_in_other_bands = lens * 10 ** (-0.4 * rng.normal(*_LENS_COLOUR))
    side = _WINDOW * best.calibration.fwhm / best.from_main.scale_at(place)
    boxes = {dataset.name: _window(dataset, place, side) for dataset in datasets}

    frames = {}
    for dataset in datasets:
        share = lens if dataset.band == best.band else lens_in_other_bands
        fluxes = model.bands[dataset.name].f_s * (dataset.in_order(model.magnification) + share)
        for epoch, flux in zip(dataset.epochs, fluxes, strict=True):
            frames[epoch.name] = _with_star(epoch, dataset, boxes[dataset.name], place, flux, rng)
    record = _on_windows(verdicts.registered, boxes, place)
    epochs: list[Epoch] = [one.epoch(InMemory(frames[one.name])) for one in record.frames if one.name in frames]
    registration = Registration.after(verdicts, registered=record, registered_datasets=record.datasets(epochs))
    try:
        return judge_trial(registration, *_true_magnification(model, datasets), lens=lens)
    except LensblendError as error:
        return str(error)


def _true_magnification(model: Model, datasets: list[MeasuredDataset]) -> tuple[Array, Array]:
    """The datasets' dates, rising, and the model's A at each."""
    dates = np.concatenate([dataset.hjd for dataset in datasets])
    magnification = np.concatenate([dataset.in_order(model.magnification) for dataset in datasets])
    hjd, index = np.unique(dates, return_index=True)
    return hjd, magnification[index]


def _free_place(dataset: MeasuredDataset, rng: np.random.Generator) -> Position:
    """On that dataset's grid. The stars there are not looked at, so that the place is as crowded as any."""
    mask = dataset.reference().mask
    margin = _CLEAR * dataset.calibration.fwhm
    for _ in range(_TRIES):
        x, y = rng.uniform(0, dataset.shape[::-1]).tolist()
        masked = np.mean(Box.around((x, y), round(margin)).cut(mask, 1) != 0)
        if masked < _MOST_MASKED and math.dist((x, y), dataset.source) > margin:
            return x, y
    raise InputError("The frames have no room for a further event beside the source. Use a larger window.")


def _window(dataset: MeasuredDataset, place: Position, side: float) -> Box:
    """The dataset's pixels within a square on the main grid, from the start of a block of its noise model."""
    box = window_around(dataset.from_main.of(place), round(side * dataset.from_main.scale_at(place)), dataset.shape)
    return Box(box.x0 - box.x0 % NOISE_BLOCK, box.y0 - box.y0 % NOISE_BLOCK, box.x1, box.y1)


def _with_star(
    epoch: SubtractedEpoch, dataset: MeasuredDataset, box: Box, place: Position, flux: float, rng: np.random.Generator
) -> Frame:
    """That box of one frame, with a star and its photon noise added.

    Args:
        epoch: the frame.
        dataset: its dataset, which gives the reference's PSF.
        box: on the dataset's grid.
        place: the star's, on the main grid.
        flux: the star's, in the unit of the reference.
        rng: draws the noise.
    """
    frame = epoch.frame()
    here = dataset.from_main.of(place)
    noise = frame.noise.from_corner_of(box)
    psf = frame_psf(dataset.psf, epoch.kernel().at(here))  # its sum is the frame's flux scale
    star = np.maximum(flux * star_in(psf, here, box), 0)
    star_variance = noise.variance(star) - noise.variance(np.zeros(box.shape))
    image = box.cut(frame.image) + rng.normal(star, np.sqrt(np.maximum(star_variance, 0)))
    return Frame(image.astype(np.float32), box.cut(frame.mask, 0), noise)


def _on_windows(registered: Registered, boxes: Mapping[str, Box], place: Position) -> Registered:
    """The record of registration, had each dataset been cut to its box, with the target at `place`."""
    on_main_grid = [box for name, box in boxes.items() if name not in registered.other_grids]
    main_box = (on_main_grid or list(boxes.values()))[0]

    def cut(grid: Grid, box: Box) -> Grid:
        tie = grid.tie and between_boxes(grid.from_main, main_box, box).coefficients.tolist()
        x0, y0 = grid.origin
        return Grid(grid=grid.grid, origin=(x0 + box.x0, y0 + box.y0), shape=box.shape, wcs=None, tie=tie)

    return Registered(
        **dict(cut(registered.main_grid, main_box)),
        target=main_box.local(place),
        frames=registered.frames,
        other_grids={name: cut(grid, boxes[name]) for name, grid in registered.other_grids.items() if name in boxes},
    )
