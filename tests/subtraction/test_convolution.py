"""The fast convolutions against direct ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from lensblend.data.box import Box
from lensblend.data.transform import term_count
from lensblend.subtraction.basis import Basis
from lensblend.subtraction.convolver import Convolver
from lensblend.subtraction.kernel import POWERS, Kernel


@pytest.mark.parametrize(
    "basis", [Basis.for_kernel(2.5, 4.0), Basis.for_kernel(1.5, 1.5)], ids=["usual", "undersampled"]
)
def test_two_passes_equal_direct_convolution_with_each_function(basis):
    for side in (5, 8):
        patch = np.random.default_rng(side).normal(size=(side + 2 * basis.radius,) * 2)
        direct = [signal.convolve2d(patch, function, "valid").ravel() for function in basis.functions]
        np.testing.assert_allclose(basis.convolve(patch), direct, rtol=0, atol=1e-11 * np.abs(direct).max())


@given(st.integers(12, 40), st.integers(12, 40), st.integers(1, 5), st.integers(0, 3))
def test_a_varying_kernel_is_applied_as_each_pixels_own(rows, columns, radius, degree):
    rng, side = np.random.default_rng([rows, columns]), 2 * radius + 1
    image, terms = rng.normal(size=(rows, columns)), rng.normal(size=(term_count(degree), side, side))
    kernel = Kernel(terms.astype(np.float32), rng.normal(size=6), (rows, columns))
    v, u = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    monomials = [u**i * v**j for i, j in POWERS]
    background = sum(term * monomial for term, monomial in zip(kernel.background_terms, monomials, strict=False))
    stars = sum(signal.convolve2d(image, t, "same") * monomial for t, monomial in zip(terms, monomials, strict=False))
    for side in (11, 25, 40):
        np.testing.assert_allclose(Convolver(image, radius, side=side)(kernel), stars + background, atol=1e-3)

    np.testing.assert_allclose(kernel.background(Box(3, 2, 9, 7)), background[2:7, 3:9], atol=1e-5)
    saved = Kernel.from_arrays(kernel.arrays())
    assert signal.convolve2d(image, saved.at((7, 4)), "same")[4, 7] == pytest.approx(stars[4, 7], abs=1e-3)
