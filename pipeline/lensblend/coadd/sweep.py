"""The paper's trade-off between depth and resolution: B around the source at a series of seeing thresholds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lensblend.coadd.design import DesignMatrix, PlaneSums
from lensblend.coadd.epochs import clear_epochs
from lensblend.coadd.images import blur_of
from lensblend.coadd.seeing import matched_noise, resampled_noise
from lensblend.coadd.stack import SeeingCut, StackPlan, split_epochs, stack
from lensblend.coadd.tiles import Tile
from lensblend.coadd.weights import BlendImages
from lensblend.data.arrays import Array
from lensblend.data.box import Box
from lensblend.data.fourier import COARSE, frequencies, mean_over_frequencies, spectrum, stamp_of
from lensblend.data.mapper import Mapper, one_by_one
from lensblend.lensing.curves import separable
from lensblend.photometry.difference import frame_psf
from lensblend.photometry.measured import MeasuredDataset
from lensblend.photometry.psf import fwhm_of
from lensblend.photometry.scene import SMOOTHED_NOISE_FLOOR, SceneImage

_SHARES = (0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)  # of the frames, at each step


@dataclass(frozen=True)
class SweepStep:
    """How good B is with the frames up to one seeing threshold."""

    threshold: float  # pixels: the worst FWHM let in
    frames: int
    fwhm: float  # of B
    snr: float  # in B, of a star as bright as the source; photon noise alone
    position_err: float  # of such a star on each axis, confusion included


@dataclass(frozen=True)
class Sweep:
    """One model's B at rising seeing thresholds."""

    steps: list[SweepStep]
    stamps: Array  # (steps, side, side): B at each step, centred on the source
    best_step: int  # the one that places a star best


def sweep_seeing(
    dataset: MeasuredDataset,
    magnifications: Mapping[str, Array],
    f_s: Mapping[str, float],
    *,
    pixel_weights: bool,
    mapper: Mapper = one_by_one,
) -> dict[str, Sweep]:
    """Make the paper's B from ever more frames, sharpest first, and find which measures a blend's position best.

    All the models and thresholds share each pass over the frames.

    Args:
        dataset: the measured frames.
        magnifications: for each model's name, A at each epoch.
        f_s: for each model's name, the source's flux, which is the unit of the steps' figures.
        pixel_weights: whether each pixel has its own Q, or each frame one.
        mapper: does the work on runs of frames.
    """
    clear = clear_epochs(dataset)
    wanted = {name: thresholds(dataset.fwhm[clear], one[clear]) for name, one in magnifications.items()}
    limits = sorted(set().union(*wanted.values()))
    cuts = SeeingCut.nested(dataset, [np.flatnonzero(dataset.fwhm <= limit) for limit in limits], mapper=mapper)
    box = Box.around(dataset.source, math.ceil(3.4 * dataset.fwhm.max()) + 2)
    columns = np.transpose(list(magnifications.values()))
    plan = StackPlan(dataset, columns, cuts, sharp=False, pixel_weights=pixel_weights)
    stacked = stack(plan, [Tile(box, dataset.source, box)], mapper=mapper).matched
    moments = sum(mapper(f"noise in {dataset.name}", _noise_moments, [(plan, part) for part in split_epochs(clear)]))
    design = DesignMatrix(columns)
    sweeps = {}
    for model, name in enumerate(magnifications):
        steps = []
        stamps = []
        for limit, cut, images, sums in zip(limits, cuts, stacked, np.asarray(moments), strict=True):
            if limit in wanted[name]:
                scene = _matched_scene(dataset, cut, _noise_of_b(design, sums, model), images[model], box)
                steps.append(_step(limit, cut, scene, abs(f_s[name]), dataset.neighbourhood.confusion))
                stamps.append(images[model].b)
        sweeps[name] = Sweep(steps, np.array(stamps), int(np.nanargmin([step.position_err for step in steps])))
    return sweeps


