"""Light curves with a likelihood of the images that is made up, for tests of a model's posterior."""

import numpy as np

from lensblend.data.source_light import SourceLight
from lensblend.lensing.magnification import magnification
from lensblend.lensing.specs import SourcePhotometry
from lensblend.posterior.solve import EventData

T_0 = 2457900.0
F_S = 4000.0
BULGE = (269.5, -29.0)
WEAK = {"t_0": T_0, "u_0": 0.45, "t_E": 20.0}
WEAK_TIMES = T_0 + np.linspace(-45, 45, 40)


def photometry(lens, times, *, noise, seed=0, f_s=F_S, band="I"):
    """Difference fluxes against a reference at the baseline, so that c = −F_s and T = F_s + F_lens."""
    flux = f_s * (magnification(times, lens, coordinates=BULGE) - 1)
    error = np.full(times.size, float(noise))
    return SourcePhotometry(times, np.random.default_rng(seed).normal(flux, error), error, band)


def images(light, *, error=80.0, hidden=200.0):
    """L(T) in I, where `light` is seen on the source, of which hidden stars own an exponential share."""
    stars = hidden * np.log(1 / np.linspace(0.005, 0.995, 100))
    return SourceLight(("I",), ("I",), light - stars[:, None], np.full(100, 0.01), np.array([[error**2]]))


def event(lens=WEAK, times=WEAK_TIMES, *, noise=200.0, seed=0, light=F_S + 200):
    """One dataset in I, with a dark lens unless `light` says otherwise."""
    return EventData({"I": photometry(lens, times, noise=noise, seed=seed)}, {}, BULGE, images(light))


def width(quantiles):
    """Half the 95% range of the logarithm."""
    return np.log(quantiles[5] / quantiles[1]) / 2
