"""Variable stars beside the source: found where they are, measured with it, and never invented."""

import numpy as np
import pytest

from lensblend.data.box import Box
from lensblend.data.stamp import Stamp
from lensblend.photometry.difference import difference_flux
from lensblend.photometry.psf import stars_in
from lensblend.photometry.source_search import find_source_and_neighbours
from lensblend.photometry.source_step import PositionPrior
from lensblend.simulation import Psf

PSF, SOURCE, BOX = Psf(3.0), np.array([50.3, 70.6]), Box.around((50, 71), 16)
STAMP = PSF.image((25, 25), (12, 12))
BESIDE = np.add(SOURCE, (2.7, -3.6))  # 1.5 FWHM away
EVENT = 5000 * np.r_[np.zeros(10), np.geomspace(0.3, 30, 10)]


def star(position, psf=PSF):
    return psf.image(BOX.shape, BOX.local(position))


def difference(rng, light):
    """The reference holds 5000 counts of the source and 20000 of the star beside it, on a sky of 300."""
    constant = 5000 * star(SOURCE) + 2e4 * star(BESIDE)
    noisy = rng.poisson((300 + light).clip(0)) - 300 - constant
    return Stamp(BOX, noisy, constant, 300 + constant, np.ones(BOX.shape), np.ones((1, 1)))


def search(stamps, start=SOURCE):
    prior = PositionPrior(tuple(np.round(start)), 2.0)
    return find_source_and_neighbours(stamps, STAMP, [prior], seeing=3.0, target=tuple(SOURCE.round()))


def series(source_flux, change):
    rng = np.random.default_rng(0)
    pairs = zip(source_flux, change, strict=True)
    return [difference(rng, (5000 + own) * star(SOURCE) + (2e4 + other) * star(BESIDE)) for own, other in pairs]


def test_a_variable_neighbour_is_placed_with_the_source_and_stays_out_of_its_light_curve():
    change = 6000 * np.sin(1.7 * np.arange(len(EVENT)))
    stamps = series(EVENT, change)
    found = search(stamps)
    assert found.source.position == pytest.approx(SOURCE, abs=0.02)
    assert found.neighbours == pytest.approx(BESIDE[None], abs=0.06)

    source, *beside = stars_in(found.source.psf, found.positions, BOX)
    fits = [difference_flux(stamp, source, neighbours=np.array(beside)) for stamp in stamps]
    flux, error, other, other_error = np.transpose(
        [np.r_[f.flux, f.error, f.neighbour_flux, f.neighbour_error] for f in fits]
    )
    assert np.std((flux - EVENT) / error) < 1.5
    assert np.std((other - change) / other_error) < 1.5
    alone = np.array([difference_flux(stamp, source).flux for stamp in stamps])
    assert np.std((alone - EVENT) / error) > 2


def test_the_source_is_the_variable_nearest_the_target_though_the_other_is_stronger():
    found = search(series(EVENT / 15, 15000 * np.sin(1.7 * np.arange(len(EVENT)))), start=BESIDE)
    assert found.positions == pytest.approx(np.array([SOURCE, BESIDE]), abs=0.15)


@pytest.mark.parametrize(
    "trouble", ["wrong PSF", "unsteady PSF", "moving star", "cosmic rays", "row streak", "column streak"]
)
def test_no_neighbour_is_invented(trouble):
    rng, stamps = np.random.default_rng(1), []
    for index, flux in enumerate(30 * EVENT):
        source, beside = star(SOURCE), star(BESIDE)
        if trouble == "wrong PSF":
            source = 0.97 * source + 0.03 * star(np.add(SOURCE, (-4, 1)))
        if trouble == "unsteady PSF":
            source = star(SOURCE, Psf(3.0 * rng.normal(1, 0.04))) + rng.normal(0, 0.01) * star(np.add(SOURCE, (-3, 1)))
        if trouble == "moving star":
            beside = star(BESIDE + rng.normal(0, 0.3) * np.array([1, 0.5]))
        stamps.append(difference(rng, (5000 + flux) * source + 2e4 * beside))
        if trouble == "cosmic rays" and index % 10 == 0:
            stamps[-1].difference[20:22, 10] += 3e4
        if trouble.endswith("streak"):  # which fades along its length
            lines = stamps[-1].difference if trouble == "row streak" else stamps[-1].difference.T
            lines[7:10] += rng.normal(0, 60) * np.exp(-0.5 * ((np.arange(len(lines)) - 16) / 8) ** 2)
    assert len(search(stamps).neighbours) == 0


def test_a_masked_neighbour_has_an_infinite_error_and_leaves_the_source_alone():
    stamp, far = series([2e4], [0])[0], star(np.add(SOURCE, (10, 0)))
    stamp.difference[:, 21:] = np.nan
    fit = difference_flux(stamp, star(SOURCE), neighbours=far[None])
    assert (fit.neighbour_flux[0], fit.neighbour_error[0]) == (0, np.inf)
    assert fit.flux == pytest.approx(2e4, abs=3 * fit.error)
