"""Fields that can say next to nothing give a result or a named cause, and never a traceback."""

import numpy as np
import pytest

import lensblend
from lensblend.lensing.models import solve_model
from lensblend.lensing.specs import FittedLens, SourceFraction, SourcePhotometry
from lensblend.photometry.points import Flag, Point, check_good_points
from lensblend.simulation import Scenario, simulate


def poor_event(kind, seed):
    rng = np.random.default_rng(seed)
    changes = {
        "sparse": {"size": 96, "density": rng.uniform(0.004, 0.02), "faintest": 1500.0},
        "tiny": {"size": int(rng.integers(28, 56)), "density": 0.6},
        "constant": {"size": 64, "magnification": lambda hjd: 1 + 1e-3 * np.sin(hjd)},
    }[kind]
    frames = {"I": int(rng.integers(2, 8))}
    return simulate(Scenario(frames=frames, fwhm=rng.uniform(1.6, 4.5), dither=1.5, **changes), seed)


def frames_of(event):
    return [frame.pixels.image for frame in event.frames], [frame.hjd for frame in event.frames]


def light_curve_of(event):
    registered = lensblend.register(*frames_of(event), target=event.source)
    return lensblend.measure(lensblend.subtract(registered)).lightcurve


@pytest.mark.parametrize(
    ("kind", "seed"), [("sparse", 1), ("sparse", 2), ("tiny", 1), ("constant", 1), ("constant", 2)]
)
def test_a_poor_field_gives_every_frame_a_point_and_the_good_ones_follow_the_source(kind, seed):
    event = poor_event(kind, seed)
    points = light_curve_of(event)
    assert len(points) == len(event.frames)

    good = np.asarray(points["flag"]) == 0
    assert good.mean() > 0.7
    in_order = sorted(event.frames, key=lambda frame: frame.hjd)
    magnification = np.array([frame.magnification for frame in in_order])[good]
    flux, error = (np.asarray(points[column])[good] for column in ("delta_flux", "delta_flux_err"))
    assert (np.isfinite(error) & (error > 0)).all()
    line = np.polynomial.Polynomial.fit(magnification, flux, 0 if kind == "constant" else 1, w=1 / error)
    assert np.abs((flux - line(magnification)) / error).max() < 4


def test_a_stamp_with_no_room_for_a_kernel_is_refused_for_its_size():
    with pytest.raises(lensblend.StageError, match="31 × 31 pixels it is too small to fit a kernel"):
        light_curve_of(poor_event("tiny", seed=2))


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("sparse", "too few to fit 5 numbers"), ("tiny", r"position under \[target\]"), ("constant", "No star varies")],
)
def test_five_frames_of_a_poor_field_with_no_settings_are_refused_with_the_cause(kind, cause):
    with pytest.raises(lensblend.LensblendError, match=cause):
        lensblend.analyse(*frames_of(poor_event(kind, seed=4)))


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
