"""The source, the PSF and the stars of each subtracted dataset. Part of `measure`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from lensblend.data.arrays import Position
from lensblend.data.dataset import Dataset
from lensblend.data.lazy import Lazy
from lensblend.data.mapper import Mapper, StepMapper
from lensblend.data.supplied_psf import SuppliedPsf
from lensblend.errors import FrameError, StageError
from lensblend.photometry.light_curve import FittedDataset
from lensblend.photometry.locating import FluxMaps, map_dataset, search_radius
from lensblend.photometry.reference_fit import (
    FieldPlan,
    FieldStars,
    ReferenceFit,
    fit_field_stars,
    fit_reference,
    plan_field,
)
from lensblend.settings.schema import Settings
from lensblend.steps.results import Subtraction
from lensblend.subtraction.reference import Reference
from lensblend.subtraction.subtracted import SubtractedEpoch, SubtractionPlan

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Unfitted:
    """A subtracted dataset, after the first look at its differences."""

    dataset: Dataset[SubtractedEpoch]
    subtraction: SubtractionPlan
    target: Position  # on its grid
    supplied_psf: SuppliedPsf | None
    maps: FluxMaps

    def field_job(self, best: ReferenceFit | None) -> Callable[[], FieldStars]:
        """The fit of its reference's stars. It is given no frames, so new ones do not redo it."""
        reference = self.subtraction.reference
        plan = plan_field(self.dataset, reference(), self.target, best)
        return partial(_fit_field, plan, reference, self.supplied_psf)

    def source_job(
        self, field: FieldStars, best: ReferenceFit | None, radius: float | None = None
    ) -> Callable[[], ReferenceFit]:
        """The fit of its source among those stars. `radius` is the blend's in its own pixels, if that is given."""
        return partial(fit_reference, self.dataset, field, self.maps, self.target, best, given_radius=radius)


def fit_references(
    datasets: Sequence[Dataset[SubtractedEpoch]],
    subtraction: Subtraction,
    settings: Settings,
    psfs: Mapping[str, SuppliedPsf],
    mapper: StepMapper,
) -> tuple[list[FittedDataset], dict[str, str]]:
    """Fit the best dataset, which must succeed, and then the others from it.

    Args:
        datasets: those of the `subtraction`, perhaps without their newest frames; the one with the most frames first.
        subtraction: gives their references, and the target.
        settings: may give the blend's radius.
        psfs: by the dataset's name, the shape from which the fit of its PSF starts.
        mapper: does the work on single datasets and frames.

    Returns:
        The datasets that could be fitted, the best first; and why each other could not, by its name.
    """
    target = subtraction.matched.target
    unfitted = []
    for dataset in datasets:
        plan = subtraction.plans[dataset.name]
        on_own_grid = dataset.from_main.of(target)
        maps = mapper.once(map_dataset, dataset, on_own_grid, fwhm=plan.reference().fwhm)
        unfitted.append(_Unfitted(dataset, plan, on_own_grid, psfs.get(dataset.name), maps))

    best, *others = _best_first(unfitted, target)
    radius = settings.target.blend_radius and settings.target.blend_radius * best.dataset.from_main.scale_at(target)
    best_field = mapper.once(_do, best.field_job(None))
    best_fit = mapper.once(_do, best.source_job(best_field, None, radius))
    other_fits, failures = _fit_others({one.dataset.name: one for one in others}, best_fit, mapper)

    fits = {best.dataset.name: best_fit} | other_fits
    succeeded = [one for one in (best, *others) if one.dataset.name in fits]
    return [FittedDataset(one.dataset, one.subtraction, fits[one.dataset.name]) for one in succeeded], failures


def _best_first(datasets: list[_Unfitted], target: Position) -> list[_Unfitted]:
    """On one grid, the order stays. On several, those that saw the event lead, and among them the sharp and deep."""
    if all(one.dataset.from_main.is_identity for one in datasets):
        return datasets

    def merit(one: _Unfitted) -> tuple[bool, float]:
        seeing = one.dataset.median_fwhm / one.dataset.from_main.scale_at(target)
        saw_event = one.maps.strongest(one.target, radius=search_radius(one.dataset)).varies
        return saw_event, len(one.dataset) / seeing**4

    return sorted(datasets, key=merit, reverse=True)


def _fit_others(
    others: Mapping[str, _Unfitted], best: ReferenceFit, mapper: StepMapper
) -> tuple[dict[str, ReferenceFit], dict[str, str]]:
    """The fit of each further dataset, given the best one's; or else the reason why it has none."""
    failures = {}
    field_jobs = {}
    for name, one in others.items():
        try:
            field_jobs[name] = one.field_job(best)
        except StageError as error:
            failures[name] = str(error)
    fields = mapper.each("fitting the other references", _do_or_reject, field_jobs)
    source_jobs = {name: others[name].source_job(field, best) for name, field in fields.done.items()}
    fits = mapper.each("fitting the other sources", _do_or_reject, source_jobs)
    return fits.done, failures | fields.rejected | fits.rejected


def _fit_field(plan: FieldPlan, reference: Lazy[Reference], supplied_psf: SuppliedPsf | None) -> FieldStars:
    return fit_field_stars(plan, reference(), supplied_psf)


def _do(job: Callable[[], Result], *, mapper: Mapper) -> Result:
    return job()


def _do_or_reject(job: Callable[[], Result]) -> Result:
    """A failure sets this dataset aside, and stops no other."""
    try:
        return job()
    except StageError as error:
        raise FrameError(str(error)) from error
