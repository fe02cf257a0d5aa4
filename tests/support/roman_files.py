"""Level 2 files that roman_datamodels writes, with a WCS of the form that Roman's pipeline gives them."""

import numpy as np
from astropy import units as u
from astropy.coordinates import ICRS, get_body_barycentric
from astropy.modeling import models
from astropy.time import Time
from gwcs import WCS, Frame2D, geometry
from gwcs.coordinate_frames import CelestialFrame
from roman_datamodels.datamodels import ImageModel

RA, DEC = 268.2, -29.1
START = "2027-03-01T11:59:26.550"  # so that the middle is at noon, which is a whole Julian date
SECONDS = 66.9
PIXEL = 0.11  # arcseconds
FROM_EARTH = np.array([-0.009, 0.005, 0.003])  # au
ZERO_POINT = 26.8  # AB, of one DN a second
SKY, NOISE = 2.0, 0.15  # DN a second


def detector_wcs(centre, roll=30.0):
    """Distortion, aberration, a correction from the stars, and the pointing. The pixel `centre` lies near RA, DEC."""
    along_x = models.Polynomial2D(5, c1_0=PIXEL, c0_1=0.001, c2_0=4e-7, c1_1=-2e-7, c0_3=3e-11)
    along_y = models.Polynomial2D(5, c0_1=-0.98 * PIXEL, c0_2=3e-7, c2_0=1e-7, c3_2=1e-17)
    to_middle = models.Shift(-centre[0]) & models.Shift(-centre[1])
    distortion = to_middle | models.Mapping((0, 1, 0, 1)) | along_x & along_y
    distortion.inverse = models.Scale(1 / PIXEL) & models.Scale(-1 / PIXEL) | to_middle.inverse  # good near `centre`
    aberration = models.Scale(1.0001) & models.Scale(1.0001) | models.Identity(2)

    to_vector = models.Scale(1 / 3600) & models.Scale(1 / 3600) | geometry.SphericalToCartesian(wrap_lon_at=180)
    to_plane = models.Mapping((0, 1, 2)) / models.Mapping((0, 0, 0), n_inputs=3) | models.Mapping((1, 2))
    tweak = models.AffineTransformation2D([[1, 2e-4], [-2e-4, 1]], [2e-7, -3e-7])
    from_plane = models.Mapping((0, 0, 1)) | models.Const1D(1) & models.Identity(2)
    to_angles = geometry.CartesianToSpherical(wrap_lon_at=180) | models.Scale(3600) & models.Scale(3600)
    correction = to_vector | to_plane | tweak | from_plane | to_angles
    correction.inverse = to_vector | to_plane | tweak.inverse | from_plane | to_angles
    pointing = to_vector | models.RotationSequence3D([0, 0, roll, DEC, -RA], "zyxyz") | geometry.CartesianToSpherical()

    frames = [Frame2D(name="detector", unit=(u.pix, u.pix))]
    frames += [Frame2D(name=name, unit=(u.arcsec, u.arcsec)) for name in ("v2v3", "v2v3vacorr", "v2v3corr")]
    frames.append(CelestialFrame(reference_frame=ICRS(), name="world"))
    return WCS(list(zip(frames, [distortion, aberration, correction, pointing, None], strict=True)))


def level_2(shape, centre, *, detector="WFI03", minutes=0.0):
    """An image of a few hundred stars, taken so many minutes after START. The brightest lies at `centre`."""
    rng = np.random.default_rng(round(minutes))
    model = ImageModel.create_fake_data(shape=(8, 8))
    stars = np.zeros(shape)
    stars[rng.integers(shape[0], size=stars.size // 150), rng.integers(shape[1], size=stars.size // 150)] = 100
    stars[centre[1], centre[0]] = 2000
    for axis in (0, 1):
        stars = 0.6 * stars + 0.2 * (np.roll(stars, 1, axis) + np.roll(stars, -1, axis))
    error = NOISE * np.sqrt(1 + stars / SKY)
    model.data = rng.normal(SKY + stars, error).astype(np.float32)
    model.err = error.astype(np.float16)
    model.dq = np.zeros(shape, np.uint32)

    meta = model.meta
    meta.cal_logs = ["A step ran :: with a long line of words, " * 4, "two\n\nparagraphs"]
    meta.wcs = detector_wcs(centre)
    meta.wcs.bounding_box = ((-0.5, shape[1] - 0.5), (-0.5, shape[0] - 0.5))
    meta.instrument.detector = detector
    meta.instrument.optical_element = "F146"
    start = Time(START, scale="tt") + minutes * u.min  # a uniform scale, whose readings stand for UTC's
    meta.exposure.start_time = Time(start.isot)
    meta.exposure.end_time = Time((start + SECONDS * u.s).mjd, format="mjd")
    meta.exposure.exposure_time = SECONDS
    place = get_body_barycentric("earth", start + 69.184 * u.s).xyz + FROM_EARTH * u.au
    meta.ephemeris.time = start.mjd
    meta.ephemeris.spatial_x, meta.ephemeris.spatial_y, meta.ephemeris.spatial_z = place.to_value(u.km).tolist()
    meta.photometry.pixel_area = ((PIXEL * u.arcsec) ** 2).to_value(u.sr)
    meta.photometry.conversion_megajanskys = (ZERO_POINT * u.ABmag).to_value(u.MJy) / meta.photometry.pixel_area
    return model
