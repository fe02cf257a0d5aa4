"""Undersampled, dithered frames with a steady PSF, measured on their own pixels.

Such a frame can be neither resampled nor matched by a kernel. But the paper's line still holds on the sky: frame i is
B + A_i S, seen through the effective PSF (Anderson & King 2000) and read where its pixels fell. So the sky is modelled
on a finer grid, and only the model is ever interpolated.

| Module | What it finds |
| --- | --- |
| `grid` | Whether frames are treated so, their fine grid, and their visits |
| `model`, `field` | The `stars`, each visit's `psf` and `misfit`, and a smooth remainder; and their fit |
| `choice`, `locating` | The frames to which that is fitted, and the source's place in it |
| `frame_fit`, `difference` | Each frame's place, flux scale and jitter, and what is left of it |
| `near_source`, `unknowns`, `drift` | The source's shape, the light beneath it, and their change over the years |
| `light_curve`, `neighbourhood`, `model_errors` | The measured dataset, and what the model may get wrong in B |
"""
