"""What figures, catalogues and result files all ask of a crop.

astropy is slow to load, and the workers of a simulation import this file, so it is loaded late.
"""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from pulsebook._common.checks import Floats

if TYPE_CHECKING:
    from astropy.nddata import NDData


def checked_crop(crop: Any) -> "NDData":
    """Return `crop`, if it is an image such as `load_crop` makes."""
    from astropy.nddata import NDData

    if not isinstance(crop, NDData) or crop.data.ndim != 2:
        raise ValueError(
            f"crop must be a 2-D NDData, got {type(crop).__name__}; make one with astro.load_crop"
        )
    if crop.wcs is not None and not getattr(crop.wcs, "is_celestial", False):
        raise ValueError("crop has a WCS that is not celestial; pass it through astro.load_crop")
    return crop


def origin(crop: "NDData") -> tuple[int, int]:
    """Return x, y of a crop's first pixel in its parent; an image that is no crop is its own."""
    # In a FITS header, which is the meta of a CCDData, ORIGIN names an observatory.
    place = crop.meta.get("origin")
    return place if isinstance(place, tuple) else (0, 0)


def flux_unit(data: Any) -> tuple[float, Any]:
    """Return the factor from a sum over the samples to a flux, and that flux's unit."""
    unit_flux = getattr(data, "meta", {}).get("unit_flux")
    if unit_flux is None:
        return 1.0, getattr(data, "unit", None)
    return float(unit_flux.value), unit_flux.unit


def sky_to_pixel(wcs: Any, positions: Any) -> Floats:
    """Return x, y of a SkyCoord along the last axis, or NaN where the WCS does not reach."""
    # Far from the image, inverting the distortion can end on any pixel at all. Going back to the
    # sky shows where it has, so astropy's warning of that is not needed.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", ".*all_world2pix")
        x, y = wcs.world_to_pixel(positions)
        miss = wcs.pixel_to_world(x, y).separation(positions, origin_mismatch="ignore")
    is_reached = np.asarray(miss < max(wcs.proj_plane_pixel_scales()))
    return np.where(is_reached[..., None], np.stack([x, y], axis=-1), np.nan)
