"""The stars of a result, as a table."""

from typing import Any

import numpy as np
from astropy import units
from astropy.nddata import NDData
from astropy.table import QTable

from pulsebook._centers import centers, check_pair, fluxes
from pulsebook.recovery import Result


def catalog(result: Result, crop: NDData | None) -> QTable:
    """List the sources of a result, brightest first.

    Parameters
    ----------
    result : Result
        A recovery of the crop.
    crop : NDData or None
        From `load_crop`. It gives the origin, the unit and the WCS; its pixels are not used.
        None is for measurements made elsewhere.

    Returns
    -------
    astropy.table.QTable
        ``x`` and ``y`` are the centroid of each source's core, in pixels of the parent image,
        counted from 0. ``flux`` is the sum of the source over the pulse's window, background
        removed, in the crop's unit. With a WCS, ``ra`` and ``dec`` are ICRS, in degrees.

    Examples
    --------
    >>> from pulsebook import astro, datasets, simulation
    >>> crop = astro.load_crop(datasets.path("47tuc"), center=(420, 476))
    >>> stars = catalog(simulation.measure_and_recover(crop, 330, n_spikes=3), crop)
    >>> len(stars), stars.colnames
    (3, ['x', 'y', 'flux', 'ra', 'dec'])
    """
    crop = crop_of(result, crop)
    if result.stream is None:
        raise ValueError(
            "result has no sources, as CoSaMP and block CoSaMP fit none; use pulsebook.recover"
        )
    flux = fluxes(result)
    order = np.argsort(-flux, kind="stable")
    y, x = centers(result)[order].T
    left, bottom = origin(crop)
    table = QTable({"x": x + left, "y": y + bottom, "flux": flux[order]})
    if crop.unit is not None:
        table["flux"] = table["flux"] * crop.unit
    if crop.wcs is not None:
        sky = crop.wcs.pixel_to_world(x, y).icrs
        table["ra"], table["dec"] = sky.ra.degree * units.deg, sky.dec.degree * units.deg
    return table


def checked_crop(crop: Any) -> NDData:
    """Return `crop`, if it is an image such as `load_crop` makes."""
    if not isinstance(crop, NDData) or crop.data.ndim != 2:
        raise ValueError(
            f"crop must be a 2-D NDData, got {type(crop).__name__}; make one with astro.load_crop"
        )
    if crop.wcs is not None and not getattr(crop.wcs, "is_celestial", False):
        raise ValueError("crop has a WCS that is not celestial; pass it through astro.load_crop")
    return crop


def crop_of(result: Result, crop: Any) -> NDData:
    """Return `crop` if it goes with `result`, and for None an image without a WCS or a unit."""
    if crop is None and isinstance(result, Result):
        crop = NDData(np.atleast_2d(result.signal))
    check_pair(result, "crop", checked_crop(crop).data.shape)
    return crop


def origin(crop: NDData) -> tuple[int, int]:
    """Return x, y of a crop's first pixel in its parent; an image that is no crop is its own."""
    # In a FITS header, which is the meta of a CCDData, ORIGIN names an observatory.
    place = crop.meta.get("origin")
    return place if isinstance(place, tuple) else (0, 0)
