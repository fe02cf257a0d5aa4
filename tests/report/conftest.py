import math
from dataclasses import is_dataclass, replace

import numpy as np
import pytest

from lensblend.data.value import Value
from lensblend.engine.setup import Setup
from lensblend.engine.workspace import Workspace
from lensblend.records.model import Observed, ObservedFit
from lensblend.report.figures import SHOWN_AS_DRAWN, plan_figures
from lensblend.report.gather import gather
from lensblend.report.page import PageFigure, render_page
from lensblend.report.sheet import render
from lensblend.stages.opening import open_verdicts


@pytest.fixture(scope="session")
def contents(reduced_event):
    return gather(open_verdicts(Workspace(reduced_event)), Setup.remembered(reduced_event).settings())


@pytest.fixture(scope="session")
def page_of():
    """The page of these contents, with the figures of those kinds drawn."""

    def make(contents, kinds=()):
        plan = plan_figures(contents)
        drawn = {}
        for name, figure in plan.figures.items():
            if name[0] in kinds:
                svg = render(figure, ["svg"])["svg"].decode() if name[0] in SHOWN_AS_DRAWN else ""
                drawn[name] = PageFigure("figure.pdf", svg)
        return render_page(contents, plan, drawn)

    return make


@pytest.fixture(scope="session")
def vary():
    return Variations


def changed(record, **fields):
    return replace(record, **fields) if is_dataclass(record) else record.model_copy(update=fields)


class Variations:
    """Other events, made from one that was reduced."""

    @staticmethod
    def models(contents, names, *, model=None, diagnosis=None):
        """Copies of the leading model under these names, with those fields changed."""
        lead = contents.leading_model
        scan = contents.diagnosed.scan
        physical = contents.diagnosed.physical

        def copies(one):
            return dict.fromkeys(names, one)

        return replace(
            contents,
            modelled=changed(contents.modelled, models=copies(changed(contents.modelled.models[lead], **model or {}))),
            imaged=changed(contents.imaged, models=copies(contents.imaged.models[lead])),
            diagnosed=changed(
                contents.diagnosed,
                models=copies(changed(contents.diagnosed.models[lead], **diagnosis or {})),
                physical=physical and changed(physical, models=copies(physical.models[lead])),
                scan=scan and changed(scan, model=names[0]),
            ),
            pictures={
                name: replace(band, models=copies(band.models[lead])) for name, band in contents.pictures.items()
            },
        )

    @staticmethod
    def diagnosed(contents, **fields):
        return replace(contents, diagnosed=changed(contents.diagnosed, **fields))

    @staticmethod
    def calibrated(contents, zero_point):
        """With that zero point in the first dataset."""
        physical = contents.diagnosed.physical
        field = changed(physical.field, zero_points={contents.first_dataset: Value(zero_point, 0.01)})
        return Variations.diagnosed(contents, physical=changed(physical, field=field))

    @staticmethod
    def one_band(contents):
        """Only the first dataset, and one model."""
        first, lead = contents.first_dataset, contents.leading_model

        def only(by_band):
            return {first: by_band[first]}

        single = Variations.models(
            contents,
            ["only"],
            model={"bands": only(contents.modelled.models[lead].bands)},
            diagnosis={"bands": only(contents.diagnosed.models[lead].bands)},
        )
        single = Variations.diagnosed(single, colours={}, four_fluxes=None, centroid_shifts={}, physical=None)
        measured = changed(contents.measured, bands=only(contents.measured.bands), points=contents.points(first))
        return replace(single, measured=measured, pictures=only(single.pictures))

    @staticmethod
    def unmeasured(contents):
        """Every image blank, and errors, slopes and limits that are not numbers."""
        lead, nan = contents.leading_model, math.nan
        fluxes = contents.modelled.models[lead].bands
        fluxes = {band: changed(one, f_s_err=math.inf, f_b_err=nan, chi2=nan) for band, one in fluxes.items()}
        blank = Variations.models(contents, ["blank"], model={"bands": fluxes}, diagnosis={"tension": nan})
        blank = Variations.diagnosed(blank, scan=changed(blank.diagnosed.scan, low=0.0, high=math.inf))
        measured = changed(
            contents.measured,
            bands={band: changed(one, slope=nan, slope_err=nan) for band, one in contents.measured.bands.items()},
            points=[
                changed(p, crowded_flux=nan, centroid=(nan, nan), centroid_err=math.inf)
                for p in contents.measured.points
            ],
        )
        pictures = {}
        for name, band in blank.pictures.items():
            model = band.models["blank"]
            model = replace(model, images={kind: image * nan for kind, image in model.images.items()}, noise=nan)
            pictures[name] = replace(
                band, models={"blank": model}, stamps=band.stamps * nan, field_flux=band.field_flux * nan
            )
        return replace(blank, measured=measured, pictures=pictures)

    @staticmethod
    def observed(contents, count, *, f_s=3.0, f_b=-1.0):
        """With another observatory's points, which lie exactly on the leading model."""
        model = contents.modelled.models[contents.leading_model]
        dates = [point.hjd for point in contents.measured.points]
        hjd = np.linspace(min(dates), max(dates), count)
        magnification = np.interp(hjd, model.curve.hjd, model.curve.magnification[contents.first_dataset])
        seen = Observed(band=None, hjd=hjd.tolist(), flux=(f_s * magnification + f_b).tolist(), flux_err=[0.1] * count)
        fluxes = changed(model.bands[contents.first_dataset], f_s=f_s, f_b=f_b)
        fit = ObservedFit(fluxes=fluxes, magnification=[None, *magnification[1:]], outliers=[])
        both = Variations.models(contents, list(contents.modelled.models), model={"observations": {"far": fit}})
        return replace(both, modelled=changed(both.modelled, observations={"far": seen}))

    @staticmethod
    def frames(contents, count):
        """That many frames of one band, whose stamps are large and all noise, which compresses worst."""
        single = Variations.one_band(contents)
        random = np.random.default_rng(1)
        band = single.first_dataset
        model = single.modelled.models["only"]
        own = single.measured.points
        origins = [own[index % len(own)] for index in range(count)]
        points = [
            changed(p, name=f"night_{i:04}/frame.fits", hjd=p.hjd + random.normal(0, 0.1))
            for i, p in enumerate(origins)
        ]
        magnification = {new.name: model.magnification[old.name] for new, old in zip(points, origins, strict=True)}
        many = Variations.models(single, ["only"], model={"magnification": magnification})
        made = changed(
            many.imaged.models["only"][band], frames=list(magnification), weights=random.normal(size=count).tolist()
        )
        return replace(
            many,
            measured=changed(many.measured, points=points),
            imaged=changed(many.imaged, models={"only": {band: made}}),
            pictures={
                band: replace(
                    many.pictures[band], stamps=np.broadcast_to(random.normal(size=(64, 64)), (count, 64, 64))
                )
            },
            frames=[replace(contents.frames[-1], name=point.name) for point in points],
        )
