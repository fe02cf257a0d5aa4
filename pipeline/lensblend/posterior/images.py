"""The images' factor on a model: ∫ p(F_lens) L(F_lens − c) dF_lens, for the light T + c that it leaves on the source.

L is a sum of Gaussians, one for each scene of hidden stars, and the prior gives draws of F_lens. The integral is the
mean over random pairs of a draw and a scene. That estimate is unbiased, so weights made of it give the exact posterior,
however noisy each is. Each draw is spread into a Gaussian, so that a few dozen of them cover the prior with no gaps.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from lensblend.data.arrays import Array
from lensblend.data.quantiles import resampled
from lensblend.data.source_light import SourceLight
from lensblend.errors import InputError
from lensblend.posterior.draws import Draws, concatenate
from lensblend.posterior.prior import LensLightPrior

# The widths of the Gaussian about each draw of the lens's light, as shares of it.
BRIGHTNESS_SPREAD = 0.25  # in all the datasets together
COLOUR_SPREAD = 0.1  # in each alone, which also allows for telescopes whose filters differ

LENS_DRAWS = 16  # for each model
SCENES_PER_DRAW = 6
_BLOCK = 2000  # models at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class ImageFactor:
    """Weighs models by the images.

    Attributes:
        light: The images' likelihood.
        prior: On the light on the source.
        datasets: The names of the columns of the models' fluxes. Those that `light` lacks have no say.
        fixed: The lens parameters that all the models share, which the prior may depend on.
    """

    light: SourceLight
    prior: LensLightPrior
    datasets: Sequence[str]
    fixed: Mapping[str, float]

    @cached_property
    def used(self) -> list[str]:
        """The datasets that both the models and the images have."""
        return [name for name in self.datasets if name in self.light.datasets]

    def weigh(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """The same draws, each with its `log_images` and a draw of its `lens_flux`."""
        blocks = np.array_split(np.arange(len(draws)), len(draws) // _BLOCK + 1)
        return concatenate([self._weigh_block(draws.select(block), rng) for block in blocks])

    def _weigh_block(self, draws: Draws, rng: np.random.Generator) -> Draws:
        columns = [list(self.datasets).index(name) for name in self.used]
        pairs = self.pair_up(
            draws.parameters, draws.f_s[:, columns], draws.offset[:, columns], draws.offset_err[0, columns], rng
        )
        lens_flux = draws.lens_flux.copy()
        lens_flux[:, columns] = pairs.draw_lens_flux(rng)
        return replace(draws, log_images=pairs.log_mean_likelihood(), lens_flux=lens_flux)

    def pair_up(
        self,
        parameters: Mapping[str, Array],
        f_s: Array,
        offset: Array,
        offset_err: Array,
        rng: np.random.Generator,
        lens_draws: int = LENS_DRAWS,
    ) -> Pairs:
        """For each of n models, draw lenses from the prior, and scenes for each lens.

        Args:
            parameters: The models' own lens parameters, each of shape (n,).
            f_s: The source's flux in the datasets `used`, shape (n, datasets).
            offset: c in those datasets, shape (n, datasets).
            offset_err: The light curves' 1σ error on c, shape (datasets,).
            rng: The source of randomness.
            lens_draws: The number of lenses for each model.
        """
        count = len(f_s)
        every_parameter = {**{name: np.full(count, value) for name, value in self.fixed.items()}, **parameters}
        source = dict(zip(self.used, np.maximum(f_s, 1e-30).T, strict=True))  # noise can make a faint one negative
        bands = dict(zip(self.light.datasets, self.light.bands, strict=True))
        lens = np.asarray(self.prior.draw(every_parameter, source, bands, lens_draws, rng), float)
        wanted = (count, lens_draws, len(self.used))
        if lens.shape != wanted or not np.isfinite(lens).all():
            raise InputError(f"The prior must draw finite lens fluxes of shape {wanted}. Theirs is {lens.shape}.")
        chosen = resampled(self.light.weight, count * lens_draws * SCENES_PER_DRAW, rng)
        scenes = self.light.means[:, self._light_columns][chosen].reshape(count, lens_draws, SCENES_PER_DRAW, -1)
        noise = self.light.covariance[np.ix_(self._light_columns, self._light_columns)] + np.diag(offset_err**2)
        return Pairs(lens, scenes + offset[:, None, None, :], noise)

    @cached_property
    def _light_columns(self) -> list[int]:
        return [self.light.datasets.index(name) for name in self.used]


@dataclass(frozen=True, eq=False)
class Pairs:
    """For each of n models, draws of the lens's light, each set against the light left on the source in some scenes.

    Attributes:
        lens: The prior's draws, shape (n, lenses, datasets).
        left: T + c in each scene, shape (n, lenses, scenes, datasets).
        noise: The covariance of T + c in one scene, shape (datasets, datasets).
    """

    lens: Array
    left: Array
    noise: Array

    @cached_property
    def log_likelihood(self) -> Array:
        """ln of the Gaussian density of the light left, given the lens, shape (n, lenses, scenes).

        The covariance is the noise and the spread about that lens. Dark lenses have no spread, and share one inverse.
        """
        shines = self.lens.any(axis=-1)
        covariance = self.noise + _spread_covariance(self.lens[shines])
        precision = np.tile(np.linalg.inv(self.noise), (*shines.shape, 1, 1))
        precision[shines] = np.linalg.inv(covariance)
        log_volume = np.full(shines.shape, np.linalg.slogdet(2 * np.pi * self.noise).logabsdet)
        log_volume[shines] = np.linalg.slogdet(2 * np.pi * covariance).logabsdet

        gaps = self.left - self.lens[:, :, None, :]
        chi2 = np.einsum("nlsd,nlsd->nls", gaps @ precision, gaps)
        return -0.5 * (chi2 + log_volume[..., None])

    def log_mean_likelihood(self) -> Array:
        """ln of each model's mean likelihood over its pairs, shape (n,): the estimate of the integral."""
        by_model = self.log_likelihood.reshape(len(self.lens), -1)
        return logsumexp(by_model, axis=1) - np.log(by_model.shape[1])

    def draw_lens_flux(self, rng: np.random.Generator) -> Array:
        """One draw of each model's lens from its posterior, shape (n, datasets).

        A pair is picked by its likelihood. Then a draw from the spread about its lens is moved by the share of its
        misfit that the spread can explain, which makes it a draw from the product of the two Gaussians.
        """
        count, _, scenes = self.log_likelihood.shape
        by_model = self.log_likelihood.reshape(count, -1)
        running_sum = np.exp(by_model - by_model.max(axis=1, keepdims=True)).cumsum(axis=1)
        picked = (running_sum < rng.random((count, 1)) * running_sum[:, -1:]).sum(axis=1)
        lens_index, scene_index = np.divmod(picked, scenes)
        centre = self.lens[np.arange(count), lens_index]
        left = self.left[np.arange(count), lens_index, scene_index]

        shares = BRIGHTNESS_SPREAD * rng.standard_normal((count, 1)) + COLOUR_SPREAD * rng.standard_normal(centre.shape)
        lens = centre * (1 + shares)
        misfit = left - lens - rng.standard_normal(centre.shape) @ np.linalg.cholesky(self.noise).T
        spread = _spread_covariance(centre)
        correction = spread @ np.linalg.solve(spread + self.noise, misfit[..., None])
        return np.maximum(lens + correction[..., 0], 0.0)


def _spread_covariance(lens: Array) -> Array:
    """The covariance, shape (m, datasets, datasets), of the Gaussians about draws of shape (m, datasets)."""
    shares = BRIGHTNESS_SPREAD**2 + COLOUR_SPREAD**2 * np.eye(lens.shape[-1])
    return lens[:, :, None] * lens[:, None, :] * shares