def thresholds(fwhm: Array, magnification: Array) -> list[float]:
    """A rising series of limits on the epochs' FWHM, each of which lets in frames that can separate B from S."""
    ranked = np.sort(fwhm)
    limits = np.unique([ranked[max(round(share * len(ranked)), 2) - 1] for share in _SHARES])
    return [float(limit) for limit in limits[:-1] if separable(magnification[fwhm <= limit])] + [float(limits[-1])]


def precision(image: SceneImage, *, confusion: float) -> tuple[float, float]:
    """The error of a lone faint star's flux, and that of its position times its flux, on each axis.

    Each is the inverse root of the Fisher information, summed over the spatial frequencies.

    Args:
        image: an image with its PSF and its correlated noise.
        confusion: Σ flux² of the unresolved stars in each pixel², which add noise in the shape of the PSF.
    """
    shape = (96, 96)
    signal = np.abs(spectrum(image.psf, shape)) ** 2
    floor = SMOOTHED_NOISE_FLOOR * (image.correlation.size > 1)
    noise = np.nanmedian(image.error) ** 2 * (np.maximum(spectrum(image.correlation, shape).real, 0) + floor)
    information = signal / (noise + confusion * signal)
    k_x, k_y = frequencies(shape)
    position_information = information * (k_x**2 + k_y**2) / 2
    return mean_over_frequencies(information) ** -0.5, mean_over_frequencies(position_information) ** -0.5


def _step(limit: float, cut: SeeingCut, scene: SceneImage, f_s: float, confusion: float) -> SweepStep:
    """The figures of the B in `scene`, from the frames up to a FWHM of `limit` pixels, for a star of flux `f_s`."""
    return SweepStep(
        threshold=limit,
        frames=len(cut.epochs),
        fwhm=fwhm_of(scene.psf),
        snr=f_s / precision(scene, confusion=0)[0],
        position_err=precision(scene, confusion=confusion)[1] / f_s,
    )


def _noise_moments(job: tuple[StackPlan, list[int]]) -> Array:
    """(cuts, pairs, *COARSE frequencies): Σ Q² N × `DesignMatrix.products` over these epochs.

    N is the spectrum of a matched frame's noise, and Q the inverse of its mean, so the sums' means are those of Q.
    """
    plan, epochs = job
    dataset = plan.dataset
    products = DesignMatrix(plan.magnifications).products
    sky_variance = dataset.sky_variance
    shape = resampled_noise(COARSE).shape
    cuts = [(set(cut.epochs), cut.target.transfer(COARSE), PlaneSums(products.shape[1], shape)) for cut in plan.cuts]
    for index, kernel in zip(epochs, dataset.kernels(dataset.source, epochs), strict=True):
        transform = spectrum(kernel, COARSE)
        for epochs_of_cut, transfer, sums in cuts:
            if index in epochs_of_cut:
                noise = matched_noise(transform, transfer)
                sums.add(noise, products[index] / (sky_variance[index] * mean_over_frequencies(noise) ** 2))
    return np.array([sums.total() for _, _, sums in cuts])


def _noise_of_b(design: DesignMatrix, moments: Array, model: int) -> Array:
    """The spectrum of B's noise, Σ a_i² N_i (eq. 7), from one cut's `_noise_moments`."""
    to_b = design.estimator(np.array([[mean_over_frequencies(plane)] for plane in moments]), model).b[:, 0]
    return np.einsum("i,ij...,j", to_b, design.matrix(moments, model), to_b)


def _matched_scene(dataset: MeasuredDataset, cut: SeeingCut, noise: Array, images: BlendImages, box: Box) -> SceneImage:
    """One cut's B on the box, with its PSF and the correlation that the spectrum of its `noise` implies."""
    correlation = stamp_of(noise, COARSE, COARSE[0] // 2 - 1)
    psf = frame_psf(dataset.psf, blur_of(cut.target))
    source = box.local(dataset.source)
    return SceneImage(images.b, images.b_err, correlation / correlation.max(), psf, np.zeros((0, *psf.shape)), source)
