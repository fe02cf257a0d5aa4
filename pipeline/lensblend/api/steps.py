"""The pipeline one step at a time, in memory: `register`, `subtract`, `measure`, `solve`, `stack` and `judge`.

These only check their arguments. The work is in `steps/`, which a run on files goes through too.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.time import Time
from numpy.typing import ArrayLike

from lensblend.api.analysis import Analysis, analysis_of
from lensblend.api.arrays import given_frames, refuse_settings_for_files
from lensblend.api.reduction import Reduction
from lensblend.data.arrays import Array, Position
from lensblend.engine.state import input_fingerprints, name_of
from lensblend.errors import InputError
from lensblend.lensing.sampling import sample_times
from lensblend.lensing.table import MagnificationTable
from lensblend.posterior.prior import Prior
from lensblend.settings.given import Config, joined, with_config
from lensblend.settings.loader import settings_from
from lensblend.settings.schema import Settings
from lensblend.stages.order import STAGES
from lensblend.steps import judge as judging
from lensblend.steps import match as matching
from lensblend.steps import measure as measuring
from lensblend.steps import prepare as preparing
from lensblend.steps import register as registering
from lensblend.steps import rescale as rescaling
from lensblend.steps import solve as solving
from lensblend.steps import stack as stacking
from lensblend.steps.results import Images, Photometry, Registration, Solutions, Subtraction

# A [models.NAME] table of the settings, or a function from HJDs, shape (n,), to the magnification at each
GivenModel = Mapping[str, Any] | Callable[[Array], ArrayLike]

# The step that takes each stage's settings
_STEP_OF_STAGE = {
    "ingest": "register",
    "match": "subtract",
    "photometry": "measure",
    "model": "solve",
    "images": "stack",
}


def register(
    frames: Sequence[ArrayLike | NDData],
    times: ArrayLike | Time,
    *,
    target: Position | None = None,
    bands: str | Sequence[str] | None = None,
    datasets: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    coordinates: tuple[float, float] | None = None,
    site: tuple[float, float] | None = None,
    config: Config | None = None,
) -> Reduction:
    """Measure each frame's noise and stars, and resample the frames onto one grid.

    Args:
        frames: flat-fielded images in counts, as (rows, columns) arrays or as `CCDData`, whose mask, uncertainty and
            WCS are honoured. They need not be aligned, and are left unchanged. The first gives the pixel grid, unless
            `config` names another.
        times: the middle of each exposure: (frames,) HJDs, or an astropy `Time` by the observatory's clock.
        target: the source's 0-based (x, y) on the grid frame, to a pixel or two. By default, the strongest variable.
        bands: the name of the frames' band, or of each frame's. By default, I.
        datasets: for frames of several telescopes, the name of each one's dataset: one telescope and band.
        names: what messages and settings call each frame. By default, its index.
        coordinates: the event's (ra, dec) in degrees, which a `Time`, parallax and refraction need.
        site: the telescope's (latitude, longitude east) in degrees. With `coordinates`, B and S allow for refraction.
        config: any settings, as a dict of the settings file's tables or as that file's path. They stay in force for
            the later steps.
    """
    names = [str(name) for name in (range(len(frames)) if names is None else names)]
    placed = {} if target is None else {"x": float(target[0]) + 1, "y": float(target[1]) + 1}
    settings = settings_from(joined({"target": {"frame": names[0] if names else None}}, config, {"target": placed}))
    refuse_settings_for_files(settings)
    if settings.target.ra is not None and settings.target.dec is not None:
        coordinates = coordinates or (settings.target.ra, settings.target.dec)
    if bands is None:
        bands = settings.instrument.band or "I"
    given = given_frames(frames, times, bands=bands, datasets=datasets, names=names, direction=coordinates, site=site)
    prepared = preparing.prepare(given, settings, coordinates)
    return Reduction(registering.register(prepared, settings.target), settings, names)


def subtract(reduction: Reduction, *, config: Config | None = None) -> Reduction:
    """Build each dataset's reference, subtract it from every frame, and put the differences on one flux scale.

    Args:
        reduction: what `register` returned.
        config: further settings. This step reads [reference] and [kernel].
    """
    settings = _settings_from("match", reduction, config)
    matched = matching.match(
        reduction._result(Registration), settings.reference, settings.kernel, psfs=settings.psf_files
    )
    return reduction._with(rescaling.rescale(matched), settings)


def measure(reduction: Reduction, *, config: Config | None = None) -> Reduction:
    """Find the source on the differences, and measure its light curve and the zero point that F_b needs.

    Args:
        reduction: what `subtract` returned.
        config: further settings. This step reads blend_radius in [target], and psf in [instrument] or a dataset's.
    """
    settings = _settings_from("photometry", reduction, config)
    return reduction._with(measuring.measure(reduction._result(Subtraction), settings), settings)


def solve(
    reduction: Reduction,
    models: Mapping[str, GivenModel] | None = None,
    *,
    prior: Prior | None = None,
    config: Config | None = None,
) -> Reduction:
    """Sample the stars around the source, and find each model's fluxes and posterior.

    Args:
        reduction: what `measure` returned.
        models: by name, each as a [models.NAME] table of the settings, or as your own function from an array of HJDs
            to the magnifications. By default, those of the settings, or else a fitted point lens.
        prior: of the posteriors, in the place of the one that [prior] and the field give.
        config: further settings. This step reads [models], [observations] and [prior]. The Galactic model's prior
            uses whatever [zero_points], [physical] and [catalogue] have been given by now.
    """
    photometry = reduction._result(Photometry)
    settings = _settings_from("model", reduction, config)
    stated: dict[str, solving.StatedModel] = dict(settings.models)
    if models:
        tables = {name: model for name, model in models.items() if not callable(model)}
        settings = with_config(settings, {"models": tables})
        stated = {
            name: _tabulated(name, model, photometry) if callable(model) else settings.models[name]
            for name, model in models.items()
        }
    return reduction._with(solving.solve(photometry, settings, models=stated, prior=prior), settings)


def stack(reduction: Reduction, *, config: Config | None = None) -> Reduction:
    """Make each model's B and S, as the paper does and with no worst seeing.

    Args:
        reduction: what `solve` returned.
        config: further settings. This step reads [images].
    """
    settings = _settings_from("images", reduction, config)
    return reduction._with(stacking.stack(reduction._result(Solutions), settings.images), settings)


def judge(reduction: Reduction, *, config: Config | None = None) -> Analysis:
    """Give each model its verdict and its physical values.

    Args:
        reduction: what `stack` returned.
        config: further settings. This step reads [zero_points], [physical] and [catalogue].
    """
    settings = _settings_from("diagnose", reduction, config)
    return analysis_of(reduction._with(judging.judge(reduction._result(Images), settings), settings))


def analyse(
    frames: Sequence[ArrayLike | NDData],
    times: ArrayLike | Time,
    *,
    target: Position | None = None,
    models: Mapping[str, GivenModel] | None = None,
    bands: str | Sequence[str] | None = None,
    coordinates: tuple[float, float] | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    saturation: float | None = None,
    site: tuple[float, float] | None = None,
    epoch: float | None = None,
    datasets: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    prior: Prior | None = None,
    config: Config | None = None,
) -> Analysis:
    """Take all the steps from frames in memory to a verdict, as `run` does on files. Nothing is written.

    Args:
        frames: as for `register`, and so are `times`, `target`, `bands`, `coordinates`, `site`, `datasets` and `names`.
        models: as for `solve`, and so is `prior`.
        gain: electrons for each count. Like the next two, it is measured if it is not given.
        read_noise: electrons.
        saturation: counts.
        epoch: the HJD at which B shows stars that move. By default, that of the brightest point.
        config: any other settings, as a dict of the settings file's tables or as that file's path.
    """
    detector = {"gain": gain, "read_noise": read_noise, "saturation": saturation}
    shortcuts: dict[str, Any] = {
        "instrument": {key: value for key, value in detector.items() if value is not None},
        "images": {"epoch": epoch} if epoch else {},
    }
    if models:  # so that a slip in one is found before the frames are worked on
        shortcuts["models"] = {name: model for name, model in models.items() if not callable(model)}
    registered = register(
        frames,
        times,
        target=target,
        bands=bands,
        datasets=datasets,
        names=names,
        coordinates=coordinates,
        site=site,
        config=joined(config, shortcuts),
    )
    return judge(stack(solve(measure(subtract(registered)), models, prior=prior)))


def _settings_from(stage: str, reduction: Reduction, config: Config | None) -> Settings:
    """The settings in force from that stage on. One that only earlier stages read comes too late: an error."""
    before = reduction._settings()
    if config is None:
        return before
    settings = with_config(before, config)
    place = [name_of(one) for one in STAGES].index(stage)
    its_own = STAGES[place].inputs(settings)
    for earlier in STAGES[:place]:
        old = input_fingerprints(earlier, before)
        for phrase, new in input_fingerprints(earlier, settings).items():
            if new != old.get(phrase) and phrase not in its_own:
                step = _STEP_OF_STAGE.get(name_of(earlier), name_of(earlier))
                raise InputError(f"It is too late to change {phrase}. Give that to `lensblend.{step}`.")
    return settings


def _tabulated(name: str, magnification: Callable[[Array], ArrayLike], photometry: Photometry) -> MagnificationTable:
    """A user's function as a table, with a row at every frame's date, and enough between them to draw it."""

    def checked(hjd: Array) -> Array:
        values = np.asarray(magnification(hjd), float)
        if values.shape != hjd.shape or not np.isfinite(values).all():
            raise InputError(f"Model {name!r} must give a finite magnification at each of the {hjd.size} HJDs.")
        return values

    dates = np.unique([point.hjd for point in photometry.measured.points])
    hjd = np.union1d(sample_times(checked, dates[0], dates[-1], dates), dates)
    return MagnificationTable(hjd, checked(hjd), name=f"the function {name!r}")
