"""A table that contradicts the frames is set aside. One that only knows more than they do is not."""

import numpy as np
import pytest

from lensblend.lensing.magnification import magnification
from lensblend.lensing.models import solve_model
from lensblend.lensing.specs import FittedLens, GivenLens, SourcePhotometry
from lensblend.lensing.table import MagnificationTable

T_0 = 2457900.0
TRUTH = {"t_0": T_0, "u_0": 0.1, "t_E": 20.0}
FRAME_TIMES = T_0 + np.linspace(-40, 40, 41)
TIMES = T_0 + np.sort(np.random.default_rng(0).uniform(-60, 60, 150))
ROWS = T_0 + np.linspace(-70, 70, 2000)
A = magnification(TIMES, TRUTH)
MISREAD = {
    "inverted": (-A, "flux_sign"),
    "differences without their signs": (np.abs(A - 2), "magnitudes of differences"),
    "days late": (magnification(TIMES - 3, TRUTH), "time_offset"),
    "two references": (A + np.random.default_rng(1).integers(0, 2, TIMES.size), "one reference"),
    "another star": (np.sin(TIMES / 3), "this star"),
}


def observe(times, magnifications, error=0.02, seed=2):
    noise = np.random.default_rng(seed).normal(0, error, times.size)
    return SourcePhotometry(times, 500 * (magnifications + noise), np.full(times.size, 500 * error))


FRAMES = {"I": observe(FRAME_TIMES, magnification(FRAME_TIMES, TRUTH), seed=3)}


@pytest.mark.parametrize("spec", [GivenLens(TRUTH), FittedLens(), MagnificationTable(ROWS, magnification(ROWS, TRUTH))])
@pytest.mark.parametrize("fault", MISREAD)
def test_a_misread_table_is_named_and_the_true_model_stands(spec, fault):
    values, advice = MISREAD[fault]
    solution = solve_model(spec, FRAMES, observations={"bad": observe(TIMES, values), "good": observe(TIMES, A)})
    assert solution.adequate
    assert solution.set_aside == ("bad",)
    assert "observations 'bad' are set aside" in solution.warnings[0]
    assert advice in solution.warnings[0]
    assert solution.observations["bad"].fluxes is None
    assert solution.observations["good"].fluxes.f_s == pytest.approx(500, rel=0.05)


@pytest.mark.parametrize("spec", [GivenLens(TRUTH), FittedLens()])
def test_a_planet_between_the_frames_still_rejects_a_point_lens(spec):
    times = np.sort(np.concatenate([TIMES, T_0 + np.linspace(10.3, 11.7, 40)]))
    planet = 1.5 * np.exp(-(((times - T_0 - 11) / 0.3) ** 2))
    solution = solve_model(spec, FRAMES, observations={"survey": observe(times, magnification(times, TRUTH) + planet)})
    assert not solution.adequate
    assert solution.set_aside == ()
    assert "rests on [observations]" in solution.warnings[0]


def test_a_more_precise_table_still_rejects_a_model_that_the_frames_allow():
    frames = {"I": observe(FRAME_TIMES, magnification(FRAME_TIMES, TRUTH), error=0.1)}
    wrong = GivenLens({"t_0": T_0, "u_0": 0.05, "t_E": 37.0})
    assert solve_model(wrong, frames).adequate
    solution = solve_model(wrong, frames, observations={"survey": observe(TIMES, A, error=0.002)})
    assert not solution.adequate
    assert solution.set_aside == ()
