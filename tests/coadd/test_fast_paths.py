"""Each compiled step of the pass over the frames, against plain numpy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from scipy import ndimage

from lensblend.coadd.seeing import matching_filter, resampled_noise
from lensblend.coadd.variance import matched_variance
from lensblend.data.box import Box
from lensblend.data.fourier import COARSE, mean_over_frequencies, spectrum
from lensblend.engine.workspace import Workspace
from lensblend.simulation import Psf
from lensblend.stages.opening import open_photometry


@examples(max_examples=10, deadline=None)
@given(st.floats(1.5, 7), st.floats(1, 1.5), st.floats(0, np.pi))
def test_the_matched_variance_is_that_of_the_whole_squared_kernel(fwhm, elongation, angle):
    kernel = np.roll(Psf(fwhm, elongation, angle).image((25, 25), (12, 12)), 1, axis=1)
    variance = 1 + 300 * Psf(3.5).image((48, 40), (20.3, 25.0))
    matching = spectrum(kernel, COARSE)
    plain = ndimage.convolve(variance, kernel**2 / (kernel**2).sum(), mode="nearest")
    plain *= mean_over_frequencies(np.abs(matching) ** 2 * resampled_noise(COARSE))
    np.testing.assert_allclose(matched_variance(variance, matching) ** 0.5, plain**0.5, rtol=0.1)


def test_the_matching_filter_leads_to_the_target_and_is_cut_off_where_it_would_amplify_noise():
    kernel = (np.geomspace(1, 1e-4, 200) * np.exp(1j * np.arange(200))).reshape(10, 20).astype(np.complex64)
    target = np.full(kernel.shape, 0.05, np.float32)
    found, gentle = matching_filter(kernel, target), np.abs(kernel) > target
    np.testing.assert_allclose(found[gentle], (target / kernel)[gentle], rtol=1e-3)
    assert np.abs(found).max() < 2.5
    assert abs(found[-1, -1]) < 1e-6


@pytest.mark.parametrize("box", [Box(20, 30, 70, 61), Box(-9, -5, 30, 40)], ids=["inside", "over the edge"])
def test_a_stamp_is_the_frame_in_its_parts(reduced_event, box):
    epoch = replace(open_photometry(Workspace(reduced_event)).datasets["I"].epochs[3], scale=0.8)
    frame, stored = epoch.open(), epoch.difference().residual.astype(float)
    difference, sky = box.cut(stored) * epoch.quality.unit, frame.kernel.background(box)
    model = box.cut(frame.image) - np.nan_to_num(difference)
    model = np.where(np.isnan(model), sky, model)
    found = frame.stamp(box)
    np.testing.assert_allclose(found.difference, difference / 0.8, rtol=1e-5)
    np.testing.assert_allclose(found.stars, (model - sky) / 0.8, atol=0.02)
    np.testing.assert_allclose(found.variance, frame.noise.variance(model, box) / 0.8**2, rtol=1e-5)
    rows, columns = np.indices(box.shape)
    np.testing.assert_allclose(found.slope, frame.noise.terms_at(columns + box.x0, rows + box.y0)[1] / 0.8, 1e-5)


@pytest.mark.parametrize("box", [Box(20, 30, 70, 61), Box(-9, -5, 300, 400)], ids=["inside", "over the edges"])
def test_a_tile_is_a_stamp_with_its_masked_pixels_filled(reduced_event, box):
    frame = replace(open_photometry(Workspace(reduced_event)).datasets["I"].epochs[3], scale=0.8).open()
    plain, found = frame.stamp(box, kernel_at=(5, 9)), frame.tile(box, kernel_at=(5, 9))
    on_frame = box.overlap(Box.of(frame.kernel.shape)).within(box)
    np.testing.assert_array_equal(found.seen, np.isfinite(plain.difference))
    np.testing.assert_allclose(found.difference, np.nan_to_num(plain.difference), rtol=1e-5)
    np.testing.assert_allclose(found.variance[on_frame], plain.variance[on_frame], rtol=1e-5)
    np.testing.assert_array_equal(found.kernel, plain.kernel)
    assert (found.variance > 0).all()
