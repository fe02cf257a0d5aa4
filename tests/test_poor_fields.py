"""Fields that can say next to nothing give a result or a named cause, and never a traceback."""

import numpy as np
import pytest

import lensblend
from lensblend.lensing.models import solve_model
from lensblend.lensing.specs import FittedLens, SourceFraction, SourcePhotometry
from lensblend.photometry.points import Flag, Point, check_good_points
from lensblend.simulation import Scenario, simulate

KINDS = ("sparse", "tiny", "constant")


def poor_event(kind, seed):
    rng = np.random.default_rng(seed)
    changes = {
        "sparse": {"size": 96, "density": rng.uniform(0.004, 0.02), "faintest": 1500.0},
        "tiny": {"size": int(rng.integers(28, 56)), "density": 0.6},
        "constant": {"size": 64, "magnification": lambda hjd: 1 + 1e-3 * np.sin(hjd)},
    }[kind]
    frames = {"I": int(rng.integers(2, 8))}
    return simulate(Scenario(frames=frames, fwhm=rng.uniform(1.6, 4.5), dither=1.5, **changes), seed)


def outcome(work):
    """The result, or None if it ended in one of our own errors."""
    try:
        return work()
    except lensblend.LensblendError:
        return None


@pytest.mark.parametrize("seed", range(1, 3))
@pytest.mark.parametrize("kind", KINDS)
def test_every_good_point_of_a_poor_field_has_a_finite_flux_and_error(kind, seed):
    event = poor_event(kind, seed)

    def light_curve():
        images, times = zip(*((frame.pixels.image, frame.hjd) for frame in event.frames), strict=True)
        return lensblend.measure(lensblend.subtract(lensblend.register(images, times, target=event.source))).lightcurve

    for point in outcome(light_curve) or ():
        assert point["flag"] or (np.isfinite(point["delta_flux"]) and 0 < point["delta_flux_err"] < np.inf)


@pytest.mark.parametrize("kind", KINDS)
def test_a_poor_field_is_judged_or_refused_with_no_settings(kind):
    event = poor_event(kind, seed=4)
    images, times = zip(*((frame.pixels.image, frame.hjd) for frame in event.frames), strict=True)
    analysis = outcome(lambda: lensblend.analyse(images, times))
    assert analysis is None or kind != "constant"
    assert analysis is None or len(analysis.lightcurve) + len(analysis.set_aside) == len(images)


def test_where_flags_leave_no_points_the_error_counts_them():
    def points(*flags):
        fields = dict.fromkeys(Point.__dataclass_fields__)
        return [Point(**fields | {"flag": int(flag)}) for flag in flags]

    check_good_points(points(0, 0, Flag.POOR_FIT))
    with pytest.raises(lensblend.StageError, match=r"2 of .* 3 points are flagged \(2 CORE_SATURATED, 1 POOR_FIT\)"):
        check_good_points(points(0, Flag.CORE_SATURATED, Flag.CORE_SATURATED | Flag.POOR_FIT))


def test_a_baseline_whose_points_are_all_flagged_is_not_blamed_for_its_dates():
    times = 2460000.0 + np.arange(6)
    curve = SourcePhotometry(times=times, flux=np.arange(6.0), error=np.ones(6), band="I", good=times > times[1])
    with pytest.raises(lensblend.InputError, match=r"all 2 points in the baseline, .* are flagged"):
        solve_model(SourceFraction(1.0, (times[0], times[1])), {"I": curve})


@pytest.mark.parametrize("seed", range(3))
def test_a_pulsating_star_rejects_a_point_lens_and_does_not_stop_the_run(seed):
    rng = np.random.default_rng(seed)
    times = 2460000.0 + np.sort(rng.uniform(0, 300, 60))
    flux = 4e4 * np.sin(2 * np.pi * times / 3.1) + rng.normal(0, 500, 60)
    curve = SourcePhotometry(times=times, flux=flux, error=np.full(60, 500.0), band="I")
    assert not solve_model(FittedLens(), {"I": curve}).adequate
