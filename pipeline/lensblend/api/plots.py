"""The report's figures, each on the user's own matplotlib axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

from lensblend.api.presentation import sampled_model
from lensblend.api.views import pick
from lensblend.errors import InputError
from lensblend.report import charts, physical_charts, posterior, source_light
from lensblend.report.contents import Contents
from lensblend.report.light_curve import light_curve
from lensblend.report.marks import PAGE
from lensblend.report.scan import ScanFigure
from lensblend.report.sharp_image import sharp_strip
from lensblend.report.tiles import DatasetTiles
from lensblend.report.user_axes import GivenAxes, put_chart, put_corner, put_strip

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")


class Plots:
    """The figures of an `Event` or an `Analysis`, which gives this as its `plot`.

    Each method draws on `ax`, in the matplotlib style that is in force, and returns the list of axes that it used.
    A figure of several panels takes as many axes, or shares out the space of one. With no `ax`, pyplot makes a figure.
    An image's coordinates are pixels from the source.

    `model` is by default the one that leads the report. `band` is a band, which stands for its best dataset, or
    one dataset's name. By default it is the best measured. A figure for which the event has no data is an `InputError`.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def light_curve(
        self,
        ax: GivenAxes = None,
        *,
        band: str | None = None,
        models: Sequence[str] | None = None,
        residuals: bool = True,
        magnitudes: bool = True,
    ) -> list[Axes]:
        """Every telescope's points in one band, with the models' curves.

        Args:
            ax: one pair of axes, or one for each panel.
            band: the band to show.
            models: the names of those to draw. By default, all.
            residuals: whether each model has a panel of its residuals, in sigmas.
            magnitudes: whether to show magnitudes if there is a zero point, and not fluxes.
        """
        chart = light_curve(
            self._contents,
            self._dataset(band),
            models=self._models(models),
            residuals=residuals,
            magnitudes=magnitudes,
        )
        return put_chart(chart, ax, width=PAGE)

    def blend(
        self,
        ax: GivenAxes = None,
        *,
        model: str | None = None,
        band: str | None = None,
        kind: str | None = None,
        f_s: float | None = None,
        colour_bar: bool = True,
    ) -> list[Axes]:
        """B around the source, with marks on the blend, the other stars that were found, and what counts as F_b.

        Args:
            ax: one pair of axes.
            model: whose B to show.
            band: the band to show.
            kind: "B" of the worst seeing, "B_best" or "B_sharp". Only the last, which is the default, has the marks.
            f_s: a source flux other than the model's, at which to show B of the best frames, with no marks.
            colour_bar: whether to take room from the axes for one.
        """
        name, tiles = self._tiles(model, band)
        if f_s is not None:
            tile = tiles.blend_at(name, f_s)
        elif kind is not None:
            pick(dict.fromkeys(("B", "B_best", "B_sharp")), kind, "B named")
            tile = tiles.blend(name) if kind == "B_sharp" else tiles.of_kind(name, kind)
        else:
            tile = tiles.named_blend(name)
        return put_strip(tiles.strip([tile]), ax, colour_bar=colour_bar)

    def source(
        self, ax: GivenAxes = None, *, model: str | None = None, band: str | None = None, colour_bar: bool = True
    ) -> list[Axes]:
        """S, the unmagnified source alone, on the same colour scale as B."""
        name, tiles = self._tiles(model, band)
        return put_strip(tiles.strip([tiles.source(name)]), ax, colour_bar=colour_bar)

    def reference(self, ax: GivenAxes = None, *, band: str | None = None, colour_bar: bool = True) -> list[Axes]:
        """The reference around the source, which is in it."""
        tiles = DatasetTiles(self._contents, self._dataset(band))
        return put_strip(tiles.strip([tiles.reference()]), ax, colour_bar=colour_bar)

    def models(
        self, ax: GivenAxes = None, *, models: Sequence[str] | None = None, band: str | None = None
    ) -> list[Axes]:
        """The B of each of these models, or of all, side by side."""
        tiles = DatasetTiles(self._contents, self._dataset(band))
        shown = [name for name in self._models(models) if name in tiles.models]
        blends = [tiles.named_blend(name) for name in _needed(shown or None, "B in that band", "a magnified source")]
        return put_strip(tiles.strip(blends), ax)

    def images(self, ax: GivenAxes = None, *, model: str | None = None, band: str | None = None) -> list[Axes]:
        """Five panels: the reference, B at the worst seeing, the sharp B and S, and the shadowed mountain."""
        name, tiles = self._tiles(model, band)
        return put_strip(tiles.gallery(name), ax)

    def scene(self, ax: GivenAxes = None) -> list[Axes]:
        """Four panels: B, the mean of the sampled scenes, the hidden stars, and the residual in sigmas."""
        _, tiles = self._tiles(None, None)
        return put_strip(_needed(source_light.scene_strip(tiles), "scene", "frames that allow a verdict"), ax)

    def sharp_image(self, ax: GivenAxes = None, *, model: str | None = None) -> list[Axes]:
        """Three panels: B, the same sky in the sharp image, and a closer look at the source there."""
        name, tiles = self._tiles(model, None)
        return put_strip(_needed(sharp_strip(tiles, name), "sharp image", "a few frames of a far sharper camera"), ax)

    def scan(self, ax: GivenAxes = None) -> list[Axes]:
        """Two panels: the evidence of the images against each F_s, and each model's own F_s."""
        return put_chart(self._scan().chart(), ax)

    def light_on_source(self, ax: GivenAxes = None) -> list[Axes]:
        """Two panels: the posterior of the light exactly on the source, and where each model would leave none."""
        chart = source_light.light_on_source(self._scan())
        return put_chart(_needed(chart, "posterior of the light on the source", "a newer run of `diagnose`"), ax)

    def corner(
        self, ax: GivenAxes = None, *, model: str | None = None, parameters: Sequence[str] | None = None
    ) -> list[Axes]:
        """A model's posterior, from the light curves alone and with the images. Contours hold 68% and 95%.

        Args:
            ax: one pair of axes, or a square array of them.
            model: by default, the first that has a posterior, the leading one foremost.
            parameters: columns of `samples`. By default u_0, t_E and f_s, and t_0 if the peak is yet to come.
        """
        name = sampled_model(self._contents, model)
        known = self._contents.modelled.models[name].samples["light_curve"].columns()
        for key in parameters or ():
            pick(known, key, "sampled quantity")
        return put_corner(_needed(posterior.corner(self._contents, name, parameters), "corner plot", "samples"), ax)

    def colour_magnitude(self, ax: GivenAxes = None, *, band: str | None = None) -> list[Axes]:
        """The field's stars and the clump, with each model's source and blend. `band` is the colour's other band."""
        _, *others = self._contents.best_datasets
        second = self._dataset(band) if band else next(iter(others), None)
        is_other = second is not None and second not in self._contents.of_same_band(self._contents.first_dataset)
        chart = physical_charts.colour_magnitude(self._contents, second) if second and is_other else None
        return put_chart(_needed(chart, "colour–magnitude diagram", "frames in a second band"), ax)

    def mass_distance(self, ax: GivenAxes = None, *, model: str | None = None) -> list[Axes]:
        """The lens's mass against its distance: θ_E, π_E, the limit on its light, and the Galactic posterior."""
        chart = physical_charts.mass_distance(self._contents, self._model(model))
        return put_chart(_needed(chart, "mass or distance", "a lens model that fits, in a bulge field"), ax)

    def regression(self, ax: GivenAxes = None) -> list[Axes]:
        """Two panels: crowded-field flux against difference flux, and the residuals from a slope of 1."""
        return put_chart(charts.regression(self._contents), ax)

    def centroid_shift(self, ax: GivenAxes = None) -> list[Axes]:
        """Two panels: the centroid of the source and its blend in x and in y, as the source fades."""
        chart = charts.centroid_shift(self._contents)
        return put_chart(_needed(chart, "centroid shift", "a model that fits, and a range of flux"), ax)

    def seeing_sweep(self, ax: GivenAxes = None, *, model: str | None = None, band: str | None = None) -> list[Axes]:
        """Two panels: B's signal-to-noise ratio and position error, as frames of worse seeing are let in."""
        name, tiles = self._tiles(model, band)
        return put_chart(charts.seeing_sweep(self._contents, name, tiles.dataset), ax)

    def seeing_sweep_images(
        self, ax: GivenAxes = None, *, model: str | None = None, band: str | None = None
    ) -> list[Axes]:
        """B at each step of that sweep."""
        name, tiles = self._tiles(model, band)
        return put_strip(tiles.sweep(name), ax)

    def weights(self, ax: GivenAxes = None, *, band: str | None = None) -> list[Axes]:
        """Each frame's weight in B against its magnification, for every model."""
        _, tiles = self._tiles(None, band)
        return put_chart(charts.weights(self._contents, tiles.dataset), ax)

    def _model(self, name: str | None) -> str:
        if name is None:
            return self._contents.leading_model
        pick(self._contents.modelled.models, name, "model")
        return name

    def _models(self, names: Sequence[str] | None) -> list[str]:
        if names is None:
            return list(self._contents.modelled.models)
        return [self._model(name) for name in ([names] if isinstance(names, str) else names)]

    def _dataset(self, band: str | None) -> str:
        if band is None:
            return self._contents.first_dataset
        measured = self._contents.measured
        return pick(measured.best_of_bands() | {name: name for name in measured.bands}, band, "band")

    def _tiles(self, model: str | None, band: str | None) -> tuple[str, DatasetTiles]:
        """The model's name, and the tiles of a dataset in which it has images."""
        name = self._model(model)
        tiles = DatasetTiles(self._contents, self._dataset(band) if band else self._contents.main_dataset(name))
        if name not in tiles.models:
            raise InputError(f"The model {name!r} has no B in {band}, whose frames cannot separate B from S.")
        return name, tiles

    def _scan(self) -> ScanFigure:
        scan = _needed(self._contents.diagnosed.scan, "scan over F_s", "frames that allow a verdict")
        return ScanFigure(self._contents, scan)


def _needed(part: T | None, what: str, remedy: str) -> T:
    """The part of a figure, or an error that says `what` the event lacks, and what that needs."""
    if part is None:
        raise InputError(f"The event has no {what}, which needs {remedy}.")
    return part
