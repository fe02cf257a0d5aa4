"""What the images say of each model.

Offsets are from the source, in the main grid's pixels. Fluxes are in their dataset's unit, and colours are a band less
the first band.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from lensblend.data.lens_motion import LensMotion
from lensblend.data.value import Value

Verdict = Literal["negative", "none", "offset", "artifact", "lens-candidate", "inconclusive"]


@dataclass(frozen=True)
class Star:
    """A star's flux and its offset from the source, with their 1σ errors."""

    flux: float
    flux_err: float
    dx: float
    dy: float
    dx_err: float
    dy_err: float


@dataclass(frozen=True)
class LensFlux:
    """The light exactly on the source, in the dataset's flux unit."""

    value: float  # the posterior's median
    error: float  # half of its central 68% range
    high: float  # the 3σ upper limit
    # The model came with no errors, so its F_s was taken as exact. The limit is then too tight by whatever that F_s
    # is uncertain, and light that is seen here is no detection of a lens.
    model_is_exact: bool = False


@dataclass(frozen=True)
class Readings:
    """The probability of each reading of B at the source. They sum to 1."""

    nothing: float
    star_beside: float  # and nothing on the source
    source_light: float  # F_s is too small
    star_on_source: float  # the lens, a companion or a chance star. In one band only the prior parts it from the last
    hole: float  # F_s is too large


@dataclass(frozen=True)
class SceneFit:
    """How well the scenes fit one dataset's B. Both sigmas are 0 where nothing is amiss."""

    chi2: float  # the mean over the scenes
    components: int  # of B that stars can change: the χ² to expect
    stars: float  # the scenes' mean number of brighter stars
    expected_stars: float  # the number that the field's counts give
    sigmas: float  # by which χ² and that number are too high, together
    faint_shape_sigmas: float  # with which faint stars have another shape than bright ones


@dataclass(frozen=True)
class Sampling:
    """How the stars around the source were sampled."""

    moves: int
    r_hat: float  # 1 where the chains agree
    fit: dict[str, SceneFit] = field(default_factory=dict)  # by dataset
    extended_light: float = 0.0  # the probability that a galaxy lies under the source
    pilot: str | None = None  # a key of results.json: lensblend 0.2 sampled one model's B, and named the model here


@dataclass(frozen=True, kw_only=True)
class BlendMeasurement:
    """What one band's B shows at and around the source."""

    stars: list[Star]  # those that are surely there, within about two FWHM of the source, brightest first
    blend: Star | None  # the brightest within the blend's radius, or the light on the source itself
    point: Value  # the flux on the source's own position, beside those stars
    lens_flux: LensFlux | None = None  # the same with its limit; None where there is no verdict
    # The next, with the undetected stars as error. None where the light curve's F_b stands: with no verdict, and for
    # a source fraction, which states it
    f_b: Value | None = None
    f_b_image: Value  # all the light within the blend's radius, above the mean of the unresolved stars
    f_b_agrees: bool  # with the regression's
    confusion: float  # the part of the point's error that hidden stars cause
    moment_err: float  # of the blend's flux times its offset, confusion included
    dipole: float  # the significance of the shadowed mountain in this dataset, in sigmas
    shift: tuple[Value, Value] | None  # r θ_b, x and y, as B implies it: to compare with `CentroidShift`
    blend_colour: Value | None  # of `blend`, in magnitudes before zero points; None in the first band, or if faint


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The F_s that the images allow, in the first band."""

    band: str
    model: str  # whose baseline is assumed
    f_s: list[float]
    sigmas: list[float]  # against each of those: over 3 outside the range from `low` to `high`, and only there
    sigmas_if_dark: list[float] = field(default_factory=list)  # the same, if the lens is known to be dark
    density: list[float] = field(default_factory=list)  # the posterior at each of those, if the lens is dark
    best: float
    low: float  # 3σ; 0 where light on the source could be the lens
    high: float  # 3σ; infinite where the images set no limit
    explanation: str


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """One model, judged by its B."""

    verdict: Verdict
    tension: float | None  # sigmas against the model; None where the images cannot tell
    explanation: str
    bands: Mapping[str, BlendMeasurement]  # the first band first
    scan: Scan | None  # with this model's baseline
    warnings: list[str]
    assumes_dark_lens: bool = False  # in one band, a lens that shines would explain the tension just as well
    obstacle: str | None = None  # why the frames allow no verdict, and the remedy
    readings: Readings | None = None
    limited_by: str | None = None  # a sentence on what limits the answer
    sampling: Sampling | None = None
    lens_motion: LensMotion | None = None  # of the light on the source, where frames from space span years


@dataclass(frozen=True)
class CentroidShift:
    """Alard, Mao & Guibert: centroid = origin + moment / flux, with moment = F_b θ_b = r θ_b × baseline."""

    origin: tuple[float, float]
    moment: tuple[Value, Value]
    baseline: Value
    shift: tuple[Value, Value]  # r θ_b


@dataclass(frozen=True)
class SourceColour:
    """By regression of one band's flux on the first band's, with no model."""

    ratio: Value
    colour: Value | None  # magnitudes, before zero points
    pairs: int


@dataclass(frozen=True)
class FourFluxes:
    """F_s and F_b by band from the centroid shifts, the source's colour and the baselines, if the blend is one star."""

    f_s: dict[str, Value]
    f_b: dict[str, Value]
