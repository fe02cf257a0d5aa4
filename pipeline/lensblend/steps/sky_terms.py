"""Which further terms each dataset's B and S must allow for. This needs no lens model."""

from __future__ import annotations

from dataclasses import dataclass

from lensblend.coadd.terms import SkyTerms, choose_terms, epoch_warnings, peak_epoch
from lensblend.data.mapper import IN_MEMORY, Mapper, StepMapper
from lensblend.data.site import Site
from lensblend.lensing.dates import full_date
from lensblend.photometry.measured import MeasuredDataset
from lensblend.steps.results import Photometry


@dataclass(frozen=True)
class ChosenTerms:
    """Each is by the dataset's name."""

    skies: dict[str, SkyTerms]
    datasets: dict[str, MeasuredDataset]  # with those terms, which every stack of them then fits
    warnings: dict[str, list[str]]


def choose_sky_terms(
    photometry: Photometry, epoch: float | None = None, *, mapper: StepMapper = IN_MEMORY
) -> ChosenTerms:
    """Test proper motion and refraction on each dataset's bright stars, and keep the terms that they ask for.

    Args:
        photometry: the measured datasets, of which only the settled frames are stacked.
        epoch: the HJD, full or shortened, at which B shows stars that move. By default, that of the brightest point.
        mapper: remembers each dataset's choice.
    """
    frames = photometry.ingested.frames
    site_of = {frame.name: frame.site for frame in frames}
    peak = peak_epoch(next(iter(photometry.settled_datasets.values())))
    full_epoch = full_date(epoch, (frames[0].hjd, frames[-1].hjd)) if epoch else peak
    chosen = ChosenTerms({}, {}, {})
    for name, dataset in photometry.settled_datasets.items():
        sites = [site_of[one.name] for one in dataset.epochs]
        sky = mapper.once(_choose, dataset, full_epoch, sites, photometry.ingested.direction)
        chosen.skies[name] = sky
        chosen.datasets[name] = sky.given_to(dataset)
        chosen.warnings[name] = epoch_warnings(dataset, sky, peak=peak)
    return chosen


def _choose(
    dataset: MeasuredDataset,
    epoch: float,
    sites: list[Site | None],
    direction: tuple[float, float] | None,
    *,
    mapper: Mapper,
) -> SkyTerms:
    return choose_terms(dataset, epoch=epoch, sites=sites, direction=direction)
