"""Copies of the user's own event, added at random places in their frames, with a lens of known brightness.

Each copy has the event's own F_s and magnifications, and each frame's PSF and photon noise. It lands among whatever
stars lie there, and goes through the whole pipeline from the subtraction on, in a window of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from lensblend.api.datasets import measure
from lensblend.api.trials import Trial, draw_lens, judge_trial
from lensblend.data.arrays import Array, Position
from lensblend.data.box import Box
from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.frame import Frame
from lensblend.data.lazy import InMemory
from lensblend.data.noise import NOISE_BLOCK
from lensblend.engine.workspace import Workspace
from lensblend.errors import InputError, LensblendError
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import star_in
from lensblend.records.datasets import measured_datasets
from lensblend.records.diagnose import Diagnosed
from lensblend.records.model import Modelled
from lensblend.registration.placing import window_around
from lensblend.registration.tying import between_boxes
from lensblend.subtraction.subtracted import SubtractedEpoch

_WINDOW = 40  # FWHM
_CLEAR = 6.0  # FWHM from the real source, from the edges, and from anything that the reference lacks
_LENS_COLOUR = 0.7, 0.45  # magnitudes redder than the source, and the scatter of that
_TRIES = 2000


@dataclass(frozen=True)
class Template:
    """The event in one dataset, which is copied."""

    dataset: MeasuredDataset
    f_s: float  # in the flux unit of the dataset's reference
    magnification: Array  # (epochs,): A


def templates_of(workspace: Workspace) -> list[Template]:
    """The event as the model that fits best sees it."""
    scan, models = workspace.record("diagnose", Diagnosed).scan, workspace.record("model", Modelled).models
    name = scan.model if scan else next((name for name, model in models.items() if model.adequate), None)
    if name is None:
        raise InputError("No model fits the light curve, so there is no event to copy. Give one that does.")
    datasets, model = measured_datasets(workspace), models[name]
    return [
        Template(datasets[band], one.f_s, datasets[band].in_order(model.magnification))
        for band, one in model.bands.items()
    ]


def inject_and_judge(job: tuple[Sequence[Template], int]) -> Trial | str:
    """One copy, placed and lit by that seed. If it cannot be reduced, the reason."""
    templates, seed = job
    rng, first = np.random.default_rng(seed), templates[0].dataset
    place, lens, colour = first.from_main.back(_free_place(first, rng)), draw_lens(rng), rng.normal(*_LENS_COLOUR)
    side = _WINDOW * first.calibration.fwhm / first.from_main.scale_at(place)
    boxes = [_window(one.dataset, place, side) for one in templates]
    main = next((box for box, one in zip(boxes, templates, strict=True) if one.dataset.from_main.is_identity), boxes[0])
    datasets = []
    for template, box in zip(templates, boxes, strict=True):
        share = lens * (1 if template.dataset.band == first.band else 10 ** (-0.4 * colour))
        datasets.append(_with_event(template, box, main, place, template.f_s * (template.magnification + share), rng))
    dates, values = (
        np.concatenate(parts) for parts in zip(*((t.dataset.hjd, t.magnification) for t in templates), strict=True)
    )
    hjd, index = np.unique(dates, return_index=True)
    try:
        return judge_trial(measure(datasets, main.local(place), {}).datasets, hjd, values[index], lens=lens)
    except LensblendError as error:
        return str(error)


def _free_place(dataset: MeasuredDataset, rng: np.random.Generator) -> Position:
    """On that dataset's grid. The stars there are not looked at, so that the place is as crowded as any."""
    mask, margin = dataset.reference().mask, _CLEAR * dataset.calibration.fwhm
    for _ in range(_TRIES):
        x, y = rng.uniform(0, dataset.shape[::-1]).tolist()
        is_clear = np.mean(Box.around((x, y), round(margin)).cut(mask, 1) != 0) < 0.02
        if is_clear and np.hypot(x - dataset.source[0], y - dataset.source[1]) > margin:
            return x, y
    raise InputError("The frames have no room for a further event beside the source. Use a larger window.")


def _window(dataset: MeasuredDataset, place: Position, side: float) -> Box:
    box = window_around(dataset.from_main.of(place), round(side * dataset.from_main.scale_at(place)), dataset.shape)
    return Box(box.x0 - box.x0 % NOISE_BLOCK, box.y0 - box.y0 % NOISE_BLOCK, box.x1, box.y1)


def _with_event(
    template: Template, box: Box, main: Box, place: Position, flux: Array, rng: np.random.Generator
) -> Dataset[Epoch]:
    """The dataset on that box, with a star of each epoch's flux at that place of the main grid."""
    dataset, here = template.dataset, template.dataset.from_main.of(place)

    def lit(epoch: SubtractedEpoch, light: float) -> Epoch:
        frame = epoch.frame()
        noise = frame.noise.from_corner_of(box)
        star = np.maximum(light * star_in(frame_psf(dataset.psf, epoch.kernel().at(here)), here, box), 0)
        scatter = np.sqrt(np.maximum(noise.variance(star) - noise.variance(np.zeros(box.shape)), 0))
        image = (box.cut(frame.image) + rng.normal(star, scatter)).astype(np.float32)
        plain = Epoch(**{field.name: getattr(epoch, field.name) for field in fields(Epoch)})
        return replace(plain, frame=InMemory(Frame(image, box.cut(frame.mask, 0), noise)))

    tie = dataset.from_main if dataset.from_main.is_identity else between_boxes(dataset.from_main, main, box)
    return Dataset(dataset.name, dataset.band, box.shape, tuple(map(lit, dataset.epochs, flux)), from_main=tie)
