"""Build each dataset's reference, and fit each frame's kernel and difference from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from lensblend.data.dataset import Dataset, Epoch
from lensblend.data.mapper import IN_MEMORY, StepMapper
from lensblend.engine.storage import fingerprint
from lensblend.errors import StageError
from lensblend.records.match import Matched, MatchedFrame
from lensblend.settings.frame_names import check_frame_names
from lensblend.settings.reduction import KernelSettings, ReferenceSettings
from lensblend.steps.differencing import Differencing
from lensblend.steps.kernels import subtract_by_kernels
from lensblend.steps.psfs import psfs_for
from lensblend.steps.results import Matching, Registration
from lensblend.steps.skies import subtract_skies
from lensblend.subtraction.choice import too_blurred
from lensblend.subtraction.search import choice_warning, search_for_variables


def match(
    registration: Registration,
    reference: ReferenceSettings,
    kernel: KernelSettings,
    *,
    psfs: Mapping[str | None, Path] | None = None,
    previous: Matched | None = None,
    mapper: StepMapper = IN_MEMORY,
) -> Matching:
    """Subtract from each frame its dataset's reference, matched to it by an Alard–Lupton kernel.

    Undersampled frames have a model of their sky as the reference, which is read at their own pixels.
    Where no target was given, it is first found as the field's strongest variable.

    Args:
        registration: the frames, on their grids.
        reference: may name the frames of which the references are made.
        kernel: how freely the kernel may vary across the field.
        psfs: the `psf_files` of the settings, from which the model of undersampled frames starts.
        previous: an earlier run's record. Its target and references are kept, so that new frames redo no others.
            If a frame was replaced, they are chosen afresh.
        mapper: does the work on single frames.
    """
    grid = registration.registered
    datasets, set_aside = _without_blurred_frames(registration.registered_datasets)
    epochs = {epoch.name: epoch for dataset in datasets for epoch in dataset.epochs}
    check_frame_names(reference.frames, list(epochs), "[reference] names {}, which is not among the usable frames.")

    choice = fingerprint(grid.grid, grid.origin, grid.shape, grid.target, reference)
    still_serves = previous and previous.choice == choice and not registration.ingested.replaces_any(previous.checksums)
    kept = previous if still_serves else None
    variables = kept.variables if kept else []
    if not (grid.target or variables):
        variables = search_for_variables(datasets[0], mapper=mapper)
    target = grid.target or variables[0].position

    frames = {frame.name: frame for frame in grid.frames}
    keys = {name: frame.key for name, frame in frames.items()}
    task = Differencing(datasets, target, keys, kept.references if kept else {}, reference.frames)
    if grid.on_own_pixels:
        made = subtract_skies(task, psfs_for(registration.ingested, psfs or {}), mapper)
    else:
        made = subtract_by_kernels(task, kernel.spatial_degree, mapper)
    differences = made.differences
    set_aside |= differences.rejected
    if not differences.done:
        name, reason = next(reversed(set_aside.items()))
        raise StageError(f"No frame could be subtracted ({name}: {reason}). Give larger or other frames.")

    matched = [
        MatchedFrame(registered=frames[name], key=found.key, subtracted=found.quality)
        for name, found in differences.done.items()
    ]
    record = Matched(
        choice=choice,
        checksums=registration.ingested.checksums,
        target=target,
        variables=variables,
        references={name: built.record for name, built in made.references.items()},
        frames=sorted(matched, key=lambda frame: (frame.registered.hjd, frame.name)),
        set_aside=set_aside,
        warnings=[choice_warning(variables, grid.grid, grid.origin)] if variables else [],
    )
    unscaled = {name: found.added_to(epochs[name]) for name, found in differences.done.items()}
    models = {name: built.field_model for name, built in made.references.items() if built.field_model}
    return Matching.after(registration, matched=record, plans=made.plans, unscaled_epochs=unscaled, field_models=models)


def _without_blurred_frames(datasets: Sequence[Dataset[Epoch]]) -> tuple[list[Dataset[Epoch]], dict[str, str]]:
    """The datasets less the frames whose seeing is far beyond the others', the largest first; and why each was lost."""
    reasons: dict[str, str] = {}
    sharp = []
    for dataset in datasets:
        reasons |= too_blurred(dataset)
        sharp.append(dataset.only(epoch.name for epoch in dataset.epochs if epoch.name not in reasons))
    return sorted(sharp, key=lambda dataset: (-len(dataset), dataset.name)), reasons
