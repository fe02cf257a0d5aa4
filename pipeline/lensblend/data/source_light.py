"""What the images say with no lens model: the likelihood of T, the light exactly on the source in the reference."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, special

from lensblend.data.arrays import Array


@dataclass(frozen=True, eq=False)
class SourceLight:
    """L(T), jointly over the datasets: a weighted sum of Gaussians, one for each scene of hidden stars.

    A model that fits `delta_flux` = F_s·A + c leaves T + c on the source, which is the light of the lens or of a
    companion. Hidden stars may own part of what is seen there, so L has a long tail towards low T.

    Attributes:
        datasets: their names, the best measured first. Every flux is in its own dataset's unit.
        bands: each dataset's filter.
        means: (scenes, datasets): T in each scene.
        weight: (scenes,), which sum to 1.
        covariance: (datasets, datasets): of T about a scene's mean. It leaves out the noise that the light curve
            shares, so L can multiply the light curve's own likelihood.
        log_ratio: (datasets,): ln of a typical field star's flux in each dataset over that in the first.
        colour_term: (datasets,): a field star has exp(log_ratio + colour × colour_term) times its flux in the first
            dataset, where its colour follows Student's t with 4 degrees of freedom and unit scale.
    """

    datasets: tuple[str, ...]
    bands: tuple[str, ...]
    means: Array
    weight: Array
    covariance: Array
    log_ratio: Array = field(default_factory=lambda: np.zeros(0))
    colour_term: Array = field(default_factory=lambda: np.zeros(0))

    def log_likelihood(self, light: Array) -> Array:
        """ln L, shape (...), at the values of T in `light`, shape (..., datasets)."""
        root = linalg.cholesky(self.covariance, lower=True)
        whiten = linalg.inv(root).T
        gaps = (np.asarray(light, float) @ whiten)[..., None, :] - self.means @ whiten
        log_volume = np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum()
        return special.logsumexp(np.log(self.weight + 1e-300) - 0.5 * (gaps**2).sum(axis=-1), axis=-1) - log_volume
