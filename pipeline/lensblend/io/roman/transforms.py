"""Where on the sky a file's gwcs puts some pixels.

The library `gwcs` takes about 70 ms to build the hundred models of one file. The kinds that Roman's pipeline uses are
evaluated here, straight from the tree. Any other sends the whole WCS through the library. A test holds the two equal.
"""

from __future__ import annotations

import erfa
import numpy as np
from numpy.polynomial.polynomial import polyval2d

from lensblend.data.arrays import Array
from lensblend.io.roman.asdf_file import AsdfFile, Node, UnusualLayoutError

_ROTATIONS = {"x": erfa.rx, "y": erfa.ry, "z": erfa.rz}


def sky_of_pixels(file: AsdfFile, x: Array, y: Array) -> tuple[Array, Array]:
    """The ICRS ra and dec in degrees of 0-based pixels, by `meta.wcs`. All four arrays have the shape (n,).

    The WCS's bounding box is not applied.
    """
    try:
        return _from_tree(file, x, y)
    except (UnusualLayoutError, KeyError, TypeError):  # the last two where a parameter has a unit, or another name
        return _from_library(file, x, y)


def _from_library(file: AsdfFile, x: Array, y: Array) -> tuple[Array, Array]:
    from astropy.coordinates import SkyCoord

    with file.through_library() as tree:
        wcs = tree["roman"]["meta"]["wcs"]
        world = wcs.output_frame
        sky = SkyCoord(*wcs(x, y, with_bounding_box=False), unit=world.unit, frame=world.reference_frame).icrs
    return sky.ra.deg, sky.dec.deg


def _from_tree(file: AsdfFile, x: Array, y: Array) -> tuple[Array, Array]:
    *steps, last = file.tree.at("roman", "meta", "wcs", "steps")
    world = last["frame"]
    if world["reference_frame"].tag != "icrs" or world["unit"] != ["deg", "deg"] or world["axes_order"] != ["0", "1"]:
        raise UnusualLayoutError
    values = [x, y]
    for step in steps:
        values = _applied(step["transform"], values, file)
    ra, dec = values
    return ra, dec


def _applied(transform: Node, inputs: list[Array], file: AsdfFile) -> list[Array]:
    """The outputs of one transform of the ASDF standard. Inputs and outputs are each of shape (n,)."""
    match transform.tag:
        case "compose":
            first, second = transform["forward"]
            return _applied(second, _applied(first, inputs, file), file)
        case "concatenate":
            left, right = transform["forward"]
            split = len(left["inputs"])
            return _applied(left, inputs[:split], file) + _applied(right, inputs[split:], file)
        case "divide":
            above, below = (_applied(part, inputs, file) for part in transform["forward"])
            return [one / other for one, other in zip(above, below, strict=True)]
        case "identity":
            return inputs
        case "remap_axes":
            return [inputs[int(axis)] for axis in transform["mapping"]]
        case "constant":
            return [np.full_like(inputs[0], float(transform["value"]))]
        case "shift":
            return [inputs[0] + float(transform["offset"])]
        case "scale":
            return [inputs[0] * float(transform["factor"])]
        case "affine":
            return list(file.rows(transform["matrix"]) @ inputs + file.rows(transform["translation"])[:, None])
        case "polynomial" if len(inputs) == 2 and transform.get("domain") == transform.get("window"):
            return [polyval2d(inputs[0], inputs[1], file.rows(transform["coefficients"]))]
        case "rotate_sequence_3d" if transform["rotation_type"] == "cartesian":
            return list(_rotation(transform) @ inputs)
        case "spherical_cartesian" if transform["transform_type"] == "spherical_to_cartesian":
            return list(erfa.s2c(*np.radians(inputs)).T)
        case "spherical_cartesian":
            longitude, latitude = np.degrees(erfa.c2s(np.transpose(inputs)))
            return [longitude % 360 if float(transform["wrap_lon_at"]) == 360 else longitude, latitude]
    raise UnusualLayoutError


def _rotation(transform: Node) -> Array:
    """(3, 3): the matrix of a sequence of turns of the axes, whose angles are in degrees."""
    matrix = np.eye(3)
    for axis, angle in zip(transform["axes_order"], transform["angles"], strict=True):
        matrix = _ROTATIONS[axis](np.radians(float(angle)), matrix)
    return matrix
