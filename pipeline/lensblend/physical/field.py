"""What all the models share: the sky, the zero points, the colour–magnitude diagram and its clump."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from lensblend.data.mapper import Mapper, one_by_one
from lensblend.photometry.measured import MeasuredDataset
from lensblend.physical.calibration import calibrate_field
from lensblend.physical.given import Given, Placement
from lensblend.physical.reddening import dereddened_clump_mag, with_clump, with_diagram, with_sightline
from lensblend.physical.results import JOHNSON_COUSINS, FieldValues
from lensblend.physical.sky import galactic, local_sky
from lensblend.physical.stars import measure_stars, neighbourhood_stars

__all__ = ["Given", "Placement", "study_field"]


def study_field(
    datasets: Mapping[str, MeasuredDataset], placement: Placement, given: Given, *, mapper: Mapper = one_by_one
) -> FieldValues:
    """Place the field on the sky, calibrate it, and find its clump.

    Args:
        datasets: By name, the best measured first. The best of a band stands for it.
        placement: What the frames say of the source's place.
        given: What the user adds.
        mapper: Measures the field's stars, perhaps in parallel.
    """
    given = given.by_dataset({name: dataset.band for name, dataset in datasets.items()})
    red = given.red if given.red in datasets else next(iter(datasets))
    red_first = [red, *(name for name in datasets if name != red)]
    field = FieldValues(
        red=red,
        bands={name: datasets[name].band for name in red_first},
        wcs=placement.wcs,
        terms=given.terms or JOHNSON_COUSINS,
        given_source_distance=given.source_distance,
        given_extinction=given.extinction,
    )
    field = calibrate_field(field, neighbourhood_stars([datasets[name] for name in red_first]), placement, given)

    direction = (field.position.ra, field.position.dec) if field.position else placement.pointing
    field = replace(field, galactic_direction=galactic(direction) if direction else None)
    mag_0, remark = (given.clump_mag_0, None) if given.clump_mag_0 else dereddened_clump_mag(field.galactic_direction)

    if given.red in datasets and given.blue in datasets:
        pair = [datasets[red], datasets[given.blue]]
        seek_clump = mag_0 is not None and given.clump is None
        if seek_clump:
            sky = local_sky(field.wcs or {}, placement.source)
            stars = measure_stars(pair, pixel_scale=sky.pixel_scale if sky else None, mapper=mapper)
        else:
            stars = neighbourhood_stars(pair)
        field = with_diagram(field, stars, given, seek_clump=seek_clump)
    if mag_0 is None:
        return field.lacking(str(remark))
    field = with_clump(field, given)
    if field.clump is None:
        return field
    return with_sightline(field.noting(remark), field.clump, mag_0)
