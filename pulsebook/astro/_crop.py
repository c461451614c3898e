"""Cutting a crop out of an astronomical image."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io.fits import Header
from astropy.nddata import NDData, StdDevUncertainty
from astropy.units import UnitsError

from pulsebook import simulation
from pulsebook._common.checks import Bools, Floats
from pulsebook._common.text import listing, printable

from ._brightness import flux_conversion
from ._detector import is_mosaic, linear, overscan, padding
from ._hdus import list_images
from ._header import astropy_remarks
from ._image import Image, Index, open_image
from ._wcs import crop_wcs, sky_part
from ._window import DEFAULT_SIZE, choose_plane, choose_window, image_axes, size_text


def load_crop(
    path: Any,
    center: tuple[float, float] | str | SkyCoord | None = None,
    size: int | tuple[int, int] | None = DEFAULT_SIZE,
    *,
    hdu: int | str | tuple[str, int] | None = None,
    plane: int | tuple[int, ...] | None = None,
    mask_flags: bool | int = False,
    max_pixels: int | None = None,
    errors: bool = True,
    saturation: float | None = None,
) -> NDData:
    """Read a crop of an image, with its mask, unit and sky coordinates.

    Parameters
    ----------
    path : str, path, bytes, binary file, HDUList, HDU, NDData or array
        A FITS file, which may be compressed, or an image in memory.
    center : (x, y), str or SkyCoord, optional
        In pixels of the image, counted from 0, or on the sky. By default the image's centre.
        Text is ICRS RA and Dec, as ``"6.03 -72.08"`` or ``"0:24:07.2 -72:04:50"``. An RA that is
        one number is in degrees, and a sexagesimal one in hours, whatever the form of the Dec.
    size : int, (height, width) or None
        In pixels, and in the order of the crop's shape, as for `astropy.nddata.Cutout2D`.
        None takes the whole image. The default is 64, or less on a smaller image.
    hdu : int, str or (str, int), optional
        An index, a name, or a name and a version. By default the science image.
    plane : int or tuple of int, optional
        The plane of a cube, counted from 0: one index for each further axis that is longer
        than 1, in NumPy order.
    mask_flags : bool or int
        True masks every pixel that has a data-quality flag. An integer masks those that have
        one of its bits.
    max_pixels : int, optional
        Refuse a larger crop before any of it is read.
    errors : bool
        False leaves the file's error, variance or weight array out of the crop, so that the fit
        finds the noise from the pixels. Pixels of zero weight are masked either way.
    saturation : float, optional
        The level at which pixels saturate, in the crop's unit. By default the header's SATURATE
        or SATLEVEL; ``math.inf`` ignores those.

    Returns
    -------
    astropy.nddata.NDData
        ``data`` is native float64. ``mask`` is a boolean array, True at pixels to leave out,
        whose data may be NaN. ``wcs`` is the crop's own, or None without a celestial one.
        ``uncertainty`` holds each pixel's σ, if the file has an error or variance array; from a
        weight map it is 1/√weight, which may differ from σ by a common factor.
        ``meta`` holds:

        - ``origin``: (x, y) of the crop's first pixel in the parent image
        - ``parent_shape``: (height, width) of the parent image
        - ``source``, ``hdu``, ``plane``: file name, HDU index and plane, each None if there is none
        - ``header``: the parent's header; its WCS cards do not describe the crop
        - ``flagged``: True at the pixels with any data-quality flag, masked or not
        - ``n_flagged``, ``flag_counts``: the number of pixels with any flag, and with each bit
        - ``mask_flags``, ``errors``: the arguments
        - ``saturation``: the level in force, or None
        - ``unit_flux``: for a unit per beam or per solid angle, the flux of a sum of 1; or None
        - ``notes``: sentences for the user on what was chosen, repaired or masked

    Raises
    ------
    OSError
        If the file is missing, truncated or not FITS.
    ValueError
        If there is no such image or plane, or the crop is not wholly on the image, or is
        constant or wholly masked.

    Examples
    --------
    >>> from pulsebook import datasets
    >>> crop = load_crop(datasets.path("47tuc"), center=(420, 476), size=64)
    >>> crop.data.shape, crop.meta["origin"], crop.unit
    ((64, 64), (388, 444), Unit("electron"))
    """
    if not isinstance(mask_flags, Integral) or not 0 <= int(mask_flags) < 2**64:
        raise ValueError(
            "mask_flags must be True, False or a sum of flag bits such as 4 + 256; "
            f"got {printable(repr(mask_flags))}."
        )
    if saturation is not None and (not isinstance(saturation, Real) or math.isnan(saturation)):
        raise ValueError(
            "saturation must be a pixel value, or math.inf to ignore the header's; "
            f"got {printable(repr(saturation))}."
        )
    notes: list[str] = []
    with astropy_remarks() as remarks, open_image(path, hdu, notes) as image:
        shape = image.pixels.shape
        wcs, axes = sky_part(image.wcs, len(shape), notes)
        y_axis, x_axis = axes = axes or image_axes(shape)
        parent_shape = shape[y_axis], shape[x_axis]
        planes = choose_plane(shape, axes, plane)
        rows, columns = choose_window(parent_shape, center, size, wcs)
        crop_shape = rows.stop - rows.start, columns.stop - columns.start
        if max_pixels is not None and math.prod(crop_shape) > max_pixels:
            raise ValueError(
                f"A {size_text(crop_shape)} crop is over the limit of {max_pixels:,} pixels; "
                "use a smaller size."
            )
        window: dict[int, int | slice] = {**planes, y_axis: rows, x_axis: columns}
        index = tuple(window[axis] for axis in range(len(shape)))

        data, mask = read_pixels(image, index, notes)
        sigma = _read_noise(image, index, mask, notes, bool(errors))
        is_flagged, flag_counts = _read_flags(image, index, mask, notes, mask_flags)
        _check_content(data, mask, mask_flags)
        _add_to_mask(mask, padding(data, mask), "of zero padding, as missing data", notes)
        level = _saturation_level(NDData(data, mask=mask, meta=image.meta), saturation, notes)
        if is_mosaic(data) or ("BAYERPAT" in image.header and len(shape) == 2):
            notes.append(
                "The image looks like a colour camera's Bayer mosaic, and is used as it is: fluxes "
                "mix the colours, and faint stars may be lost. Summing 2×2 pixels removes it."
            )
        unit_flux = flux_conversion(image.unit, image.header, wcs, notes)
        if wcs is not None:
            wcs.array_shape = parent_shape
            wcs = crop_wcs(wcs, rows, columns, notes)

    for remark in dict.fromkeys(printable(remark, 160) for remark in remarks):
        notes.append(f"astropy says: {remark.rstrip('.')}.")
    meta = {
        "origin": (columns.start, rows.start),
        "parent_shape": parent_shape,
        "source": image.source,
        "hdu": image.hdu,
        "plane": plane,
        "header": image.header,
        "flagged": is_flagged,
        "n_flagged": int(np.count_nonzero(is_flagged)),
        "flag_counts": flag_counts,
        "mask_flags": mask_flags,
        "errors": bool(errors) and (not image.is_crop or image.meta.get("errors", True)),
        "saturation": level,
        "unit_flux": unit_flux,
        "notes": notes,
    }
    return NDData(data, sigma, mask=mask, wcs=wcs, unit=image.unit, meta=meta)


def load_psf(path: Any) -> Floats:
    """Read a PSF for ``pulse=``: the HDU named PSF, as `write_result` saves it, or else the image.

    It must be sampled as the data are, not more finely, and have no sky under it.
    """
    has_own = any(info.name.upper() == "PSF" for info in list_images(path))
    psf = load_crop(path, size=None, hdu="PSF" if has_own else None)
    return np.where(psf.mask, 0.0, psf.data)


def read_pixels(image: Image, index: Index, notes: list[str]) -> tuple[Floats, Bools]:
    """Return the linear values of a part of an image, and the mask of those that are unusable."""
    stored = image.read(image.pixels, index)
    data = np.array(stored, dtype=np.float64, order="C")
    if image.blank is not None:  # astropy skips some kinds of HDU and, in version 7, BLANK = 0
        data[stored == image.blank] = np.nan
    # A crop's header is that of its parent, and has been applied already.
    header = Header() if image.is_crop else image.header
    data = linear(data, header, notes)
    mask = np.zeros(data.shape, dtype=bool)
    _add_to_mask(mask, ~np.isfinite(data), "without a value (NaN, infinite or BLANK)", notes)
    if image.mask is not None:
        mask |= image.read(image.mask, index).astype(bool)
    _add_to_mask(mask, overscan(header, image.pixels.shape, index, notes), "outside DATASEC", notes)
    return data, mask


def _read_noise(
    image: Image, index: Index, mask: Bools, notes: list[str], wants_sigma: bool
) -> StdDevUncertainty | None:
    """Mask what any of the noise arrays gives no weight, and return σ from the first of them.

    References
    ----------
    DrizzlePac's help for AstroDrizzle, under ``final_wht_type``: by default, a weight is an
    exposure time and no inverse variance.
    """
    uncertainty, zeros = None, np.zeros(mask.shape)
    for noise in image.noises:
        stored = image.read(noise.array, index)
        is_relative = noise.name.upper().endswith(("WHT", "WEIGHT", "WEIGHTS"))
        try:
            part = NDData(zeros, noise.kind(stored, unit=noise.unit), unit=image.unit)
        except UnitsError:  # such as seconds, or a copy of the image's BUNIT on its variance
            part, is_relative = NDData(zeros, noise.kind(stored)), True
        has_weight = simulation.known_samples(part)[1]
        _add_to_mask(mask, ~has_weight, "of zero weight", notes)
        sigma = simulation.sample_errors(part)
        if sigma is None:
            notes.append(
                f"The {noise.name} array was not used: it is blank, or its kind is unknown."
            )
        elif wants_sigma and uncertainty is None:
            uncertainty = StdDevUncertainty(np.where(has_weight, sigma, np.inf), copy=False)
            if is_relative:
                notes.append(
                    f"The σ from {noise.name} may be off by a factor, which the fit ignores."
                )
    return uncertainty


def _read_flags(
    image: Image, index: Index, mask: Bools, notes: list[str], mask_flags: bool | int
) -> tuple[Bools, dict[int, int]]:
    """Mask the flags that were asked for. Return the pixels with any, and the count of each bit."""
    if image.flags is None:
        if mask_flags:
            notes.append("The image has no data-quality flags to mask.")
        return np.zeros(mask.shape, dtype=bool), {}
    flags = image.read(image.flags, index)
    if flags.dtype.kind == "f":
        flags = np.ceil(np.abs(np.nan_to_num(flags, nan=1, posinf=1, neginf=1)))
    # Unsigned first, so that the top flag of a signed integer does not spread to higher bits.
    flags = flags.astype(f"u{flags.itemsize}").astype(np.uint64)
    raised = flags[flags != 0]
    counts = {1 << bit: int(np.count_nonzero(raised & np.uint64(1 << bit))) for bit in range(64)}
    counts = {bit: count for bit, count in counts.items() if count}

    if image.has_saved_mask and counts.keys() == {1}:
        _add_to_mask(mask, flags != 0, "that the MASK extension marks", notes)
    elif counts:
        bits = sum(counts) if mask_flags is True else int(mask_flags)
        chosen = flags & np.uint64(bits) != 0
        mask |= chosen
        kinds = listing([f"{count} with flag {bit}" for bit, count in counts.items()])
        outcome = f"masked {_pixels(chosen)}" if mask_flags else "mask_flags=True would mask them"
        notes.append(f"Data-quality flags mark {_pixels(flags)} of the crop ({kinds}); {outcome}.")
    return flags != 0, counts


def _saturation_level(crop: NDData, given: float | None, notes: list[str]) -> float | None:
    """Return the level in force: the caller's, or else a credible one from the crop's meta."""
    if given is None:
        level = simulation.saturation(crop)
        stated = crop.meta.get("SATURATE", crop.meta.get("SATLEVEL"))
        if level is None and stated is not None:
            notes.append(
                f"The header's saturation level, {printable(stated)}, was ignored, as it is not "
                "a level above the sky; saturation= sets one."
            )
        return level
    sky = np.median(crop.data[~crop.mask])
    if given <= sky:
        raise ValueError(
            f"saturation={given:g} is not above the crop's sky, at {sky:g}; "
            "give the level in the unit of the pixels."
        )
    return None if given == math.inf else float(given)


def _check_content(data: Floats, mask: Bools, mask_flags: int) -> None:
    crop, advice = f"the {size_text(data.shape)} crop", "choose another center, size or hdu"
    if mask.all():
        fewer = "mask fewer flags, or " if mask_flags else ""
        raise ValueError(
            f"Every pixel of {crop} is masked (NaN, BLANK, outside DATASEC or flagged); "
            f"{fewer}{advice}."
        )
    values = data[~mask]
    if values.min() == values.max():
        raise ValueError(
            f"There is nothing to recover in {crop}, which is constant at {values[0]:g}; {advice}."
        )


def _add_to_mask(mask: Bools, pixels: Bools, reason: str, notes: list[str]) -> None:
    if (new := pixels & ~mask).any():
        notes.append(f"Masked {_pixels(new)} {reason}.")
        mask |= new


def _pixels(selected: Any) -> str:
    count = np.count_nonzero(selected)
    return "1 pixel" if count == 1 else f"{count} pixels"
