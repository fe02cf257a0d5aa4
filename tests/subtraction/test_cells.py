"""The quick sums of a kernel fit against plain ones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from lensblend.simulation import Psf, star_field
from lensblend.subtraction.basis import Basis
from lensblend.subtraction.cells import box_mean, weighted_products
from lensblend.subtraction.design import build_design
from lensblend.subtraction.solver import Solver


@given(st.integers(4, 30), st.integers(1, 70))
def test_the_blocked_products_are_a_matrix_product(count, pixels):
    rng = np.random.default_rng([count, pixels])
    columns, weights = rng.standard_normal((count, pixels), np.float32), rng.random(pixels, np.float32)
    gram = np.zeros((count, count), np.float32)
    weighted_products(columns, weights, gram)
    np.testing.assert_allclose(gram, (columns * weights) @ columns.T, atol=1e-4)


@given(st.sampled_from([16, 24]), st.sampled_from([1, 3, 5, 31]), st.booleans())
def test_the_box_mean_is_scipys_filter(length, side, mirrored):
    cells = np.random.default_rng(side).standard_normal((3, length, length), np.float32)
    plain = ndimage.uniform_filter(cells, (1, side, side), mode="reflect" if mirrored else "constant")
    np.testing.assert_allclose(box_mean(cells, side, mirrored=mirrored), plain, atol=1e-5)


def test_steps_reach_the_weighted_fit_whether_or_not_the_matrix_is_kept():
    sharp, broad = (star_field(Psf(fwhm), size=128, noise_seed=seed).frame for seed, fwhm in enumerate((2.5, 4.0)))
    design = build_design(sharp.image - 500, sharp.mask == 0, Basis.for_kernel(2.5, 4.0), noise=16)
    data = design.gather(broad.image)
    weights = 1 / data

    def fitted(*series):
        solver, solution, model = Solver(design, 2), None, 0
        for each in series:
            solution = solver.solve(solver.equations(data - model, each, solution), solver.unknowns.highest_level)
            model = sum(solver.predict(solution))
        return model

    direct = fitted(weights, weights)
    for first in (weights * 1.02, np.full_like(weights, 1e-3)):  # near enough to be kept, and not
        assert np.std((fitted(first, weights, weights) - direct) * np.sqrt(weights)) < 0.02
