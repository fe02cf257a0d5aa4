"""A user's program, written against the docs/api.md of release 0.2. It uses every name there, and must never change.

Run it in a folder that holds the frames and the output of the 0.2.0 archive.
"""

import numpy as np
from astropy.io import fits
from lensblend.blend.constrained import constrained_minimum
from lensblend.blend.weights import optimal_weights

import lensblend
from lensblend.lensing.magnification import magnification

# A finished event
event = lensblend.open_event("out")
assert isinstance(event, lensblend.Event)
assert event.folder.name == "out"
rows = event.lightcurve
lens = event.results["models"]["true"]["parameters"]
source = event.image("true", "I", kind="S")
x, y = (round(event.results["target"][axis]) - 1 for axis in "xy")
assert isinstance(source, lensblend.Image)
assert source.data[y, x] > 10 * source.error[y, x]
assert source.header["NAXIS1"] == source.data.shape[1]

# From arrays to a verdict
frames = [fits.getdata(f"frames/{name}") for name in rows["file"]]
found = lensblend.analyse(
    frames,
    rows["hjd"],
    target=(x, y),
    models={"mine": {"parameters": lens}},
    bands=rows["band"],
    coordinates=(270.9, -30.03),
    gain=2.0,
    read_noise=6.0,
    saturation=60000,
    site=None,
    epoch=2460500.0,
)
assert isinstance(found, lensblend.Analysis)
assert np.hypot(found.source[0] - x, found.source[1] - y) < 1
assert found.lightcurve.colnames[:4] == ["index", "band", "hjd", "delta_flux"]
assert found.set_aside == {}
assert all(isinstance(warning, str) for warning in found.warnings)
assert found.skies["I"].epoch == 2460500.0
assert not any(choice.kept for choice in found.skies["I"].choices)

mine = found.models["mine"]
assert isinstance(mine, lensblend.ModelAnalysis)
assert (mine.verdict, mine.conclusion) == ("offset", "consistent")
assert mine.tension < 3
assert mine.explanation.endswith(".")
assert (mine.parameters["t_E"], mine.errors) == (lens["t_E"], {})
assert isinstance(mine.f_s["I"], lensblend.Value)
assert mine.f_s["V"].sigmas == mine.f_s["V"].value / mine.f_s["V"].error
assert mine.f_b["I"].value > 0
assert 0 < mine.lens_limit["I"] < 2 * mine.f_s["I"].value
assert mine.motions["I"] is None
for images in (mine.images["I"], mine.sharp_images["V"]):
    assert isinstance(images, lensblend.BlendImages)
    assert images.s[y, x] > 10 * images.s_err[y, x]
    assert images.b.shape == images.b_err.shape == frames[0].shape

# The paper's mathematics
pixels = [[12.0, 5.0], [32.0, 5.0]]
weights = optimal_weights([1.0, 3.0], weight=[1.0, 1.0])
assert isinstance(weights, lensblend.Weights)
assert np.allclose([weights.b, weights.s], [[1.5, -0.5], [-0.5, 0.5]])
assert np.allclose(lensblend.blend_images(pixels, [1.0, 3.0], weight=[1.0, 1.0], variance=[1.0, 1.0]).b, [2, 5])
sums = lensblend.RunningSums(shape=(2,))
for frame, magnified in zip(pixels, [1.0, 3.0], strict=True):
    sums.add(frame, magnified, weight=1.0)
assert np.allclose(sums.result().s, [10, 0])
minimum = constrained_minimum([0, 0], [[1, 0], [0, 3]], constraints=[[1, 1]], targets=[1])
assert isinstance(minimum, lensblend.ConstrainedMinimum)
assert np.allclose([*minimum.parameters, minimum.rise], [0.25, 0.75, 0.25])
assert (minimum.covariance.shape, minimum.multipliers.shape) == ((2, 2), (1,))
assert np.allclose(lensblend.fix_parameters([0, 0], [[1, 0.5], [0.5, 1]], fixed={0: 2.0}).parameters, [2, 1])
assert np.allclose(magnification([2457000.0], {"t_0": 2457000.0, "u_0": 1.0, "t_E": 20.0}), 1.3416, atol=1e-4)

# Errors
assert issubclass(lensblend.StageError, RuntimeError)
assert issubclass(lensblend.FrameError, ValueError)
refusal = None
try:
    lensblend.run("no-such-frames", out="elsewhere", config=None, jobs=1)
except lensblend.LensblendError as error:
    refusal = error
assert isinstance(refusal, lensblend.InputError)
