"""A whole FITS image at the size of a screen, read a band at a time so that any frame fits."""

import math
from typing import Any, NamedTuple

import numpy as np

from pulsebook._checks import Floats
from pulsebook.astro._crop import _read_pixels
from pulsebook.astro._header import astropy_remarks
from pulsebook.astro._image import open_image
from pulsebook.astro._wcs import sky_part
from pulsebook.astro._window import choose_plane, image_axes

_SIDE = 512
_BAND = 2**22  # pixels read at once


class Overview(NamedTuple):
    """Each of `pixels` is the brightest of `step`×`step`, so that no star is lost."""

    pixels: Floats
    step: int
    shape: tuple[int, int]
    wcs: Any
    hdu: int | None
    plane: int | tuple[int, ...] | None
    n_planes: int


def read_overview(source: Any, hdu: int | None, plane_number: int) -> Overview:
    """Shrink one plane of an image. Planes are numbered straight through all further axes."""
    with astropy_remarks(), open_image(source, hdu, []) as image:
        shape = image.pixels.shape
        wcs, axes = sky_part(image.wcs, len(shape), [])
        y_axis, x_axis = axes = axes or image_axes(shape)
        height, width = shape[y_axis], shape[x_axis]
        stack = [length for axis, length in enumerate(shape) if axis not in axes and length > 1]
        indices = tuple(int(index) for index in np.unravel_index(plane_number, stack))
        plane = indices[0] if len(indices) == 1 else indices or None
        window: dict[int, int | slice] = {**choose_plane(shape, axes, plane), x_axis: slice(None)}

        step = math.ceil(max(height, width) / _SIDE)
        n_rows, bands = step * max(_BAND // (step * width), 1), []
        for first in range(0, height, n_rows):
            window[y_axis] = slice(first, min(first + n_rows, height))
            band, mask = _read_pixels(image, tuple(window[axis] for axis in sorted(window)), [])
            band[mask] = np.nan
            for axis in (1, 0):
                band = np.fmax.reduceat(band, np.arange(0, band.shape[axis], step), axis)
            bands.append(band)
    if wcs is not None:
        wcs.array_shape = height, width
    return Overview(
        np.vstack(bands), step, (height, width), wcs, image.hdu, plane, math.prod(stack)
    )
